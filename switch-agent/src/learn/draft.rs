//! One stream of the configuration, and its revision by what `audit` finds with it.

use std::fmt;

use switch_common::guard::{NANOS_PER_SECOND, Stream};

use super::{
    interarrival::Interarrival,
    sequence::SequenceField,
    windows::{FittedWindows, SHORTEST_WINDOW},
};
use crate::{
    capture::Clocks,
    config::{
        StreamConfig,
        units::{Parsed, round_up, show_nanos},
    },
    status::StreamStatus,
};

/// Delays that differ by more are no delays: the clock was set, or the field is no time.
const MAX_DELAY_SPREAD: u64 = 10 * NANOS_PER_SECOND;
/// A shorter part of a stream says too little of its period.
const SHORTEST_SPAN: u64 = 20_000_000;
const LONGEST_SILENCE: u64 = 2000 * NANOS_PER_SECOND;

/// A stream's `sent`.
#[derive(Clone)]
pub struct Source {
    /// Its `from`.
    pub kind: &'static str,
    /// What goes between the braces.
    pub keys: String,
}

impl Source {
    /// `more` is any further keys, each after a comma.
    pub fn new(kind: &'static str, more: &str) -> Self {
        Self { kind, keys: format!("from = \"{kind}\"{more}") }
    }

    pub fn is_payload(&self) -> bool {
        self.kind == "payload"
    }

    /// A stream that has no other keys.
    pub fn stream(&self) -> Parsed<StreamConfig> {
        StreamConfig::parse(&format!("name = 'any'\nsent = {{ {} }}", self.keys))
    }
}

/// How far the audits have got with a stream's windows.
enum Timing {
    /// No delay is known. A time that wraps may be measured with an offset of half its period.
    Unmeasured {
        shift: i64,
    },
    Fitted(FittedWindows),
    /// No window would hold its delays, so only its sequence and its silences are checked.
    TooUneven,
}

/// It is kept as pieces of TOML, and parsed for each audit. So the text that the user gets is what
/// was tested.
pub struct Draft {
    name: String,
    /// What goes between the braces of `match`.
    selector: String,
    source: Option<Source>,
    timing: Timing,
    sequence: Option<SequenceField>,
    silence: Option<u64>,
    /// A `silence` that covers every wait, and the comment that goes with it.
    covering_silence: Option<(u64, Option<String>)>,
    /// The comments above the stream.
    heading: Vec<String>,
    /// What the latest audit has found that is the capture's own fault.
    faults: Vec<String>,
}

impl Draft {
    pub fn new(
        number: usize,
        selector: String,
        source: Option<Source>,
        sequence: Option<SequenceField>,
    ) -> Self {
        Self {
            name: format!("{}-{number}", source.as_ref().map_or("stream", |source| source.kind)),
            selector,
            source,
            timing: Timing::Unmeasured { shift: 0 },
            sequence,
            silence: None,
            covering_silence: None,
            heading: Vec::new(),
            faults: Vec::new(),
        }
    }

    /// Sets the heading and `silence` from the interarrival times. The capture ends at `end`.
    pub fn note_arrivals(&mut self, arrivals: &Interarrival, end: u64, is_truncated: bool) {
        self.heading.push(match arrivals.frames {
            1 => "1 frame".into(),
            frames => {
                format!(
                    "{frames} frames, {} apart on average",
                    show_nanos(arrivals.mean_interval())
                )
            }
        });
        if is_truncated && self.source.is_none() {
            self.heading
                .push("The snap length may have cut off their time or their number.".into());
        }
        let usual = round_up(arrivals.period().saturating_mul(3).max(SHORTEST_WINDOW));
        let longest_wait =
            (arrivals.intervals.max as u64).max(end.saturating_sub(arrivals.last_seen));
        let silence = usual.max(round_up(longest_wait / 2 * 3));
        let comment = (longest_wait > usual).then(|| {
            format!(
                "Its longest silence was {}; its usual pace allows {}.",
                show_nanos(longest_wait),
                show_nanos(usual)
            )
        });
        self.covering_silence = (silence <= LONGEST_SILENCE).then_some((silence, comment));
        if arrivals.span() >= SHORTEST_SPAN
            && !self.guard().is_some_and(|guard| guard.has_own_limit())
        {
            self.cover_silence();
        }
    }

    /// Returns whether that has changed anything.
    fn cover_silence(&mut self) -> bool {
        let Some((silence, comment)) = self.covering_silence.take() else { return false };
        self.silence = Some(silence);
        self.heading.extend(comment);
        true
    }

    /// What its source comes to, with no offset and no windows.
    fn guard(&self) -> Option<Stream> {
        Some(self.source.as_ref()?.stream().ok()?.guard)
    }

    /// Takes in what an audit has found with this draft, and returns whether that has changed it.
    pub fn revise(&mut self, status: &StreamStatus, clocks: &Clocks) -> bool {
        let has_false_gaps = |sequence: &mut SequenceField| {
            sequence.skipped != status.missing || !status.problems.is_empty()
        };
        let changes = [
            self.sequence.take_if(has_false_gaps).is_some(),
            status.silence != 0 && self.cover_silence(),
            self.revise_timing(status, clocks),
        ];
        self.faults = status.problems.iter().map(|problem| format!("Note: {problem}.")).collect();
        if status.missing != 0 {
            self.faults
                .push(format!("{} of its frames are missing from the capture.", status.missing));
        }
        changes.contains(&true)
    }

    fn revise_timing(&mut self, status: &StreamStatus, clocks: &Clocks) -> bool {
        let (Some(delays), Some(guard)) = (&status.histogram, self.guard()) else { return false };
        let width = delays.max_ns.abs_diff(delays.min_ns);
        let shift = match self.timing {
            Timing::Unmeasured { shift: 0 } if guard.period != 0 && width > guard.period / 2 => {
                self.timing = Timing::Unmeasured { shift: guard.period as i64 / 2 };
                return true;
            }
            Timing::Unmeasured { shift } => shift,
            Timing::Fitted(FittedWindows { shift, .. }) if status.early + status.hard != 0 => shift,
            _ => return false,
        };
        let [min, max] = [delays.min_ns, delays.max_ns].map(|delay| delay.saturating_add(shift));
        let is_representable = min.unsigned_abs() < 1 << 62;
        self.timing = match is_representable && width <= MAX_DELAY_SPREAD {
            true => Timing::Fitted(FittedWindows::new(&guard, min, max, clocks)),
            false => Timing::TooUneven,
        };
        // A window may be more than a time that wraps can tell.
        if self.config().is_err() {
            self.timing = Timing::TooUneven;
        }
        true
    }

    pub fn config(&self) -> Parsed<StreamConfig> {
        StreamConfig::parse(&self.keys().join("\n"))
    }

    fn keys(&self) -> Vec<String> {
        let duration = |key, nanos| format!("{key} = \"{}\"", show_nanos(nanos));
        let mut lines =
            vec![format!("name = \"{}\"", self.name), format!("match = {{ {} }}", self.selector)];
        match (&self.source, &self.timing) {
            (None, _) => {}
            (Some(Source { keys, .. }), Timing::Unmeasured { shift: 0 }) => {
                lines.push(format!("sent = {{ {keys} }}"))
            }
            (Some(Source { keys, .. }), Timing::Unmeasured { shift }) => {
                lines.push(format!("sent = {{ {keys}, clock_offset = \"{shift}ns\" }}"));
            }
            (Some(Source { keys, .. }), Timing::Fitted(fit)) => {
                lines.extend(fit.comments.iter().map(|comment| format!("# {comment}")));
                lines.push(format!("sent = {{ {keys}{} }}", fit.sent_keys));
                lines.extend([duration("hard", fit.hard), duration("skew", fit.skew)]);
            }
            (Some(source), Timing::TooUneven) => {
                lines.push(
                    "# Its delays are too uneven for a window; check the sender's clock.".into(),
                );
                lines.extend(
                    (!source.is_payload()).then(|| format!("sequence = {{ {} }}", source.keys)),
                );
            }
        }
        lines.extend(self.sequence.map(|sequence| format!("sequence = {{ {} }}", sequence.keys())));
        lines.extend(self.silence.map(|silence| duration("silence", silence)));
        lines
    }
}

impl fmt::Display for Draft {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out)?;
        self.heading
            .iter()
            .chain(&self.faults)
            .try_for_each(|comment| writeln!(out, "# {comment}"))?;
        writeln!(out, "[[stream]]\n{}", self.keys().join("\n"))
    }
}

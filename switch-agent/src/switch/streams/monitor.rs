//! Detecting what no frame announces: that a stream is silent, or that a gap will not be filled.
//!
//! The kernel keeps running totals. A [`Monitor`] remembers how much of them has been reported, so
//! each outage is reported once at each end, however late the agent looks.

use std::time::Duration;

use openflow::tidegate::LossReason;
use switch_common::{guard::StreamState, maps::Watchdog, redundancy::ENTRY_FORGET_TIME_NS};

use super::latent_errors::LatentErrorDetector;
use crate::{datapath::Time, state};

/// How long a frame that is out of order gets to fill its gap, before that is reported.
const REORDER_TIMEOUT: Duration = Duration::from_millis(50);

/// The same for a stream that is sent twice, where the frame may come by the slower path.
const SECOND_COPY_TIMEOUT: Duration = Duration::from_nanos(ENTRY_FORGET_TIME_NS);

/// The gaps that were open at one time.
#[derive(Clone, Copy, Debug)]
struct PendingGaps {
    /// They lie up to this position in the sequence, and are final at `due`.
    position: u64,
    due: Time,
    /// The missing frames then, and those that had been filled late.
    ever_missing: u64,
}

/// Something to report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub reason: LossReason,
    pub count: u64,
    /// How long the stream has been, or was, silent.
    pub silent_ns: u64,
}

/// What has been reported of one stream.
#[derive(Clone, Debug, Default)]
pub struct Monitor {
    /// The watchdog's count of changes when the stream was last examined.
    changes_seen: u64,
    /// The deadline that was reported as missed, while that outage lasts.
    missed: Option<u64>,
    /// The kernel's count of the outages that have ended.
    outages_seen: u64,
    pub silences: u64,
    pub missing: u64,
    /// How many of those the kernel no longer counts, since they have turned up or never were.
    retracted: u64,
    pending_gap: Option<PendingGaps>,
    pub clock_trouble_logged: bool,
    pub shared_logged: bool,
    pub latent_errors: LatentErrorDetector,
}

impl From<&state::Watch> for Monitor {
    fn from(record: &state::Watch) -> Self {
        let state::Watch { missed_deadline: missed, outages_seen, silences, missing, .. } = *record;
        Self { missed, outages_seen, silences, missing, ..Self::default() }
    }
}

impl Monitor {
    pub fn record(&self, stream: u32) -> state::Watch {
        let Self { missed: missed_deadline, outages_seen, silences, missing, .. } = *self;
        state::Watch { stream, missed_deadline, outages_seen, silences, missing }
    }

    /// Makes the stream due, since its watchdog does not show what happened under an earlier agent.
    #[must_use]
    pub fn due_now(self) -> Self {
        Self { changes_seen: u64::MAX, ..self }
    }

    /// When the stream's state next has to be examined, as far as can be told now.
    pub fn due(&self, watchdog: &Watchdog, watches_silence: bool) -> Option<Time> {
        let is_open = watches_silence && watchdog.deadline != 0 && self.missed.is_none();
        let changed = watchdog.news != self.changes_seen
            || self.missed.is_some_and(|missed| missed != watchdog.deadline);
        let times = [
            changed.then_some(Time::ZERO),
            is_open.then(|| Time::from_nanos(watchdog.deadline.saturating_add(1))),
            self.pending_gap.map(|gaps| gaps.due),
        ];
        times.into_iter().flatten().min()
    }

    /// How many of the frames that the kernel counts as missing have been reported.
    pub fn accounted_for(&self) -> u64 {
        self.missing - self.retracted
    }

    pub fn is_silent(&self) -> bool {
        self.missed.is_some()
    }

    /// `state` has to be read after `watchdog`, and after `now`. A stream that is sent twice has
    /// `filled_late`, which is its [`Continuity`](switch_common::guard::Continuity)'s.
    pub fn examine(
        &mut self,
        watchdog: &Watchdog,
        state: &StreamState,
        watches_silence: bool,
        filled_late: Option<u64>,
        now: Time,
    ) -> Vec<Event> {
        self.changes_seen = watchdog.news;
        let mut events = Vec::new();
        let mut note = |reason, count, silent_ns| {
            if count != 0 {
                events.push(Event { reason, count, silent_ns });
            }
        };

        let mut ended = state.outages - std::mem::replace(&mut self.outages_seen, state.outages);
        // A frame on the very edge can be in time for the kernel, and too late for us.
        if self.missed.take_if(|missed| *missed != state.deadline).is_some() {
            note(LossReason::Resumed, 1, state.last_outage);
            ended = ended.saturating_sub(1);
        }
        note(LossReason::Silence, ended, state.last_outage);
        note(LossReason::Resumed, ended, state.last_outage);
        self.silences += ended;
        let now_ns = now.as_nanos() as u64;
        if watches_silence && self.missed.is_none() && state.is_silent(now_ns) {
            note(LossReason::Silence, 1, now_ns - state.last_seen);
            self.missed = Some(state.deadline);
            self.silences += 1;
        }

        self.retracted = self.retracted.max(self.missing.saturating_sub(state.sequence.missing));
        if let Some(gaps) = self.pending_gap.take_if(|gaps| gaps.due <= now) {
            // Later gaps may be waiting for the slower path too, beyond what the holes can tell.
            let at_most =
                filled_late.map_or(u64::MAX, |filled| gaps.ever_missing.saturating_sub(filled));
            let missing = state.sequence.missing_up_to(gaps.position).min(at_most);
            let more = missing.saturating_sub(self.accounted_for());
            note(LossReason::Missing, more, 0);
            self.missing += more;
        }
        if state.sequence.missing > self.accounted_for() {
            self.pending_gap.get_or_insert(PendingGaps {
                position: state.sequence.position,
                due: now + filled_late.map_or(REORDER_TIMEOUT, |_| SECOND_COPY_TIMEOUT),
                ever_missing: state.sequence.missing + filled_late.unwrap_or(0),
            });
        }
        events
    }
}

#[cfg(test)]
mod tests {
    use LossReason::*;
    use bytemuck::Zeroable;

    use super::*;

    fn examine(
        monitor: &mut Monitor,
        deadline: u64,
        outages: u64,
        now: u64,
    ) -> Vec<(LossReason, u64)> {
        let mut state = StreamState::zeroed();
        state.deadline = deadline;
        state.outages = outages;
        let events =
            monitor.examine(&Watchdog::default(), &state, true, None, Time::from_nanos(now));
        events.iter().map(|event| (event.reason, event.count)).collect()
    }

    #[test]
    fn a_gap_that_is_filled_after_its_report_does_not_hide_the_next() {
        let mut monitor = Monitor::default();
        let mut state = StreamState::zeroed();
        let reported = [3, 3, 1, 2, 2].into_iter().zip(0..).flat_map(|(missing, second)| {
            state.sequence.missing = missing;
            monitor.examine(&Watchdog::default(), &state, false, None, Time::from_secs(second))
        });
        assert_eq!(reported.map(|event| event.count).collect::<Vec<_>>(), [3, 1]);
    }

    #[test]
    fn gaps_that_the_slower_path_keeps_filling_are_not_reported() {
        let mut monitor = Monitor::default();
        let mut state = StreamState::zeroed();
        // Five frames always wait for their second copies. In the end, two of those never come.
        let steps = (0..20).map(|step| (5, 5 * step)).chain([(2, 98); 10]).zip(0..);
        let reported = steps.flat_map(|((missing, filled), step)| {
            state.sequence.missing = missing;
            let now = Time::from_millis(100 * step);
            monitor.examine(&Watchdog::default(), &state, false, Some(filled), now)
        });
        assert_eq!(reported.map(|event| event.count).collect::<Vec<_>>(), [2]);
    }

    #[test]
    fn each_outage_is_reported_once_at_each_end_however_late_it_is_seen() {
        let mut monitor = Monitor::default();
        assert_eq!(examine(&mut monitor, 0, 0, 50), [], "it has not begun");
        assert_eq!(examine(&mut monitor, 100, 0, 100), []);
        assert_eq!(examine(&mut monitor, 100, 0, 101), [(Silence, 1)]);
        assert_eq!(examine(&mut monitor, 100, 0, 900), []);
        let all = [(Resumed, 1), (Silence, 2), (Resumed, 2), (Silence, 1)];
        assert_eq!(examine(&mut monitor, 2000, 3, 2001), all);
        assert_eq!(
            examine(&mut monitor, 2100, 3, 2002),
            [(Resumed, 1)],
            "the kernel saw no outage"
        );
        assert_eq!(monitor.silences, 4);
    }
}

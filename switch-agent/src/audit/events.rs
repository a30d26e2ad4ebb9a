//! Listing each loss, in the order of the file.
//!
//! A gap is held back until no later frame can fill it, and so are the losses that come after it.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;
use openflow::tidegate::LossReason;
use serde::Serialize;
use switch_common::guard::{Arrival, NANOS_PER_SECOND, REORDER_WINDOW, Sequence};

use super::AuditedStream;

/// After so many frames of its stream, a gap is neither filled nor put down to a second publisher.
const FRAMES_TO_SETTLE: u64 = 2 * REORDER_WINDOW as u64;
/// Past this, losses overtake the gap of a slow stream.
const MAX_HELD: usize = 4096;

/// An entry of `audit --events`. Its names are those of `tidegate events`, where that has them.
#[derive(Clone, Default, Serialize)]
pub struct Event {
    /// In seconds since 1970.
    pub time: f64,
    pub time_ns: u64,
    /// The frame that failed, that came after the gap, or that came last before the silence.
    pub frame: u64,
    pub stream: String,
    pub stream_id: u32,
    pub reason: &'static str,
    pub count: u64,
    pub at_least: bool,
    pub lateness_ns: i64,
    pub sequence: Option<u64>,
    pub forwarded: bool,
}

/// What a stream's state was before a frame. The guard only keeps counters, so events are found
/// from their differences.
pub struct StateBefore {
    sequence: Sequence,
    outages: u64,
    unsized_outages: u64,
    deadline: u64,
    last_frame: u64,
}

impl StateBefore {
    pub fn of(stream: &AuditedStream) -> Self {
        Self {
            sequence: stream.state.sequence,
            outages: stream.state.outages,
            unsized_outages: stream.continuity.unsized_outages,
            deadline: stream.state.deadline,
            last_frame: stream.last_frame,
        }
    }
}

/// A gap in the sequence that a reordered frame may still fill.
struct OpenGap {
    serial: u64,
    /// The [`Sequence::position`] of the frame after it.
    position: u64,
    /// How many frames its stream had had by then.
    frames: u64,
}

/// Each event gets a serial number when it happens, and is given out once none before it is open.
#[derive(Default)]
pub struct Events {
    /// Both by serial number.
    settled: BTreeMap<u64, Event>,
    open: BTreeMap<u64, Event>,
    /// Those of each stream, oldest first.
    gaps: HashMap<u32, VecDeque<OpenGap>>,
    serial: u64,
}

impl Events {
    /// Takes note of what `arrival` has done to `stream`.
    pub fn add(
        &mut self,
        stream_id: u32,
        stream: &AuditedStream,
        before: &StateBefore,
        arrival: &Arrival,
        is_dropped: bool,
    ) {
        let AuditedStream { state, continuity, .. } = stream;
        let Arrival { reading, judgement, .. } = arrival;
        let event = Event {
            time_ns: arrival.time,
            frame: stream.last_frame,
            stream_id,
            count: 1,
            ..Event::default()
        };
        if state.outages != before.outages {
            self.push(silence(stream_id, before.deadline, before.last_frame, state.last_outage));
        }

        let frames = state.verdicts.iter().sum();
        let is_unsized = continuity.unsized_outages != before.unsized_outages;
        if state.sequence.missing > before.sequence.missing || is_unsized {
            self.serial += 1;
            let gap = Event {
                reason: LossReason::Missing.name(),
                count: state.sequence.missing.saturating_sub(before.sequence.missing),
                at_least: is_unsized,
                sequence: Some(state.sequence.after_gap),
                ..event.clone()
            };
            self.open.insert(self.serial, gap);
            let gap = OpenGap { serial: self.serial, position: state.sequence.position, frames };
            self.gaps.entry(stream_id).or_default().push_back(gap);
        } else if state.sequence.missing < before.sequence.missing {
            self.shrink_gaps(stream_id, &before.sequence, &state.sequence);
        }
        while let Some(gaps) = self.gaps.get_mut(&stream_id)
            && let Some(gap) = gaps.pop_front_if(|gap| gap.frames + FRAMES_TO_SETTLE <= frames)
        {
            self.settled.extend(self.open.remove_entry(&gap.serial));
        }

        if judgement.verdict.is_reported() {
            self.push(Event {
                reason: judgement.verdict.name(),
                lateness_ns: judgement.lateness,
                sequence: reading.has_sequence.then_some(reading.sequence),
                forwarded: !is_dropped,
                ..event
            });
        }
    }

    fn push(&mut self, event: Event) {
        self.serial += 1;
        self.settled.insert(self.serial, event);
    }

    /// A frame has filled its hole; or the latest gaps have turned out to lie between publishers.
    fn shrink_gaps(&mut self, stream_id: u32, before: &Sequence, after: &Sequence) {
        let Some(gaps) = self.gaps.get(&stream_id) else { return };
        let had_hole =
            |gap: &&OpenGap| after.missing_up_to(gap.position) < before.missing_up_to(gap.position);
        let filled = gaps.iter().find(had_hole).filter(|_| after.position == before.position);
        let mut rest = before.missing - after.missing;
        for gap in filled.into_iter().chain(gaps.iter().rev()) {
            if let Some(event) = self.open.get_mut(&gap.serial) {
                let taken = rest.min(event.count);
                event.count -= taken;
                rest -= taken;
            }
        }
    }

    /// The capture has ended at `now`.
    pub fn end(&mut self, streams: &[AuditedStream], now: u64) {
        self.settled.append(&mut self.open);
        for (id, AuditedStream { state, last_frame, .. }) in (0..).zip(streams) {
            if state.is_silent(now) {
                self.push(silence(id, state.deadline, *last_frame, now - state.last_seen));
            }
        }
    }

    /// The earliest event that is final. A gap that was filled completely is left out.
    pub fn next(&mut self, streams: &[AuditedStream]) -> Option<Event> {
        loop {
            let is_over_limit = self.settled.len() > MAX_HELD;
            let first = self.settled.first_entry()?;
            if !is_over_limit && self.open.keys().next().is_some_and(|open| open < first.key()) {
                return None;
            }
            let event = first.remove();
            if event.count != 0 || event.at_least {
                return Some(Event {
                    time: event.time_ns as f64 / NANOS_PER_SECOND as f64,
                    stream: streams[event.stream_id as usize].config.name.clone(),
                    ..event
                });
            }
        }
    }
}

fn silence(stream_id: u32, deadline: u64, frame: u64, duration: u64) -> Event {
    Event {
        time_ns: deadline,
        frame,
        stream_id,
        reason: LossReason::Silence.name(),
        count: 1,
        lateness_ns: duration as i64,
        ..Event::default()
    }
}

//! Finding a sequence number in an unknown payload, and telling it from a process value.
//!
//! A position or a total can rise by one for a long while. But a sequence number never stands
//! still, and skips numbers only where there was time to send them.

use std::cmp::Reverse;

use switch_common::guard::{PayloadField, Unit};

use super::interarrival::Interarrival;

/// How far into a payload a time or a number is sought.
pub const MAX_OFFSET: usize = 64;
/// Candidates are sought in each of the first frames, since a run may begin with an odd one.
const INITIAL_FRAMES: u64 = 4;
/// For each step that is out of order or a restart, there have to be this many in order.
const STEPS_PER_MISMATCH: u64 = 100;
/// The bytes of each, and whether it is little-endian.
const FORMATS: [(usize, bool); 5] = [(4, false), (4, true), (2, false), (2, true), (1, false)];

/// A place in the payload that may hold a sequence number, and the evidence so far.
#[derive(Clone, Copy, Default)]
pub struct SequenceField {
    offset: usize,
    len: usize,
    is_little_endian: bool,
    first: u64,
    previous: u64,
    /// Whether the upper half of its bytes has changed.
    has_carried: bool,
    in_order: u64,
    /// Steps that were neither a rise by one nor explained by lost frames.
    mismatches: u64,
    /// How far the mismatches have moved it in all. Reordering comes to nothing.
    drift: i64,
    /// How many numbers it has skipped where frames were lost.
    pub skipped: u64,
}

impl SequenceField {
    /// What goes between the braces of `sequence`.
    pub fn keys(&self) -> String {
        let order = if self.is_little_endian { "-le" } else { "" };
        format!("offset = {}, format = \"u{}{order}\"", self.offset, 8 * self.len)
    }

    fn read(&self, payload: &[u8]) -> Option<u64> {
        let bytes = payload.get(self.offset..self.offset + self.len)?.iter();
        let push = |number: u64, &byte: &u8| number << 8 | u64::from(byte);
        Some(if self.is_little_endian { bytes.rfold(0, push) } else { bytes.fold(0, push) })
    }

    /// From the previous number to `number`, the shorter way round.
    fn rise(&self, number: u64) -> i64 {
        let unused = 64 - 8 * self.len;
        (number.wrapping_sub(self.previous) << unused) as i64 >> unused
    }

    fn upper_half(&self, number: u64) -> u64 {
        number >> (4 * self.len)
    }

    /// Returns whether it can still be a sequence number. `arrivals` is as before the frame.
    fn test(
        &mut self,
        payload: &[u8],
        time: u64,
        arrivals: &Interarrival,
        may_be_copy: bool,
    ) -> bool {
        let Some(number) = self.read(payload) else { return true };
        let rise = self.rise(number);
        let had_time = || {
            let periods = time.saturating_sub(arrivals.last_seen) as f64 / arrivals.period() as f64;
            (periods - rise as f64).abs() < 0.5 + periods / 50.0
        };
        match rise {
            0 => return may_be_copy,
            1 => self.in_order += 1,
            2.. if had_time() => self.skipped += rise as u64 - 1,
            _ => {
                let is_restart = number <= 1 && rise.abs() > 16;
                self.mismatches += 1;
                self.drift += if is_restart { 0 } else { rise - 1 };
            }
        }
        self.has_carried |= self.upper_half(number) != self.upper_half(self.first);
        self.previous = number;
        self.mismatches <= 16 + self.in_order / STEPS_PER_MISMATCH
    }

    fn is_confirmed(&self, frames: u64) -> bool {
        3 * self.in_order >= frames
            && self.drift == 0
            && self.mismatches <= self.in_order / STEPS_PER_MISMATCH
    }

    /// Bytes that never changed may be a neighbour's, unless they are zeros.
    fn is_too_wide(&self) -> bool {
        self.len > 1 && !self.has_carried && self.upper_half(self.first) != 0
    }
}

/// Tries every offset and format on the first frames, and then only drops candidates, so that a
/// long capture costs little for each frame.
#[derive(Default)]
pub struct SequenceSearch {
    all: Vec<SequenceField>,
    frames: u64,
    /// The start of the previous payload, during the initial frames.
    previous: Vec<u8>,
}

impl SequenceSearch {
    /// Behind an HSR tag or an R-TAG, a frame `may_be_copy` of the one before.
    pub fn test(&mut self, payload: &[u8], time: u64, arrivals: &Interarrival, may_be_copy: bool) {
        self.frames += 1;
        self.all.retain_mut(|field| field.test(payload, time, arrivals, may_be_copy));
        if self.frames > INITIAL_FRAMES {
            return;
        }
        let known = self.all.len();
        for (offset, (len, is_little_endian)) in
            (0..=MAX_OFFSET).flat_map(|offset| FORMATS.map(|format| (offset, format)))
        {
            let mut field = SequenceField {
                offset,
                len,
                is_little_endian,
                in_order: 1,
                ..SequenceField::default()
            };
            let (Some(first), Some(number)) = (field.read(&self.previous), field.read(payload))
            else {
                continue;
            };
            field.first = first;
            field.previous = first;
            if field.rise(number) == 1
                && !self.all[..known].iter().any(|other| other.keys() == field.keys())
            {
                self.all.push(SequenceField { previous: number, ..field });
            }
        }
        self.previous = payload[..payload.len().min(MAX_OFFSET + 4)].to_vec();
    }

    /// The likeliest that is no part of the sender's `time`.
    pub fn best(&self, time: Option<PayloadField>) -> Option<SequenceField> {
        let time = time.filter(|time| time.unit != Unit::Absent as u8);
        let is_apart = |field: &SequenceField| {
            time.is_none_or(|time| {
                let start = time.offset as usize;
                field.offset + field.len <= start || field.offset >= start + usize::from(time.len)
            })
        };
        let confirmed =
            self.all.iter().filter(|field| field.is_confirmed(self.frames) && is_apart(field));
        let rank = |field: &&SequenceField| {
            let is_unaligned = !field.offset.is_multiple_of(field.len);
            (field.mismatches, field.is_too_wide(), Reverse(field.len), is_unaligned)
        };
        confirmed.min_by_key(rank).copied()
    }
}

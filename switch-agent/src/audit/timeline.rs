//! A stream's delays over time, in a fixed number of intervals however long the capture is.

use std::collections::BTreeMap;

use switch_common::guard::{Judgement, Spread, Verdict};

/// There are this many intervals at most, and at least half as many in a capture of some length.
const MAX_INTERVALS: u64 = 360;

/// The frames that arrived in one interval.
#[derive(Clone, Copy, Default)]
pub struct Interval {
    pub passed: Spread,
    pub failed: Spread,
    /// By how much the count of missing frames changed.
    pub missing: i64,
}

/// Intervals of equal length. When the capture outgrows them, neighbours are merged.
#[derive(Default)]
pub struct Timeline {
    /// When the first frame came.
    pub start: u64,
    /// An interval is `1 << shift` nanoseconds long.
    shift: u32,
    intervals: BTreeMap<u64, Interval>,
}

impl Timeline {
    /// `time` is not before that of the frame before.
    pub fn add(&mut self, time: u64, judgement: &Judgement, more_missing: i64) {
        if self.intervals.is_empty() {
            self.start = time;
        }
        while (time - self.start) >> self.shift >= MAX_INTERVALS {
            self.shift += 1;
            for (index, interval) in std::mem::take(&mut self.intervals) {
                let merged = self.intervals.entry(index >> 1).or_default();
                include(&mut merged.passed, &interval.passed);
                include(&mut merged.failed, &interval.failed);
                merged.missing = merged.missing.saturating_add(interval.missing);
            }
        }
        let interval = self.intervals.entry((time - self.start) >> self.shift).or_default();
        match judgement.verdict {
            Verdict::Untimed | Verdict::Excess => {}
            Verdict::Passed => interval.passed.add(judgement.age),
            _ => interval.failed.add(judgement.age),
        }
        interval.missing = interval.missing.saturating_add(more_missing);
        self.shrink_filled_gap();
    }

    /// A frame that is out of order may fill a gap of an earlier interval.
    fn shrink_filled_gap(&mut self) {
        let mut filled = 0;
        for interval in self.intervals.values_mut().rev() {
            filled = interval.missing.saturating_add(filled);
            interval.missing = filled.max(0);
            if filled >= 0 {
                break;
            }
        }
    }

    pub fn interval_len(&self) -> u64 {
        1 << self.shift
    }

    /// Each interval that has frames, and how long after the start it begins.
    pub fn intervals(&self) -> impl DoubleEndedIterator<Item = (u64, &Interval)> {
        self.intervals.iter().map(|(&index, interval)| (index << self.shift, interval))
    }
}

fn include(spread: &mut Spread, other: &Spread) {
    if other.count != 0 {
        let count = spread.count + other.count;
        spread.add(other.min);
        spread.add(other.max);
        spread.count = count;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_late_frame_and_one_gap_stay_in_place_among_a_million_frames() {
        let mut timeline = Timeline::default();
        for number in 0..1_000_000 {
            let (verdict, age) =
                if number == 600_000 { (Verdict::Hard, 900) } else { (Verdict::Passed, 5) };
            let more_missing = match number {
                1 | 200_000 => 1,
                2 => -1,
                _ => 0,
            };
            timeline.add(77 + number, &Judgement { verdict, lateness: 0, age }, more_missing);
        }
        let marked = timeline.intervals().filter(|(_, it)| it.failed.count != 0 || it.missing != 0);
        let marked: Vec<_> = marked.map(|(at, it)| (at, it.failed.max, it.missing)).collect();
        assert_eq!(marked, [(196_608, 0, 1), (598_016, 900, 0)]);
        assert_eq!(timeline.intervals().map(|(_, it)| it.passed.count).sum::<u64>(), 999_999);
    }
}

//! A histogram that is fine enough to draw, whatever the delays turn out to be.

use std::collections::BTreeMap;

/// There are this many bins at most, and at least half as many if the delays differ enough.
const MAX_BINS: u64 = 120;

/// Bins of equal width. When the delays outgrow them, neighbours are merged.
#[derive(Default)]
pub struct Distribution {
    /// A bin is `1 << shift` nanoseconds wide.
    shift: u32,
    /// The frames that passed and that failed, by `delay >> shift`.
    bins: BTreeMap<i64, [u64; 2]>,
}

impl Distribution {
    pub fn add(&mut self, delay: i64, failed: bool) {
        self.bins.entry(delay >> self.shift).or_default()[usize::from(failed)] += 1;
        while self.span() >= MAX_BINS {
            self.shift += 1;
            for (index, [passed, failed]) in std::mem::take(&mut self.bins) {
                let merged = self.bins.entry(index >> 1).or_default();
                *merged = [merged[0] + passed, merged[1] + failed];
            }
        }
    }

    fn span(&self) -> u64 {
        let ends = self.bins.first_key_value().zip(self.bins.last_key_value());
        ends.map_or(0, |((first, _), (last, _))| last.abs_diff(*first))
    }

    pub fn bin_width(&self) -> i128 {
        1 << self.shift
    }

    /// Where each bin that has frames begins, and how many of them passed and failed.
    pub fn bins(&self) -> impl DoubleEndedIterator<Item = (i128, [u64; 2])> {
        self.bins.iter().map(|(&index, &counts)| (i128::from(index) << self.shift, counts))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merging_keeps_every_frame_in_a_bin_that_holds_its_delay() {
        let mut distribution = Distribution::default();
        (-500..500).for_each(|delay| distribution.add(delay, delay >= 0));
        assert_eq!(
            (distribution.bin_width(), distribution.bins().next()),
            (16, Some((-512, [4, 0])))
        );
        [i64::MIN, i64::MAX].into_iter().for_each(|delay| distribution.add(delay, true));
        let counts: Vec<_> = distribution.bins().map(|(_, counts)| counts).collect();
        assert_eq!(counts, [[0, 1], [500, 0], [0, 500], [0, 1]]);
    }
}

//! A sender's interarrival times: whether it is periodic in spite of pauses and bursts, and its
//! period.

use std::collections::BTreeMap;

use switch_common::guard::Spread;

/// Fewer intervals may be alike by chance.
const MIN_PERIODIC_INTERVALS: u64 = 20;
/// The histogram has four bins to each power of two.
const BIN_BITS: u32 = 2;
/// So many bins in a row make a cluster of like intervals. They span a factor of about 2.4.
const CLUSTER_BINS: u32 = 5;

#[derive(Clone, Copy, Default)]
struct IntervalSum {
    count: u64,
    time: u64,
}

/// A mean and a variance would be ruined by one pause. So the intervals also go into a logarithmic
/// histogram, in which the period shows as a cluster. Times are in nanoseconds.
#[derive(Default)]
pub struct Interarrival {
    pub frames: u64,
    pub first_seen: u64,
    pub last_seen: u64,
    pub intervals: Spread,
    bins: BTreeMap<u32, IntervalSum>,
}

impl Interarrival {
    pub fn add(&mut self, time: u64) {
        self.frames += 1;
        if self.frames == 1 {
            self.first_seen = time;
        } else {
            let interval = time.saturating_sub(self.last_seen);
            let power = interval.max(1 << BIN_BITS).ilog2();
            let quarter = (interval >> (power - BIN_BITS)) as u32 % (1 << BIN_BITS);
            let bin = self.bins.entry(power << BIN_BITS | quarter).or_default();
            *bin = IntervalSum { count: bin.count + 1, time: bin.time + interval };
            self.intervals.add(interval as i64);
        }
        self.last_seen = self.last_seen.max(time);
    }

    /// From the first frame to the last.
    pub fn span(&self) -> u64 {
        self.last_seen - self.first_seen
    }

    pub fn mean_interval(&self) -> u64 {
        self.span() / self.intervals.count.max(1)
    }

    /// The cluster that begins at each bin. They overlap, so that no bin's edge splits a period.
    fn clusters(&self) -> impl Iterator<Item = IntervalSum> {
        self.bins.keys().map(|&first| {
            let bins = self.bins.range(first..first + CLUSTER_BINS).map(|(_, intervals)| intervals);
            bins.fold(IntervalSum::default(), |sum, intervals| IntervalSum {
                count: sum.count + intervals.count,
                time: sum.time + intervals.time,
            })
        })
    }

    /// Its cycle time: the mean of the frequent cluster that takes the most time.
    pub fn period(&self) -> u64 {
        let is_frequent = |intervals: &IntervalSum| {
            intervals.count >= MIN_PERIODIC_INTERVALS.min(self.intervals.count.div_ceil(2))
        };
        let usual = self.clusters().filter(is_frequent).max_by_key(|intervals| intervals.time);
        usual.map_or(self.mean_interval(), |intervals| intervals.time / intervals.count)
    }

    /// Whether one cluster has four fifths of the intervals; or, as with several frames in a cycle,
    /// four fifths of the time, apart from the longest pause.
    pub fn is_periodic(&self) -> bool {
        let time = self.span() - self.intervals.max as u64;
        let is_most = |intervals: IntervalSum| {
            intervals.count >= MIN_PERIODIC_INTERVALS
                && (intervals.count >= self.intervals.count / 5 * 4
                    || intervals.time >= time / 5 * 4)
        };
        self.intervals.count >= MIN_PERIODIC_INTERVALS
            && self.intervals.width() < self.mean_interval()
            || self.clusters().any(is_most)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn arrivals(interval: impl FnMut(u64) -> u64) -> Interarrival {
        let mut arrivals = Interarrival::default();
        (0..1000).map(interval).for_each(|interval| arrivals.add(arrivals.last_seen + interval));
        arrivals
    }

    #[test]
    fn pauses_and_bursts_leave_a_sender_periodic() {
        let pausing = arrivals(|index| if index % 300 == 299 { 400_000 } else { 1000 });
        assert_eq!((pausing.is_periodic(), pausing.period()), (true, 1000));
        let bursting = arrivals(|index| if index % 4 == 0 { 5000 } else { 7 });
        assert_eq!((bursting.is_periodic(), bursting.period()), (true, 5000));
    }

    #[test]
    fn frames_at_random_times_are_not_periodic() {
        let mut random = fastrand::Rng::with_seed(1);
        assert!(!arrivals(|_| (-random.f64().ln() * 1e6) as u64).is_periodic());
    }
}

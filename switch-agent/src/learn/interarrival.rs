//! The times between a sender's frames: whether they are steady, whatever its pauses and bursts.

use std::collections::BTreeMap;

use switch_common::guard::Spread;

/// Fewer gaps may be alike by chance.
const MIN_STEADY_GAPS: u64 = 20;
/// Gaps are counted in four classes to each power of two.
const CLASS_BITS: u32 = 2;
/// So many classes in a row count as alike: they span a factor of about 2.4.
const ALIKE_CLASSES: u32 = 5;

#[derive(Clone, Copy, Default)]
struct Gaps {
    count: u64,
    time: u64,
}

#[derive(Default)]
pub struct Cadence {
    pub frames: u64,
    pub first_seen: u64,
    pub last_seen: u64,
    pub gaps: Spread,
    classes: BTreeMap<u32, Gaps>,
}

impl Cadence {
    pub fn add(&mut self, time: u64) {
        self.frames += 1;
        if self.frames == 1 {
            self.first_seen = time;
        } else {
            let gap = time.saturating_sub(self.last_seen);
            let power = gap.max(1 << CLASS_BITS).ilog2();
            let quarter = (gap >> (power - CLASS_BITS)) as u32 % (1 << CLASS_BITS);
            let class = self.classes.entry(power << CLASS_BITS | quarter).or_default();
            *class = Gaps { count: class.count + 1, time: class.time + gap };
            self.gaps.add(gap as i64);
        }
        self.last_seen = self.last_seen.max(time);
    }

    pub fn span(&self) -> u64 {
        self.last_seen - self.first_seen
    }

    pub fn mean_gap(&self) -> u64 {
        self.span() / self.gaps.count.max(1)
    }

    /// Each set of gaps that are alike.
    fn alike(&self) -> impl Iterator<Item = Gaps> {
        self.classes.keys().map(|&first| {
            let classes = self.classes.range(first..first + ALIKE_CLASSES).map(|(_, gaps)| gaps);
            classes.fold(Gaps::default(), |sum, gaps| Gaps {
                count: sum.count + gaps.count,
                time: sum.time + gaps.time,
            })
        })
    }

    /// Its cycle time: the mean of the gaps that recur and take the most time.
    pub fn period(&self) -> u64 {
        let is_frequent =
            |gaps: &Gaps| gaps.count >= MIN_STEADY_GAPS.min(self.gaps.count.div_ceil(2));
        let usual = self.alike().filter(is_frequent).max_by_key(|gaps| gaps.time);
        usual.map_or(self.mean_gap(), |gaps| gaps.time / gaps.count)
    }

    /// Whether four fifths of its gaps are alike; or, as with several frames in a cycle, gaps that
    /// take four fifths of its time, apart from the longest pause.
    pub fn is_steady(&self) -> bool {
        let time = self.span() - self.gaps.max as u64;
        let is_most = |gaps: Gaps| {
            gaps.count >= MIN_STEADY_GAPS
                && (gaps.count >= self.gaps.count / 5 * 4 || gaps.time >= time / 5 * 4)
        };
        self.gaps.count >= MIN_STEADY_GAPS && self.gaps.width() < self.mean_gap()
            || self.alike().any(is_most)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cadence(gap: impl FnMut(u64) -> u64) -> Cadence {
        let mut cadence = Cadence::default();
        (0..1000).map(gap).for_each(|gap| cadence.add(cadence.last_seen + gap));
        cadence
    }

    #[test]
    fn pauses_and_bursts_leave_a_sender_steady() {
        let pausing = cadence(|index| if index % 300 == 299 { 400_000 } else { 1000 });
        assert_eq!((pausing.is_steady(), pausing.period()), (true, 1000));
        let bursting = cadence(|index| if index % 4 == 0 { 5000 } else { 7 });
        assert_eq!((bursting.is_steady(), bursting.period()), (true, 5000));
    }

    #[test]
    fn frames_at_random_times_are_not_steady() {
        let mut random = fastrand::Rng::with_seed(1);
        assert!(!cadence(|_| (-random.f64().ln() * 1e6) as u64).is_steady());
    }
}

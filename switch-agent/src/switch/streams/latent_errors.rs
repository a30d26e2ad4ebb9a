//! Latent error detection (IEEE 802.1CB, 7.4.4): noticing that a recovered stream has lost a path,
//! though all its frames still arrive.

use std::time::Duration;

use switch_common::redundancy::frer::{Recovery, RecoverySettings};

use crate::datapath::Time;

/// `frerSeqRcvyLatentErrorPeriod`.
pub const TEST_INTERVAL: Duration = Duration::from_secs(2);
/// `frerSeqRcvyLatentResetPeriod`. The rare losses of a good path do not add up beyond it.
const RESET_INTERVAL: Duration = Duration::from_secs(30);

/// A stream's counters at one test.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    pub imbalance: i64,
    /// The frames that have passed, and whose other copies have had time to come.
    pub settled: u64,
    pub passed: u64,
    pub tagless: u64,
    pub rogue: u64,
}

impl Sample {
    pub fn of(recovery: &Recovery, settings: &RecoverySettings, now: Time) -> Self {
        let now = now.as_nanos() as u64;
        Self {
            imbalance: recovery.imbalance(settings, now),
            settled: recovery.passed.saturating_sub(recovery.unsettled(now).frames),
            passed: recovery.passed,
            tagless: if settings.takes_tagless == 0 { recovery.tagless } else { 0 },
            rogue: recovery.rogue,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct LatentErrorDetector {
    /// The latest test, and when it was.
    last: Option<(Time, Sample)>,
    /// `CurBaseDifference`, and when it was noted.
    base: i64,
    base_at: Time,
    /// `frerCpsSeqRcvyLatentErrorResets`.
    pub resets: u64,
    /// It stays until a test finds that every path has brought every frame since the one before.
    pub has_error: bool,
    /// Whether the frames between the last two tests were all dropped, as tagless or as rogue.
    pub drops_tagless: bool,
    pub drops_rogue: bool,
}

impl LatentErrorDetector {
    pub fn is_due(&self, now: Time) -> bool {
        self.last.is_none_or(|(time, _)| now >= time + TEST_INTERVAL)
    }

    pub fn test(&mut self, sample: Sample, difference: u16, now: Time) {
        let Some((_, last)) = self.last.replace((now, sample)) else {
            return self.note_base(sample, now);
        };
        let none_passed = sample.passed == last.passed;
        self.drops_tagless = none_passed && sample.tagless > last.tagless;
        self.drops_rogue = none_passed && sample.rogue > last.rogue;
        if self.has_error && sample.settled > last.settled && sample.imbalance == last.imbalance {
            self.has_error = false;
            self.base = sample.imbalance;
        }
        self.has_error |= sample.imbalance.abs_diff(self.base) > difference.into();
        if now >= self.base_at + RESET_INTERVAL {
            self.note_base(sample, now);
            self.resets += 1;
        }
    }

    fn note_base(&mut self, sample: Sample, now: Time) {
        self.base = sample.imbalance;
        self.base_at = now;
    }

    /// In sentences.
    pub fn problems(&self) -> Vec<String> {
        let all = [
            (
                self.has_error,
                "latent error: its frames do not come in time on each of its paths, so it may not \
                 survive a failure; remedy: see which path has missing or late copies",
            ),
            (
                self.drops_tagless,
                "all its frames are dropped, since they have no R-TAG; remedy: set \
                 `frer = \"generate\"` at its first switch",
            ),
            (
                self.drops_rogue,
                "all its frames are dropped, since their numbers lie outside the history; it \
                 recovers after the reset timeout",
            ),
        ];
        all.into_iter().filter(|&(holds, _)| holds).map(|(_, text)| text.into()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether there is an error after each test, for the frames and the missing copies before it.
    fn errors(periods: &[(u64, i64)]) -> Vec<bool> {
        let mut detector = LatentErrorDetector::default();
        let mut sample = Sample { imbalance: 1000, ..Sample::default() };
        detector.test(sample, 10, Time::ZERO);
        let test = |(&(frames, missing), index)| {
            sample.settled += frames;
            sample.imbalance += missing;
            detector.test(sample, 10, TEST_INTERVAL * index);
            detector.has_error
        };
        periods.iter().zip(1..).map(test).collect()
    }

    #[test]
    fn an_error_lasts_until_all_paths_are_seen_to_work() {
        let periods = [(100, 0), (100, 11), (0, 0), (100, 3), (100, 0), (100, 10)];
        assert_eq!(errors(&periods), [false, true, true, true, false, false]);
    }

    #[test]
    fn a_slow_stream_stays_in_error_across_resets() {
        let errors = errors(&[(1, 1); 60]);
        assert_eq!(errors.iter().position(|&error| error), Some(10));
        assert!(errors[10..].iter().all(|&error| error));
    }

    #[test]
    fn rare_losses_do_not_add_up() {
        assert!(!errors(&[[(100, 1), (100, 0)]; 100].concat()).contains(&true));
    }
}

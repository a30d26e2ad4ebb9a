//! Measuring a stream's rate, to tell how far its counter should have come after a wait.
//!
//! The rate is the mean over frames that came in sequence. A single pause is left out of it, and so
//! are the frames that catch up after one. Pauses that recur belong to the sender's pattern, as
//! those between the fields of video do, and count as jitter.

use bytemuck::{Pod, Zeroable};

use super::{Arrival, NANOS_PER_SECOND, Stream, Timing};

/// Intervals are in nanoseconds with this many binary places.
const FRACTION_BITS: u32 = 10;
/// About 100 days. A longer wait would overflow when it gets those places.
const LONGEST_WAIT: u64 = 1 << (63 - FRACTION_BITS);
/// Far beyond any outage, and low enough for sums of a few.
const MOST_COUNTS: u64 = 1 << 56;
/// Fewer gaps than this say little of the jitter.
const GAPS_TO_SETTLE: u64 = 8;
/// At this many gaps their sums are halved, so that old ones lose their weight.
const MOST_GAPS: u64 = 1 << 16;
/// A gap is a pause if it is this many times the longest before it.
const PAUSE_FACTOR: u64 = 3;
/// A pause recurs if the one before it was within this many times its length.
const RECURRENCE_FACTOR: u64 = 64;
/// A crystal keeps its rate to 4 ppm, and is within 122 ppm of the rate that it should have.
const STABILITY_BITS: u32 = 18;
const ACCURACY_BITS: u32 = 13;

/// The [`Stream::count_interval`] of a counter that rises by `rate` in a second.
pub const fn count_interval(rate: u32) -> u64 {
    match (NANOS_PER_SECOND << FRACTION_BITS).checked_div(rate as u64) {
        Some(interval) => interval,
        None => 0,
    }
}

/// What a wait comes to, in the counter's own units.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Expected {
    /// How far the counter rises in that time.
    pub counts: u64,
    /// By how much that may be off.
    pub error: u64,
    /// The part of `error` that is the drift between two clocks that run free.
    pub drift: u64,
    /// How far the frame before the wait was behind its time.
    pub backlog: u64,
    /// Whether the protocol gave the rate.
    pub is_nominal: bool,
    /// Whether enough frames have been seen to keep that rate.
    pub is_confirmed: bool,
    /// See [`RateEstimator::is_pause`].
    pub is_pause: bool,
}

/// The time between a stream's frames.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub(super) struct RateEstimator {
    /// When the newest frame was sent, or zero.
    newest: u64,
    /// How many gaps were measured, how far the counter rose in them, and how long they took.
    gaps: u64,
    counts: u64,
    duration: u64,
    shortest: u64,
    longest: u64,
    /// The same since the sums were last halved.
    recent_shortest: u64,
    recent_longest: u64,
    /// The interval when there were half as many gaps, and the most that such a one has misled.
    earlier_interval: u64,
    wander: u64,
    /// The latest pause, and when it ended.
    pause: u64,
    pause_end: u64,
    /// What the frames have yet to catch up of it.
    backlog: u64,
}

impl RateEstimator {
    /// The time since the newest frame; zero if there is none.
    #[inline(always)]
    pub fn wait(&self, time: u64) -> u64 {
        let wait = (time.wrapping_sub(self.newest) as i64).max(0) as u64;
        if self.newest == 0 { 0 } else { wait.min(LONGEST_WAIT) }
    }

    /// Whether frames in sequence have never been nearly as far apart.
    #[inline(always)]
    pub fn is_pause(&self, wait: u64) -> bool {
        wait > PAUSE_FACTOR * self.longest
    }

    /// Whether at least this many gaps have given a rate.
    #[inline(always)]
    pub fn has_measured(&self, gaps: u64) -> bool {
        self.gaps >= gaps && self.duration != 0
    }

    #[inline(always)]
    pub fn is_settled(&self) -> bool {
        self.has_measured(GAPS_TO_SETTLE)
    }

    /// Whether the frames come one by one, and not in bursts.
    #[inline(always)]
    pub fn is_steady(&self) -> bool {
        self.is_settled() && self.longest <= 2 * self.shortest
    }

    /// Goes on from a frame that was not the next in sequence.
    #[inline(always)]
    pub fn resume(&mut self, time: u64) {
        self.newest = time;
        self.backlog = 0;
    }

    /// Measures the gap before a frame that is the next in sequence, and `step` further.
    #[inline(always)]
    pub fn measure(&mut self, time: u64, step: u64) {
        let gap = self.wait(time);
        let is_first = self.newest == 0;
        self.newest = time;
        if is_first || self.catches_up(gap) {
            return;
        }
        if self.gaps == 1 && self.longest > 2 * PAUSE_FACTOR * gap {
            // The stream began with a pause.
            self.pause = self.longest;
            self.pause_end = time;
            self.gaps = 0;
            self.counts = 0;
            self.duration = 0;
        } else if self.gaps != 0 && self.is_pause(gap) {
            let recurs = gap <= PAUSE_FACTOR * self.pause
                && time.wrapping_sub(self.pause_end) <= RECURRENCE_FACTOR * gap;
            self.pause = gap;
            self.pause_end = time;
            if !recurs {
                return self.backlog = gap.saturating_sub(self.mean_gap());
            }
        }
        self.add(gap, step);
    }

    #[inline(always)]
    fn catches_up(&mut self, gap: u64) -> bool {
        if self.backlog == 0 {
            return false;
        }
        let gain = self.mean_gap().saturating_sub(gap);
        self.backlog = if gain > gap { self.backlog.saturating_sub(gain) } else { 0 };
        gain > gap
    }

    #[inline(always)]
    fn add(&mut self, gap: u64, step: u64) {
        if self.gaps == 0 {
            self.shortest = gap;
            self.longest = gap;
            self.recent_shortest = gap;
            self.recent_longest = gap;
        }
        self.gaps += 1;
        self.counts += step;
        self.duration = (self.duration + gap).min(LONGEST_WAIT);
        self.shortest = self.shortest.min(gap);
        self.longest = self.longest.max(gap);
        self.recent_shortest = self.recent_shortest.min(gap);
        self.recent_longest = self.recent_longest.max(gap);
        if self.gaps & (self.gaps - 1) == 0 {
            self.wander = self.wander();
            self.earlier_interval = self.interval();
        }
        if self.gaps == MOST_GAPS {
            self.gaps /= 2;
            self.counts /= 2;
            self.duration /= 2;
            self.wander /= 2;
            self.shortest = core::mem::replace(&mut self.recent_shortest, gap);
            self.longest = core::mem::replace(&mut self.recent_longest, gap);
        }
    }

    #[inline(always)]
    fn mean_gap(&self) -> u64 {
        self.duration.checked_div(self.gaps).unwrap_or(0)
    }

    #[inline(always)]
    fn interval(&self) -> u64 {
        (self.duration << FRACTION_BITS).checked_div(self.counts).unwrap_or(0)
    }

    /// Jitter around a schedule stays small, but that of a sender without one adds up.
    #[inline(always)]
    fn wander(&self) -> u64 {
        let predicted = self.counts.wrapping_mul(self.earlier_interval) >> FRACTION_BITS;
        if self.gaps > GAPS_TO_SETTLE {
            self.wander.max(self.duration.abs_diff(predicted))
        } else {
            0
        }
    }

    /// All zero if the rate is unknown. `nominal` is the stream's [`Stream::count_interval`].
    #[inline(always)]
    pub fn expect(&self, nominal: u64, wait: u64) -> Expected {
        let measured = self.interval();
        let keeps_nominal = measured.abs_diff(nominal) <= nominal / 4;
        // A replay at another speed keeps a rate of its own.
        let is_nominal = nominal != 0 && (keeps_nominal || !self.is_steady());
        let interval = if is_nominal { nominal } else { measured };
        let counts = |time: u64| {
            let rounded = (time.min(LONGEST_WAIT) << FRACTION_BITS) + interval / 2;
            rounded.checked_div(interval).unwrap_or(0).min(MOST_COUNTS)
        };
        let jitter = self.longest - self.shortest;
        let drift = counts(wait >> if is_nominal { ACCURACY_BITS } else { STABILITY_BITS });
        let uncertainty = if is_nominal { jitter } else { self.extrapolate(jitter, wait) };
        Expected {
            counts: counts(wait),
            error: counts(uncertainty) + drift,
            drift,
            backlog: counts(self.backlog),
            is_nominal,
            is_pause: self.is_pause(wait),
            is_confirmed: self.is_settled() && (keeps_nominal || !is_nominal),
        }
    }

    /// The jitter is in the wait once, and in the mean once for each `duration` that the wait
    /// lasts.
    #[inline(always)]
    fn extrapolate(&self, jitter: u64, wait: u64) -> u64 {
        let jitter = if self.is_settled() { jitter.max(2 * self.wander()) } else { self.longest };
        let sixteenths = (16 * wait).checked_div(self.duration).unwrap_or(0);
        // The bounds keep the product in range, and lie far beyond any rate that is of use.
        jitter.min(1 << 38).wrapping_mul(16 + sixteenths.min(1 << 24)) / 16
    }
}

/// Takes the changes in a stream's delay out of its arrival times, where its frames tell them.
///
/// A frame that has stood in a queue for a whole wrap of its counter is then no outage.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub(super) struct SendClock {
    /// What the latest frame with a time said, and its age.
    sent: u64,
    age: i64,
    /// By how much the delay has grown since the first.
    growth: i64,
    /// Non-zero once two frames have had one time, as in video: it is then not their own.
    is_coarse: u64,
}

impl SendClock {
    /// When the frame was sent, give or take a constant.
    #[inline(always)]
    pub fn read(&mut self, stream: &Stream, arrival: &Arrival, is_repeat: bool) -> u64 {
        let Arrival { time, reading, judgement, .. } = arrival;
        // A counter that gives the time cannot be checked by that time.
        let is_independent = stream.is(Timing::Carried) && stream.count_interval == 0;
        if is_independent && judgement.verdict.has_age() && self.is_coarse == 0 {
            self.is_coarse = u64::from(reading.sent == self.sent && self.sent != 0 && !is_repeat);
            let change = judgement.age.wrapping_sub(self.age);
            // More is a clock that was set, or a time that has wrapped.
            if self.sent != 0 && self.is_coarse == 0 && change.unsigned_abs() <= NANOS_PER_SECOND {
                self.growth = self.growth.wrapping_add(change);
            }
            self.sent = reading.sent;
            self.age = judgement.age;
        }
        time.wrapping_sub(self.growth as u64)
    }
}

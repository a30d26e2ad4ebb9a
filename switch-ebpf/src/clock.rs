//! The clocks that the guard judges by, which a test can freeze.

use switch_common::guard::Clock;

use crate::{
    kernel::{monotonic_ns, tai_ns},
    maps::{TEST_CLOCK, USES_TEST_CLOCK},
};

/// The time in nanoseconds. `tai_offset` is TAI minus UTC.
#[inline(always)]
pub fn now(clock: Clock, tai_offset: u64) -> u64 {
    match clock {
        _ if USES_TEST_CLOCK.load() != 0 => TEST_CLOCK.get(0).map_or(0, |time| *time),
        Clock::Tai => tai_ns(),
        Clock::Utc => tai_ns().wrapping_sub(tai_offset),
        Clock::Monotonic => monotonic_ns(),
    }
}

/// Gives the monotonic time that goes with a reading of another clock.
///
/// A second reading would add a twentieth to a frame's cost. But the clocks run at one rate, so
/// their difference changes only when one is set, and it is read once in a timer tick.
#[repr(C)]
pub struct MonotonicOffset {
    /// The coarse clock when `offset` was read. It also moves on when the time is set.
    coarse_time: u64,
    offset: u64,
}

impl MonotonicOffset {
    /// The longest timer tick, at 100 Hz.
    const TICK_NS: u64 = 10_000_000;

    /// `reading` was taken just now, and `coarse_time` before it.
    #[inline(always)]
    pub fn convert(&mut self, reading: u64, coarse_time: u64) -> u64 {
        let time = reading.wrapping_add(self.offset);
        // It is not if the offset is that of another clock, or TAI's own has been set.
        let is_plausible = time.wrapping_sub(coarse_time) <= 2 * Self::TICK_NS;
        if coarse_time == self.coarse_time && is_plausible && USES_TEST_CLOCK.load() == 0 {
            return time;
        }
        let time = now(Clock::Monotonic, 0);
        self.coarse_time = coarse_time;
        self.offset = time.wrapping_sub(reading);
        time
    }
}

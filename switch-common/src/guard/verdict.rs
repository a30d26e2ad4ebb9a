//! The windows, and the verdict on a frame of a given age.

use bytemuck::{Pod, Zeroable};
use num_enum::FromPrimitive;

use super::NANOS_PER_SECOND;

/// What a frame counts as. The discriminant indexes a stream's counters.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromPrimitive)]
pub enum Verdict {
    /// Within its windows.
    Passed,
    /// Arrived before it was sent, by more than the skew allowed.
    Early,
    /// Arrived after its hard window.
    Hard,
    /// Arrived after its idle window.
    Idle,
    /// Carries no valid time, and is forwarded.
    #[num_enum(default)]
    Untimed,
    /// Over its stream's rate and burst. The stream's [`Policer`](super::Policer) counts it.
    Excess,
}

impl Verdict {
    /// How many verdicts the windows can give, which are those that a stream's state counts.
    pub const COUNT: usize = 5;

    /// As users know it.
    pub const fn name(self) -> &'static str {
        ["passed", "early", "hard", "idle", "untimed", "excess"][self as usize]
    }

    /// Whether the frame was outside its windows.
    pub const fn is_loss(self) -> bool {
        matches!(self, Self::Early | Self::Hard | Self::Idle)
    }

    /// Whether the frame failed any check, and so is reported.
    pub const fn is_reported(self) -> bool {
        self.is_loss() || matches!(self, Self::Excess)
    }

    /// Whether the frame's age counts among its stream's delays.
    pub const fn has_age(self) -> bool {
        (self as u8) < Self::Untimed as u8
    }
}

/// When a frame may arrive, in nanoseconds around its send time.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Windows {
    /// How long before.
    pub skew: u64,
    /// How long after, or [`UNLIMITED`](Self::UNLIMITED).
    pub hard: u64,
    /// How long after, not counting the frame's time on the wire; or [`UNLIMITED`](Self::UNLIMITED).
    pub idle: u64,
}

impl Windows {
    /// A window that never closes.
    pub const UNLIMITED: u64 = u64::MAX;

    /// The verdict on a frame that was sent `age` ago, and by how much the bound was missed:
    /// negative if early, zero if passed.
    #[inline(always)]
    pub fn judge(&self, age: i64, wire_time: u64) -> (Verdict, i64) {
        let signed = |excess: u64| excess.min(i64::MAX as u64) as i64;
        let ahead = age.min(0).unsigned_abs();
        let delay = age.max(0) as u64;
        let idle = self.idle.saturating_add(wire_time);
        if ahead > self.skew {
            (Verdict::Early, -signed(ahead - self.skew))
        } else if delay > self.hard {
            (Verdict::Hard, signed(delay - self.hard))
        } else if delay > idle {
            (Verdict::Idle, signed(delay - idle))
        } else {
            (Verdict::Passed, 0)
        }
    }
}

/// How long `frame_len` bytes take on a link, in nanoseconds rounded down.
#[inline(always)]
pub fn wire_time(frame_len: u32, bits_per_second: u64) -> u64 {
    (u64::from(frame_len) * 8)
        .wrapping_mul(NANOS_PER_SECOND)
        .checked_div(bits_per_second)
        .unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_are_included_and_checked_in_order() {
        let windows = Windows { skew: 50, hard: 2000, idle: 1000 };
        let at = |now: i64, wire_time| windows.judge(now - 10_000, wire_time);
        assert_eq!(at(9_949, 80), (Verdict::Early, -1));
        assert_eq!(at(9_950, 80), (Verdict::Passed, 0));
        assert_eq!(at(11_080, 80), (Verdict::Passed, 0));
        assert_eq!(at(11_081, 80), (Verdict::Idle, 1));
        assert_eq!(at(12_000, 80), (Verdict::Idle, 920));
        assert_eq!(at(12_001, 80), (Verdict::Hard, 1));
        assert_eq!(at(12_000, 5000), (Verdict::Passed, 0));
        assert_eq!(at(12_001, 5000), (Verdict::Hard, 1));
    }

    #[test]
    fn extreme_times_do_not_wrap() {
        let open = Windows { skew: 0, hard: Windows::UNLIMITED, idle: Windows::UNLIMITED };
        assert_eq!(open.judge(i64::MAX, 1), (Verdict::Passed, 0));
        assert_eq!(open.judge(i64::MIN, 1), (Verdict::Early, -i64::MAX));
        assert_eq!(Windows { hard: 0, ..open }.judge(i64::MAX, 1), (Verdict::Hard, i64::MAX));
    }

    #[test]
    fn wire_time_follows_the_link_speed() {
        assert_eq!(wire_time(125, 100_000_000), 10_000);
        assert_eq!(wire_time(64, 10_000_000_000), 51);
    }
}

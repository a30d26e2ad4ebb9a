//! How the frames of one stream are judged.

use bytemuck::{Pod, Zeroable};
use num_enum::FromPrimitive;

use super::{NANOS_PER_SECOND, PayloadField, Protocol, Reading, Verdict, Windows, rtp};

/// The clock that a sender reads.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromPrimitive)]
pub enum Clock {
    /// `CLOCK_TAI`.
    #[num_enum(default)]
    Tai,
    /// `CLOCK_REALTIME`.
    Utc,
    /// `CLOCK_MONOTONIC`, which only a sender on the same machine shares.
    Monotonic,
}

/// Where a stream's send times come from.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromPrimitive)]
pub enum Timing {
    /// It has none.
    #[num_enum(default)]
    Untimed,
    /// The sender writes them into its frames.
    Carried,
    /// The sender keeps to a schedule.
    Cycle,
    /// The first switch writes them into a [`Stamp`](super::Stamp).
    Stamped,
}

/// A stream's settings.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Stream {
    /// When its frames may arrive.
    pub windows: Windows,
    /// Their send time, where it has a fixed place.
    pub sent: PayloadField,
    /// Their sequence number, likewise.
    pub sequence: PayloadField,
    /// Added to each send time. With a `period`, it lies from zero up to that.
    pub clock_offset: i64,
    /// Send times are known only modulo this, unless it is zero.
    pub period: u64,
    /// The longest wait for the next frame, or zero.
    pub silence: u64,
    /// How long after its send time a frame may leave, or zero.
    pub release: u64,
    /// Where sequence numbers wrap; zero stands for 2^64.
    pub modulus: u64,
    /// The time in which they rise by one, if the protocol fixes that: a
    /// [`count_interval`](super::count_interval). Else it is zero, and the rate is measured.
    pub count_interval: u64,
    /// How far they advance with each frame; zero if that has to be learned.
    pub step: u32,
    /// Its place in the maps, which it keeps through a reload.
    pub id: u32,
    /// Changes if its sequence numbers have come to mean something else.
    pub numbering: u32,
    /// In a second: the ticks of RTP's media clock, or the frames of a PMU.
    pub rate: u32,
    /// What RTP's media clock read at the PTP epoch.
    pub media_clock_offset: u32,
    /// Into how many parts a PMU divides a second.
    pub time_base: u32,
    /// A [`Protocol`](super::Protocol).
    pub protocol: u8,
    /// A [`Timing`].
    pub timing: u8,
    /// The [`Clock`] of the send time.
    pub clock: u8,
    /// Non-zero to forward a frame even though it failed.
    pub report_only: u8,
    /// The [`Clock`] of a send time that [is in PTP's format](Reading::is_ptp_format).
    pub ptp_format_clock: u8,
    /// Non-zero if it matches the EtherType of an HSR tag or R-TAG, and so not what lies behind.
    pub names_redundancy_tag: u8,
    /// Non-zero to forward frames that fail while the clocks disagree.
    pub forwards_on_clock_trouble: u8,
    /// The bits of the [`Functions`](crate::maps::Functions) that its frames go through.
    pub functions: u8,
}

/// What the guard makes of one frame.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Judgement {
    /// What it counts as.
    pub verdict: Verdict,
    /// By how much it missed a bound: negative if it was early, zero if it passed.
    pub lateness: i64,
    /// The time since it was sent, unless it is untimed.
    pub age: i64,
}

impl Stream {
    /// Whether its frames are judged by `timing`.
    #[inline(always)]
    pub fn is(&self, timing: Timing) -> bool {
        self.timing == timing as u8
    }

    /// Whether its frames say how long the next may take.
    #[inline(always)]
    pub fn has_own_limit(&self) -> bool {
        self.protocol == Protocol::Goose as u8
    }

    /// Whether it is watched for silence.
    #[inline(always)]
    pub fn can_fall_silent(&self) -> bool {
        self.silence != 0 || self.has_own_limit()
    }

    /// Whether its frames can have sequence numbers.
    #[inline(always)]
    pub fn is_numbered(&self) -> bool {
        self.protocol != Protocol::Plain as u8 || self.sequence.len != 0
    }

    /// Whether recording its frames can change a [`Continuity`](super::Continuity).
    #[inline(always)]
    pub fn needs_continuity(&self) -> bool {
        self.is_numbered() || self.forwards_on_clock_trouble != 0
    }

    /// Of a time that wraps, ages from this on cannot be told from those of the next turn.
    pub fn horizon(&self) -> Option<u64> {
        match Timing::from(self.timing) {
            Timing::Cycle => Some(self.period),
            Timing::Carried if self.protocol == Protocol::Rtp as u8 => {
                (NANOS_PER_SECOND << 31).checked_div(self.rate.into())
            }
            _ => (self.period != 0).then_some(self.period / 2),
        }
    }

    /// How long before `now` a frame was sent.
    ///
    /// `stamp` is the time that it was stamped with, or zero. A frame that has come `from_host`,
    /// and not over a trunk, is about to get its stamp.
    #[inline(always)]
    pub fn age(&self, reading: &Reading, stamp: u64, from_host: bool, now: u64) -> Option<i64> {
        let sent = match Timing::from(self.timing) {
            Timing::Carried if reading.has_time && self.protocol == Protocol::Rtp as u8 => {
                let ticks = (reading.sent as u32).wrapping_sub(self.media_clock_offset);
                return Some(rtp::age(
                    ticks,
                    self.rate,
                    now.wrapping_sub(self.clock_offset as u64),
                ));
            }
            Timing::Carried if reading.has_time => reading.sent,
            Timing::Cycle => 0,
            Timing::Stamped if from_host => return Some(0),
            Timing::Stamped if stamp != 0 => stamp,
            _ => return None,
        };
        // A cycle began before its frame came; of the other times we take the nearest.
        let lead = if self.is(Timing::Cycle) { self.windows.skew } else { self.period / 2 };
        let ahead = now.wrapping_add(2 * self.period + lead);
        let since = ahead.wrapping_sub(sent).wrapping_sub(self.clock_offset as u64);
        Some(match since.checked_rem(self.period) {
            Some(phase) => phase.wrapping_sub(lead) as i64,
            None => {
                let apart = now.abs_diff(sent).min(i64::MAX as u64) as i64;
                (if now < sent { -apart } else { apart }).saturating_sub(self.clock_offset)
            }
        })
    }

    /// Applies the windows to a frame's [`age`](Self::age).
    #[inline(always)]
    pub fn judge(&self, age: Option<i64>, wire_time: u64) -> Judgement {
        let Some(age) = age else {
            return Judgement { verdict: Verdict::Untimed, lateness: 0, age: 0 };
        };
        let (verdict, lateness) = self.windows.judge(age, wire_time);
        Judgement { verdict, lateness, age }
    }

    /// Whether a frame with this verdict is dropped, unless a clock [excuses](Self::excuses) it.
    #[inline(always)]
    pub fn drops(&self, verdict: Verdict) -> bool {
        verdict.is_reported() && self.report_only == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn age(timing: Timing, period: u64, clock_offset: i64, sent: u64, now: u64) -> i64 {
        let windows = Windows { skew: 10, ..Zeroable::zeroed() };
        let stream =
            Stream { timing: timing as u8, period, clock_offset, windows, ..Zeroable::zeroed() };
        let reading = Reading { sent, has_time: true, ..Reading::default() };
        stream.age(&reading, 0, true, now).unwrap()
    }

    #[test]
    fn a_time_that_wraps_is_taken_as_the_nearest() {
        let ages = [7_990, 8_010, 8_489, 8_490].map(|now| age(Timing::Carried, 1000, 0, 990, now));
        assert_eq!(ages, [0, 20, 499, -500]);
        assert_eq!(age(Timing::Carried, 1000, 999, 999, 3), 5);
    }

    #[test]
    fn a_frame_belongs_to_the_cycle_that_began_before_it_give_or_take_the_skew() {
        let ages = [5_089, 5_090, 5_100, 5_900].map(|now| age(Timing::Cycle, 1000, 100, 0, now));
        assert_eq!(ages, [989, -10, 0, 800]);
    }

    #[test]
    fn whole_times_take_an_offset_and_do_not_wrap() {
        assert_eq!(age(Timing::Carried, 0, -37, 137, 105), 5);
        assert_eq!(age(Timing::Carried, 0, 5, u64::MAX, 1), i64::MIN);
        assert_eq!(age(Timing::Carried, 0, -5, 0, u64::MAX), i64::MAX);
    }
}

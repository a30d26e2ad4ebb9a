//! The guard's verdict on a frame of a real-time stream.

use bytemuck::{Pod, Zeroable};
use num_enum::FromPrimitive;

use crate::{
    FlowKey,
    packet::Packet,
    protocol::{eth_type, ip_proto},
};

const NANOS_PER_SECOND: u64 = 1_000_000_000;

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
}

impl Verdict {
    /// How many verdicts there are.
    pub const COUNT: usize = 5;

    /// Whether the frame failed a check.
    pub const fn is_loss(self) -> bool {
        matches!(self, Self::Early | Self::Hard | Self::Idle)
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

    /// The verdict, and by how much the bound was missed: negative if early, zero if passed.
    #[inline(always)]
    pub fn judge(&self, sent: u64, now: u64, wire_time: u64) -> (Verdict, i64) {
        let signed = |excess: u64| excess.min(i64::MAX as u64) as i64;
        let (ahead, delay) = (sent.saturating_sub(now), now.saturating_sub(sent));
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

/// What a number in the payload counts. Times take eight bytes.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromPrimitive)]
pub enum Unit {
    /// The stream's frames do not carry this number.
    #[num_enum(default)]
    Absent,
    /// Frames.
    Count,
    /// Nanoseconds.
    Nanos,
    /// Microseconds.
    Micros,
    /// 32 bits of seconds, then 32 of nanoseconds.
    SecondsNanos,
    /// 32 bits of seconds, then 32 of microseconds.
    SecondsMicros,
}

/// Where a number stands in the payload, and how it is written.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct PayloadField {
    /// From the start of the payload.
    pub offset: u32,
    /// In bytes, from one to eight.
    pub len: u16,
    /// A [`Unit`].
    pub unit: u8,
    /// Non-zero if the least significant byte comes first.
    pub little_endian: u8,
}

impl PayloadField {
    /// The number; for a time, in nanoseconds. `None` if the frame holds no valid one.
    ///
    /// `load` fetches up to eight bytes at a frame offset, and fills the rest with zeros.
    #[inline(always)]
    pub fn read(
        &self,
        packet: &Packet,
        load: impl FnOnce(usize, usize) -> Option<[u8; 8]>,
    ) -> Option<u64> {
        let len = usize::from(self.len.wrapping_sub(1) & 7) + 1;
        let unit = Unit::from(self.unit);
        if unit == Unit::Absent {
            return None;
        }
        let bytes = load(packet.payload_field(self.offset as usize, len)?, len)?;
        let (whole, seconds, fraction) = if self.little_endian == 0 {
            let whole = u64::from_be_bytes(bytes);
            (whole >> (64 - 8 * len), whole >> 32, whole & 0xffff_ffff)
        } else {
            let whole = u64::from_le_bytes(bytes);
            (whole, whole & 0xffff_ffff, whole >> 32)
        };
        let with_seconds =
            |nanos| (nanos < NANOS_PER_SECOND).then(|| seconds * NANOS_PER_SECOND + nanos);
        match unit {
            Unit::Absent | Unit::Count | Unit::Nanos => Some(whole),
            // `checked_mul` would need a 128-bit product, which eBPF lacks.
            Unit::Micros => (whole <= u64::MAX / 1000).then(|| whole * 1000),
            Unit::SecondsNanos => with_seconds(fraction),
            Unit::SecondsMicros => with_seconds(fraction * 1000),
        }
    }
}

/// How the frames of one stream are judged.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Stream {
    /// When they may arrive.
    pub windows: Windows,
    /// Their send time.
    pub sent: PayloadField,
    /// Their sequence number.
    pub sequence: PayloadField,
    /// The [`Clock`] of the send time.
    pub clock: u32,
    /// Non-zero to forward a frame even though it failed.
    pub report_only: u32,
}

/// The bit of [`priority_bit`] for frames without a tag.
pub const UNTAGGED: u32 = 1 << 8;
/// The VLAN priority of real-time frames, unless a stream names another.
pub const REAL_TIME_PRIORITY: u8 = 7;

/// A frame's VLAN priority, as a member of a set of priorities.
#[inline(always)]
pub fn priority_bit(key: &FlowKey) -> u32 {
    if key.vlan_vid == 0 { UNTAGGED } else { 1 << (key.vlan_pcp & 7) }
}

/// Whether the frame is PTP, which is never dropped: a wrong clock must not block its correction.
#[inline(always)]
pub fn is_ptp(key: &FlowKey) -> bool {
    key.eth_type == eth_type::PTP
        || key.ip_proto == ip_proto::UDP && matches!(key.tp_dst, 319 | 320)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_are_included_and_checked_in_order() {
        let windows = Windows { skew: 50, hard: 2000, idle: 1000 };
        let at = |now, wire_time| windows.judge(10_000, now, wire_time);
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
        assert_eq!(open.judge(0, u64::MAX, 1), (Verdict::Passed, 0));
        assert_eq!(open.judge(u64::MAX, 0, 1), (Verdict::Early, -i64::MAX));
        assert_eq!(Windows { hard: 0, ..open }.judge(0, u64::MAX, 1), (Verdict::Hard, i64::MAX));
    }

    #[test]
    fn wire_time_follows_the_link_speed() {
        assert_eq!(wire_time(125, 100_000_000), 10_000);
        assert_eq!(wire_time(64, 10_000_000_000), 51);
    }

    fn read(payload: [u8; 8], len: u16, unit: Unit, little_endian: bool) -> Option<u64> {
        let mut frame = [0x88; 22];
        frame[14..].copy_from_slice(&payload);
        let field =
            PayloadField { offset: 0, len, unit: unit as u8, little_endian: little_endian.into() };
        field.read(&Packet::from_frame(&frame), |at, len| {
            let mut bytes = [0; 8];
            bytes[..len].copy_from_slice(&frame[at..][..len]);
            Some(bytes)
        })
    }

    #[test]
    fn every_unit_reads_in_both_byte_orders() {
        let (big, little) = ([0, 0, 0, 2, 0, 0, 0, 3], [2, 0, 0, 0, 3, 0, 0, 0]);
        assert_eq!(read(big, 8, Unit::Nanos, false), Some(0x2_0000_0003));
        assert_eq!(read(little, 8, Unit::Micros, true), Some(0x3_0000_0002 * 1000));
        assert_eq!(read(big, 8, Unit::SecondsNanos, false), Some(2_000_000_003));
        assert_eq!(read(little, 8, Unit::SecondsMicros, true), Some(2_000_003_000));
        assert_eq!(read(big, 4, Unit::Count, false), Some(2));
        assert_eq!(read(little, 2, Unit::Count, true), Some(2));
    }

    #[test]
    fn an_impossible_time_is_no_time() {
        for unit in [Unit::Absent, Unit::Micros, Unit::SecondsNanos, Unit::SecondsMicros] {
            assert_eq!(read([0xff; 8], 8, unit, false), None, "{unit:?}");
        }
    }
}

//! The guard: reading a frame's send time, judging it, and counting for each stream.
//!
//! The kernel programs and `tidegate audit` take the same steps with a frame: they find its
//! [`ControlBlocks`] and their [`Matches`], and then [read](Stream::read_block),
//! [judge](Stream::judge) and [record](StreamState::record_with) it for each stream.

mod arrival;
mod avtp;
mod clock_trouble;
mod continuity;
mod delays;
mod field;
mod identity;
mod iec61850;
mod jump;
mod matches;
mod names;
mod policer;
mod profinet;
mod protocols;
mod publishers;
mod rate;
mod reading;
mod rtp;
mod sequence;
mod stamp;
mod state;
mod stream;
mod synchrophasor;
#[cfg(test)]
mod tests;
mod tracker;
mod verdict;

pub use arrival::Arrival;
pub use clock_trouble::{ClockTrouble, LEAP_SECONDS};
pub use continuity::Continuity;
pub use delays::{DELAY_BOUNDS, DELAY_BUCKETS, Delays, Spread};
pub use field::{Payload, PayloadField, Unit};
pub use identity::{Bits, IDENTITY_LEN, UdpIdentity, stream_identity};
pub use iec61850::{ControlBlock, ControlBlocks, MAX_ASDUS, MAX_CONTROL_BLOCKS};
pub use matches::{Match, Matches};
pub use names::{MAX_NAME_LEN, SIMULATED, name_hash};
pub use policer::{Contract, Policer};
pub use publishers::Origin;
pub use rate::count_interval;
pub use reading::{Protocol, Reading};
pub use sequence::{REORDER_WINDOW, Sequence};
pub use stamp::Stamp;
/// The name that earlier releases gave it.
#[doc(hidden)]
pub use state::StreamEvents as News;
pub use state::{StreamEvents, StreamState, bpf_spin_lock};
pub use stream::{Clock, Judgement, Stream, Timing};
pub use tracker::Scratch;
pub use verdict::{Verdict, Windows, wire_time};

use crate::{
    FlowKey,
    protocol::{eth_type, ip_proto},
};

/// All times are in nanoseconds.
pub const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// The bit of [`priority_bit`] for frames without a tag.
pub const UNTAGGED: u32 = 1 << 8;
/// A further bit of a set of priorities: a stream matches the EtherType of an HSR tag or R-TAG.
pub const BY_REDUNDANCY_TAG: u32 = 1 << 9;
/// The VLAN priority of real-time frames, unless a stream names another.
pub const REAL_TIME_PRIORITY: u8 = 7;

/// Stands between the steps of a long function, so that the verifier adds up their paths instead of
/// multiplying them.
pub trait Barrier {
    /// Has the compiler keep nothing of `value` in registers past this point.
    fn expose<T>(value: &mut T);
}

/// Outside the kernel, none is needed.
pub(crate) struct NoBarrier;

impl Barrier for NoBarrier {
    #[inline(always)]
    fn expose<T>(_: &mut T) {}
}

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

//! The layouts of the eBPF maps. `docs/architecture.md` shows how they refer to each other.
//!
//! None has implicit padding, which `Pod` checks: a key's every byte is hashed.

mod classifier;
mod events;
mod ports;
mod program;
mod renamed;
mod streams;

use bytemuck::{Pod, Zeroable};
pub use classifier::*;
pub use events::*;
pub use ports::*;
pub use program::*;
#[doc(hidden)]
pub use renamed::*;
pub use streams::*;

/// The index that ends a list. No list's element is ever stored there.
pub const END: u32 = 0;

/// How many frames each CPU can work on at once: one of the agent's, and one from the wire.
pub const SCRATCH_SPACES: u32 = 2;
/// The same where frames from the wire can preempt each other.
pub const PREEMPTIBLE_SCRATCH_SPACES: u32 = 17;

/// What holds for the whole switch.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Settings {
    /// TAI minus UTC, in nanoseconds.
    pub tai_offset: u64,
    /// Until when the agent can be counted on to release frames, on the monotonic clock.
    pub agent_alive_until: u64,
    /// The [`priority_bit`](crate::guard::priority_bit)s of the frames that the guard looks at.
    pub guarded_priorities: u32,
    /// One more than the highest port slot in use.
    pub port_slots: u32,
    /// Non-zero to switch like a learning bridge what table 0 does not match.
    pub learn_on_miss: u8,
    /// Non-zero to switch everything like a learning bridge, whatever the tables hold.
    pub bypass_tables: u8,
    /// Non-zero to drop IP fragments.
    pub drop_fragments: u8,
    /// Non-zero to send the agent the frames that the guard drops.
    pub save_dropped: u8,
    /// Which of the two tables of streams is in force.
    pub stream_table: u32,
}

/// Counts that belong to no port, table or stream. The discriminant indexes their map.
#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventCounter {
    /// Frames of a guarded priority that belong to no stream.
    NoStream,
    /// PTP frames of a guarded priority.
    Ptp,
    /// Frames that XDP passed to TC.
    HandedToTc,
    /// Packet-ins that found the ring full.
    PacketInsShed,
    /// Loss records that found the ring full. The agent then reads the counts from the map.
    LossRingFull,
    /// Losses that could not be reported, since their map was full.
    LossesUnreported,
    /// Outputs to a port that does not exist.
    NoSuchPort,
    /// Frames dropped since an edit could not be made.
    EditFailed,
    /// Frames dropped after [`MAX_STEPS`].
    OutOfSteps,
    /// Frames that crossed a trunk without their stamp, for want of room.
    Unstamped,
    /// Frames dropped on their way to wait for their release, since the ring was full.
    HoldRingFull,
    /// Dropped frames that were not saved, since their ring was full.
    DropsUnsaved,
    /// Frames that went on to the host's daemons.
    ToHost,
    /// Outputs of a frame that is too large for the port.
    TooLarge,
    /// Frames dropped since every scratch space of their CPU was held by a preempted frame.
    NoScratch,
    /// Learned addresses that were seen on another port than before.
    FdbMoves,
    /// Frames that the learning bridge flooded. XDP and TC may both count one.
    Floods,
    /// Outputs that name the ingress port by its number, which OpenFlow does not carry out.
    Hairpin,
    /// BFD echoes of a neighbour that were looped back.
    EchoesAnswered,
    /// Frames to the echoes' address that were neither looped back nor a port's own echo returning.
    EchoesIgnored,
    /// Offloaded frames that were dropped, since the interface that segments them did not work.
    Unsegmented,
}

impl EventCounter {
    /// The room for event counters, with some to spare: later programs adopt this map.
    pub const ROOM: usize = 32;
}

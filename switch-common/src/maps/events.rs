//! What passes between the kernel and the agent, one frame at a time.

use bytemuck::{Pod, Zeroable};
use num_enum::FromPrimitive;

use crate::packet::Snapshot;

/// How much of a lost frame is reported.
pub const LOSS_HEADERS_LEN: usize = 128;
/// The most combinations of stream, port and verdict whose losses can be reported.
pub const MAX_LOSS_KEYS: usize = 65_536;
/// How many losses of one kind wake the agent one by one, before they count as a storm.
pub const LOSS_BURST: u64 = 8;
/// How often a storm wakes the agent.
pub const LOSS_INTERVAL_NS: u64 = 20_000_000;

/// A kind of loss.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
pub struct LossKey {
    /// The stream's id.
    pub stream: u32,
    /// The OpenFlow number of the ingress port.
    pub port: u32,
    /// A [`Verdict`](crate::guard::Verdict), and at most one of the constants below.
    pub verdict: u64,
}

/// A frame that is sent twice is not lost when its first copy fails, since the other may pass. Such
/// frames have three totals, from which the agent works out how many are lost for certain.
impl LossKey {
    /// Counts the first copies that failed.
    pub const FIRST_COPY: u64 = 1 << 4;
    /// Counts those of them whose second copy failed too.
    pub const BOTH_COPIES: u64 = 2 << 4;
    /// Counts those of them whose frame has passed after all.
    pub const REPLACED: u64 = 3 << 4;
    /// The bits of those three.
    pub const COPIES_MASK: u64 = 3 << 4;
}

/// All losses of one kind: how many, and what the latest looked like.
///
/// The ring carries copies of this. Each has the running total, so none is missed if one is shed.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Loss {
    /// Which kind.
    pub key: LossKey,
    /// How many so far.
    pub total: u64,
    /// Limits the rate of copies to the ring: the time at which the whole burst is available again.
    pub quiet_at: u64,
    /// By how much the latest missed its bound.
    pub lateness: i64,
    /// Its sequence number.
    pub sequence: u64,
    /// Non-zero if `sequence` is known.
    pub has_sequence: u16,
    /// Non-zero if it was forwarded all the same. The first programs left this zero.
    pub forwarded: u16,
    /// Its length.
    pub frame_len: u32,
    /// Its first bytes.
    pub headers: [u64; LOSS_HEADERS_LEN / 8],
}

/// Why a frame goes to the controllers.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromPrimitive)]
pub enum PuntReason {
    /// An action of a table-miss entry.
    NoMatch,
    /// Any other action.
    #[num_enum(default)]
    Action,
    /// Its time to live ran out.
    InvalidTtl,
}

/// The longest frame that can go to the agent: the most that segmentation offload makes.
pub const MAX_COPY_LEN: usize = 65_536 + 64;

/// Precedes a frame in a ring, and follows a [`Punt`], [`Held`] or [`Dropped`].
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct FrameCopy {
    /// How many of the bytes that follow belong to the frame.
    pub len: u32,
    /// The type and control information of a tag that those bytes lack, or zero.
    pub hidden_tag: u32,
    /// The payload length of each segment, if the frame stands for several; or zero.
    pub segment_len: u64,
}

/// A frame that is ready to leave, but ahead of its time.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Held {
    /// When it may leave, on the monotonic clock.
    pub due: u64,
    /// Its stream's id.
    pub stream: u64,
    /// The interface that it leaves by.
    pub ifindex: u32,
    /// The class of the egress qdisc, or zero.
    pub class: u32,
}

/// A frame that the guard has dropped.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Dropped {
    /// When, in UTC.
    pub time: u64,
    /// By how much it missed its bound.
    pub lateness: i64,
    /// Where and why.
    pub key: LossKey,
}

/// A frame for the controllers.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Punt {
    /// That of the flow that sent it.
    pub cookie: u64,
    /// The pipeline's field.
    pub metadata: u64,
    /// The pipeline's field.
    pub tunnel_id: u64,
    /// The OpenFlow number of the ingress port.
    pub in_port: u32,
    /// The last table that it was looked up in.
    pub table: u16,
    /// A [`PuntReason`].
    pub reason: u16,
}

/// How much of an injected frame is passed with the system call, which takes less than a page.
pub const INJECTED_HEAD_LEN: usize = 2048;
/// The longest frame that the agent can inject.
pub const MAX_INJECTED_LEN: usize = 10_240;

/// What to do with a frame that the agent injects. It travels in the skb's control block.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Injection {
    /// The OpenFlow number of the port that it counts as coming from.
    pub in_port: u32,
    /// The first op to run on it, unless it is traced.
    pub program: u32,
    /// Its length. What lies past [`INJECTED_HEAD_LEN`] waits in a map.
    pub len: u16,
    /// Non-zero to treat it as arriving, but only to tell what would happen.
    pub trace: u8,
    /// Non-zero to go by `age`, and not by the time that the frame carries.
    pub has_age: u8,
    /// The nanoseconds since it was sent: an `i64`, which the control block would misalign.
    pub age: [u32; 2],
}

/// The bytes of an injected frame past [`INJECTED_HEAD_LEN`].
pub type InjectedTail = [u8; MAX_INJECTED_LEN - INJECTED_HEAD_LEN];

/// Set above the verdict of a [`TraceKind::Judged`] if the frame is dropped.
pub const TRACE_DROPPED: u32 = 1 << 8;

/// What a [`TraceStep`] tells, and what its `id` and `detail` mean.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromPrimitive)]
pub enum TraceKind {
    /// The guard let it by unjudged, for the [`EventCounter`](super::EventCounter) `id`.
    Unjudged,
    /// It belongs to stream `id`, and got the verdict `detail` with lateness `value`.
    Judged,
    /// It matched the flow with counter `detail` in table `id`; nothing, if that is zero.
    Lookup,
    /// It passed meter `id`, which is not charged.
    Meter,
    /// It entered group `id`.
    Group,
    /// It was switched as by a learning bridge.
    Normal,
    /// It left through port `id`.
    Output,
    /// It went to the controllers for the [`PuntReason`] `id`.
    Controller,
    /// Port `id` did not take it.
    Refused,
    /// It went on to the host's daemons.
    Host,
    /// It was dropped on entry, for its port's or the switch's settings.
    #[num_enum(default)]
    NotReceived,
    /// An output named port `id`, which it came by.
    Hairpin,
}

/// One thing that would happen to a traced frame.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct TraceStep {
    /// A [`TraceKind`].
    pub kind: u64,
    /// See `kind`.
    pub id: u32,
    /// See `kind`.
    pub detail: u32,
    /// See `kind`.
    pub value: i64,
    /// The frame at that moment.
    pub frame: Snapshot,
}

//! Ports, and the addresses learned on them.

use bytemuck::{Pod, Zeroable};

/// The most ports on a switch.
pub const MAX_PORTS: usize = 1024;
/// The most addresses learned. The least recently used gives way.
pub const MAX_FDB_ENTRIES: usize = 8192;
/// How long a learned address holds without a frame from it.
pub const FDB_AGEING_TIME_NS: u64 = 300 * 1_000_000_000;

/// The queues of a shaped port. A higher one goes first.
pub const QUEUES: u32 = 8;
/// The queue of real-time frames, unless a flow chooses another. Elastic frames have queue 0.
pub const REAL_TIME_QUEUE: u32 = QUEUES - 1;

/// The handle of a queue's class: 1:n+1, as in Open vSwitch, so that set-ups made for it carry
/// over.
pub const fn queue_class(queue: u32) -> u32 {
    (1 << 16) + queue + 1
}

/// A port, stored at its slot. An empty slot is all zero.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Port {
    /// For the time that a frame spends on the wire.
    pub bits_per_second: u64,
    /// Its OpenFlow number.
    pub number: u32,
    /// Its interface.
    pub ifindex: u32,
    /// Its own index, and that of its counters.
    pub slot: u32,
    /// The constants below.
    pub flags: u16,
    /// Its MTU, or the most that fits here.
    pub mtu: u16,
    /// Its interface's Ethernet address.
    pub address: [u8; 6],
    /// Of a PRP port, the index that [numbers](crate::redundancy::prp::member_number) its interfaces.
    /// Of such an interface, the slot of its PRP port.
    pub prp: u16,
}

impl Port {
    /// Frames from it are accepted.
    pub const RECEIVES: u16 = 1 << 0;
    /// It is up, and frames may be sent to it.
    pub const FORWARDS: u16 = 1 << 1;
    /// Frames from it may cause packet-ins by a table miss.
    pub const PACKET_INS: u16 = 1 << 2;
    /// XDP judges its frames. Without this, any XDP program of ours passes them all to TC.
    pub const XDP_INGRESS: u16 = 1 << 3;
    /// XDP can redirect to it.
    pub const XDP_EGRESS: u16 = 1 << 4;
    /// Its peer may keep the VLAN tag or an unfinished checksum in metadata that XDP cannot see.
    pub const PEER_OFFLOADS: u16 = 1 << 5;
    /// Its link had carrier when the agent last heard, and it is not blocked for a loop.
    pub const HAS_CARRIER: u16 = 1 << 6;
    /// It leads to another Tidegate: frames keep their stamps on it, and their stamps are believed.
    pub const TRUNK: u16 = 1 << 7;
    /// It has our qdisc, with a class for real-time frames.
    pub const SHAPED: u16 = 1 << 8;
    /// Its PTP is left to a daemon of the host.
    pub const PTP_TO_HOST: u16 = 1 << 9;
    /// The host has an IPv4 address on it.
    pub const HAS_IPV4_ADDRESS: u16 = 1 << 10;
    /// A filter behind ours mirrors its frames, so all of them go on to that.
    pub const MIRRORED: u16 = 1 << 11;
    /// It has the operator's qdisc, which goes by the socket buffer's priority.
    pub const FOREIGN_QDISC: u16 = 1 << 12;
    /// It is a PRP port, which has two interfaces and no `ifindex` of its own.
    pub const PRP: u16 = 1 << 13;
    /// It is one of those interfaces. The flow tables know only of its PRP port.
    pub const PRP_MEMBER: u16 = 1 << 14;

    /// Whether `flag` is set; of several, whether any is.
    #[inline(always)]
    pub const fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }
}

/// The BFD echoes of the port at a slot, in memory that the agent shares.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct EchoSession {
    /// The session's own discriminator, or zero if the port has no session.
    pub discriminator: u64,
    /// The sequence number of the latest echo, which the agent writes before it sends that.
    pub sent: u64,
    /// The highest that has come back. The programs write it.
    pub returned: u64,
}

/// The socket buffer's priority for an echo: the real-time class of our own qdisc, and else Linux's
/// `TC_PRIO_CONTROL`. Behind bulk traffic, an echo would be taken for lost.
#[inline(always)]
pub const fn echo_priority(is_shaped: bool) -> u32 {
    if is_shaped { queue_class(REAL_TIME_QUEUE) } else { 7 }
}

/// A port's traffic on one CPU.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct PortCounts {
    /// What arrived; dropped by the guard, or by the port's settings.
    pub rx: Traffic,
    /// What was sent; dropped since the port could not take it.
    pub tx: Traffic,
}

/// One direction of [`PortCounts`].
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Traffic {
    /// Frames.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
    /// Frames dropped.
    pub dropped: u64,
}

/// The key of the filtering database (IEEE 802.1Q, 8.8): a host's address within a VLAN.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct FdbKey {
    /// Its Ethernet address.
    pub address: [u8; 6],
    /// The VLAN id; zero for untagged and priority-tagged frames alike.
    pub vlan: u16,
}

/// Where an [`FdbKey`] was last seen as a source address.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct FdbEntry {
    /// When, on the coarse monotonic clock.
    pub time: u64,
    /// The port's OpenFlow number.
    pub port: u64,
}

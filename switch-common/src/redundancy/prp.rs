//! The Parallel Redundancy Protocol (IEC 62439-3, clause 4): nodes, and their supervision frames.
//!
//! The trailer is [`PrpTrailer`](crate::packet::PrpTrailer).

use bytemuck::{Pod, Zeroable};

use super::{Block, Generator, History, Reception, Unsettled};
use crate::{
    guard::{Barrier, NoBarrier, bpf_spin_lock},
    packet::Packet,
    protocol::eth_type,
};

/// The most nodes that a switch knows on all its PRP ports.
pub const MAX_NODES: usize = 2048;
/// The most hosts behind a switch that have sequence numbers of their own.
pub const MAX_PROXIED_NODES: usize = 2048;
/// A node's copies are told to be duplicates while they lie up to 64 times this many numbers apart.
const BLOCKS: usize = 256;

/// The most PRP ports on a switch.
pub const MAX_PRP_PORTS: u32 = 64;
/// The interfaces of a PRP port are ports that no controller sees. Their numbers lie between
/// `OFPP_MAX` and OpenFlow's reserved ports, where no request can name them.
const FIRST_MEMBER: u32 = 0xffff_ff10;

/// The number of an interface of the PRP port at `index`. LAN A is 0, and LAN B is 1.
#[inline(always)]
pub const fn member_number(index: u32, lan: u32) -> u32 {
    FIRST_MEMBER + 2 * index + lan
}

/// The reverse of [`member_number`]: the index and the LAN.
#[inline(always)]
pub const fn member_of(number: u32) -> Option<(u32, u32)> {
    let offset = number.wrapping_sub(FIRST_MEMBER);
    if offset < 2 * MAX_PRP_PORTS { Some((offset / 2, offset % 2)) } else { None }
}

/// An address on one PRP port.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
pub struct NodeKey {
    /// The port's OpenFlow number.
    pub port: u32,
    /// The Ethernet address.
    pub address: [u8; 6],
    /// Zero.
    pub padding: u16,
}

/// What is known of a node on one LAN, besides its [`PathCounts`](super::PathCounts).
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct NodeLan {
    /// Its copies that were marked for the other LAN, and when the latest came.
    pub wrong_lan: u64,
    /// See `wrong_lan`.
    pub wrong_lan_at: u64,
    /// When a supervision frame last named it, or zero.
    pub supervised_at: u64,
}

/// An entry of the node table.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Node {
    /// Held while a copy is recorded, and while the agent reads.
    pub lock: bpf_spin_lock,
    padding: [u8; 6],
    /// The RedBox that speaks for it, or zeros.
    pub red_box: [u8; 6],
    /// When a supervision frame first named it, or zero.
    pub first_supervised_at: u64,
    /// LAN A, then LAN B.
    pub lans: [NodeLan; 2],
    /// Path 0 is LAN A, and path 1 is LAN B.
    pub history: History,
    blocks: [Block; BLOCKS],
}

impl Node {
    /// Runs the duplicate discard on a copy from this node.
    pub fn receive(&mut self, reception: &mut Reception, is_on_wrong_lan: bool) {
        self.receive_in_steps::<NoBarrier>(reception, is_on_wrong_lan);
    }

    /// [`receive`](Self::receive) for the kernel.
    #[inline(always)]
    pub fn receive_in_steps<B: Barrier>(
        &mut self,
        reception: &mut Reception,
        is_on_wrong_lan: bool,
    ) {
        if is_on_wrong_lan {
            let lan = &mut self.lans[reception.path as usize % 2];
            lan.wrong_lan += 1;
            lan.wrong_lan_at = reception.time;
        }
        // One counter numbers all of a node's frames, so those that come here may be any way apart.
        let latest = self.history.latest;
        reception.position = latest.wrapping_add_signed(reception.distance_from(latest));
        B::expose(reception);
        History::prepare_block(&mut self.blocks, reception, true);
        B::expose(self);
        self.history.record::<B, BLOCKS>(&mut self.blocks, reception);
        B::expose(self);
        self.history.count_copy(reception);
    }

    /// Takes over the copies that came on `lan` from its second address, before that was known.
    #[inline(always)]
    pub fn absorb(&mut self, lan: u32, copies: u64) {
        let path = &mut self.history.paths[lan as usize % 2];
        path.received += copies;
        path.frames += copies;
    }

    /// The frames that are too recent for a copy to be missing.
    pub fn unsettled(&self, now: u64) -> Unsettled {
        self.history.unsettled(&self.blocks, now)
    }

    /// When anything last came from it, or for it, on `lan`; zero if nothing has.
    pub fn heard_at(&self, lan: usize) -> u64 {
        self.history.paths[lan].heard_at.max(self.lans[lan].supervised_at)
    }
}

/// The node behind a second source address. Linux sends each LAN's copy from that LAN's interface.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Alias {
    /// When a supervision frame last said so.
    pub time: u64,
    /// The node's own address.
    pub address: [u8; 6],
    /// A bit for each LAN for which such a frame was marked.
    pub lans: u16,
}

impl Alias {
    /// An address that sends on both LANs is no interface of a node, but a RedBox that does not say
    /// so.
    #[inline(always)]
    pub fn holds(&self) -> bool {
        self.lans != 0b11
    }
}

/// The counts of one LAN that no [`Node`] holds.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct LanCounts {
    /// Copies with a trailer.
    pub received: u64,
    /// Those that failed the guard.
    pub late: u64,
    /// Those that were marked for the other LAN.
    pub wrong_lan: u64,
    /// Frames that came only on the other LAN.
    pub missing: u64,
    /// Frames without a trailer.
    pub singly_attached: u64,
}

/// The counts of a PRP port that no [`Node`] holds.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct PortCounts {
    /// LAN A, then LAN B.
    pub lans: [LanCounts; 2],
    /// Copies that were discarded.
    pub duplicates: u64,
    /// Copies that passed unchecked, since the node table had no room.
    pub unchecked: u64,
    /// The switch's own copies that came back on the other LAN.
    pub returned: u64,
    /// When the latest of those came.
    pub returned_at: u64,
    /// It numbers the frames of the hosts that found no room for a generator of their own.
    pub generator: Generator,
}

/// A port has two [`PortCounts`], so that each has one kind of writer.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
pub struct CountsKey {
    /// The port's OpenFlow number.
    pub port: u32,
    /// Zero for what the programs count, and one for the nodes that the agent has forgotten.
    pub is_of_forgotten: u32,
}

/// What a supervision frame says (IEC 62439-3, 4.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Supervision {
    /// The node that is alive.
    pub node: [u8; 6],
    /// The RedBox that speaks for it, or zeros.
    pub red_box: [u8; 6],
}

impl Supervision {
    /// The last byte may be set otherwise.
    const DESTINATION: [u8; 6] = [0x01, 0x15, 0x4e, 0x00, 0x01, 0x00];
    const VERSION: u8 = 1;
    const DISCARDS_DUPLICATES: u8 = 20;
    const ACCEPTS_DUPLICATES: u8 = 21;
    const HSR_NODE: u8 = 23;
    const RED_BOX: u8 = 30;

    /// Whether the frame is one, even if it cannot be [parsed](Self::parse).
    #[inline(always)]
    pub fn is_type_of(packet: &Packet) -> bool {
        packet.key.eth_type == eth_type::PRP
            && matches!(packet.key.eth_dst, [0x01, 0x15, 0x4e, 0x00, 0x01, _])
    }

    /// Reads a frame that [is one](Self::is_type_of).
    #[inline(always)]
    pub fn parse(packet: &Packet) -> Option<Self> {
        let start = packet.payload().start;
        // Each TLV has a type, a length and an address. The first follows a version and a count.
        let tlv = |index: usize| {
            let at = start + 4 + 8 * index;
            let [kind, len, address @ ..] = packet.head_field(at, 8);
            (if len == 6 && at + 8 <= packet.head_len() { kind } else { 0 }, address)
        };
        let (kind, node) = tlv(0);
        let (next_kind, red_box) = tlv(1);
        let names_node =
            matches!(kind, Self::DISCARDS_DUPLICATES | Self::ACCEPTS_DUPLICATES | Self::HSR_NODE);
        let red_box = if next_kind == Self::RED_BOX { red_box } else { [0; 6] };
        (names_node && node[0] & 1 == 0).then_some(Self { node, red_box })
    }

    /// The frame that the RedBox sends, before its padding and trailer. `count` rises with each.
    pub fn emit(&self, count: u16) -> [u8; 36] {
        let mut frame = [0; 36];
        frame[..6].copy_from_slice(&Self::DESTINATION);
        frame[6..12].copy_from_slice(&self.red_box);
        frame[12..14].copy_from_slice(&eth_type::PRP.to_be_bytes());
        frame[15] = Self::VERSION;
        frame[16..18].copy_from_slice(&count.to_be_bytes());
        frame[18..20].copy_from_slice(&[Self::DISCARDS_DUPLICATES, 6]);
        frame[20..26].copy_from_slice(&self.node);
        frame[26..28].copy_from_slice(&[Self::RED_BOX, 6]);
        frame[28..34].copy_from_slice(&self.red_box);
        frame
    }
}

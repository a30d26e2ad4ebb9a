//! The first pass: which frames have the same addresses, and what tells their senders apart.

use std::collections::hash_map::Entry;

use bytemuck::Zeroable;
use foldhash::HashMap;
use switch_common::{
    FlowKey,
    guard::{self, ControlBlock, UdpIdentity},
    maps::MAX_STREAMS,
    packet::Packet,
    protocol::{eth_type, ip_proto},
};

use crate::capture::Captured;

/// The most flows, and the most senders, that are tracked.
pub const MAX_TRACKED: usize = 2 * MAX_STREAMS;
/// The most SSRCs, or IDCODEs, that are remembered of one flow.
const MAX_IDS: usize = 256;
/// A sender that has more source ports than this chooses them at random.
const MAX_PORTS: usize = 64;
/// A sender that restarts does not go back to its old port so often.
const MIN_PORT_REUSES: u64 = 4;

/// A frame as the guard sees it.
pub struct Parsed {
    pub packet: Packet,
    pub is_behind_tag: bool,
}

impl Default for Parsed {
    fn default() -> Self {
        Self { packet: Packet::zeroed(), is_behind_tag: false }
    }
}

impl Parsed {
    /// Returns the frame's flow, if it can be of a stream at all.
    pub fn load(&mut self, frame: &Captured<'_>) -> Option<FlowKey> {
        let packet = &mut self.packet;
        packet.load(frame.bytes, frame.len);
        self.is_behind_tag = eth_type::is_redundancy_tag(packet.key.eth_type);
        if self.is_behind_tag {
            packet.parse_behind_redundancy_tags();
        }
        packet.set_stream_identity(&ControlBlock::default());
        let FlowKey { eth_type, eth_src, eth_dst, vlan_vid, metadata, .. } = packet.key;
        let FlowKey { nw_src, nw_dst, ip_proto, tp_dst, .. } = packet.key;
        let common = FlowKey { eth_type, vlan_vid, ..FlowKey::default() };
        match eth_type {
            _ if guard::is_ptp(&packet.key) || packet.payload().is_empty() => None,
            // The source port is left out, since senders choose a new one for each run.
            eth_type::IPV4 | eth_type::IPV6 => (ip_proto == ip_proto::UDP).then_some(FlowKey {
                nw_src,
                nw_dst,
                ip_proto,
                tp_dst,
                ..common
            }),
            eth_type::ARP | eth_type::NONE => None,
            _ if eth_type::is_vlan(eth_type) || eth_type::is_redundancy_tag(eth_type) => None,
            // The reserved addresses of a bridge's own protocols (IEEE 802.1Q, 8.6.3).
            _ if matches!(eth_dst, [0x01, 0x80, 0xc2, 0, 0, _]) => None,
            _ => Some(FlowKey { eth_src, eth_dst, metadata, ..common }),
        }
    }

    /// As much of the payload as was kept.
    pub fn payload<'a>(&self, frame: &Captured<'a>) -> &'a [u8] {
        let payload = self.packet.payload();
        frame.bytes.get(payload.start..payload.end.min(frame.bytes.len())).unwrap_or_default()
    }
}

/// The frames with the same addresses, VLAN, and EtherType or UDP destination port. They may come
/// from several senders.
#[derive(Default)]
pub struct Flow {
    pub frames: u64,
    /// How many of them looked like each protocol.
    rtp: u64,
    synchrophasor: u64,
    ethernet_ip: u64,
    /// The latest RTP sequence number for each SSRC and source port.
    rtp_numbers: HashMap<(u32, u16), u16>,
    /// For each IDCODE, the TIME_BASE of its configuration frame.
    pub time_bases: HashMap<u32, u32>,
    /// The source ports, with the latest last; and how often an earlier one has come back.
    ports: Vec<u16>,
    port_reuses: u64,
}

impl Flow {
    fn add_datagram(&mut self, packet: &Packet, payload: &[u8]) {
        self.add_port(packet.key.tp_src);
        let len = packet.payload().len();
        match *payload {
            // EtherNet/IP's common packet format: two items, the first a sequenced address (0x8002).
            [2, 0, 0x02, 0x80, 8, 0, ..] => self.ethernet_ip += 1,
            // IEEE C37.118.2: the SYNC word, and then FRAMESIZE.
            [0xaa, kind, high, low, ..] if usize::from(u16::from_be_bytes([high, low])) == len => {
                self.synchrophasor += 1;
                // CFG-1 and CFG-2 frames have TIME_BASE after their common header.
                if let (2 | 3, &[_, _, _, _, high, low, _, _, _, _, _, _, _, _, _, a, b, c, ..]) =
                    (kind >> 4, payload)
                    && self.time_bases.len() < MAX_IDS
                {
                    let idcode = u16::from_be_bytes([high, low]).into();
                    self.time_bases.insert(idcode, u32::from_be_bytes([0, a, b, c]));
                }
            }
            [_, _, high, low, ..] => {
                if let Some(ssrc) = UdpIdentity::SSRC.read(&packet.key) {
                    self.add_rtp_number((ssrc, packet.key.tp_src), u16::from_be_bytes([high, low]));
                }
            }
            _ => {}
        }
    }

    /// Two bits are no proof of RTP. Numbers that follow on from each other are (RFC 3550, A.1).
    fn add_rtp_number(&mut self, source: (u32, u16), number: u16) {
        let has_room = self.rtp_numbers.len() < MAX_IDS;
        match self.rtp_numbers.entry(source) {
            Entry::Occupied(mut previous) => {
                self.rtp +=
                    u64::from((1..=16).contains(&number.wrapping_sub(previous.insert(number))));
            }
            Entry::Vacant(entry) if has_room => _ = entry.insert(number),
            Entry::Vacant(_) => {}
        }
    }

    fn add_port(&mut self, port: u16) {
        if self.ports.last() == Some(&port) || self.ports.len() > MAX_PORTS {
            return;
        }
        if let Some(index) = self.ports.iter().position(|&known| known == port) {
            self.ports.remove(index);
            self.port_reuses += 1;
        }
        self.ports.push(port);
    }

    /// The field by which its protocol tells senders apart, if it has one.
    pub fn identity(&self) -> Option<UdpIdentity> {
        // Behind an HSR tag, every other frame is a copy.
        let votes = [
            (self.ethernet_ip, UdpIdentity::CONNECTION_ID),
            (self.synchrophasor, UdpIdentity::IDCODE),
            (self.rtp, UdpIdentity::SSRC),
        ];
        votes.into_iter().find(|(frames, _)| 3 * frames > self.frames).map(|(_, identity)| identity)
    }

    /// Whether it has senders at the same time that differ in nothing but their source port.
    pub fn needs_source_port(&self) -> bool {
        let shares_ssrc = || {
            let sources = || self.rtp_numbers.keys();
            sources().any(|one| sources().any(|other| one.0 == other.0 && one.1 != other.1))
        };
        self.port_reuses >= MIN_PORT_REUSES
            && self.ports.len() <= MAX_PORTS
            && self.identity().is_none_or(|identity| identity == UdpIdentity::SSRC && shares_ssrc())
    }
}

#[derive(Default)]
pub struct Flows {
    pub all: HashMap<FlowKey, Flow>,
    pub frames: u64,
    /// Frames of flows past [`MAX_TRACKED`].
    pub ignored: u64,
    /// When the capture ends.
    pub end: u64,
    parsed: Parsed,
}

impl Flows {
    pub fn add(&mut self, frame: &Captured<'_>) {
        self.frames += 1;
        self.end = self.end.max(frame.time);
        let Some(key) = self.parsed.load(frame) else { return };
        if self.all.len() >= MAX_TRACKED && !self.all.contains_key(&key) {
            return self.ignored += 1;
        }
        let flow = self.all.entry(key).or_default();
        flow.frames += 1;
        if key.ip_proto == ip_proto::UDP {
            flow.add_datagram(&self.parsed.packet, self.parsed.payload(frame));
        }
    }
}

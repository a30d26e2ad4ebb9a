//! The frames that the controller reads and makes.

pub mod lldp;
pub mod loop_probe;
pub mod neighbours;
pub mod retransmit;

use std::net::{IpAddr, Ipv6Addr};

use pnet::packet::{
    ip::IpNextHeaderProtocol,
    ipv4::Ipv4Packet,
    ipv6::{Ipv6Packet, MutableIpv6Packet},
};

use crate::address::{Mac, VlanTag};

pub const IPV4: u16 = 0x0800;
pub const ARP: u16 = 0x0806;
pub const IPV6: u16 = 0x86dd;
pub const LLDP: u16 = 0x88cc;
const VLAN_TYPES: [u16; 2] = [0x8100, 0x88a8];
/// Ethernet's 64 bytes, less the FCS.
const SHORTEST_FRAME: usize = 60;

#[derive(Clone, Copy)]
pub struct Ethernet<'a> {
    pub destination: Mac,
    pub source: Mac,
    /// All VLAN tags, as they are on the wire.
    pub tags: &'a [u8],
    pub eth_type: u16,
    pub payload: &'a [u8],
}

impl<'a> Ethernet<'a> {
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let (destination, rest) = frame.split_first_chunk()?;
        let (source, rest) = rest.split_first_chunk()?;
        let is_tag = |word: &&[u8]| {
            word.first_chunk().is_some_and(|&kind| VLAN_TYPES.contains(&u16::from_be_bytes(kind)))
        };
        let (tags, rest) = rest.split_at_checked(4 * rest.chunks(4).take_while(is_tag).count())?;
        let (eth_type, payload) = rest.split_first_chunk()?;
        Some(Self {
            destination: Mac(*destination),
            source: Mac(*source),
            tags,
            eth_type: u16::from_be_bytes(*eth_type),
            payload,
        })
    }

    /// An untagged one from the controller.
    fn ours(destination: Mac, eth_type: u16, payload: &'a [u8]) -> Self {
        Self { destination, source: Mac::OURS, tags: &[], eth_type, payload }
    }

    fn emit(self) -> Vec<u8> {
        let mut frame = [
            &self.destination.0,
            &self.source.0,
            self.tags,
            &self.eth_type.to_be_bytes(),
            self.payload,
        ]
        .concat();
        frame.resize(frame.len().max(SHORTEST_FRAME), 0);
        frame
    }

    pub fn tag(self) -> VlanTag {
        VlanTag(
            self.tags
                .first_chunk()
                .map(|&[_, _, high, low]| u16::from_be_bytes([high, low]) & 0xfff),
        )
    }

    /// Its source and its destination, if it is IP.
    pub fn addresses(self) -> Option<(IpAddr, IpAddr)> {
        match self.eth_type {
            IPV4 => Ipv4Packet::new(self.payload)
                .map(|ip| (ip.get_source().into(), ip.get_destination().into())),
            IPV6 => Ipv6Packet::new(self.payload)
                .map(|ip| (ip.get_source().into(), ip.get_destination().into())),
            _ => None,
        }
    }
}

/// Puts a tag, if there is one, behind the addresses of a frame that we have made.
pub fn tagged(mut frame: Vec<u8>, tag: VlanTag) -> Vec<u8> {
    if let Some(id) = tag.0 {
        frame.splice(12..12, [VLAN_TYPES[0], id].into_iter().flat_map(u16::to_be_bytes));
    }
    frame
}

/// With the hop limit that neighbour discovery asks for (RFC 4861, 7.1).
fn ipv6(
    source: Ipv6Addr,
    destination: Ipv6Addr,
    protocol: IpNextHeaderProtocol,
    payload: &[u8],
) -> Vec<u8> {
    let mut bytes = [&[0; 40], payload].concat();
    let mut ip = MutableIpv6Packet::new(&mut bytes).expect("there is room for the header");
    ip.set_version(6);
    ip.set_payload_length(payload.len() as u16);
    ip.set_next_header(protocol);
    ip.set_hop_limit(255);
    ip.set_source(source);
    ip.set_destination(destination);
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::address::Dpid;

    #[test]
    fn no_damaged_frame_causes_a_panic_or_passes_for_our_lldp() {
        let key = lldp::key(b"secret");
        let probe = lldp::Probe {
            from: Dpid(1).port(2),
            sent: Default::default(),
            domain: "D1".parse().ok(),
        };
        let frames = [
            probe.emit(&key),
            neighbours::ask("10.0.0.1".parse().unwrap(), None),
            neighbours::ask("fd00::1".parse().unwrap(), None),
        ];
        let mut random = fastrand::Rng::with_seed(1);
        let mut parsed = 0;
        for _ in 0..30_000 {
            let mut frame = frames[random.usize(..3)].clone();
            let at = random.usize(..frame.len());
            frame[at] = random.u8(..);
            frame.truncate(random.usize(..4 * frame.len()));
            let Some(ethernet) = Ethernet::parse(&frame) else { continue };
            if let Some((heard, true)) = lldp::Probe::parse(ethernet.payload, &key) {
                assert_eq!(heard, probe);
            }
            parsed += usize::from(
                neighbours::Message::parse(ethernet)
                    .inspect(|message| _ = message.answer(ethernet))
                    .is_some(),
            );
        }
        assert!(parsed > 10_000);
    }
}

//! The few headers that the reader needs. Reading only these is quicker than a whole parse.

use std::net::IpAddr;

use pnet::packet::{
    ipv4::{Ipv4Flags, Ipv4Packet},
    ipv6::Ipv6Packet,
};
use switch_common::protocol::{ETH_HEADER_LEN, eth_type};

const IPV6_HEADER_LEN: usize = 40;

/// What follows a frame's VLAN tags, HSR tags and R-TAGs.
#[derive(Clone, Copy)]
pub struct Headers<'a> {
    pub eth_type: u16,
    pub payload: &'a [u8],
    pub has_redundancy_tag: bool,
}

/// An IP packet, or the first fragment of one.
pub struct Datagram<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    /// As much as was kept, without the frame's padding.
    pub payload: &'a [u8],
    /// The length of the whole payload; `None` if other fragments hold some of it.
    pub len: Option<usize>,
}

/// The big-endian word at `offset`.
pub fn word(bytes: &[u8], offset: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(offset..)?.first_chunk()?))
}

impl<'a> Headers<'a> {
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let mut start = ETH_HEADER_LEN;
        let mut has_redundancy_tag = false;
        loop {
            match word(frame, start - 2)? {
                kind if eth_type::is_vlan(kind) => start += 4,
                kind if eth_type::is_redundancy_tag(kind) => {
                    start += 6;
                    has_redundancy_tag = true;
                }
                eth_type => {
                    return Some(Self { eth_type, payload: &frame[start..], has_redundancy_tag });
                }
            }
        }
    }

    pub fn datagram(&self) -> Option<Datagram<'a>> {
        let kept =
            |start, len: usize| self.payload.get(start..).map(|rest| &rest[..len.min(rest.len())]);
        match self.eth_type {
            eth_type::IPV4 => {
                let ip =
                    Ipv4Packet::new(self.payload).filter(|ip| ip.get_fragment_offset() == 0)?;
                let start = 4 * usize::from(ip.get_header_length());
                let len = usize::from(ip.get_total_length()).checked_sub(start)?;
                Some(Datagram {
                    source: ip.get_source().into(),
                    destination: ip.get_destination().into(),
                    protocol: ip.get_next_level_protocol().0,
                    payload: kept(start, len)?,
                    len: (ip.get_flags() & Ipv4Flags::MoreFragments == 0).then_some(len),
                })
            }
            eth_type::IPV6 => {
                let ip = Ipv6Packet::new(self.payload)?;
                let len = ip.get_payload_length().into();
                Some(Datagram {
                    source: ip.get_source().into(),
                    destination: ip.get_destination().into(),
                    protocol: ip.get_next_header().0,
                    payload: kept(IPV6_HEADER_LEN, len)?,
                    len: Some(len),
                })
            }
            _ => None,
        }
    }
}

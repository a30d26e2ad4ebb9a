//! The request that a stream's sender gets for each report of a loss. `docs/streams.md` has its layout.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use pnet::{
    packet::{
        ip::IpNextHeaderProtocols::Udp,
        ipv4::{self, MutableIpv4Packet},
    },
    util,
};

use super::{Ethernet, IPV4, IPV6, ipv6, neighbours::LINK_LOCAL};
use crate::address::Mac;

const SOURCE_PORT: u16 = 0x5447;
const LINK_LOCAL_V4: Ipv4Addr = Ipv4Addr::new(169, 254, 84, 71);

pub struct Request<'a> {
    pub stream: &'a str,
    /// As in the loss report.
    pub reason: u8,
    pub count: u64,
    pub sequence: Option<u64>,
    pub lateness_ns: i64,
}

impl Request<'_> {
    fn payload(&self) -> Vec<u8> {
        let head = [1, self.reason, self.sequence.is_some().into(), self.stream.len() as u8];
        let numbers =
            [self.count, self.sequence.unwrap_or(0), self.lateness_ns as u64].map(u64::to_be_bytes);
        [b"TGrr", &head, numbers.as_flattened(), self.stream.as_bytes()].concat()
    }

    /// It comes `from` the stream's receiver if that has an address, so that the sender's filters let it in.
    pub fn emit(
        &self,
        from: Option<IpAddr>,
        to: SocketAddr,
        host: Mac,
        vlan: Option<u16>,
    ) -> Vec<u8> {
        let payload = self.payload();
        let header = [SOURCE_PORT, to.port(), 8 + payload.len() as u16, 0].map(u16::to_be_bytes);
        let mut udp = [header.as_flattened(), &payload].concat();
        // A checksum of zero would mean that there is none (RFC 768).
        let seal = |udp: &mut [u8], sum: u16| {
            udp[6..8].copy_from_slice(&(if sum == 0 { 0xffff } else { sum }).to_be_bytes())
        };
        let (eth_type, packet) = match to.ip() {
            IpAddr::V4(to) => {
                let from = if let Some(IpAddr::V4(from)) = from { from } else { LINK_LOCAL_V4 };
                let sum = util::ipv4_checksum(&udp, 3, &[], &from, &to, Udp);
                seal(&mut udp, sum);
                (IPV4, ipv4_udp(from, to, &udp))
            }
            IpAddr::V6(to) => {
                let from = if let Some(IpAddr::V6(from)) = from { from } else { LINK_LOCAL };
                let sum = util::ipv6_checksum(&udp, 3, &[], &from, &to, Udp);
                seal(&mut udp, sum);
                (IPV6, ipv6(from, to, Udp, &udp))
            }
        };
        let tag = vlan.map(|vid| [0x8100, vid].map(u16::to_be_bytes));
        Ethernet {
            tags: tag.as_ref().map_or(&[], |tag| tag.as_flattened()),
            ..Ethernet::ours(host, eth_type, &packet)
        }
        .emit()
    }
}

fn ipv4_udp(source: Ipv4Addr, destination: Ipv4Addr, udp: &[u8]) -> Vec<u8> {
    let mut bytes = [&[0; 20], udp].concat();
    let mut ip = MutableIpv4Packet::new(&mut bytes).expect("there is room for the header");
    ip.set_version(4);
    ip.set_header_length(5);
    ip.set_total_length(20 + udp.len() as u16);
    ip.set_ttl(64);
    ip.set_next_level_protocol(Udp);
    ip.set_source(source);
    ip.set_destination(destination);
    ip.set_checksum(ipv4::checksum(&ip.to_immutable()));
    bytes
}

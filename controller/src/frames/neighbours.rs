//! ARP (RFC 826) and IPv6 neighbour discovery (RFC 4861).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use pnet::packet::{
    arp::{ArpHardwareTypes, ArpOperation, ArpOperations, ArpPacket, MutableArpPacket},
    ethernet::EtherTypes,
    icmpv6::ndp::NeighborSolicitPacket,
    ip::IpNextHeaderProtocols::Icmpv6,
    ipv6::Ipv6Packet,
};

use super::{ARP, Ethernet, IPV6, ipv6};
use crate::address::Mac;

/// The ICMPv6 types (RFC 4861, 4.3 and 4.4).
pub const SOLICITATION: u8 = 135;
pub const ADVERTISEMENT: u8 = 136;
/// The controller's own, where it has no other.
pub const LINK_LOCAL: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0x5447);

/// What ARP and neighbour discovery have in common.
#[derive(Debug, PartialEq)]
pub struct Message {
    /// The address that its sender says it has.
    pub sender: Option<IpAddr>,
    /// The address that it asks for, if it is a request.
    pub wanted: Option<IpAddr>,
}

impl Message {
    pub fn parse(frame: Ethernet) -> Option<Self> {
        let (sender, wanted): (IpAddr, _) = match frame.eth_type {
            ARP => {
                let arp = ArpPacket::new(frame.payload)
                    .filter(|arp| arp.get_protocol_type() == EtherTypes::Ipv4)?;
                let is_request = arp.get_operation() == ArpOperations::Request;
                (
                    arp.get_sender_proto_addr().into(),
                    is_request.then(|| arp.get_target_proto_addr().into()),
                )
            }
            IPV6 => {
                // Any other hop limit means that a router has forwarded it (RFC 4861, 7.1.1).
                let ip = Ipv6Packet::new(frame.payload)
                    .filter(|ip| ip.get_next_header() == Icmpv6 && ip.get_hop_limit() == 255)?;
                // An advertisement has its target in the same place.
                let icmp = NeighborSolicitPacket::new(&frame.payload[40..])?;
                match icmp.get_icmpv6_type().0 {
                    SOLICITATION => (ip.get_source().into(), Some(icmp.get_target_addr().into())),
                    ADVERTISEMENT => (icmp.get_target_addr().into(), None),
                    _ => return None,
                }
            }
            _ => return None,
        };
        Some(Self {
            sender: Some(sender)
                .filter(|sender| !sender.is_unspecified() && !sender.is_multicast()),
            wanted,
        })
    }

    /// Says that the wanted address is ours. `request` is the frame that this came in.
    pub fn answer(&self, request: Ethernet) -> Option<Vec<u8>> {
        const ROUTER_SOLICITED_OVERRIDE: u8 = 0xe0;
        let (eth_type, payload) = match (self.wanted?, self.sender?) {
            (IpAddr::V4(ours), IpAddr::V4(theirs)) => {
                (ARP, arp(ArpOperations::Reply, ours, request.source, theirs))
            }
            (IpAddr::V6(ours), IpAddr::V6(theirs)) => {
                (IPV6, discovery(ADVERTISEMENT, ROUTER_SOLICITED_OVERRIDE, ours, theirs, ours))
            }
            _ => return None,
        };
        Some(
            Ethernet { tags: request.tags, ..Ethernet::ours(request.source, eth_type, &payload) }
                .emit(),
        )
    }
}

/// Asks who has `address`, in the name of a `gateway` if there is one. Without one, the ARP request
/// is a probe from 0.0.0.0, which changes no host's cache (RFC 5227, 2.1.1).
pub fn ask(address: IpAddr, gateway: Option<IpAddr>) -> Vec<u8> {
    match address {
        IpAddr::V4(wanted) => {
            let ours = if let Some(IpAddr::V4(gateway)) = gateway {
                gateway
            } else {
                Ipv4Addr::UNSPECIFIED
            };
            Ethernet::ours(
                Mac([0xff; 6]),
                ARP,
                &arp(ArpOperations::Request, ours, Mac([0; 6]), wanted),
            )
            .emit()
        }
        IpAddr::V6(wanted) => {
            let ours = if let Some(IpAddr::V6(gateway)) = gateway { gateway } else { LINK_LOCAL };
            // The solicited-node group (RFC 4291, 2.7.1), and its Ethernet address (RFC 2464, 7).
            let [.., a, b, c] = wanted.octets();
            let group = Ipv6Addr::from([0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff, a, b, c]);
            Ethernet::ours(
                Mac([0x33, 0x33, 0xff, a, b, c]),
                IPV6,
                &discovery(SOLICITATION, 0, ours, group, wanted),
            )
            .emit()
        }
    }
}

fn arp(operation: ArpOperation, ours: Ipv4Addr, target: Mac, theirs: Ipv4Addr) -> Vec<u8> {
    let mut bytes = vec![0; ArpPacket::minimum_packet_size()];
    let mut arp = MutableArpPacket::new(&mut bytes).expect("there is room for it");
    arp.set_hardware_type(ArpHardwareTypes::Ethernet);
    arp.set_protocol_type(EtherTypes::Ipv4);
    arp.set_hw_addr_len(6);
    arp.set_proto_addr_len(4);
    arp.set_operation(operation);
    arp.set_sender_hw_addr(Mac::OURS.0.into());
    arp.set_sender_proto_addr(ours);
    arp.set_target_hw_addr(target.0.into());
    arp.set_target_proto_addr(theirs);
    bytes
}

fn discovery(
    kind: u8,
    flags: u8,
    source: Ipv6Addr,
    destination: Ipv6Addr,
    target: Ipv6Addr,
) -> Vec<u8> {
    // The source or the target link-layer address option (RFC 4861, 4.6.1).
    let our_address = [if kind == SOLICITATION { 1 } else { 2 }, 1];
    let mut icmp =
        [&[kind, 0, 0, 0, flags, 0, 0, 0][..], &target.octets(), &our_address, &Mac::OURS.0]
            .concat();
    let checksum = pnet::util::ipv6_checksum(&icmp, 1, &[], &source, &destination, Icmpv6);
    icmp[2..4].copy_from_slice(&checksum.to_be_bytes());
    ipv6(source, destination, Icmpv6, &icmp)
}

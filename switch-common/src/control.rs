//! The frames of the protocols that a host's daemons speak on a port.

pub mod echo;

use crate::{
    FlowKey,
    guard::is_ptp,
    protocol::{NEIGHBOUR_ADVERTISEMENT, NEIGHBOUR_SOLICITATION, eth_type, ip_proto},
};

/// A loop probe goes to this locally administered group, which any bridge floods.
pub const LOOP_PROBE_ADDRESS: [u8; 6] = [0x03, 0x54, 0x47, 0x4c, 0x50, 0x00];
/// IEEE 802's second EtherType for local experiments.
pub const LOOP_PROBE_TYPE: u16 = 0x88b6;
/// BFD echo packets go to this group, both ways. It differs from the loop probes' only in its last
/// byte, so other frames are told from both by the same comparison.
pub const ECHO_ADDRESS: [u8; 6] = [0x03, 0x54, 0x47, 0x4c, 0x50, 0x01];

const MULTICAST_LISTENER_QUERY: u8 = 130;

/// Whether the frame is meant for the device at the other end of its link.
#[inline(always)]
pub fn is_link_local(key: &FlowKey) -> bool {
    match key.eth_dst {
        // IEEE 802.1Q, table 8-1.
        [0x01, 0x80, 0xc2, 0, 0, 0..=0x0f] => true,
        // The groups of peer delay over UDP: 224.0.0.107 and ff02::6b.
        [0x01, 0, 0x5e, 0, 0, 0x6b] | [0x33, 0x33, 0, 0, 0, 0x6b] => is_ptp(key),
        // These may go to a unicast address too.
        _ => matches!(key.eth_type, eth_type::EAPOL | eth_type::LLDP | eth_type::SLOW_PROTOCOLS),
    }
}

/// Whether it is a frame by which standalone switches find loops.
#[inline(always)]
pub fn is_loop_probe(key: &FlowKey) -> bool {
    key.eth_type == LOOP_PROBE_TYPE && matches!(key.eth_dst, LOOP_PROBE_ADDRESS)
}

/// Whether it is one that a host has to hear, to be reached over IP and to stay in its groups.
#[inline(always)]
pub fn supports_ip(key: &FlowKey, has_ipv4_address: bool) -> bool {
    match key.eth_type {
        // Linux would answer for the addresses of its other interfaces too.
        eth_type::ARP => has_ipv4_address,
        eth_type::IPV4 => key.ip_proto == ip_proto::IGMP,
        eth_type::IPV6 => {
            key.ip_proto == ip_proto::ICMPV6
                && matches!(
                    key.tp_src as u8,
                    MULTICAST_LISTENER_QUERY | NEIGHBOUR_SOLICITATION | NEIGHBOUR_ADVERTISEMENT
                )
        }
        _ => false,
    }
}

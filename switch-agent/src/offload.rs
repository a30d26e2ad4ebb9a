//! Doing what a sender left to its NIC, for a frame that leaves the kernel as a packet-in.
//!
//! On a virtual link a frame can be many segments long, and have an unfinished checksum. The kernel
//! knows that beside the frame. A controller does not, and would send back what no host accepts.

use pnet::{
    packet::{
        ipv4::{self, MutableIpv4Packet},
        ipv6::MutableIpv6Packet,
        tcp::{MutableTcpPacket, TcpFlags},
        udp::MutableUdpPacket,
    },
    util,
};
use switch_common::{
    packet::Packet,
    protocol::{eth_type, ip_proto},
};

/// The frames that would have been on a wire. `segment_len` is zero if there is just one.
pub fn finish(mut frame: Vec<u8>, segment_len: usize) -> Vec<Vec<u8>> {
    let packet = Packet::from_frame(&frame);
    if segment_len != 0
        && let Some(segments) = segment(&frame, &packet, segment_len)
    {
        return segments;
    }
    if let (Some(checksum), Some(transport)) =
        (packet.unfinished_checksum(), packet.transport_offset())
    {
        finish_checksum(&mut frame[transport..packet.payload_end()], checksum - transport);
    }
    vec![frame]
}

/// The field at `offset` holds the pseudo-header's sum, so that summing the segment completes it.
fn finish_checksum(segment: &mut [u8], offset: usize) {
    let checksum = util::checksum(segment, usize::MAX);
    if let Some(field) = segment.get_mut(offset..offset + 2) {
        field.copy_from_slice(&if checksum == 0 { 0xffff } else { checksum }.to_be_bytes());
    }
}

fn segment(frame: &[u8], packet: &Packet, segment_len: usize) -> Option<Vec<Vec<u8>>> {
    let (network, transport) = (packet.network_offset()?, packet.transport_offset()?);
    let (header_len, checksum_offset) = match packet.key.ip_proto {
        ip_proto::TCP => (usize::from(frame.get(transport + 12)? >> 4) * 4, 16),
        ip_proto::UDP => (8, 6),
        _ => return None,
    };
    let (headers, payload) = frame.split_at_checked(transport + header_len)?;
    let last = payload.len().checked_sub(1)? / segment_len;

    let build = |(index, chunk): (usize, &[u8])| {
        let mut frame = [headers, chunk].concat();
        let (ip_len, len) = (frame.len() - network, frame.len() - transport);
        if packet.key.eth_type == eth_type::IPV4 {
            let mut ip = MutableIpv4Packet::new(&mut frame[network..])?;
            ip.set_total_length(ip_len as u16);
            ip.set_identification(ip.get_identification().wrapping_add(index as u16));
            ip.set_checksum(ipv4::checksum(&ip.to_immutable()));
        } else {
            MutableIpv6Packet::new(&mut frame[network..])?.set_payload_length((ip_len - 40) as u16);
        }
        let segment = &mut frame[transport..];
        if packet.key.ip_proto == ip_proto::TCP {
            let mut tcp = MutableTcpPacket::new(segment)?;
            let only_first = if index == 0 { 0 } else { TcpFlags::CWR };
            let only_last = if index == last { 0 } else { TcpFlags::FIN | TcpFlags::PSH };
            tcp.set_flags(tcp.get_flags() & !(only_first | only_last));
            tcp.set_sequence(tcp.get_sequence().wrapping_add((index * segment_len) as u32));
            tcp.set_checksum(packet.pseudo_header_sum(len));
        } else {
            let mut udp = MutableUdpPacket::new(segment)?;
            udp.set_length(len as u16);
            udp.set_checksum(packet.pseudo_header_sum(len));
        }
        finish_checksum(segment, checksum_offset);
        Some(frame)
    };
    payload.chunks(segment_len).enumerate().map(build).collect()
}

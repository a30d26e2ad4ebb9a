//! Finding the IP packets in a frame: behind its tags and labels, and inside its tunnels.

use switch_common::{
    packet::fold,
    protocol::{ETH_HEADER_LEN, eth_type, ip_proto},
};

/// Linux offloads through one tunnel. The rest is to spare.
const MAX_LAYERS: usize = 4;

/// One IP packet, by its offsets in the frame.
#[derive(Clone, Copy, Debug)]
pub struct Layer {
    pub is_ipv4: bool,
    pub protocol: u8,
    pub network: usize,
    /// After any options and extension headers.
    pub transport: usize,
    pub end: usize,
}

/// From the outermost to the innermost.
pub fn layers(frame: &[u8]) -> Vec<Layer> {
    let outermost = behind_type(frame, eth_type::BRIDGED, 0);
    // A tunnel may use any port, so it is known by a packet that fills it exactly.
    let inner =
        |outer: &Layer| outer.tunnelled(&frame[..outer.end]).filter(|inner| inner.end == outer.end);
    std::iter::successors(outermost, inner).take(MAX_LAYERS).collect()
}

fn word(frame: &[u8], at: usize) -> Option<u16> {
    frame.get(at..)?.first_chunk().copied().map(u16::from_be_bytes)
}

/// The first IP packet in what begins at `at`, and is of EtherType `kind`.
fn behind_type(frame: &[u8], mut kind: u16, mut at: usize) -> Option<Layer> {
    loop {
        let (next, len) = match kind {
            eth_type::IPV4 => return ipv4(frame, at),
            eth_type::IPV6 => return ipv6(frame, at),
            eth_type::BRIDGED => (word(frame, at + 12)?, ETH_HEADER_LEN),
            eth_type::VLAN | eth_type::SERVICE_VLAN => (word(frame, at + 2)?, 4),
            eth_type::R_TAG | eth_type::HSR => (word(frame, at + 4)?, 6),
            eth_type::PBB => (eth_type::BRIDGED, 4),
            // The last label does not tell what follows, but IP's version does (RFC 4928, 2).
            eth_type::MPLS | eth_type::MPLS_MULTICAST => match frame.get(at + 2..at + 5)? {
                [flags, _, _] if flags & 1 == 0 => (kind, 4),
                [_, _, first] if first >> 4 == 4 => (eth_type::IPV4, 4),
                _ => (eth_type::IPV6, 4),
            },
            _ => return None,
        };
        kind = next;
        at += len;
    }
}

fn ipv4(frame: &[u8], network: usize) -> Option<Layer> {
    let header = frame.get(network..network + 20)?;
    let header_len = usize::from(header[0] & 0xf) * 4;
    let is_fragment = word(header, 6)? & 0x3fff != 0;
    if header[0] >> 4 != 4 || header_len < header.len() || is_fragment {
        return None;
    }
    let transport = network + header_len;
    let end = end_of(frame, network, word(header, 2)?).filter(|&end| transport <= end)?;
    Some(Layer { is_ipv4: true, protocol: header[9], network, transport, end })
}

fn ipv6(frame: &[u8], network: usize) -> Option<Layer> {
    let header = frame.get(network..network + 40).filter(|header| header[0] >> 4 == 6)?;
    let mut protocol = header[6];
    let mut transport = network + header.len();
    let end = end_of(frame, transport, word(header, 4)?)?;
    while matches!(protocol, ip_proto::HOP_BY_HOP | ip_proto::ROUTING | ip_proto::DESTINATION) {
        let [next, len] = word(frame, transport)?.to_be_bytes();
        protocol = next;
        transport += 8 * (usize::from(len) + 1);
    }
    (transport <= end).then_some(Layer { is_ipv4: false, protocol, network, transport, end })
}

/// A length field that counts from `base`. It is zero in packets over 64 KiB.
fn end_of(frame: &[u8], base: usize, len: u16) -> Option<usize> {
    let end = if len == 0 { frame.len() } else { base + usize::from(len) };
    (end <= frame.len()).then_some(end)
}

impl Layer {
    fn tunnelled(&self, frame: &[u8]) -> Option<Self> {
        let at = self.transport;
        match self.protocol {
            ip_proto::IPV4 => ipv4(frame, at),
            ip_proto::IPV6 => ipv6(frame, at),
            ip_proto::GRE => {
                // RFC 2890, 2: a checksum, a key and a sequence number, each if its bit is set.
                let options = (frame.get(at)? & 0xb0).count_ones() as usize;
                behind_type(frame, word(frame, at + 2)?, at + 4 + 4 * options)
            }
            ip_proto::UDP => {
                let [flags, _, high, low, ..] = *frame.get(at + 8..)?.first_chunk::<8>()?;
                let has_vni = flags & 0x08 != 0;
                // RFC 7348, 5.
                let vxlan = || behind_type(frame, eth_type::BRIDGED, at + 16).filter(|_| has_vni);
                // RFC 8926, 3.4.
                let geneve = || {
                    let kind = u16::from_be_bytes([high, low]);
                    behind_type(frame, kind, at + 16 + 4 * usize::from(flags & 0x3f))
                };
                geneve().or_else(vxlan)
            }
            _ => None,
        }
    }

    /// Where its checksum is, if it has one.
    pub fn checksum_offset(&self, frame: &[u8]) -> Option<usize> {
        let at = match self.protocol {
            ip_proto::TCP => self.transport + 16,
            ip_proto::UDP if word(frame, self.transport + 6)? != 0 => self.transport + 6,
            ip_proto::GRE if frame.get(self.transport)? & 0x80 != 0 => self.transport + 4,
            _ => return None,
        };
        (at + 2 <= self.end).then_some(at)
    }

    pub fn pseudo_header_sum(&self, frame: &[u8]) -> u16 {
        let addresses = if self.is_ipv4 { 12..20 } else { 8..40 };
        let words = frame[self.network..][addresses].as_chunks().0.iter();
        let sum: u64 = words.map(|&word| u64::from(u16::from_be_bytes(word))).sum();
        fold(sum + u64::from(self.protocol) + (self.end - self.transport) as u64)
    }

    /// Whether its checksum holds just the sum of the pseudo-header, as a sender leaves it for the
    /// NIC. A finished one that looks the same comes out unchanged when it is finished again.
    pub fn has_unfinished_checksum(&self, frame: &[u8]) -> bool {
        let checksum = self.checksum_offset(frame).and_then(|at| word(frame, at));
        self.protocol != ip_proto::GRE && checksum == Some(self.pseudo_header_sum(frame))
    }
}

//! The frame of a BFD echo (RFC 9747), which the agent sends and a neighbour's data path loops back.

use bytemuck::{Pod, Zeroable};

use super::ECHO_ADDRESS;
use crate::protocol::{eth_type, ip_proto};

/// The UDP port of BFD echo packets (RFC 5881, section 4).
pub const ECHO_PORT: u16 = 3785;
/// The TTL of an echo on its way out. It returns with one less, and so is looped back only once.
pub const ECHO_TTL: u8 = 255;
/// IPv4, without options.
pub const VERSION_AND_HEADER_LEN: u8 = 0x45;

/// A whole echo. Numbers are big-endian.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[expect(missing_docs, reason = "the names are the protocols' own")]
pub struct Echo {
    pub eth_dst: [u8; 6],
    pub eth_src: [u8; 6],
    pub eth_type: [u8; 2],

    pub version_and_header_len: u8,
    pub tos: u8,
    pub ip_len: [u8; 2],
    pub id_and_fragment: [u8; 4],
    pub ttl: u8,
    pub ip_proto: u8,
    pub ip_checksum: [u8; 2],
    pub ip_src: [u8; 4],
    pub ip_dst: [u8; 4],

    pub udp_src: [u8; 2],
    pub udp_dst: [u8; 2],
    pub udp_len: [u8; 2],
    pub udp_checksum: [u8; 2],

    // RFC 5880, 4.1.
    pub version_and_diagnostic: u8,
    pub state_and_flags: u8,
    pub detect_multiplier: u8,
    pub bfd_len: u8,
    pub my_discriminator: [u8; 4],
    pub your_discriminator: [u8; 4],
    pub intervals: [[u8; 4]; 3],

    /// BFD has no such field. With it, a copy of an old echo proves nothing.
    pub sequence: [u8; 8],
}

impl Echo {
    /// Its length, without the check sequence.
    pub const LEN: usize = size_of::<Self>();

    /// Whether the headers are those of an echo, in either direction.
    #[inline(always)]
    pub fn is_valid(&self) -> bool {
        matches!(self.eth_dst, ECHO_ADDRESS)
            && u16::from_be_bytes(self.eth_type) == eth_type::IPV4
            && self.version_and_header_len == VERSION_AND_HEADER_LEN
            && self.ip_proto == ip_proto::UDP
            && u16::from_be_bytes(self.udp_dst) == ECHO_PORT
    }

    /// Whether it was sent from this Ethernet address.
    #[inline(always)]
    pub fn is_from(&self, address: [u8; 6]) -> bool {
        let number = |[a, b, c, d, e, f]: [u8; 6]| u64::from_ne_bytes([a, b, c, d, e, f, 0, 0]);
        number(self.eth_src) == number(address)
    }

    /// Turns it round as a router at `address` would. With the old source, a bridge on the link
    /// would learn the sender on the wrong side.
    #[inline(always)]
    pub fn loop_back(&mut self, address: [u8; 6]) {
        self.eth_src = address;
        self.ttl = self.ttl.wrapping_sub(1);
        // RFC 1624, equation 3: the word of the TTL has fallen by 0x100.
        let sum = u32::from(!u16::from_be_bytes(self.ip_checksum)) + 0xfeff;
        self.ip_checksum = (!((sum + (sum >> 16)) as u16)).to_be_bytes();
    }
}

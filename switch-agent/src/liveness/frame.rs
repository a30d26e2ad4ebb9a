//! Filling in the frame of an echo. `docs/messages.md` has its format.

use pnet::util::checksum;
use switch_common::{
    control::{
        ECHO_ADDRESS,
        echo::{ECHO_PORT, ECHO_TTL, Echo, VERSION_AND_HEADER_LEN},
    },
    protocol::{ETH_HEADER_LEN, eth_type, ip_proto},
};

const IP_HEADER_LEN: usize = 20;
/// The class selector for network control (RFC 4594, 3.2).
const TOS: u8 = 0xc0;
/// No host may choose these (RFC 3927, 2.1), and no router forwards them. They differ, since some
/// bridges drop a packet from an address to itself.
const SOURCE: [u8; 4] = [169, 254, 0, 1];
const DESTINATION: [u8; 4] = [169, 254, 0, 2];
/// The first that RFC 5881, section 4, allows.
const SOURCE_PORT: u16 = 49152;
const VERSION: u8 = 1;
const BFD_LEN: u8 = 24;
const ECHO_FUNCTION_FAILED: u8 = 2;
/// In microseconds. The receiver ignores them (RFC 9747, section 2).
const INTERVALS: [u32; 3] = [1_000_000, 1_000_000, 0];

/// A session's state on the wire (RFC 5880, 4.1).
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BfdState {
    Down = 1,
    Init = 2,
    Up = 3,
}

/// The fields that differ between echoes.
pub struct Fields {
    pub source: [u8; 6],
    pub state: BfdState,
    pub has_failed: bool,
    pub detect_multiplier: u8,
    pub discriminator: u32,
    pub sequence: u64,
}

pub fn emit(fields: &Fields) -> Echo {
    let ip_len = Echo::LEN - ETH_HEADER_LEN;
    let discriminator = fields.discriminator.to_be_bytes();
    let diagnostic = if fields.has_failed { ECHO_FUNCTION_FAILED } else { 0 };
    let mut echo = Echo {
        eth_dst: ECHO_ADDRESS,
        eth_src: fields.source,
        eth_type: eth_type::IPV4.to_be_bytes(),
        version_and_header_len: VERSION_AND_HEADER_LEN,
        tos: TOS,
        ip_len: (ip_len as u16).to_be_bytes(),
        id_and_fragment: [0; 4],
        ttl: ECHO_TTL,
        ip_proto: ip_proto::UDP,
        ip_checksum: [0; 2],
        ip_src: SOURCE,
        ip_dst: DESTINATION,
        udp_src: SOURCE_PORT.to_be_bytes(),
        udp_dst: ECHO_PORT.to_be_bytes(),
        udp_len: ((ip_len - IP_HEADER_LEN) as u16).to_be_bytes(),
        udp_checksum: [0; 2],
        version_and_diagnostic: VERSION << 5 | diagnostic,
        state_and_flags: (fields.state as u8) << 6,
        detect_multiplier: fields.detect_multiplier,
        bfd_len: BFD_LEN,
        my_discriminator: discriminator,
        your_discriminator: if fields.state == BfdState::Down { [0; 4] } else { discriminator },
        intervals: INTERVALS.map(u32::to_be_bytes),
        sequence: fields.sequence.to_be_bytes(),
    };
    let header = &bytemuck::bytes_of(&echo)[ETH_HEADER_LEN..][..IP_HEADER_LEN];
    echo.ip_checksum = checksum(header, usize::MAX).to_be_bytes();
    echo
}

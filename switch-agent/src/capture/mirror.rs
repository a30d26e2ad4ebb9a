//! Frames that a switch has mirrored to a collector: ERSPAN (draft-foschiano-erspan) and TZSP.

use std::{fmt, net::IpAddr};

use switch_common::protocol::{ETH_HEADER_LEN, eth_type, ip_proto};

use super::headers::{Datagram, word};

const GRE: u8 = 47;
/// RFC 2890, section 2: each of these flags adds four bytes to the header.
const GRE_OPTIONS: u16 = 0xb000;
const GRE_SEQUENCE: u16 = 0x1000;
const ERSPAN_I_OR_II: u16 = 0x88be;
const ERSPAN_III: u16 = 0x22eb;
/// In the second word of ERSPAN II and III.
const TRUNCATED: u16 = 0x0400;
const SESSION: u16 = 0x03ff;
/// In type II: the frame had an IEEE 802.1Q tag, which the header now stands for.
const TAG_WAS_REMOVED: u16 = 2;
/// In the sixth word of type III. Frame type 0 is Ethernet.
const FRAME_TYPE: u16 = 0x7c00;
const EGRESS: u16 = 0x0008;
const HAS_SUBHEADER: u16 = 0x0001;

const TZSP_PORT: u16 = 37_008;
const TZSP_PADDING: u8 = 0;
const TZSP_END: u8 = 1;
const UDP_HEADER_LEN: usize = 8;

/// Stands for the length of a frame whose end the mirror has left out.
const LONGEST_FRAME: usize = 1514;

/// Where mirrored frames come from.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Session {
    Erspan(IpAddr, u16),
    Tzsp(IpAddr),
}

impl fmt::Display for Session {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Erspan(source, id) => write!(out, "erspan:{source}:{id}"),
            Self::Tzsp(source) => write!(out, "tzsp:{source}"),
        }
    }
}

/// The frame inside an ERSPAN or TZSP packet.
pub struct Mirrored<'a> {
    pub session: Session,
    pub is_outgoing: bool,
    pub bytes: &'a [u8],
    pub len: usize,
    /// The priority and VLAN id of a tag that the mirror has taken out.
    pub tag: Option<u16>,
}

impl<'a> Mirrored<'a> {
    /// The frame in `datagram`, if that is a mirror's.
    pub fn parse(datagram: &Datagram<'a>) -> Option<Self> {
        match datagram.protocol {
            GRE => Self::erspan(datagram),
            ip_proto::UDP if word(datagram.payload, 2) == Some(TZSP_PORT) => Self::tzsp(datagram),
            _ => None,
        }
    }

    fn erspan(datagram: &Datagram<'a>) -> Option<Self> {
        let flags = word(datagram.payload, 0)?;
        let start = 4 + 4 * (flags & GRE_OPTIONS).count_ones() as usize;
        let field = |index: usize| word(datagram.payload, start + 2 * index);
        let session = |id| Session::Erspan(datagram.source, id & SESSION);
        let mut mirrored = match word(datagram.payload, 2)? {
            ERSPAN_I_OR_II if flags & GRE_SEQUENCE == 0 => {
                return Self::at(datagram, start, session(0));
            }
            ERSPAN_I_OR_II => {
                let mut mirrored = Self::at(datagram, start + 8, session(field(1)?))?;
                let is_untagged = !word(mirrored.bytes, 12).is_some_and(eth_type::is_vlan);
                if field(1)? >> 11 & 3 == TAG_WAS_REMOVED && is_untagged {
                    mirrored.tag = Some(field(1)? & 0xe000 | field(0)? & 0x0fff);
                }
                mirrored
            }
            ERSPAN_III if field(5)? & FRAME_TYPE == 0 => {
                let len = if field(5)? & HAS_SUBHEADER == 0 { 12 } else { 20 };
                let mirrored = Self::at(datagram, start + len, session(field(1)?))?;
                Self { is_outgoing: field(5)? & EGRESS != 0, ..mirrored }
            }
            _ => return None,
        };
        if field(1)? & TRUNCATED != 0 {
            mirrored.len = LONGEST_FRAME.max(mirrored.len + 1);
        }
        Some(mirrored)
    }

    fn tzsp(datagram: &Datagram<'a>) -> Option<Self> {
        let bytes = datagram.payload;
        // Version 1, a frame that was received or sent, and Ethernet.
        let [1, 0 | 1, 0, 1, ..] = bytes.get(UDP_HEADER_LEN..)? else { return None };
        let mut at = UDP_HEADER_LEN + 4;
        loop {
            match *bytes.get(at)? {
                TZSP_END => return Self::at(datagram, at + 1, Session::Tzsp(datagram.source)),
                TZSP_PADDING => at += 1,
                _ => at += 2 + usize::from(*bytes.get(at + 1)?),
            }
        }
    }

    fn at(datagram: &Datagram<'a>, start: usize, session: Session) -> Option<Self> {
        let bytes = datagram.payload.get(start..).filter(|bytes| bytes.len() >= ETH_HEADER_LEN)?;
        let len = datagram.len.map_or(LONGEST_FRAME.max(bytes.len() + 1), |len| len - start);
        Some(Self { session, is_outgoing: false, bytes, len, tag: None })
    }

    /// Puts the frame into `buffer`, with its tag.
    pub fn restore(&self, buffer: &mut Vec<u8>) {
        let (addresses, rest) = self.bytes.split_at(self.bytes.len().min(12));
        buffer.clear();
        buffer.extend_from_slice(addresses);
        buffer.extend(
            self.tag.iter().flat_map(|&tag| [eth_type::VLAN, tag]).flat_map(u16::to_be_bytes),
        );
        buffer.extend_from_slice(rest);
    }
}

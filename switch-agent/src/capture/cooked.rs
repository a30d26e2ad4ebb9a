//! Linux cooked captures (`LINKTYPE_LINUX_SLL` and `LINKTYPE_LINUX_SLL2`), as
//! `tcpdump -i any` makes them.

use pcap_parser::Linktype;

/// `PACKET_OUTGOING`.
const OUTGOING: u8 = 4;

/// What stands in place of the Ethernet header. It has no destination address.
pub struct Cooked<'a> {
    /// Only version 2 tells it.
    pub ifindex: Option<u32>,
    pub is_outgoing: bool,
    source: &'a [u8],
    eth_type: &'a [u8],
    payload: &'a [u8],
}

pub fn is_cooked(linktype: Linktype) -> bool {
    matches!(linktype, Linktype::LINUX_SLL | Linktype::LINUX_SLL2)
}

impl<'a> Cooked<'a> {
    /// `None` if the header is not whole.
    pub fn parse(linktype: Linktype, bytes: &'a [u8]) -> Option<Self> {
        Some(if linktype == Linktype::LINUX_SLL {
            let (header, payload) = bytes.split_first_chunk::<16>()?;
            Self {
                ifindex: None,
                is_outgoing: header[1] == OUTGOING,
                source: if header[5] == 6 { &header[6..12] } else { &[0; 6] },
                eth_type: &header[14..],
                payload,
            }
        } else {
            let (header, payload) = bytes.split_first_chunk::<20>()?;
            Self {
                ifindex: Some(u32::from_be_bytes(*header[4..].first_chunk()?)),
                is_outgoing: header[10] == OUTGOING,
                source: if header[11] == 6 { &header[12..18] } else { &[0; 6] },
                eth_type: &header[..2],
                payload,
            }
        })
    }

    /// Puts the frame into `buffer`, with zeros for its destination.
    pub fn to_ethernet(&self, buffer: &mut Vec<u8>) {
        buffer.clear();
        for part in [&[0; 6], self.source, self.eth_type, self.payload] {
            buffer.extend_from_slice(part);
        }
    }
}

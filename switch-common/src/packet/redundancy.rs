//! What PRP, HSR and IEEE 802.1CB add to a frame.

use super::{
    Packet,
    parse::{MAX_TAGS, read_tag},
};
use crate::protocol::{ETH_HEADER_LEN, ETH_MIN_LEN, eth_type};

/// That of an HSR tag and of an R-TAG, with their EtherType.
const TAG_LEN: usize = 6;

/// See [`Packet::skip_redundancy_tags`].
#[inline(always)]
pub(super) fn skip_redundancy_tags(packet: &mut Packet) {
    // Some senders put the VLAN tag second.
    for _ in 0..MAX_TAGS {
        let at = packet.layout.eth_type as usize;
        let is_vlan = eth_type::is_vlan(packet.key.eth_type);
        let len = if is_vlan { 4 } else { TAG_LEN };
        if !(is_vlan || eth_type::is_redundancy_tag(packet.key.eth_type))
            || !packet.holds(at, len + 2)
        {
            break;
        }
        if is_vlan && packet.key.vlan_vid == 0 {
            read_tag(packet, at);
        }
        packet.layout.eth_type = (at + len) as u32;
        packet.key.eth_type = packet.u16(at + len).max(eth_type::NONE);
    }
}

/// See [`Packet::r_tag_offset`].
#[inline(always)]
pub(super) fn r_tag_offset(packet: &Packet) -> usize {
    let mut offset = 12;
    for _ in 0..MAX_TAGS {
        let at = packet.start() + offset;
        if !eth_type::is_vlan(packet.word(at)) || !packet.holds(at, 6) {
            break;
        }
        offset += 4;
    }
    offset
}

/// See [`Packet::r_tag_sequence`].
#[inline(always)]
pub(super) fn r_tag_sequence(packet: &Packet, offset: usize) -> Option<u16> {
    let at = packet.start() + offset;
    (packet.word(at) == eth_type::R_TAG && packet.holds(at, TAG_LEN + 2))
        .then(|| packet.word(at + 4))
}

/// See [`Packet::remove_r_tag`].
#[inline(always)]
pub(super) fn remove_r_tag(packet: &mut Packet, mut offset: usize) {
    for _ in 0..3 + MAX_TAGS {
        let Some(before) = offset.checked_sub(4) else { break };
        offset = before;
        packet.copy_down::<4>(packet.start() + offset, packet.start() + offset + TAG_LEN);
    }
    packet.extent.start += TAG_LEN as u32;
    packet.extent.len = packet.extent.len.saturating_sub(TAG_LEN as u32);
}

/// The redundancy control trailer of IEC 62439-3, clause 4.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrpTrailer {
    /// Both copies of a frame have the same.
    pub sequence: u16,
    /// Whether it is the copy for LAN B, and not for LAN A.
    pub is_lan_b: bool,
}

impl PrpTrailer {
    /// In bytes.
    pub const LEN: usize = 6;

    /// Reads the last bytes of a frame that has `lsdu_len` after its EtherType, if they are one.
    #[inline(always)]
    pub fn parse(bytes: [u8; Self::LEN], lsdu_len: usize) -> Option<Self> {
        let word = |index: usize| u16::from_be_bytes([bytes[index], bytes[index + 1]]);
        let lan = word(2) >> 12;
        let size = usize::from(word(2) & 0xfff);
        // Some senders count a VLAN tag in.
        let fits = size == lsdu_len & 0xfff || size == (lsdu_len + 4) & 0xfff;
        (word(4) == eth_type::PRP && matches!(lan, 0xa | 0xb) && fits)
            .then_some(Self { sequence: word(0), is_lan_b: lan == 0xb })
    }

    /// For a frame of `frame_len` bytes: by how much it grows, and its `lsdu_len` then.
    ///
    /// It is padded first, so that no bridge on the way pads it after the trailer, even one that
    /// takes its VLAN tag off (IEC 62439-3, 4.2.7).
    #[inline(always)]
    pub fn lengths(frame_len: usize, is_tagged: bool) -> (usize, usize) {
        let tag_len = if is_tagged { 4 } else { 0 };
        let len = frame_len.max(ETH_MIN_LEN + tag_len) + Self::LEN;
        (len - frame_len, len - ETH_HEADER_LEN - tag_len)
    }

    /// As on the wire.
    #[inline(always)]
    pub fn emit(&self, lsdu_len: usize) -> [u8; Self::LEN] {
        let lan = if self.is_lan_b { 0xb000 } else { 0xa000 };
        let words = [self.sequence, lan | lsdu_len as u16 & 0xfff, eth_type::PRP];
        bytemuck::must_cast(words.map(u16::to_be))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_frame_is_padded_before_its_trailer() {
        let lengths = [(42, false), (60, false), (60, true), (1518, true)];
        let expected = [(24, 52), (6, 52), (10, 52), (6, 1506)];
        assert_eq!(lengths.map(|(len, is_tagged)| PrpTrailer::lengths(len, is_tagged)), expected);
    }

    #[test]
    fn removing_an_r_tag_leaves_the_frame_as_it_was_sent() {
        for tags in [&[][..], &[0x81, 0, 0xe0, 7], &[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2]] {
            let front = [b"destinsource", tags].concat();
            let sent = [&front[..], b"\x88\xb8payload"].concat();
            let tagged = [&front[..], b"\xf1\xc1\0\0\x01\x02\x88\xb8payload"].concat();
            let mut packet = Packet::from_frame(&tagged);
            let offset = packet.r_tag_offset();
            assert_eq!(packet.r_tag_sequence(offset), Some(0x0102));
            packet.remove_r_tag(offset);
            assert_eq!(packet.head::<64>(0)[..packet.frame_len()], sent);
            assert_eq!(packet.r_tag_sequence(offset), None);
        }
    }

    #[test]
    fn a_trailer_needs_its_suffix_its_lan_and_its_size() {
        let trailer = [0x0c, 0xbf, 0xb0, 0x34, 0x88, 0xfb];
        let parsed = PrpTrailer::parse(trailer, 52);
        assert_eq!(parsed, Some(PrpTrailer { sequence: 3263, is_lan_b: true }));
        assert_eq!(parsed.unwrap().emit(52), trailer);
        assert_eq!(PrpTrailer::parse(trailer, 53), None);
        assert_eq!(PrpTrailer::parse([0x0c, 0xbf, 0xc0, 0x34, 0x88, 0xfb], 52), None);
        assert_eq!(PrpTrailer::parse([0x0c, 0xbf, 0xb0, 0x34, 0x88, 0xfa], 52), None);
    }
}

//! Everything that can be done with a [`Packet`]'s headers, in one list. The work is done in the
//! file of each protocol.

use super::{
    Expired, Link, NoRoom, Packet, Patch, checksum, encapsulation, link, parse, patch, redundancy,
    tags, ttl,
};
use crate::protocol::eth_type;

/// Parsing.
impl Packet {
    /// Fills in the key's header fields from the frame's bytes.
    #[inline(always)]
    pub fn parse(&mut self) {
        self.parse_link();
        self.parse_network();
        self.parse_transport();
    }

    /// The first third of [`parse`](Self::parse). The kernel keeps the thirds apart, so
    /// that the verifier adds up their paths instead of multiplying them.
    #[inline(always)]
    pub fn parse_link(&mut self) {
        parse::parse_link(self)
    }

    /// The second third of [`parse`](Self::parse).
    #[inline(always)]
    pub fn parse_network(&mut self) {
        parse::parse_network(self)
    }

    /// The last third of [`parse`](Self::parse).
    #[inline(always)]
    pub fn parse_transport(&mut self) {
        parse::parse_transport(self)
    }
}

/// HSR tags and R-TAGs.
impl Packet {
    /// Parses the frame as the guard sees it: as if it had no HSR tag and no R-TAG.
    pub fn parse_behind_redundancy_tags(&mut self) {
        self.parse_link();
        self.skip_redundancy_tags();
        self.parse_network();
        self.parse_transport();
    }

    /// Goes between [`parse_link`](Self::parse_link) and the rest, in a frame that has such a tag.
    #[inline(always)]
    pub fn skip_redundancy_tags(&mut self) {
        redundancy::skip_redundancy_tags(self)
    }

    /// Where an R-TAG belongs: after the VLAN tags.
    #[inline(always)]
    pub fn r_tag_offset(&self) -> usize {
        redundancy::r_tag_offset(self)
    }

    /// The sequence number of the R-TAG at [that offset](Self::r_tag_offset), if there is one.
    #[inline(always)]
    pub fn r_tag_sequence(&self, offset: usize) -> Option<u16> {
        redundancy::r_tag_sequence(self, offset)
    }

    /// Takes that tag out. What follows it stays in place, so a parse behind it still holds.
    #[inline(always)]
    pub fn remove_r_tag(&mut self, offset: usize) {
        redundancy::remove_r_tag(self, offset)
    }
}

/// The addresses and the outermost VLAN tag.
impl Packet {
    /// The type and control information of the outermost tag, or zero.
    #[inline(always)]
    pub fn tag(&self) -> u32 {
        if self.key.vlan_vid == 0 { 0 } else { self.u32(self.start() + 12) }
    }

    /// Whether the type that was parsed follows the addresses, or a single tag.
    #[inline(always)]
    pub fn has_plain_link(&self) -> bool {
        link::has_plain_link(self)
    }

    /// Brings the key up to date after an edit of the addresses or the tags alone. Unless the link
    /// is still plain it fails, and that takes a [`parse`](Self::parse).
    #[inline(always)]
    pub fn reparse_link(&mut self) -> bool {
        link::reparse_link(self)
    }

    /// The link as it is now, which has to be plain.
    #[inline(always)]
    pub fn link(&self) -> Link {
        link::link(self)
    }

    /// Replaces a plain link that is as it was received.
    #[inline(always)]
    pub fn set_link(&mut self, link: &Link) {
        link::set_link(self, link)
    }
}

/// Tunnels and labels.
impl Packet {
    /// Whether labels or a backbone header come before any IP header.
    #[inline(always)]
    pub fn is_labelled(&self) -> bool {
        eth_type::is_mpls(self.key.eth_type) || self.key.eth_type == eth_type::PBB
    }

    /// Whether it may hold a packet whose checksum the parser does not reach.
    #[inline(always)]
    pub fn is_encapsulated(&self) -> bool {
        encapsulation::is_encapsulated(self)
    }

    /// Whether its UDP checksum is finished, though the frame is known to have one that is not.
    ///
    /// That one is then inside a tunnel. Linux has worked the tunnel's out ahead, as it will be
    /// once the inner one is finished (`Documentation/networking/checksum-offloads.rst`, LCO).
    #[inline(always)]
    pub fn has_finished_tunnel_checksum(&self) -> bool {
        encapsulation::has_finished_tunnel_checksum(self)
    }

    /// The EtherType and the offset of the IP header that is behind its labels or backbone headers.
    #[inline(always)]
    pub fn ip_behind_labels(&self) -> Option<(u16, usize)> {
        encapsulation::ip_behind_labels(self)
    }
}

/// Checksums.
impl Packet {
    /// The offset of the TCP or UDP checksum, if it holds just the sum of the pseudo-header.
    ///
    /// That is how a sender leaves it for the NIC to finish, which on a virtual link nobody does.
    /// One finished checksum in 65,536 looks the same.
    #[inline(always)]
    pub fn unfinished_checksum(&self) -> Option<usize> {
        checksum::unfinished_checksum(self)
    }

    /// The sum of the pseudo-header for a transport segment of `len` bytes.
    #[inline(always)]
    pub fn pseudo_header_sum(&self, len: usize) -> u16 {
        checksum::pseudo_header_sum(self, len)
    }
}

/// Push and pop actions.
impl Packet {
    /// Pushes an outermost tag.
    #[inline(always)]
    pub fn push_vlan(&mut self, tpid: u16) -> Result<(), NoRoom> {
        tags::push_vlan(self, tpid)
    }

    /// Pops the outermost tag, if there is one.
    #[inline(always)]
    pub fn pop_vlan(&mut self) {
        tags::pop_vlan(self)
    }

    /// Pushes an outermost label, after any VLAN tags.
    #[inline(always)]
    pub fn push_mpls(&mut self, new_type: u16) -> Result<(), NoRoom> {
        tags::push_mpls(self, new_type)
    }

    /// Pops the outermost label, if there is one.
    #[inline(always)]
    pub fn pop_mpls(&mut self, new_type: u16) {
        tags::pop_mpls(self, new_type)
    }

    /// Wraps the whole frame in a backbone header with the same addresses.
    #[inline(always)]
    pub fn push_pbb(&mut self, new_type: u16) -> Result<(), NoRoom> {
        tags::push_pbb(self, new_type)
    }

    /// Unwraps the customer's frame, if there is one.
    #[inline(always)]
    pub fn pop_pbb(&mut self) {
        tags::pop_pbb(self)
    }
}

/// TTL actions.
impl Packet {
    /// Decrements the outermost header's time to live, if that is MPLS or else IP as asked.
    #[inline(always)]
    pub fn decrement_ttl(&mut self, mpls: bool) -> Result<(), Expired> {
        ttl::decrement_ttl(self, mpls)
    }

    /// Copies the time to live between the two outermost headers that have one.
    #[inline(always)]
    pub fn copy_ttl(&mut self, inwards: bool) {
        ttl::copy_ttl(self, inwards)
    }
}

/// Set-field actions.
impl Packet {
    /// Applies `patch` if the frame has its header, and updates the checksums. The key goes stale.
    ///
    /// `offloaded` says that the transport checksum is yet to be finished by the NIC.
    #[inline(always)]
    pub fn patch(&mut self, patch: &Patch, offloaded: bool) {
        patch::apply(self, patch, offloaded)
    }

    /// The patch that raises an assured-forwarding frame's drop precedence by `levels`.
    #[inline(always)]
    pub fn remark(&self, levels: u8) -> Option<Patch> {
        patch::remark(self, levels)
    }
}

//! Pushing and popping VLAN, MPLS and PBB headers. Each of these needs a parse afterwards.
//!
//! A new header takes over the fields of the one that it covers, as OpenFlow specifies.

use super::{Packet, parse::MAX_TAGS};
use crate::protocol::{ETH_HEADER_LEN, eth_type};

/// The frame has grown by all the [`HEADROOM`](super::HEADROOM) there is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoRoom;

const PBB_LEN: usize = ETH_HEADER_LEN + 4;

impl Packet {
    /// Pushes an outermost tag.
    #[inline(always)]
    pub fn push_vlan(&mut self, tpid: u16) -> Result<(), NoRoom> {
        let tci = u16::from(self.key.vlan_pcp) << 13 | self.key.vlan_vid & 0xfff;
        let start = self.grow(4)?;
        self.set_u32(start + 12, u32::from(tpid) << 16 | u32::from(tci));
        Ok(())
    }

    /// Pops the outermost tag, if there is one.
    #[inline(always)]
    pub fn pop_vlan(&mut self) {
        if self.key.vlan_vid != 0 {
            self.cut_word(self.start() + 12);
        }
    }

    /// Pushes an outermost label, after any VLAN tags.
    #[inline(always)]
    pub fn push_mpls(&mut self, new_type: u16) -> Result<(), NoRoom> {
        const BOTTOM: u32 = 1 << 8;
        let network = self.layout.network as usize;
        let entry = match self.key.eth_type {
            _ if network == 0 => BOTTOM,
            eth_type::MPLS | eth_type::MPLS_MULTICAST => self.u32(network) & !BOTTOM,
            eth_type::IPV4 => BOTTOM | u32::from(self.u8(network + 8)),
            eth_type::IPV6 => BOTTOM | u32::from(self.u8(network + 7)),
            _ => BOTTOM,
        };
        let old_type = self.layout.eth_type as usize;
        let mut at = self.grow(4)? + 12;
        // A SNAP header is as long as two more tags.
        for _ in 0..MAX_TAGS + 2 {
            if at + 4 >= old_type {
                break;
            }
            self.copy_down::<4>(at + 4, at);
            at += 4;
        }
        self.set_u16(at, new_type);
        self.set_u32(at + 2, entry);
        Ok(())
    }

    /// Pops the outermost label, if there is one.
    #[inline(always)]
    pub fn pop_mpls(&mut self, new_type: u16) {
        let at = self.layout.eth_type as usize;
        if eth_type::is_mpls(self.key.eth_type) && self.layout.network != 0 {
            self.set_u16(at + 4, new_type);
            self.cut_word(at);
        }
    }

    /// Wraps the whole frame in a backbone header with the same addresses.
    #[inline(always)]
    pub fn push_pbb(&mut self, new_type: u16) -> Result<(), NoRoom> {
        let service = if self.key.eth_type == eth_type::PBB { self.key.label } else { 0 };
        let tag = u32::from(self.key.vlan_pcp) << 29 | service;
        let start = self.grow(PBB_LEN)?;
        self.set_u16(start + 12, new_type);
        self.set_u32(start + ETH_HEADER_LEN, tag);
        Ok(())
    }

    /// Unwraps the customer's frame, if there is one.
    #[inline(always)]
    pub fn pop_pbb(&mut self) {
        if self.key.eth_type == eth_type::PBB && self.layout.network != 0 {
            self.shrink((self.layout.network + 4).saturating_sub(self.extent.start));
        }
    }

    /// Lengthens the frame at its front, with a copy of its addresses there. Returns the new start.
    #[inline(always)]
    fn grow(&mut self, len: usize) -> Result<usize, NoRoom> {
        // Index zero stays free, since it stands for a missing header.
        let start = self.start().checked_sub(len).filter(|&start| start > 0).ok_or(NoRoom)?;
        self.copy_down::<12>(self.start(), start);
        self.extent.start = start as u32;
        self.extent.len += len as u32;
        Ok(start)
    }

    /// Removes the four bytes at `index`, which lies among the link headers.
    #[inline(always)]
    fn cut_word(&mut self, mut index: usize) {
        for _ in 0..3 + MAX_TAGS + 2 {
            if index < self.start() + 4 {
                break;
            }
            self.copy_down::<4>(index - 4, index);
            index -= 4;
        }
        self.shrink(4);
    }

    #[inline(always)]
    fn shrink(&mut self, len: u32) {
        self.extent.start += len;
        self.extent.len = self.extent.len.saturating_sub(len);
        self.extent.shrunk = 1;
    }
}

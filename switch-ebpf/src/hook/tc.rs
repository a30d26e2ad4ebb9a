//! The TC hook, where a frame is in a socket buffer. It can be cloned, but its outer VLAN tag and
//! its checksum may be offloaded to metadata.

use core::ops::ControlFlow::{Break, Continue};

use aya_ebpf::{
    bindings::{__sk_buff, BPF_F_INGRESS, BPF_F_RECOMPUTE_CSUM},
    helpers::{
        bpf_check_mtu, bpf_clone_redirect, bpf_l4_csum_replace, bpf_redirect, bpf_skb_change_head,
        bpf_skb_change_tail, bpf_skb_change_type, bpf_skb_load_bytes, bpf_skb_store_bytes,
        bpf_skb_vlan_pop, bpf_skb_vlan_push,
    },
};
use switch_common::{
    maps::{INJECTED_HEAD_LEN, Injection},
    packet::WINDOW,
    protocol::eth_type,
};

use super::{AnyHook, Hook};
use crate::{
    kernel::{bounded, repeat},
    maps::INJECTED_TAIL,
};

/// Holds the pointer that the kernel passed to the running program.
#[derive(Clone, Copy)]
pub struct Tc(*mut __sk_buff);

/// Reads a field of the context. The verifier rewrites each such load, and wants it plain.
macro_rules! field {
    ($hook:expr, $($place:tt)*) => {
        // SAFETY: the pointer is the program's.
        unsafe { (&raw const (*$hook.0).$($place)*).read_volatile() }
    };
}

impl Tc {
    /// # Safety
    ///
    /// `raw` is the pointer that the kernel passed to the running program.
    #[inline(always)]
    pub unsafe fn from_raw(raw: *mut __sk_buff) -> Self {
        Self(raw)
    }

    #[inline(always)]
    pub fn as_raw(self) -> *mut __sk_buff {
        self.0
    }

    #[inline(always)]
    pub fn ifindex(self) -> u32 {
        field!(self, ifindex)
    }

    #[inline(always)]
    pub fn injection(self) -> Injection {
        bytemuck::must_cast([
            field!(self, cb[0]),
            field!(self, cb[1]),
            field!(self, cb[2]),
            field!(self, cb[3]),
            field!(self, cb[4]),
        ])
    }

    /// Completes an injected frame of `len` bytes.
    #[inline(always)]
    pub fn append_injected_tail(self, len: u16) -> bool {
        let Some(tail) = INJECTED_TAIL.get(0) else { return false };
        let missing = (len as usize).saturating_sub(INJECTED_HEAD_LEN);
        missing == 0
            || self.set_len(len as usize) && self.store(INJECTED_HEAD_LEN, tail, missing, 0)
    }

    /// A classful qdisc takes the frame's priority for the handle of its class.
    #[inline(always)]
    pub fn set_queue(self, priority: u32) {
        // SAFETY: the pointer is the program's, and TC may write this field.
        unsafe { (&raw mut (*self.0).priority).write_volatile(priority) };
    }

    /// Returns the mark that the frame had.
    #[inline(always)]
    pub fn replace_mark(self, mark: u32) -> u32 {
        let before = field!(self, mark);
        // SAFETY: the pointer is the program's, and TC may write this field.
        unsafe { (&raw mut (*self.0).mark).write_volatile(mark) };
        before
    }

    /// Marks the frame as one for another host, which this one's IP stack ignores.
    #[inline(always)]
    pub fn hide_from_host(self) {
        const PACKET_OTHERHOST: u32 = 3;
        // SAFETY: the pointer is the program's.
        unsafe { bpf_skb_change_type(self.0, PACKET_OTHERHOST) };
    }

    /// Whether the clone got as far as the interface, whose qdisc and driver count their own drops.
    #[inline(always)]
    pub fn send_clone(self, ifindex: u32) -> bool {
        // SAFETY: the pointer is the program's, and no pointer into the frame is held.
        (unsafe { bpf_clone_redirect(self.0, ifindex, 0) } as i32) >= 0
    }

    #[inline(always)]
    pub fn has_segments_too_large(self, ifindex: u32) -> bool {
        const BPF_MTU_CHK_SEGS: u64 = 1;
        const BPF_MTU_CHK_RET_SEGS_TOOBIG: i32 = 2;
        let mut mtu = 0;
        // SAFETY: the pointer is the program's, and `mtu` outlives the call.
        let found =
            unsafe { bpf_check_mtu(self.0.cast(), ifindex, &raw mut mtu, 0, BPF_MTU_CHK_SEGS) };
        found as i32 == BPF_MTU_CHK_RET_SEGS_TOOBIG
    }

    #[inline(always)]
    pub fn redirect(self, ifindex: u32) -> i32 {
        // SAFETY: the helper takes only integers.
        unsafe { bpf_redirect(ifindex, 0) as i32 }
    }

    /// Has the frame arrive on an interface, as if from its wire.
    #[inline(always)]
    pub fn redirect_to_ingress(self, ifindex: u32) -> i32 {
        // SAFETY: the helper takes only integers.
        unsafe { bpf_redirect(ifindex, BPF_F_INGRESS.into()) as i32 }
    }

    /// Whether the frame is yet to be segmented, or its checksum to be finished.
    #[inline(always)]
    pub fn is_offloaded(self) -> bool {
        let mut start = [0; 2];
        self.load(0, &mut start);
        // If the probe has changed those bytes, they are put back.
        self.segment_len() != 0 || self.probe_checksum_offload() || !self.store(0, &start, 2, 0)
    }

    /// Whether the transport checksum is offloaded. Finding out spoils the frame's first two bytes.
    ///
    /// No helper tells. But the one that updates a checksum does nothing to an offloaded one, so we
    /// point it at the destination address and look whether that changes.
    #[inline(always)]
    pub fn probe_checksum_offload(self) -> bool {
        let mut before = [0; 2];
        let mut after = [0; 2];
        self.load(0, &mut before);
        // SAFETY: the pointer is the program's, and no pointer into the frame is held.
        unsafe { bpf_l4_csum_replace(self.0, 0, 0, 1, 2) };
        self.load(0, &mut after);
        before == after
    }

    /// Writes the first `len` of `bytes`, or all that there are.
    #[inline(always)]
    pub fn store<const N: usize>(
        self,
        offset: usize,
        bytes: &[u8; N],
        len: usize,
        flags: u32,
    ) -> bool {
        bounded(len.min(N), N).is_none_or(|len| {
            // SAFETY: `bytes` has at least `len` bytes, and no pointer into the frame is held.
            unsafe {
                bpf_skb_store_bytes(self.0, offset as u32, bytes.as_ptr().cast(), len, flags.into())
                    == 0
            }
        })
    }

    /// Trims the frame's end, or appends zeros.
    #[inline(always)]
    pub fn set_len(self, len: usize) -> bool {
        // SAFETY: the pointer is the program's, and no pointer into the frame is held.
        unsafe { bpf_skb_change_tail(self.0, len as u32, 0) == 0 }
    }

    /// Puts zeros before the frame.
    #[inline(always)]
    pub fn grow_front(self, len: usize) -> bool {
        // SAFETY: the pointer is the program's, and no pointer into the frame is held.
        unsafe { bpf_skb_change_head(self.0, len as u32, 0) == 0 }
    }

    /// Hides a tag; one that was hidden before moves into the frame.
    #[inline(always)]
    pub fn push_tag(self, tag: u32) -> bool {
        // SAFETY: the pointer is the program's, and no pointer into the frame is held.
        unsafe { bpf_skb_vlan_push(self.0, ((tag >> 16) as u16).to_be(), tag as u16) == 0 }
    }

    /// Drops the hidden tag; the frame's outermost one is hidden in its place.
    #[inline(always)]
    pub fn pop_tag(self) -> bool {
        // SAFETY: the pointer is the program's, and no pointer into the frame is held.
        unsafe { bpf_skb_vlan_pop(self.0) == 0 }
    }

    /// Removes every VLAN tag, and tells whether that has worked.
    #[inline(always)]
    pub fn pop_all_tags(self) -> bool {
        let is_tagged = move || {
            self.hidden_tag() != 0 || eth_type::is_vlan(u16::from_be(field!(self, protocol) as u16))
        };
        repeat(WINDOW as u32 / 4, move |_| {
            if is_tagged() && self.pop_tag() { Continue(()) } else { Break(()) }
        });
        !is_tagged()
    }

    /// Removes four bytes from the front of an untagged frame, and gives it the type `next_type`.
    ///
    /// The helper for making room handles only IP, and would leave the skb with a stale protocol.
    /// The one for VLAN tags works on any frame, so we dress the bytes up as a tag, and pop that.
    #[inline(always)]
    fn cut_word(self, next_type: u16) -> bool {
        let tag = u32::from(eth_type::VLAN) << 16;
        let [high, low] = next_type.to_be_bytes();
        // The second push puts a tag into the frame, which makes the kernel expect tags there.
        self.push_tag(tag)
            && self.push_tag(tag)
            && self.store(16, &[0x81, 0, 0, 0, high, low], 6, BPF_F_RECOMPUTE_CSUM)
            && self.pop_tag()
            && self.pop_tag()
            && self.pop_tag()
    }

    /// Removes the R-TAG that follows the `addresses`, in a frame whose hidden tag is `vlan_tag`.
    ///
    /// It works as [`cut_word`](Self::cut_word) does. The VLAN tag, the R-TAG and two more bytes are
    /// made into three tags, of which the last is the frame's own.
    #[inline(always)]
    pub fn cut_r_tag(self, addresses: &[u8; 12], vlan_tag: u32) -> bool {
        let filler = u32::from(eth_type::VLAN) << 16;
        let last = if vlan_tag == 0 { filler } else { vlan_tag };
        let tags = bytemuck::must_cast([filler, filler, last].map(u32::to_be));
        let front: [u8; 24] = bytemuck::must_cast([*addresses, tags]);
        (vlan_tag != 0 || self.push_tag(filler))
            && self.push_tag(filler)
            && self.grow_front(2)
            && self.store(0, &front, front.len(), BPF_F_RECOMPUTE_CSUM)
            && self.pop_tag()
            && self.pop_tag()
            && self.pop_tag()
            && (vlan_tag != 0 || self.pop_tag())
    }

    /// Grows or shrinks an untagged frame at its front, where its headers are about to be written.
    #[inline(always)]
    pub fn resize(self, len: usize, new_type: u16) -> bool {
        let words = self.len().saturating_sub(len).div_ceil(4);
        let growth = (len + 4 * words).wrapping_sub(self.len());
        if growth != 0 && !self.grow_front(growth) {
            return false;
        }
        let new_type = if eth_type::is_vlan(new_type) { eth_type::NONE } else { new_type };
        repeat(
            words as u32,
            move |_| if self.cut_word(new_type) { Continue(()) } else { Break(()) },
        );
        self.len() == len
    }
}

impl Hook for Tc {
    type Raw = __sk_buff;

    #[inline(always)]
    fn which(self) -> AnyHook {
        AnyHook::Tc(self)
    }

    #[inline(always)]
    fn len(self) -> usize {
        field!(self, len) as usize
    }

    #[inline(always)]
    fn hidden_tag(self) -> u32 {
        if field!(self, vlan_present) == 0 {
            return 0;
        }
        u32::from(u16::from_be(field!(self, vlan_proto) as u16)) << 16
            | field!(self, vlan_tci) & 0xffff
    }

    #[inline(always)]
    unsafe fn load_unchecked(self, offset: usize, into: *mut u8, len: u32) -> bool {
        // SAFETY: the pointer is the program's, and the caller vouches for the room.
        unsafe { bpf_skb_load_bytes(self.0.cast(), offset as u32, into.cast(), len) == 0 }
    }

    #[inline(always)]
    fn segment_len(self) -> u32 {
        field!(self, gso_size)
    }
}

//! Writing the pipeline's edits into the hook's frame, just before it is sent.

use aya_ebpf::bindings::BPF_F_RECOMPUTE_CSUM;
use switch_common::{
    maps::EventCounter,
    packet::{Packet, WINDOW},
    protocol::{ETH_HEADER_LEN, ETH_MIN_LEN},
};

use crate::{
    context::{Context, Stale},
    hook::{Hook, Tc, Xdp},
    maps,
    subprogram::verified_alone_on,
};

/// Makes the frame what `context.packet` says. After a failure it is fit only to be dropped.
#[inline(always)]
pub fn on_xdp(hook: Xdp, context: &mut Context) -> bool {
    if context.edits.stale_frame == Stale::Nothing {
        return true;
    }
    let packet = &context.packet;

    let written = hook.resize(packet.frame_len())
        && hook.store(0, packet.head(0), packet.head_len())
        && hook.store(WINDOW, packet.head(WINDOW), packet.head_len().saturating_sub(WINDOW));

    if !written {
        maps::count_event(EventCounter::EditFailed);
    }
    written
}

/// As [`on_xdp`], for a socket buffer.
#[inline(always)]
pub fn on_tc(hook: Tc, context: &mut Context) -> bool {
    if context.packet.is_labelled() && hook.segment_len() != 0 {
        context.edits.stale_frame = Stale::Everything;
    }
    let written = context.edits.stale_frame == Stale::Nothing || rewrite(hook, context);
    if !written {
        maps::count_event(EventCounter::EditFailed);
    }
    written
}

/// The zeros to append so that a pop does not leave the frame too short for Ethernet.
#[inline(always)]
pub fn padding_for(packet: &Packet) -> usize {
    if packet.has_shrunk() { ETH_MIN_LEN.saturating_sub(packet.frame_len()) } else { 0 }
}

// The outermost tag ends up hidden, where drivers and segmentation offload expect it. Only the
// front of the frame moves, so that an offloaded checksum's offsets stay true.
verified_alone_on!(
    fn rewrite(hook: Tc, context: &mut Context) -> bool {
        let packet = &context.packet;
        let tag_len = if packet.key.vlan_vid == 0 { 0 } else { 4 };
        let len = packet.frame_len().wrapping_sub(tag_len);
        let padding = padding_for(packet);
        let keeps_len = hook.len() == len && context.edits.padding == 0 && padding == 0;
        if context.edits.stale_frame < Stale::Everything && keeps_len {
            let stale = core::mem::replace(&mut context.edits.stale_frame, Stale::Nothing);
            return rewrite_link(hook, packet, stale);
        }
        let unpadded = context.edits.padding == 0
            || hook.set_len(hook.len().wrapping_sub(context.edits.padding as usize));
        if !(unpadded && hook.pop_all_tags()) {
            return false;
        }
        if context.packet.is_labelled() && hook.segment_len() != 0 && !cut_labels(hook, context) {
            return false;
        }
        let packet = &context.packet;
        if !hook.resize(len, packet.key.eth_type) {
            return false;
        }

        let body_len = packet.head_len().saturating_sub(ETH_HEADER_LEN + tag_len);
        let store_body = |offset| {
            let bytes = packet.head::<WINDOW>(ETH_HEADER_LEN + tag_len + offset);
            hook.store(
                ETH_HEADER_LEN + offset,
                bytes,
                body_len.saturating_sub(offset),
                BPF_F_RECOMPUTE_CSUM,
            )
        };
        let written = hook.store(0, packet.head::<12>(0), 12, 0)
            && hook.store(12, packet.head::<2>(12 + tag_len), 2, 0)
            && store_body(0)
            && store_body(WINDOW)
            && (padding == 0 || hook.set_len(hook.len() + padding))
            && (tag_len == 0 || hook.push_tag(packet.tag()));
        context.edits.padding = padding as u32;
        context.edits.has_r_tag = false;
        context.edits.stale_frame = Stale::Nothing;
        written
    }
);

/// Writes back edits that reach no further than the addresses and a single tag.
#[inline(always)]
fn rewrite_link(hook: Tc, packet: &Packet, stale: Stale) -> bool {
    let old = hook.hidden_tag();
    let tag = packet.tag();
    (stale < Stale::Addresses || hook.store(0, packet.head::<12>(0), 12, 0))
        && (old == tag || (old == 0 || hook.pop_tag()) && (tag == 0 || hook.push_tag(tag)))
}

verified_alone_on!(
    /// Makes an untagged frame of several segments begin with its IP header.
    ///
    /// Linux cannot segment a labelled frame that it has received, which lacks the offsets of the
    /// inner headers. But it takes what is then put back in front for a part of the link header,
    /// and copies that to each segment.
    fn cut_labels(hook: Tc, context: &mut Context) -> bool {
        let packet = &context.packet;
        packet.ip_behind_labels().is_none_or(|(ip_type, offset)| {
            let len = (packet.frame_len() + ETH_HEADER_LEN).wrapping_sub(offset);
            hook.resize(len, ip_type)
        })
    }
);

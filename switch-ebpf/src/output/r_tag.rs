//! Giving a frame its R-TAG as it leaves (IEEE 802.1CB, 7.8).
//!
//! The tag goes into the hook's frame alone, so the flow tables and the controllers never see it.

use aya_ebpf::bindings::BPF_F_RECOMPUTE_CSUM;
use switch_common::{
    maps::{EventCounter, Functions},
    redundancy::frer::{R_TAG_LEN, r_tag},
};

use crate::{
    context::{Context, Stale},
    hook::{Hook, Tc},
    maps,
    subprogram::verified_alone_on,
};

/// By how much the tag lengthens this frame.
#[inline(always)]
pub fn added_len(context: &Context) -> usize {
    if context.redundancy.has(Functions::GENERATION) { R_TAG_LEN } else { 0 }
}

/// Tells whether the frame may be sent.
#[inline(always)]
pub fn add(hook: Tc, context: &mut Context) -> bool {
    added_len(context) == 0 || context.edits.has_r_tag || insert_r_tag(hook, context)
}

verified_alone_on!(
    fn insert_r_tag(hook: Tc, context: &mut Context) -> bool {
        // The next write-back takes the tag out again.
        context.edits.stale_frame = Stale::Everything;
        let packet = &context.packet;
        let hidden_len = if hook.hidden_tag() == 0 { 0 } else { 4 };
        let vlan_tags_len = packet.r_tag_offset().saturating_sub(12 + hidden_len);
        let tag = r_tag(context.redundancy.generated);
        context.edits.has_r_tag = hook.grow_front(R_TAG_LEN)
            && hook.store(0, packet.head::<12>(0), 12, 0)
            && hook.store(12, packet.head::<16>(12 + hidden_len), vlan_tags_len, 0)
            && hook.store(12 + vlan_tags_len, &tag, R_TAG_LEN, BPF_F_RECOMPUTE_CSUM);
        if !context.edits.has_r_tag {
            maps::count_event(EventCounter::EditFailed);
        }
        context.edits.has_r_tag
    }
);

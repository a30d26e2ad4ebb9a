//! IEEE 802.1CB at ingress: sequence generation and recovery, and removing the R-TAG.

use switch_common::{
    maps::Functions,
    packet::WINDOW,
    protocol::{eth_type, ip_proto},
    redundancy::{
        MAX_PATHS, Outcome,
        frer::{Path, R_TAG_LEN},
        prp::member_of,
    },
};

use crate::{
    context::{Context, Recipient, Stale},
    hook::{Hook, Tc},
    kernel::{Verifier, expose},
    maps::{self, PORTS},
    parse::parse,
    shared::project,
};

/// Takes the number that the frame leaves with (IEEE 802.1CB, 7.4.1), unless it has one already.
#[inline(always)]
pub fn generate(context: &mut Context) {
    let is_due = context.ingress.admitted && context.packet.key.eth_type != eth_type::R_TAG;
    match maps::stream_generator(context.guard.findings[0].stream.id).filter(|_| is_due) {
        Some(generator) => {
            context.redundancy.generated = project!(generator.next).fetch_add(1) as u16;
            context.edits.has_r_tag = false;
        }
        None => context.redundancy.functions &= !Functions::GENERATION,
    }
}

#[inline(always)]
pub fn recover(context: &mut Context) {
    let Some(stored) = maps::stored_stream(context.guard.matches.get(0).entry) else { return };
    let Some(recovery) = maps::recovery(stored.guard.id) else { return };
    let Some(port) = PORTS.get(context.ingress.slot) else { return };
    let redundancy = &mut context.redundancy;
    let Some(sequence) = context.packet.r_tag_sequence(context.packet.r_tag_offset()) else {
        project!(recovery.tagless).atomic_add(1);
        if stored.functions.recovery.takes_tagless == 0 {
            redundancy.reception.outcome = Outcome::Rejected;
        }
        return;
    };
    redundancy.is_copy = true;
    redundancy.reception.sequence = sequence;
    redundancy.recovery = stored.functions.recovery;
    redundancy.path =
        Path { port: port.number, vlan: (context.packet.key.vlan_vid & 0xfff).into() };
    expose(redundancy);
    // SAFETY: the closure uses no other handle of the state.
    unsafe {
        recovery.locked(
            #[inline(always)]
            |recovery| {
                let reception = &mut redundancy.reception;
                recovery.receive_in_steps::<Verifier>(
                    &redundancy.recovery,
                    &redundancy.path,
                    reception,
                );
                redundancy.failed_port =
                    recovery.paths[reception.failed_path as usize % MAX_PATHS].port;
            },
        )
    };
    if member_of(redundancy.failed_port).is_some() {
        redundancy.failed_port = context.packet.key.in_port;
    }
}

/// Takes the R-TAG out of a recovered frame, which the guard has left parsed behind its tags.
#[inline(always)]
pub fn remove_r_tag(hook: Tc, context: &mut Context) -> bool {
    let offset = context.packet.r_tag_offset();
    let mut is_parsed = !core::mem::take(&mut context.guard.is_behind_tag);
    if context.packet.r_tag_sequence(offset).is_some() {
        context.packet.remove_r_tag(offset);
        // Flows and meters count the frame as they see it.
        context.ingress.len = context.ingress.len.wrapping_sub(R_TAG_LEN as u32);
        expose(context);
        let next_type = u16::from_be_bytes(*context.packet.head(offset));
        // The usual frame has one VLAN tag or none, and no other tag behind the R-TAG.
        is_parsed = !is_parsed
            && offset == 12 + context.ingress.hidden_len as usize
            && next_type == context.packet.key.eth_type
            && !eth_type::is_vlan(next_type);
        if !is_parsed {
            context.edits.stale_frame = Stale::Everything;
            // An entry of the flow cache would say that less is stale.
            context.cache.is_enabled = false;
        } else if !cut_from_hook(hook, context, offset) {
            return false;
        }
    }
    if !is_parsed {
        parse(context);
    }
    true
}

/// Moving a short frame's payload forward takes two calls, and moving its addresses back takes six.
/// But an unfinished checksum has to stay in place, and the host's stack needs the new EtherType.
#[inline(always)]
fn cut_from_hook(hook: Tc, context: &Context, offset: usize) -> bool {
    let packet = &context.packet;
    let moves_payload = packet.frame_len() == packet.head_len()
        && context.ingress.recipient == Recipient::Tables
        && context.stamp.len == 0
        && matches!(packet.key.ip_proto, 0 | ip_proto::UDP | ip_proto::TCP)
        && packet.unfinished_checksum().is_none()
        && !packet.is_encapsulated();
    if !moves_payload {
        return hook.cut_r_tag(packet.head(0), hook.hidden_tag());
    }
    hook.store(12, packet.head::<WINDOW>(offset), packet.frame_len().saturating_sub(offset), 0)
        && hook.set_len(hook.len().wrapping_sub(R_TAG_LEN))
}

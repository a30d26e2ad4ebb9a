//! Finding the streams that a frame belongs to.

use switch_common::{
    guard::{
        BY_REDUNDANCY_TAG, MAX_ASDUS, MAX_CONTROL_BLOCKS, Match, Payload, is_ptp, priority_bit,
    },
    packet::Packet,
    protocol::eth_type,
};

use crate::{
    classifier,
    context::{Context, Subject},
    hook::Hook,
    kernel::{bounded, expose},
    maps,
    parse::parse,
    subprogram::{verified_alone, verified_on_each_hook},
};

/// Fills in the context's subject and matches. It leaves the packet parsed as those streams see it.
#[inline(always)]
pub fn identify(hook: impl Hook, context: &mut Context) {
    context.guard.matches.clear();
    context.guard.blocks.clear();
    context.guard.tag_match.rank = 0;
    if eth_type::is_redundancy_tag(context.packet.key.eth_type) {
        look_behind_tag(context);
    }
    if context.settings.guarded_priorities & priority_bit(&context.packet.key) == 0 {
        return;
    }
    if context.ingress.is_ptp {
        return context.guard.subject = Subject::Ptp;
    }
    if eth_type::is_iec61850(context.packet.key.eth_type) {
        read_control_blocks(hook, context);
    }
    for block in 0..MAX_CONTROL_BLOCKS as u32 {
        if block < context.guard.blocks.count() {
            match_block(context, block);
        } else {
            break;
        }
    }
    if context.guard.tag_match.rank > context.guard.matches.get(0).rank {
        context.guard.matches.clear();
        context.guard.matches.add(context.guard.tag_match);
        restore_parse(context);
    }
    context.guard.subject =
        if context.guard.matches.count() == 0 { Subject::Streamless } else { Subject::Stream };
}

/// Brings back the key that the flow tables go by.
#[inline(always)]
pub fn restore_parse(context: &mut Context) {
    if context.guard.is_behind_tag {
        context.guard.is_behind_tag = false;
        parse(context);
    }
}

/// A stream that names the tag's own EtherType takes the frame as it is.
#[inline(always)]
fn look_behind_tag(context: &mut Context) {
    if context.settings.guarded_priorities & BY_REDUNDANCY_TAG != 0 {
        match_block(context, 0);
        let found = *context.guard.matches.get(0);
        let stream = maps::stream(found.entry);
        if stream.is_some_and(|stream| stream.names_redundancy_tag != 0) {
            context.guard.tag_match = found;
        }
        context.guard.matches.clear();
    }
    context.guard.is_behind_tag = true;
    parse(context);
    context.ingress.is_ptp = is_ptp(&context.packet.key);
}

verified_alone!(
    fn match_block(context: &mut Context, block: u32) {
        context.packet.set_stream_identity(context.guard.blocks.get(block));
        expose(context);
        classifier::find_stream(context);
        context.packet.key.metadata = 0;
        context.packet.key.tunnel_id = 0;
        if context.lookup.best.rank != 0 {
            context.guard.matches.add(Match {
                rank: context.lookup.best.rank,
                entry: context.lookup.best.entry,
                block,
            });
        }
    }
);

/// A field that lies beyond the bytes that were copied is read from the hook's frame.
#[inline(always)]
pub fn payload<'a, H: Hook>(
    hook: H,
    packet: &'a Packet,
    hidden_len: u32,
) -> Payload<impl Fn(usize, usize) -> Option<[u8; 8]> + use<'a, H>> {
    Payload::new(packet, move |offset: usize, len| {
        if offset + len <= packet.head_len() {
            return Some(packet.head_field(offset, len));
        }
        let mut bytes = [0; 8];
        let offset = offset.wrapping_sub(hidden_len as usize);
        // With `load_prefix`, the compiler spills more in the common case above.
        let len = bounded(len, bytes.len())?;
        // SAFETY: `bounded` has checked `len` against the room.
        unsafe { hook.load_unchecked(offset, bytes.as_mut_ptr(), len) }.then_some(bytes)
    })
}

verified_on_each_hook!(
    #[subprograms(read_control_blocks_on_tc, read_control_blocks_on_xdp)]
    fn read_control_blocks(hook: impl Hook, context: &mut Context) {
        let packet = &context.packet;
        context
            .guard
            .blocks
            .begin(packet.key.eth_type, &payload(hook, packet, context.ingress.hidden_len));
        expose(context);
        for _ in 0..MAX_ASDUS {
            if !context.guard.blocks.has_more() {
                break;
            }
            read_next_sample(hook, context);
        }
        context.guard.blocks.finish();
    }
);

verified_on_each_hook!(
    #[subprograms(read_next_sample_on_tc, read_next_sample_on_xdp)]
    fn read_next_sample(hook: impl Hook, context: &mut Context) {
        let payload = payload(hook, &context.packet, context.ingress.hidden_len);
        context.guard.blocks.read_next(&payload);
    }
);

//! Sending a frame on both LANs of a PRP port, with its trailer (IEC 62439-3, 4.2.7).

use switch_common::{
    guard::is_ptp,
    maps::Port,
    packet::PrpTrailer,
    protocol::eth_type,
    redundancy::{
        Generator,
        prp::{NodeKey, member_number},
    },
};

use super::{
    queue,
    transmit::{count_sent, transmit},
};
use crate::{
    context::{Context, Mode, Request},
    hook::{Hook, Tc},
    maps::{self, PORTS},
    segmenter::{self, Purpose},
    shared::project,
    subprogram::verified_alone_on,
};

/// `port` is the one at `output.slot`.
#[inline(always)]
pub fn send(hook: Tc, context: &mut Context, port: &Port) {
    // The agent finishes the checksum of a frame that it holds.
    let needs_segmenter = context.mode == Mode::Live
        && !goes_bare(context)
        && (hook.segment_len() != 0 || !context.output.is_held && hook.is_offloaded());
    if !needs_segmenter {
        replicate(hook, context);
    } else if !segmenter::send(hook, context, Purpose::Egress(port.slot)) {
        count_sent(context, port, false);
    }
}

/// PTP gets no trailer, since each LAN has its own delay (IEC 62439-3, annex A).
#[inline(always)]
fn goes_bare(context: &Context) -> bool {
    context.ingress.is_ptp || is_ptp(&context.packet.key)
}

verified_alone_on!(
    /// Sends a finished frame to the PRP port at `output.slot`.
    pub fn replicate(hook: Tc, context: &mut Context) -> bool {
        let Some(port) = PORTS.get(context.output.slot) else { return false };
        let bare_len = hook.len();
        context.output.prp_trailer_at = 0;
        let mut is_sent = false;
        if goes_bare(context) || make_room_for_trailer(hook, context, port) {
            for lan in 0..2 {
                let number = member_number(port.prp.into(), lan);
                if let Some(member) = context.ports.by_number(number) {
                    context.output.slot = member.slot;
                    is_sent |= send_copy(hook, context);
                }
            }
        }
        count_sent(context, port, is_sent);
        let is_done = context.output.request == Request::Finish;
        if !is_done && hook.len() != bare_len && !hook.set_len(bare_len) {
            context.output.request = Request::Finish;
        }
        true
    }
);

#[inline(always)]
fn make_room_for_trailer(hook: Tc, context: &mut Context, port: &Port) -> bool {
    let is_tagged = eth_type::is_vlan(u16::from_be_bytes(*context.packet.head(12)));
    let hidden_len = if hook.hidden_tag() == 0 { 0 } else { 4 };
    let (added_len, lsdu_len) = PrpTrailer::lengths(hook.len() + hidden_len, is_tagged);
    context.output.prp_lsdu_len = lsdu_len as u16;
    context.output.prp_trailer_at = (hook.len() + added_len - PrpTrailer::LEN) as u32;
    context.output.prp_sequence = next_sequence(context, port);
    hook.set_len(hook.len() + added_len)
}

/// A RedBox numbers each host's frames apart, as the host would if it were doubly attached.
#[inline(always)]
fn next_sequence(context: &Context, port: &Port) -> u16 {
    let time = context.ingress.coarse_time;
    let key = NodeKey { port: port.number, address: *context.packet.head(6), padding: 0 };
    // A host that has just moved here, or a switch that has just restarted, keeps no silence. So it
    // begins at a number that the receivers are unlikely to remember.
    let new = Generator { next: switch_common::avalanche(time).into(), time };
    let generator = maps::prp_generator_or_new(&key, &new)
        .or_else(|| maps::prp_counts(port.number).map(|counts| project!(counts.generator)));
    generator.map_or(0, |generator| {
        project!(generator.time).write(time);
        project!(generator.next).fetch_add(1) as u16
    })
}

verified_alone_on!(
    /// Sends the copy for the interface at `output.slot`.
    fn send_copy(hook: Tc, context: &mut Context) -> bool {
        let Some(member) = PORTS.get(context.output.slot) else { return false };
        let is_lan_b = member.number % 2 == 1;
        let output = &context.output;
        let trailer = PrpTrailer { sequence: output.prp_sequence, is_lan_b };
        let is_ready = member.has(Port::FORWARDS)
            && (output.prp_trailer_at == 0 || {
                let bytes = trailer.emit(output.prp_lsdu_len.into());
                hook.store(output.prp_trailer_at as usize, &bytes, PrpTrailer::LEN, 0)
            });
        if !is_ready {
            count_sent(context, member, false);
            return false;
        }
        hook.set_queue(queue::class_on(context, member));
        transmit(hook, context, member, context.output.is_last && is_lan_b)
    }
);

//! The output stage: sends the frame to a port, to all ports, or to the controllers.
//!
//! A frame's last output redirects the frame itself, and any earlier one sends a clone. Only TC can
//! clone, so XDP serves just a single plain output, and hands every other frame to TC untouched.

pub mod prp;
pub mod punt;
mod queue;
mod r_tag;
mod release;
mod transmit;
pub mod write_back;

use core::ops::ControlFlow::Continue;

use switch_common::{
    maps::{EventCounter, Port, TraceKind},
    packet::Packet,
    protocol::{ETH_HEADER_LEN, eth_type},
};

use self::transmit::{count_sent, transmit};
use crate::{
    context::{Checksum, Context, Mode, Request, Stale},
    hook::{AnyHook, Hook, Tc, Xdp},
    kernel::{expose, repeat},
    maps::{self, PORTS},
    subprogram::verified_alone_on,
    trace, trunk,
};

/// Does what `context.output.request` asks.
#[inline(always)]
pub fn serve(hook: impl Hook, context: &mut Context) {
    match hook.which() {
        AnyHook::Tc(hook) => serve_tc(hook, context),
        AnyHook::Xdp(hook) => serve_xdp(hook, context),
    }
}

/// XDP can send a frame only once, as the last thing that it does. It may have no room to pad.
#[inline(always)]
fn serve_xdp(hook: Xdp, context: &mut Context) {
    if context.output.request == Request::Finish {
        return;
    }
    let simple = context.output.request == Request::Output
        && context.pipeline.queue == 0
        && write_back::padding_for(&context.packet) == 0
        && context.is_at_tail();
    match context.ports.by_number(context.output.port) {
        Some(port) if simple && takes_redirect(port, context) => {
            let written = write_back::on_xdp(hook, context);
            count_sent(context, port, written);
            context.output.redirect = if written { port.ifindex } else { 0 };
            context.output.request = Request::Finish;
        }
        _ => context.output.request = Request::HandOver,
    }
}

/// Nothing would count a redirect that fails for these reasons, while TC's way does.
#[inline(always)]
fn takes_redirect(port: &Port, context: &Context) -> bool {
    const READY: u16 = Port::XDP_EGRESS | Port::FORWARDS | Port::HAS_CARRIER;
    // `xdp_ok_fwd_dev` has room for one tag.
    port.flags & READY == READY
        && fits(port, &context.packet, 0)
        && context.packet.frame_len() <= usize::from(port.mtu) + ETH_HEADER_LEN + 4
}

/// Besides its outermost tag, a frame may exceed the MTU by a second tag or a label, as it may in a
/// Linux bridge.
#[inline(always)]
fn fits(port: &Port, packet: &Packet, added_len: usize) -> bool {
    let room = usize::from(port.mtu) + ETH_HEADER_LEN - added_len;
    packet.frame_len() <= room || {
        let tag_len = if packet.key.vlan_vid == 0 { 0 } else { 4 };
        let next = u16::from_be_bytes(*packet.head(12 + tag_len));
        let inner_len = if eth_type::is_vlan(next) || eth_type::is_mpls(next) { 4 } else { 0 };
        packet.frame_len() <= room + tag_len + inner_len
    }
}

/// A frame that stands for several fits if each of its segments does.
#[inline(always)]
fn is_too_large(hook: Tc, port: &Port, context: &Context) -> bool {
    !fits(port, &context.packet, r_tag::added_len(context))
        && (hook.segment_len() == 0 || hook.has_segments_too_large(port.ifindex))
}

/// Most frames end in one output to a plain port, which is done here without a call.
#[inline(always)]
fn serve_tc(hook: Tc, context: &mut Context) {
    let is_plain = context.output.request == Request::Output
        && context.mode == Mode::Live
        && context.output.release_at == 0
        && r_tag::added_len(context) == 0
        && context.is_at_tail();
    if is_plain
        && let Some(port) = context.ports.by_number(context.output.port)
        && port.flags & (Port::FORWARDS | Port::TRUNK | Port::PRP) == Port::FORWARDS
        && fits(port, &context.packet, 0)
    {
        if write_back::on_tc(hook, context) {
            hook.set_queue(queue::class_on(context, port));
            count_sent(context, port, true);
            context.output.redirect = port.ifindex;
        }
        context.output.request = Request::Finish;
    } else {
        serve_any(hook, context);
    }
}

verified_alone_on!(
    fn serve_any(hook: Tc, context: &mut Context) -> bool {
        let request = context.output.request;
        match request {
            Request::None | Request::Finish | Request::HandOver => {}
            Request::ProbeChecksum => {
                context.edits.checksum = if hook.probe_checksum_offload() {
                    Checksum::Offloaded
                } else {
                    Checksum::Finished
                };
                if hook.segment_len() == 0 && context.packet.has_finished_tunnel_checksum() {
                    context.edits.checksum = Checksum::Finished;
                }
                context.edits.stale_frame = Stale::Everything;
            }
            _ if context.mode != Mode::Trace && !write_back::on_tc(hook, context) => {
                context.output.request = Request::Finish;
            }
            Request::Output => output(hook, context),
            Request::Flood => flood(hook, context),
            Request::Punt => punt::send(hook, context),
        }
        true
    }
);

#[inline(always)]
fn output(hook: Tc, context: &mut Context) {
    let Some(port) = context.ports.by_number(context.output.port) else {
        return match context.mode {
            Mode::Trace => trace::step(context, TraceKind::Refused, context.output.port, 0, 0),
            _ => maps::count_event(EventCounter::NoSuchPort),
        };
    };
    context.output.slot = port.slot;
    send(hook, context);
}

#[inline(always)]
fn flood(hook: Tc, context: &mut Context) {
    repeat(context.settings.port_slots, move |slot| {
        if let Some(port) = PORTS.get(slot)
            && port.flags & (Port::FORWARDS | Port::PRP_MEMBER) == Port::FORWARDS
            && port.number != context.packet.key.in_port
            && !(context.ingress.is_ptp && port.has(Port::PTP_TO_HOST))
        {
            context.output.slot = slot;
            send(hook, context);
        }
        Continue(())
    });
}

verified_alone_on!(
    /// Sends the frame to the port at `output.slot`.
    fn send(hook: Tc, context: &mut Context) -> bool {
        if let Some(port) = PORTS.get(context.output.slot) {
            send_to(hook, context, port);
        }
        true
    }
);

#[inline(always)]
fn send_to(hook: Tc, context: &mut Context, port: &Port) {
    let forwards = port.has(Port::FORWARDS);
    let is_too_large = forwards && is_too_large(hook, port, context);
    if context.mode == Mode::Trace {
        let kind = if forwards && !is_too_large { TraceKind::Output } else { TraceKind::Refused };
        return trace::step(context, kind, port.number, 0, 0);
    }
    if is_too_large {
        maps::count_event(EventCounter::TooLarge);
        return count_sent(context, port, false);
    }
    hook.set_queue(queue::class_on(context, port));
    let is_ready = forwards
        && r_tag::add(hook, context)
        && (!port.has(Port::TRUNK) || trunk::add_stamp(hook, context));
    context.output.is_held = release::has_to_wait(context);
    // An injected frame exists only for the test run, so even its last output takes a clone.
    context.output.is_last = context.mode == Mode::Live
        && context.output.request == Request::Output
        && context.is_at_tail();
    expose(context);
    if !is_ready {
        count_sent(context, port, false);
    } else if port.has(Port::PRP) {
        prp::send(hook, context, port);
    } else {
        transmit(hook, context, port, context.output.is_last);
    }
    if context.output.request != Request::Finish {
        trunk::remove_stamp(hook, context);
    }
}

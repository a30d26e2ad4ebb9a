//! Tidegate's data path: the eBPF programs, and the order in which they run the stages.
//!
//! | Stage | What it does | Its state in the [`context`] |
//! |---|---|---|
//! | [`ingress`] | Copies the headers, applies the port's settings, and counts | `ingress`, `stamp` |
//! | [`parse`] | Fills in the flow key | `packet` |
//! | [`guard`] | Finds the frame's streams, and drops it if it is late | `guard` |
//! | [`redundancy`] | Eliminates duplicates, and takes sequence numbers | `redundancy` |
//! | [`pipeline`] | Walks the flow tables, and runs their actions | `pipeline`, `cache`, `action_set`, `groups`, `edits` |
//! | [`output`] | Writes the edits back, and sends the frame | `output` |
//!
//! Ingress calls parse, the guard and redundancy, and the pipeline calls output. No stage calls one
//! of its callers.
//!
//! The XDP, TC and injection programs differ in how they reach a frame, which [`hook`] hides. What
//! they do with it is written once. `switch_on_tc` is the plainest one to read first.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod classic;
mod classifier;
mod clock;
mod context;
mod copy;
mod counters;
mod guard;
mod hook;
mod ingress;
mod kernel;
mod maps;
mod meter;
mod output;
mod parse;
mod pipeline;
mod ports;
mod queueing;
mod redundancy;
mod segmenter;
mod shared;
mod subprogram;
mod trace;
mod trunk;

use aya_ebpf::{
    bindings::{
        TC_ACT_SHOT, TC_ACT_UNSPEC,
        xdp_action::{XDP_DROP, XDP_PASS},
    },
    macros::{classifier, xdp},
    programs::{TcContext, XdpContext},
};
use switch_common::maps::{
    EventCounter, Functions, Injection, Port, REAL_TIME_QUEUE, TraceKind, queue_class,
};

use crate::{
    context::{Context, Disposition, Mode, Recipient, ScratchId},
    hook::{Tc, Xdp},
    output::write_back,
    segmenter::Purpose,
};

/// Judges a frame, and forwards it if that takes one redirect. Anything else is left to TC.
// aya wraps this function in another. Without the attribute, each frame would pay for a call.
#[xdp(frags)]
#[inline(always)]
fn tidegate_xdp(ctx: XdpContext) -> u32 {
    // SAFETY: this is the entry of a program that runs on frames from the wire.
    unsafe {
        Context::with_free(
            #[inline(always)]
            |context| switch_on_xdp(&ctx, context),
        )
    }
    .unwrap_or(XDP_DROP)
}

#[inline(always)]
fn switch_on_xdp(ctx: &XdpContext, context: &mut Context) -> u32 {
    // SAFETY: `ctx` is what the kernel passed to the program.
    let hook = unsafe { Xdp::from_raw(ctx.ctx) };
    let Some(port) = context.ports.by_ifindex(ctx.ingress_ifindex() as u32) else {
        return XDP_PASS;
    };
    if !port.has(Port::XDP_INGRESS) {
        return hand_to_tc();
    }
    context.reset(Mode::Tentative, port.number);
    if !ingress::receive(hook, context, port.has(Port::TRUNK)) {
        return XDP_DROP;
    }
    if cfg!(feature = "classic-order") {
        return classic::switch(hook, context, port).map_or(XDP_DROP, |to| hook.redirect(to));
    }
    // On a virtual link, a frame that looks untagged may have a tag that only TC can see. So TC
    // judges all that it gets from such a port, and we account only for what we finish ourselves.
    let tc_judges_again = port.has(Port::PEER_OFFLOADS);
    if tc_judges_again && context.packet.key.vlan_vid == 0 {
        return hand_to_tc();
    }
    let admitted = ingress::inspect(hook, context, port);
    if context.ingress.recipient != Recipient::Tables || context.redundancy.functions != 0 {
        return hand_to_tc();
    }
    if !admitted || !tc_judges_again {
        ingress::account(hook, context);
    }
    if !admitted {
        return XDP_DROP;
    }
    // A redirect would lose the note that the checksum is yet to be finished, and a report of a
    // loss would come too late to show the headers as they arrived.
    let unfit = tc_judges_again
        && (context.packet.unfinished_checksum().is_some()
            || context.packet.is_encapsulated()
            || context.guard.is_loss);
    let is_timed = context.stamp.len != 0 || context.output.release_at != 0;
    let disposition = if unfit || is_timed || !hook.is_linear() {
        Disposition::NeedsTc
    } else {
        pipeline::run(hook, context)
    };
    let action = match disposition {
        Disposition::NeedsTc => return hand_to_tc(),
        Disposition::Redirect(ifindex) => hook.redirect(ifindex),
        Disposition::Consumed => XDP_DROP,
    };
    if tc_judges_again {
        ingress::account(hook, context);
    }
    counters::flush(context);
    action
}

#[inline(always)]
fn hand_to_tc() -> u32 {
    maps::count_event(EventCounter::HandedToTc);
    XDP_PASS
}

/// Switches a frame. One that is not the switch's alone goes on to the next filter, and to the
/// host.
#[classifier]
fn tidegate_tc(ctx: TcContext) -> i32 {
    // SAFETY: `ctx` is what the kernel passed to the program.
    let hook = unsafe { Tc::from_raw(ctx.skb.skb) };
    // SAFETY: this is the entry of a program that runs on frames from the wire.
    unsafe {
        Context::with_free(
            #[inline(always)]
            |context| switch_on_tc(hook, context),
        )
    }
    .unwrap_or(TC_ACT_SHOT)
}

#[inline(always)]
fn switch_on_tc(hook: Tc, context: &mut Context) -> i32 {
    let Some(port) = context.ports.by_ifindex(hook.ifindex()) else { return TC_ACT_UNSPEC };
    context.reset(Mode::Live, port.number);
    if port.has(Port::PRP_MEMBER) && !redundancy::prp::receive(hook, context, port)
        || !ingress::receive(hook, context, port.has(Port::TRUNK))
    {
        return TC_ACT_SHOT;
    }
    if cfg!(feature = "classic-order") {
        return classic::switch(hook, context, port).map_or(TC_ACT_SHOT, |to| hook.redirect(to));
    }
    let admitted = ingress::inspect(hook, context, port);
    if context.ingress.recipient == Recipient::Liveness {
        let goes_back = ingress::echo::receive(hook, context);
        return if goes_back { hook.redirect(port.ifindex) } else { TC_ACT_SHOT };
    }
    let admitted = if context.redundancy.functions != 0 {
        ingress::apply_functions(hook, context)
    } else if port.has(Port::XDP_INGRESS)
        && !port.has(Port::PEER_OFFLOADS)
        && context.ingress.recipient == Recipient::Tables
    {
        // XDP's verdict stands, but its stream, stamp and release time had to be found again.
        true
    } else {
        ingress::account(hook, context);
        admitted
    };
    let goes_on = context.ingress.recipient != Recipient::Tables || port.has(Port::MIRRORED);
    if admitted && context.ingress.recipient.includes_tables() {
        if goes_on {
            pipeline::walk_with_copy(context);
        }
        if trunk::remove_stamp(hook, context)
            && let Disposition::Redirect(ifindex) = pipeline::run(hook, context)
        {
            return hook.redirect(ifindex);
        }
    }
    if goes_on { pass_on(hook, context) } else { TC_ACT_SHOT }
}

/// Leaves the frame, as it arrived, to the next filter and the host.
#[inline(always)]
fn pass_on(hook: Tc, context: &mut Context) -> i32 {
    // A walk that broke off has not restored the frame.
    if context.groups.depth != 0 || !write_back::on_tc(hook, context) {
        return TC_ACT_SHOT;
    }
    hook.set_queue(0);
    match context.ingress.recipient {
        Recipient::Tables => hook.hide_from_host(),
        Recipient::TablesAndHost | Recipient::Host => maps::count_event(EventCounter::ToHost),
        Recipient::Agent
            if context.probe_limit.admits(context.ingress.slot, context.ingress.coarse_time) => {}
        Recipient::Agent | Recipient::Liveness => return TC_ACT_SHOT,
    }
    TC_ACT_UNSPEC
}

/// Takes the frames that the [`segmenter`] has finished on their way.
#[classifier]
fn tidegate_segment(ctx: TcContext) -> i32 {
    // SAFETY: `ctx` is what the kernel passed to the program.
    let hook = unsafe { Tc::from_raw(ctx.skb.skb) };
    // The compiler may spill the undefined half of an `Option`, and the verifier refuses that.
    let mut action = TC_ACT_SHOT;
    // SAFETY: this is the entry of a program that runs on frames that an interface receives.
    unsafe {
        Context::with_free(
            #[inline(always)]
            |context| action = resume_segment(hook, context),
        )
    };
    action
}

#[inline(always)]
fn resume_segment(hook: Tc, context: &mut Context) -> i32 {
    context.reset(Mode::Live, 0);
    match segmenter::receive(hook, context) {
        None => TC_ACT_SHOT,
        Some(Purpose::Ingress(slot)) => {
            maps::PORTS.get(slot).map_or(TC_ACT_SHOT, |port| hook.redirect_to_ingress(port.ifindex))
        }
        Some(Purpose::Egress(slot)) => {
            context.ingress.is_ptp = false;
            context.output.slot = slot;
            context.output.is_held = false;
            context.output.is_last = true;
            let is_sent =
                ingress::receive(hook, context, false) && output::prp::replicate(hook, context);
            match context.output.redirect {
                ifindex @ 1.. if is_sent => hook.redirect(ifindex),
                _ => TC_ACT_SHOT,
            }
        }
    }
}

/// Runs a packet-out or a trace. The agent calls it through `BPF_PROG_TEST_RUN`.
#[classifier]
fn tidegate_inject(ctx: TcContext) -> i32 {
    // SAFETY: `ctx` is what the kernel passed to the program.
    let hook = unsafe { Tc::from_raw(ctx.skb.skb) };
    let injection = hook.injection();
    let mode = if injection.trace == 0 { Mode::Injected } else { Mode::Trace };
    // SAFETY: only this program uses that scratch space, and the agent injects one frame at a time.
    let Some(context) = (unsafe { Context::claim(ScratchId::AGENT) }) else { return TC_ACT_SHOT };
    context.reset(mode, injection.in_port);
    if hook.append_injected_tail(injection.len)
        && ingress::receive(hook, context, false)
        && prepare_injected(hook, context, &injection)
    {
        pipeline::run(hook, context);
    }
    TC_ACT_SHOT
}

/// Tells whether the frame goes on to the pipeline. The guard judges a trace, but no packet-out.
#[inline(always)]
fn prepare_injected(hook: Tc, context: &mut Context, injection: &Injection) -> bool {
    if context.mode == Mode::Trace {
        let Some(port) = context.ports.by_number(context.packet.key.in_port) else { return false };
        context.guard.has_given_age = injection.has_age != 0;
        context.guard.given_age = bytemuck::must_cast(injection.age);
        let admitted = ingress::inspect(hook, context, port);
        ingress::count_arrival(context);
        if context.ingress.recipient != Recipient::Tables {
            trace::step(context, TraceKind::Host, 0, 0, 0);
        }
        // A trace takes no number and no token. It shows the way of the copy that passes.
        if context.redundancy.has(Functions::RECOVERY) {
            redundancy::frer::remove_r_tag(hook, context);
        }
        return admitted && context.ingress.recipient.includes_tables();
    }
    context.start_at(injection.program);
    true
}

/// Gives the class of a shaped port's qdisc that a frame goes to, or zero for no choice.
#[classifier]
fn tidegate_queue(ctx: TcContext) -> i32 {
    // SAFETY: `ctx` is what the kernel passed to the program.
    let hook = unsafe { Tc::from_raw(ctx.skb.skb) };
    if queueing::goes_first(hook) { queue_class(REAL_TIME_QUEUE) as i32 } else { 0 }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier rejects this loop, and with it any program that could get here.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

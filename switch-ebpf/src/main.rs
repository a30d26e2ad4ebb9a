//! Tidegate's data path: parse, guard, flow tables, actions.
//!
//! The three programs below differ in how they reach a frame, which [`hook`] hides. What they do
//! with it is written once.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]
#![expect(
    clippy::needless_borrows_for_generic_args,
    reason = "a key or value that is passed by copy would fill the stack"
)]

#[macro_use]
mod kernel;

mod classifier;
mod edit;
mod groups;
mod guard;
mod hook;
mod ingress;
mod learning;
mod loss;
mod machine;
mod maps;
mod meter;
mod output;
mod pipeline;
mod punt;

use aya_ebpf::{
    bindings::{
        TC_ACT_SHOT,
        xdp_action::{XDP_DROP, XDP_PASS},
    },
    macros::{classifier, xdp},
    programs::{TcContext, XdpContext},
};
use switch_common::maps::{Injection, Port, Tally};

use crate::{
    hook::{Hook, Tc, Xdp},
    machine::{Fate, Lane, Machine, Mode},
};

/// Judges a frame, and forwards it if that takes one redirect. Anything else is left to TC.
#[xdp(frags)]
fn tidegate_xdp(ctx: XdpContext) -> u32 {
    let hook = Xdp(ctx.ctx);
    let Some(port) = maps::port_of_interface(ctx.ingress_ifindex() as u32) else { return XDP_PASS };
    let Some(machine) = Lane::WIRE.machine() else { return XDP_DROP };
    if !ingress::receive(hook, machine, Lane::WIRE, port.number, Mode::Tentative) {
        return XDP_DROP;
    }
    // On a virtual link, a frame that looks untagged may have a tag that only TC can see. So TC
    // judges all that it gets from such a port, and we account only for what we finish ourselves.
    let tc_judges_again = port.has(Port::PEER_OFFLOADS);
    if tc_judges_again && machine.packet.key.vlan_vid == 0 {
        return hand_to_tc();
    }
    let admitted = ingress::inspect(hook, machine, port, None);
    if !admitted || !tc_judges_again {
        ingress::account(machine);
    }
    if !admitted {
        return XDP_DROP;
    }
    // A redirect would lose the note that the checksum is yet to be finished, and a report of a
    // loss would come too late to show the headers as they arrived.
    let unfit = tc_judges_again
        && (machine.packet.unfinished_checksum().is_some() || machine.finding.is_loss());
    let fate =
        if unfit || !hook.is_linear() { Fate::NeedsTc } else { pipeline::run(hook, machine) };
    let action = match fate {
        Fate::NeedsTc => return hand_to_tc(),
        Fate::Redirect(ifindex) => hook.redirect(ifindex),
        Fate::Consumed => XDP_DROP,
    };
    if tc_judges_again {
        ingress::account(machine);
    }
    machine.settle_counts();
    action
}

#[inline(always)]
fn hand_to_tc() -> u32 {
    maps::tally(Tally::HandedToTc);
    XDP_PASS
}

/// Switches a frame. None is ever let through to the host's own stack.
#[classifier]
fn tidegate_tc(ctx: TcContext) -> i32 {
    let hook = Tc(ctx.skb.skb);
    let (Some(port), Some(machine)) =
        (maps::port_of_interface(hook.ifindex()), Lane::WIRE.machine())
    else {
        return TC_ACT_SHOT;
    };
    let judged = port.has(Port::XDP_INGRESS) && !port.has(Port::PEER_OFFLOADS);
    if ingress::receive(hook, machine, Lane::WIRE, port.number, Mode::Live)
        && (judged || ingress::admit(hook, machine, port, None))
        && let Fate::Redirect(ifindex) = pipeline::run(hook, machine)
    {
        return hook.redirect(ifindex);
    }
    TC_ACT_SHOT
}

/// Runs a packet-out or a trace. The agent calls it through `BPF_PROG_TEST_RUN`.
#[classifier]
fn tidegate_inject(ctx: TcContext) -> i32 {
    let hook = Tc(ctx.skb.skb);
    let injection = hook.injection();
    let mode = if injection.trace == 0 { Mode::Injected } else { Mode::Trace };
    let Some(machine) = Lane::AGENT.machine() else { return TC_ACT_SHOT };
    if hook.append_injected_tail(injection.len)
        && ingress::receive(hook, machine, Lane::AGENT, injection.in_port, mode)
        && prepare_injected(hook, machine, &injection)
    {
        pipeline::run(hook, machine);
    }
    TC_ACT_SHOT
}

#[inline(always)]
fn prepare_injected(hook: impl Hook, machine: &mut Machine, injection: &Injection) -> bool {
    if machine.mode == Mode::Trace {
        let age = (injection.has_age != 0).then(|| bytemuck::must_cast(injection.age));
        return maps::port_by_number(machine.packet.key.in_port)
            .is_some_and(|port| ingress::admit(hook, machine, port, age));
    }
    machine.start_at(injection.program);
    true
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier rejects this loop, and with it any program that could get here.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

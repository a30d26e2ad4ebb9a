//! The classic order, which the benchmarks compare the guard with: tables first, and then the check.
//!
//! It is right only for a frame whose last action is its one output.

use switch_common::maps::Port;

use crate::{
    hook::Hook,
    ingress,
    machine::{Fate, Machine},
    pipeline,
};

/// The interface that the frame leaves by, if it does.
#[inline(always)]
pub fn switch(hook: impl Hook, machine: &mut Machine, port: &Port) -> Option<u32> {
    let fate = pipeline::run(hook, machine);
    machine.settle_counts();
    let admitted = ingress::inspect(hook, machine, port);
    ingress::account(hook, machine);
    match fate {
        Fate::Redirect(ifindex) if admitted => Some(ifindex),
        _ => None,
    }
}

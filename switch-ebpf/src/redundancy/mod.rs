//! The redundancy stage: numbers the frames that are sent twice, and eliminates second copies.
//!
//! It runs after the guard, so that a late copy cannot take the place of a timely one. The rules are
//! in `switch_common::redundancy`.
//!
//! A number cannot be given back, nor a copy be forgotten, if XDP finds later that it needs TC. So
//! this stage runs only at TC.

pub mod frer;
pub mod prp;

use switch_common::{guard::Verdict, maps::Functions, redundancy::Outcome};

use crate::{
    context::{Context, Redundancy, Subject},
    kernel::expose,
};

/// Finds out what the frame is among its copies. One that has none is the first.
#[inline(always)]
pub fn eliminate(context: &mut Context) {
    let reception = &mut context.redundancy.reception;
    reception.time = context.ingress.coarse_time;
    reception.outcome = Outcome::First;
    reception.is_overtaken = false;
    reception.is_dropped = context.guard.is_dropped;
    reception.verdict = match context.guard.subject {
        Subject::Stream => context.guard.findings[0].arrival.judgement.verdict,
        _ => Verdict::Passed,
    };
    context.redundancy.is_copy = false;
    if context.redundancy.has(Redundancy::PRP) {
        prp::discard_duplicate(context);
    }
    expose(context);
    // This decides anew, so a recovered stream takes each LAN of a PRP port for a path.
    if context.redundancy.has(Functions::RECOVERY) {
        frer::recover(context);
    }
}

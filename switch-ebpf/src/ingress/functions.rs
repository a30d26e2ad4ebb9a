//! The way in for a frame of a PRP port, or of a stream that is policed, generated or recovered.
//!
//! Such a frame is counted only when it is known whether it is a second copy. The order is that of
//! IEEE 802.1Q and 802.1CB: the guard, elimination, policing, and then sequence generation.

use switch_common::{maps::Functions, redundancy::Outcome};

use super::count_on;
use crate::{
    context::{Context, Redundancy},
    guard,
    hook::Tc,
    kernel::expose,
    redundancy::{self, frer},
    segmenter::{self, Purpose},
    subprogram::verified_alone_on,
};

verified_alone_on!(
    /// Takes the place of [`account`](super::account), and tells whether the frame may go on.
    pub fn apply_functions(hook: Tc, context: &mut Context) -> bool {
        // Each segment needs a number of its own, and a NIC may not find a checksum behind an R-TAG.
        // Such a frame is judged and counted when it is back.
        if context.redundancy.has(Functions::GENERATION) && hook.is_offloaded() {
            segmenter::send(hook, context, Purpose::Ingress(context.ingress.slot));
            return false;
        }
        redundancy::eliminate(context);
        expose(context);
        let is_counted =
            matches!(context.redundancy.reception.outcome, Outcome::First | Outcome::Replacement);
        // The history has noted the verdict of a copy that may be replaced, so that has to stand.
        if is_counted
            && context.redundancy.has(Functions::POLICING)
            && !context.redundancy.may_be_replaced()
        {
            guard::police(context);
        }
        expose(context);
        count(hook, context);
        expose(context);
        if context.redundancy.has(Functions::GENERATION) {
            frer::generate(context);
        }
        expose(context);
        context.ingress.admitted
            && (!context.redundancy.has(Functions::RECOVERY) || frer::remove_r_tag(hook, context))
    }
);

/// An interface counts every copy, and a PRP port and a stream count each frame once.
#[inline(always)]
fn count(hook: Tc, context: &mut Context) {
    let outcome = context.redundancy.reception.outcome;
    let is_dropped =
        !context.ingress.admitted || context.guard.is_dropped || outcome == Outcome::Rejected;
    let is_counted = matches!(outcome, Outcome::First | Outcome::Replacement);
    context.ingress.admitted = is_counted && !is_dropped;
    count_on(context, context.ingress.slot, is_dropped);
    if is_counted && context.redundancy.has(Redundancy::PRP) {
        count_on(context, context.redundancy.prp_slot, is_dropped);
    }
    expose(context);
    match context.redundancy.reception.outcome {
        Outcome::First => {
            context.guard.scratch.is_overtaken = context.redundancy.reception.is_overtaken;
            guard::account(context);
            context.guard.scratch.is_overtaken = false;
            if context.guard.is_dropped && context.settings.save_dropped != 0 {
                guard::save_dropped(hook, context);
            }
        }
        Outcome::Replacement | Outcome::SecondFailure => guard::account_later_copy(context),
        Outcome::Duplicate | Outcome::Rejected => {}
    }
}

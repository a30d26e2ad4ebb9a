//! Policing a frame's first stream.

use switch_common::{
    guard::{Clock, Verdict},
    maps::Functions,
    redundancy::frer::R_TAG_LEN,
};

use crate::{clock::now, context::Context, maps, subprogram::verified_alone};

verified_alone!(
    /// Makes the frame's verdict `Excess` if it is over the stream's contract.
    pub fn police(context: &mut Context) {
        let Some(stored) = maps::stored_stream(context.guard.matches.get(0).entry) else { return };
        let Some(policer) = maps::policer(stored.guard.id) else { return };
        // The contract is for the frame as its talker has sent it.
        let has_r_tag = context.guard.is_behind_tag && context.redundancy.has(Functions::RECOVERY);
        let len = context.ingress.len.saturating_sub(if has_r_tag { R_TAG_LEN as u32 } else { 0 });
        let is_forwarded = !context.guard.is_dropped;
        let now = now(Clock::Monotonic, 0);
        // SAFETY: the closure uses no other handle of the policer.
        let is_within = unsafe {
            policer.locked(
                #[inline(always)]
                |policer| policer.admits(&stored.functions.contract, len, now, is_forwarded),
            )
        };
        if !is_within {
            let judgement = &mut context.guard.findings[0].arrival.judgement;
            judgement.verdict = Verdict::Excess;
            judgement.lateness = 0;
            context.guard.is_dropped |= stored.guard.drops(Verdict::Excess);
        }
    }
);

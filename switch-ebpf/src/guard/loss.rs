//! Reporting frames that failed the guard to the agent.
//!
//! Every loss is counted in a map, by stream, port and verdict. Only a limited rate of them is also
//! copied to a ring, so a storm of late frames cannot overload the agent.

use switch_common::{
    guard::{Arrival, Clock},
    maps::{Dropped, EventCounter, LOSS_BURST, LOSS_HEADERS_LEN, LOSS_INTERVAL_NS, Loss, LossKey},
};

use crate::{
    clock::now,
    context::Context,
    copy,
    hook::Hook,
    maps::{self, DROP_RING, LOSS_RING},
    shared::project,
    subprogram::verified_on_each_hook,
};

static NO_LOSS_YET: Loss = Loss {
    key: LossKey { stream: 0, port: 0, verdict: 0 },
    total: 0,
    quiet_at: 0,
    lateness: 0,
    sequence: 0,
    has_sequence: 0,
    forwarded: 0,
    frame_len: 0,
    headers: [0; LOSS_HEADERS_LEN / 8],
};

/// Counts the loss, and wakes the agent unless it was woken too often recently.
#[inline(always)]
pub fn count_loss(context: &mut Context, key: &LossKey) {
    let found = maps::loss(key).or_else(|| {
        // If another CPU gets there first, its entry serves as well.
        maps::add_loss(key, &NO_LOSS_YET);
        maps::loss(key)
    });
    let Some((loss, headers)) = found.zip(context.packet.received_words()) else {
        return maps::count_event(EventCounter::LossesUnreported);
    };
    project!(loss.key).copy_from(key);
    project!(loss.headers).copy_from(headers);
    project!(loss.frame_len).write(context.ingress.len);
    project!(loss.forwarded).write((!context.guard.is_dropped).into());
    let Arrival { reading, judgement, .. } = &context.guard.finding().arrival;
    project!(loss.lateness).write(judgement.lateness);
    project!(loss.sequence).write(reading.sequence);
    project!(loss.has_sequence).write(reading.has_sequence.into());
    project!(loss.total).atomic_add(1);

    let now = context.ingress.coarse_time;
    let quiet_at = project!(loss.quiet_at).read().max(now) + LOSS_INTERVAL_NS;
    if quiet_at - now <= LOSS_BURST * LOSS_INTERVAL_NS {
        project!(loss.quiet_at).write(quiet_at);
        if !loss.copy_to_ring(&LOSS_RING) {
            maps::count_event(EventCounter::LossRingFull);
        }
    }
}

verified_on_each_hook!(
    /// Sends the agent all of a frame that the guard has dropped.
    #[subprograms(save_dropped_on_tc, save_dropped_on_xdp)]
    pub fn save_dropped(hook: impl Hook, context: &mut Context) {
        let dropped = Dropped {
            time: now(Clock::Utc, context.settings.tai_offset),
            lateness: context.guard.findings[0].arrival.judgement.lateness,
            key: context.guard.findings[0].loss_key(),
        };
        if !copy::to_ring(hook, &DROP_RING, &dropped) {
            maps::count_event(EventCounter::DropsUnsaved);
        }
    }
);

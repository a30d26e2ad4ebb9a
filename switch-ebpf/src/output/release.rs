//! Timed release. A program cannot keep a frame, so one that is ahead of its time waits in the
//! agent.

use switch_common::maps::{EventCounter, Held};

use super::queue;
use crate::{
    context::Context,
    copy,
    hook::Tc,
    kernel::monotonic_ns,
    maps::{self, HOLD_RING, PORTS},
    shared::project,
    subprogram::verified_alone_on,
};

/// Whether the frame is ahead of its time, and the agent is there to hold it.
#[inline(always)]
pub fn has_to_wait(context: &Context) -> bool {
    if context.output.release_at == 0 {
        return false;
    }
    let Some(watchdog) = maps::watchdog(context.guard.findings[0].stream.id) else { return false };
    let now = monotonic_ns();
    // One that is due must not overtake those that still wait.
    (now < context.output.release_at || project!(watchdog.held).read() != 0)
        && now <= context.settings.agent_alive_until
}

verified_alone_on!(
    /// Gives the agent the frame for the port at `output.slot`.
    pub fn hold(hook: Tc, context: &mut Context) -> bool {
        let stream = context.guard.findings[0].stream.id;
        let Some(port) = PORTS.get(context.output.slot) else { return false };
        let Some(watchdog) = maps::watchdog(stream) else { return false };
        let held = Held {
            due: context.output.release_at,
            stream: stream.into(),
            ifindex: port.ifindex,
            class: queue::class_on(context, port),
        };
        project!(watchdog.held).atomic_add(1);
        if !copy::to_ring(hook, &HOLD_RING, &held) {
            project!(watchdog.held).atomic_add(1u64.wrapping_neg());
            maps::count_event(EventCounter::HoldRingFull);
        }
        true
    }
);

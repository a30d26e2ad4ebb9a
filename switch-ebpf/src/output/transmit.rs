//! Handing a finished frame to an interface.

use switch_common::maps::Port;

use super::release;
use crate::{
    context::{Context, Request},
    counters,
    hook::Tc,
    maps,
    shared::project,
};

/// Sends the frame itself if this `is_last`, and else a clone. `port` is the one at `output.slot`.
#[inline(always)]
pub fn transmit(hook: Tc, context: &mut Context, port: &Port, is_last: bool) -> bool {
    let mut is_sent = true;
    if context.output.is_held {
        release::hold(hook, context);
    } else if is_last {
        context.output.redirect = port.ifindex;
        context.output.request = Request::Finish;
    } else {
        is_sent = hook.send_clone(port.ifindex);
    }
    count_sent(context, port, is_sent);
    is_sent
}

#[inline(always)]
pub fn count_sent(context: &Context, port: &Port, sent: bool) {
    let Some(counts) = maps::port_counts(port.slot) else { return };
    if sent {
        let len = context.packet.frame_len() as u64 + u64::from(context.edits.padding);
        counters::add(context, project!(counts.tx.packets), 1);
        counters::add(context, project!(counts.tx.bytes), len);
    } else {
        counters::add(context, project!(counts.tx.dropped), 1);
    }
}

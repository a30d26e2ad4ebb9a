//! The ingress stage: what happens to a frame before the flow tables.
//!
//! It has three steps. [`receive`] copies and parses the headers, [`inspect`] decides whether the
//! frame may go on, and [`account`] counts it. Deciding and counting are apart because a frame that
//! XDP hands to TC is inspected at both hooks, and has to be counted at only one.

pub mod echo;
mod functions;
mod host;

use switch_common::{
    guard::{REAL_TIME_PRIORITY, is_ptp},
    maps::Port,
    packet::WINDOW,
    protocol::ETH_HEADER_LEN,
};

pub use self::functions::apply_functions;
use crate::{
    context::{Context, Mode, Subject},
    guard,
    hook::Hook,
    maps::{self, SETTINGS},
    parse::parse,
    shared::project,
    trunk,
};

/// Copies the frame's first bytes into the context, and parses them. A stamp is left out.
#[inline(always)]
pub fn receive(hook: impl Hook, context: &mut Context, from_trunk: bool) -> bool {
    let Some(settings) = SETTINGS.get(0) else { return false };
    context.settings = *settings;
    if from_trunk && let Some(stamp) = trunk::find_stamp(hook) {
        context.stamp.time = stamp.time;
        context.stamp.len = stamp.added_len() as u32;
    }
    let len = hook.len().wrapping_sub(context.stamp.len as usize);
    let tag = hook.hidden_tag();
    let tag_len = if tag == 0 { 0 } else { 4 };
    context.ingress.len = (len + tag_len) as u32;
    context.ingress.hidden_len = tag_len as u32;
    let window = context.packet.receive(len + tag_len);
    let loaded = len >= ETH_HEADER_LEN
        && if tag == 0 {
            hook.load_prefix(0, window, len.min(WINDOW))
        } else {
            // The pipeline sees the frame as it was on the wire.
            window[12..16].copy_from_slice(&tag.to_be_bytes());
            window.first_chunk_mut::<12>().is_some_and(|addresses| hook.load(0, addresses))
                && hook.load_prefix(12, &mut window[16..], (len - 12).min(WINDOW - 16))
        };
    if loaded {
        parse(context);
    }
    loaded
}

/// Decides whether the frame may go on to the tables. It changes nothing but the context.
#[inline(always)]
pub fn inspect(hook: impl Hook, context: &mut Context, port: &Port) -> bool {
    context.ingress.slot = port.slot;
    context.guard.subject = Subject::Elastic;
    context.guard.is_loss = false;
    context.guard.is_dropped = false;
    context.ingress.is_ptp = is_ptp(&context.packet.key);
    context.ingress.admitted = port.has(Port::RECEIVES) && guard::inspect(hook, context);
    context.ingress.recipient = host::recipient(port, context);
    context.ingress.admitted |= !context.ingress.recipient.includes_tables();
    context.ingress.priority = context.packet.key.vlan_pcp;
    context.ingress.is_real_time = context.guard.subject == Subject::Stream
        || context.packet.key.vlan_pcp == REAL_TIME_PRIORITY;
    context.ingress.admitted
}

/// Counts and reports what [`inspect`] found.
#[inline(always)]
pub fn account(hook: impl Hook, context: &mut Context) {
    count_arrival(context);
    if context.guard.is_dropped && context.settings.save_dropped != 0 {
        guard::save_dropped(hook, context);
    }
}

#[inline(always)]
pub fn count_arrival(context: &mut Context) {
    if context.mode == Mode::Trace {
        return guard::trace(context);
    }
    count_on(context, context.ingress.slot, !context.ingress.admitted);
    guard::account(context);
}

#[inline(always)]
fn count_on(context: &Context, slot: u32, is_dropped: bool) {
    if let Some(counts) = maps::port_counts(slot) {
        project!(counts.rx.packets).add_on_cpu(1);
        project!(counts.rx.bytes).add_on_cpu(context.ingress.len.into());
        if is_dropped {
            project!(counts.rx.dropped).add_on_cpu(1);
        }
    }
}

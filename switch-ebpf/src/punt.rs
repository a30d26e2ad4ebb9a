//! Sending a frame to the controllers.

use switch_common::maps::{MAX_PUNT_LEN, Port, Punt, PuntReason, Tally, TraceKind};

use crate::{
    hook::{Hook, Tc},
    kernel::bounded,
    machine::{Machine, Mode, Request},
    maps::{self, PUNT_RING},
};

#[inline(always)]
pub fn request(machine: &mut Machine, reason: PuntReason, cookie: u64) {
    let key = &machine.packet.key;
    if maps::port_by_number(key.in_port).is_some_and(|port| !port.has(Port::PACKET_INS)) {
        return;
    }
    machine.punt = Punt {
        cookie,
        metadata: key.metadata,
        tunnel_id: key.tunnel_id,
        in_port: key.in_port,
        table: machine.table,
        reason: reason as u8,
        ..Punt::default()
    };
    machine.request = Request::Punt;
}

#[inline(always)]
pub fn send(hook: Tc, machine: &mut Machine) {
    if machine.mode == Mode::Trace {
        return machine.trace(TraceKind::Controller, machine.punt.reason.into(), 0, 0);
    }
    let punt = &mut machine.punt;
    (punt.len, punt.hidden_tag, punt.segment_len) =
        (hook.len() as u32, hook.hidden_tag(), hook.segment_len());
    // A reservation's size has to be a constant.
    let sent = match hook.len() {
        ..=192 => copy_to_ring::<192>(hook, punt),
        193..=1536 => copy_to_ring::<1536>(hook, punt),
        1537..=9216 => copy_to_ring::<9216>(hook, punt),
        _ => copy_to_ring::<MAX_PUNT_LEN>(hook, punt),
    };
    if !sent {
        maps::tally(Tally::PacketInsShed);
    }
}

#[repr(C)]
struct Record<const N: usize> {
    punt: Punt,
    frame: [u8; N],
}

#[inline(always)]
fn copy_to_ring<const N: usize>(hook: Tc, punt: &Punt) -> bool {
    let Some(mut slot) = PUNT_RING.reserve_untyped::<Record<N>>(0) else { return false };
    // SAFETY: any bytes make a valid record, and the agent reads only those written below.
    let record = unsafe { slot.assume_init_mut() };
    record.punt = *punt;
    if bounded(hook.len(), N).is_some_and(|len| hook.load(0, &mut record.frame, len)) {
        slot.submit(0);
        true
    } else {
        slot.discard(0);
        false
    }
}

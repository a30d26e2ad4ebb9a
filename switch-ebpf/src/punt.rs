//! Sending a frame to the controllers.

use switch_common::maps::{Port, Punt, PuntReason, Tally, TraceKind};

use crate::{
    copy,
    hook::Tc,
    machine::{Machine, Mode, Request},
    maps::{self, PUNT_RING},
};

#[inline(always)]
pub fn request(machine: &mut Machine, reason: PuntReason, cookie: u64) {
    let key = &machine.packet.key;
    if machine.ports.by_number(key.in_port).is_some_and(|port| !port.has(Port::PACKET_INS)) {
        return;
    }
    machine.punt = Punt {
        cookie,
        metadata: key.metadata,
        tunnel_id: key.tunnel_id,
        in_port: key.in_port,
        table: machine.table.into(),
        reason: reason as u16,
    };
    machine.request = Request::Punt;
}

#[inline(always)]
pub fn send(hook: Tc, machine: &mut Machine) {
    if machine.mode == Mode::Trace {
        return machine.trace(TraceKind::Controller, machine.punt.reason.into(), 0, 0);
    }
    if !copy::to_ring(hook, &PUNT_RING, &machine.punt) {
        maps::tally(Tally::PacketInsShed);
    }
}

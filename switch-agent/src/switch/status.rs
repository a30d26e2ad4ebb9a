//! The parts of the status that are read from the ports and the kernel's counters.

use switch_common::maps::EventCounter;

use super::{ports::Port, sessions::Sessions};
use crate::{
    pipeline::arena::Arena,
    status::{Counters, PortCondition, PortStatus},
};

pub fn of_port(arena: &Arena, port: &Port, condition: PortCondition) -> PortStatus {
    let stats = port.stats(arena);
    PortStatus {
        number: port.spec.number,
        name: port.spec.name.clone(),
        hook: port.spec.hook,
        up: port.is_up(),
        live: Some(port.is_live()),
        liveness: port.liveness.status(),
        speed_bps: port.bits_per_second(),
        shape_bps: port.spec.shape,
        trunk: port.spec.trunk,
        ptp: port.spec.ptp,
        blocked: port.is_blocked,
        condition,
        rx_packets: stats.rx_packets,
        rx_bytes: stats.rx_bytes,
        rx_dropped: stats.rx_dropped,
        tx_packets: stats.tx_packets,
        tx_bytes: stats.tx_bytes,
        tx_dropped: stats.tx_dropped,
    }
}

pub fn counters(arena: &Arena, sessions: &Sessions, repairs: u64, releases_shed: u64) -> Counters {
    let count = |event| arena.datapath.event_count(event);
    Counters {
        no_stream: count(EventCounter::NoStream),
        ptp: count(EventCounter::Ptp),
        handed_to_tc: count(EventCounter::HandedToTc),
        no_such_port: count(EventCounter::NoSuchPort),
        edit_failed: count(EventCounter::EditFailed),
        out_of_steps: count(EventCounter::OutOfSteps),
        packet_ins_shed: count(EventCounter::PacketInsShed),
        messages_shed: sessions.messages_shed(),
        losses_unreported: count(EventCounter::LossesUnreported),
        unstamped: count(EventCounter::Unstamped),
        releases_shed: releases_shed + count(EventCounter::HoldRingFull),
        drops_unsaved: count(EventCounter::DropsUnsaved),
        repairs,
        no_scratch: count(EventCounter::NoScratch),
        reports_sent_back: sessions.reports_sent_back(),
        hairpin: count(EventCounter::Hairpin),
        echoes_answered: count(EventCounter::EchoesAnswered),
        echoes_ignored: count(EventCounter::EchoesIgnored),
        to_host: count(EventCounter::ToHost),
        too_large: count(EventCounter::TooLarge),
    }
}

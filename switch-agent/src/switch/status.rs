//! Gathering the switch's status from its components and the kernel's counters.

use switch_common::maps::EventCounter;

use super::{Switch, ports::Port};
use crate::{
    pipeline::arena::Arena,
    status::{Counters, PortCondition, PortStatus, PrpStatus, Status},
};

pub fn of_switch(switch: &Switch, releases_shed: u64) -> Status {
    let Switch { arena, config, conditions, loops, pipeline, ports, sessions, streams, .. } =
        switch;
    let now = arena.now;
    let prp = of_prp_ports(switch);
    let port_status = |port: &Port| {
        let number = port.spec.number;
        let mut condition = conditions.of_port(ports, loops, now, number);
        let own = prp.iter().filter(|prp| prp.number == number);
        condition.problems.extend(own.flat_map(|prp| prp.problems.clone()));
        of_port(arena, port, condition)
    };
    let stream_status = |stream| streams.status(arena, ports, stream);
    let mut status = Status {
        healthy: false,
        problems: Vec::new(),
        name: config.name.clone(),
        dpid: format!("{:016x}", switch.datapath_id),
        fail_mode: config.fail_mode(),
        standalone: switch.is_standalone(),
        generation_id: sessions.generation(),
        flows: pipeline.flows().len(),
        groups: pipeline.groups().len(),
        meters: pipeline.meters().len(),
        ports: ports.visible().map(port_status).collect(),
        missing_ports: conditions.missing_ports(ports, loops, now),
        prp,
        controllers: sessions.statuses(now),
        streams: streams.in_order().into_iter().map(stream_status).collect(),
        counters: counters(switch, releases_shed),
    };
    status.problems = problems(switch, &status);
    status.healthy = status.problems.is_empty();
    status
}

fn problems(switch: &Switch, status: &Status) -> Vec<String> {
    let is_cut_off = !switch.config.controllers.is_empty() && !switch.sessions.is_controlled();
    let mut problems =
        Vec::from_iter(is_cut_off.then(|| "none of its controllers is connected".into()));
    problems.extend(switch.conditions.segmenter().problem.clone());
    for (name, condition) in status.port_conditions() {
        problems.extend(condition.problems.iter().map(|problem| format!("{name}: {problem}")));
    }
    for stream in &status.streams {
        let own = stream.recovery().into_iter().flat_map(|recovery| &recovery.problems);
        problems.extend(own.map(|problem| format!("stream {}: {problem}", stream.name)));
    }
    problems
}

fn of_prp_ports(Switch { arena, conditions, ports, red_box, .. }: &Switch) -> Vec<PrpStatus> {
    let mut all = red_box.status(arena, ports);
    for PrpStatus { number, lan_a, lan_b, .. } in &mut all {
        let members = ports.member_numbers(*number).into_iter().flatten();
        for (lan, member) in [lan_a, lan_b].into_iter().zip(members) {
            let condition = conditions.of_interface(ports, arena.now, member);
            let status = ports.get(member).map(|port| of_port(arena, port, condition));
            lan.port = status.map(|status| PortStatus { number: *number, ..status });
        }
    }
    all
}

fn of_port(arena: &Arena, port: &Port, condition: PortCondition) -> PortStatus {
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
        trunk: port.is_trunk(),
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

fn counters(Switch { arena, sessions, conditions, .. }: &Switch, releases_shed: u64) -> Counters {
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
        repairs: conditions.repairs(),
        no_scratch: count(EventCounter::NoScratch),
        reports_sent_back: sessions.reports_sent_back(),
        hairpin: count(EventCounter::Hairpin),
        echoes_answered: count(EventCounter::EchoesAnswered),
        echoes_ignored: count(EventCounter::EchoesIgnored),
        unsegmented: count(EventCounter::Unsegmented) + conditions.segmenter().dropped,
        to_host: count(EventCounter::ToHost),
        too_large: count(EventCounter::TooLarge),
    }
}

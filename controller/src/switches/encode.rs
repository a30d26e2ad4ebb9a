//! Rules and next hops as OpenFlow messages. `group` gives the id of a next hop that is a group.

use openflow::{
    Action, Band, BandKind, Bucket, Field, FlowCommand, FlowFlags, FlowMod, GroupKind, Instruction,
    Match, MeterCommand, MeterFlags, MeterMod, Oxm, port,
};

use crate::{
    address::Mac,
    rules::{COPY, Effect, NextHop, PUNT, Rule, SNOOP},
};

impl NextHop {
    pub fn is_group(&self) -> bool {
        matches!(self, Self::Split(_) | Self::Failover(_))
    }

    fn action(&self, group: &impl Fn(&NextHop) -> u32) -> Action {
        match *self {
            Self::Port(port) => Action::output(port),
            Self::Back(_) => Action::output(port::IN_PORT),
            _ => Action::Group(group(self)),
        }
    }
}

/// A group's type and buckets. Each bucket watches its port or group, so that the switch passes
/// over a dead one without asking us (OpenFlow 1.3.5, 5.6.1).
pub fn buckets(next_hop: &NextHop, group: &impl Fn(&NextHop) -> u32) -> (GroupKind, Vec<Bucket>) {
    let watching = |next_hop: &NextHop| match *next_hop {
        NextHop::Port(watch_port) | NextHop::Back(watch_port) => {
            Bucket { watch_port, ..Bucket::new([next_hop.action(group)]) }
        }
        _ => Bucket { watch_group: group(next_hop), ..Bucket::new([next_hop.action(group)]) },
    };
    match next_hop {
        NextHop::Split(ports) => (
            GroupKind::Select,
            ports
                .iter()
                .map(|&(port, weight)| Bucket { weight, ..watching(&NextHop::Port(port)) })
                .collect(),
        ),
        NextHop::Failover(next_hops) => {
            (GroupKind::FastFailover, next_hops.iter().map(watching).collect())
        }
        _ => (GroupKind::FastFailover, vec![watching(next_hop)]),
    }
}

pub fn actions(effect: &Effect, group: &impl Fn(&NextHop) -> u32) -> Vec<Action> {
    match effect {
        Effect::Drop | Effect::Goto(..) | Effect::Meter { .. } => Vec::new(),
        Effect::Punt(_) => vec![Action::output(port::CONTROLLER)],
        Effect::Flood { ports, .. } => ports.iter().copied().map(Action::output).collect(),
        Effect::Forward { next_hop, gateway_to, .. } => {
            let addresses = gateway_to.iter().flat_map(|&host| {
                [Oxm::exact(Field::EthSrc, Mac::OURS), Oxm::exact(Field::EthDst, host)]
            });
            addresses.map(Action::SetField).chain([next_hop.action(group)]).collect()
        }
    }
}

fn fields(rule: &Rule) -> Match {
    let in_port = rule.in_port.map(|port| Oxm::exact(Field::InPort, port));
    Match(in_port.into_iter().chain(rule.fields.0.0.iter().copied()).collect())
}

/// A rule that can time out asks for a flow-removed message (OpenFlow 1.3.5, 5.5), by which we
/// learn that its route or host is idle.
pub fn addition(rule: &Rule, cookie: u64, group: &impl Fn(&NextHop) -> u32) -> FlowMod {
    let apply = || Instruction::ApplyActions(actions(&rule.effect, group));
    let write = |value| Instruction::WriteMetadata { value, mask: u64::MAX };
    let instructions = match rule.effect {
        Effect::Drop => Vec::new(),
        Effect::Goto(table, 0) => vec![Instruction::GotoTable(table)],
        Effect::Goto(table, value) => vec![write(value), Instruction::GotoTable(table)],
        Effect::Meter { meter, table, metadata } => {
            vec![Instruction::Meter(meter), write(metadata), Instruction::GotoTable(table)]
        }
        Effect::Flood { is_copied: true, .. } => {
            vec![apply(), write(COPY), Instruction::GotoTable(PUNT)]
        }
        Effect::Punt(Some(meter)) => vec![Instruction::Meter(meter), apply()],
        Effect::Forward { snoops: true, .. } => {
            vec![apply(), Instruction::GotoTable(SNOOP)]
        }
        Effect::Punt(None) | Effect::Flood { .. } | Effect::Forward { .. } => vec![apply()],
    };
    let &Rule { table, priority, idle_timeout, .. } = rule;
    let flags = if idle_timeout > 0 { FlowFlags::SEND_FLOW_REM } else { FlowFlags::empty() };
    FlowMod {
        cookie,
        table_id: table,
        priority,
        idle_timeout,
        flags,
        fields: fields(rule),
        instructions,
        ..FlowMod::default()
    }
}

/// It filters by cookie (OpenFlow 1.3.5, 6.4), and so spares a rule that has since taken this one's
/// place.
pub fn deletion(table_id: u8, priority: u16, fields: Match, cookie: u64) -> FlowMod {
    FlowMod {
        command: FlowCommand::DeleteStrict,
        table_id,
        priority,
        fields,
        cookie,
        cookie_mask: u64::MAX,
        ..FlowMod::default()
    }
}

pub fn deletion_of(rule: &Rule, cookie: u64) -> FlowMod {
    deletion(rule.table, rule.priority, fields(rule), cookie)
}

/// It lets `rate` frames a second pass, and a fifth of that at once.
pub fn meter(command: MeterCommand, meter_id: u32, rate: u32) -> MeterMod {
    let bands = vec![Band { rate, burst_size: rate / 5, kind: BandKind::Drop }];
    MeterMod { command, flags: MeterFlags::PKTPS | MeterFlags::BURST, meter_id, bands }
}

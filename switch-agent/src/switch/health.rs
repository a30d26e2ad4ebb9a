//! The health of the ports: what the last check of each found, joined with its link state.

use std::{collections::BTreeMap, time::Duration};

use super::{blocking::LoopProtection, ports::Ports};
use crate::{
    config::prp::lan_name,
    datapath::Time,
    status::{MissingPort, PortCondition},
};

/// Ports are checked every second, so one that has gone this long without is not known to be
/// healthy.
const CHECK_TIMEOUT: Duration = Duration::from_secs(10);

/// What the agent found when it last read a port's set-up back.
pub struct Condition {
    pub name: String,
    pub optional: bool,
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
    pub repairs: BTreeMap<&'static str, u64>,
}

/// What the agent found when it last checked the interface that segments offloaded frames.
#[derive(Clone, Default)]
pub struct SegmenterCondition {
    /// Zero if there is none.
    pub ifindex: u32,
    pub problem: Option<String>,
    pub repairs: u64,
    /// The frames that it had no room for.
    pub dropped: u64,
}

#[derive(Default)]
pub struct Conditions {
    segmenter: SegmenterCondition,
    by_number: BTreeMap<u32, (Time, Condition)>,
    /// Those of ports that have been deleted.
    earlier_repairs: u64,
}

impl Conditions {
    pub fn repairs(&self) -> u64 {
        let ports = self.by_number.values();
        let of_ports: u64 = ports.flat_map(|(_, port)| port.repairs.values()).sum();
        self.earlier_repairs + of_ports + self.segmenter.repairs
    }

    pub fn record(&mut self, now: Time, number: u32, condition: Condition) {
        self.by_number.insert(number, (now, condition));
    }

    /// The port is deleted, and so no longer missing.
    pub fn forget_port(&mut self, number: u32) {
        if let Some((_, condition)) = self.by_number.remove(&number) {
            self.earlier_repairs += condition.repairs.values().sum::<u64>();
        }
    }

    pub fn handle_segmenter_checked(&mut self, segmenter: SegmenterCondition) {
        self.segmenter = segmenter;
    }

    pub fn segmenter(&self) -> &SegmenterCondition {
        &self.segmenter
    }

    /// A PRP port has all that its members have, each after the name of its LAN.
    pub fn of_port(
        &self,
        ports: &Ports,
        loops: &LoopProtection,
        now: Time,
        number: u32,
    ) -> PortCondition {
        let mut condition = match ports.member_numbers(number) {
            None => self.of_interface(ports, now, number),
            Some(members) => {
                let mut both = PortCondition { optional: true, ..PortCondition::default() };
                for (lan, member) in members.into_iter().enumerate() {
                    let found = self.of_interface(ports, now, member);
                    let name = self.by_number.get(&member).map_or("", |(_, found)| &found.name);
                    let of_lan = |text: String| format!("{} ({name}): {text}", lan_name(lan));
                    both.optional &= found.optional;
                    both.problems.extend(found.problems.into_iter().map(of_lan));
                    both.warnings.extend(found.warnings.into_iter().map(of_lan));
                    for (kind, count) in found.repairs {
                        *both.repairs.entry(kind).or_default() += count;
                    }
                }
                both
            }
        };
        condition.problems.extend(loops.problem(ports, number));
        condition
    }

    pub fn of_interface(&self, ports: &Ports, now: Time, number: u32) -> PortCondition {
        let Some((checked, found)) = self.by_number.get(&number) else {
            let problems = vec!["it has not been checked yet".into()];
            return PortCondition { problems, ..PortCondition::default() };
        };
        let mut problems = found.problems.clone();
        let since = now.saturating_sub(*checked);
        if since > CHECK_TIMEOUT {
            problems.push(format!("it has not been checked for {} s", since.as_secs()));
        }
        match ports.get(number) {
            None if problems.is_empty() && !found.optional => {
                problems.push("there is no interface of this name".into())
            }
            Some(port) if found.optional || port.is_down_by_controller() => {}
            Some(port) if !port.link.admin_up => {
                problems.push(format!("it is down; remedy: ip link set {} up", found.name))
            }
            Some(port) if !port.link.carrier => problems.push(
                "it has no carrier; remedy: check the cable, or make an unused port `optional`"
                    .into(),
            ),
            _ => {}
        }
        let mut warnings = found.warnings.clone();
        if let Some(port) = ports.get(number).filter(|port| port.is_up()) {
            let is_problem = port.liveness.is_mute() && !found.optional;
            let list = if is_problem { &mut problems } else { &mut warnings };
            list.extend(port.liveness.complaint());
        }
        PortCondition {
            optional: found.optional,
            problems,
            warnings,
            repairs: found.repairs.iter().map(|(&kind, &count)| (kind.into(), count)).collect(),
        }
    }

    pub fn missing_ports(
        &self,
        ports: &Ports,
        loops: &LoopProtection,
        now: Time,
    ) -> Vec<MissingPort> {
        let interfaces = self.by_number.iter().map(|(&number, (_, found))| (number, &found.name));
        let plain = interfaces.filter(|&(number, _)| ports.prp_port_of(number).is_none());
        let all = plain.chain(ports.prp_ports().iter().map(|prp| (prp.number(), &prp.name)));
        all.filter(|&(number, _)| !ports.exists(number))
            .map(|(number, name)| MissingPort {
                number,
                name: name.clone(),
                condition: self.of_port(ports, loops, now, number),
            })
            .collect()
    }
}

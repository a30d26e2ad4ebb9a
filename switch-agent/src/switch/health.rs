//! The health of the ports: what the last check of each found, joined with its link state.

use std::{collections::BTreeMap, time::Duration};

use super::{blocking::LoopProtection, ports::Ports};
use crate::{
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

#[derive(Default)]
pub struct Conditions {
    by_number: BTreeMap<u32, (Time, Condition)>,
    /// Those of ports that have been deleted.
    earlier_repairs: u64,
}

impl Conditions {
    pub fn repairs(&self) -> u64 {
        let ports = self.by_number.values();
        self.earlier_repairs + ports.flat_map(|(_, port)| port.repairs.values()).sum::<u64>()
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

    pub fn of_port(
        &self,
        ports: &Ports,
        loops: &LoopProtection,
        now: Time,
        number: u32,
    ) -> PortCondition {
        let Some((checked, found)) = self.by_number.get(&number) else {
            let problems = vec!["it has not been checked yet".into()];
            return PortCondition { problems, ..PortCondition::default() };
        };
        let mut problems = found.problems.clone();
        problems.extend(loops.problem(ports, number));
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
        let all = self.by_number.iter();
        all.filter(|&(&number, _)| !ports.exists(number))
            .map(|(&number, (_, found))| MissingPort {
                number,
                name: found.name.clone(),
                condition: self.of_port(ports, loops, now, number),
            })
            .collect()
    }
}

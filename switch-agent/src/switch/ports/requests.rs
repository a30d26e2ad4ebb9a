//! What controllers are told and may ask beyond OpenFlow: trunks, and the switch's stop.

use std::collections::BTreeSet;

use openflow::{
    port::{LOCAL, Reason, Status},
    tidegate::Trunks,
};

use super::{Port, Ports};
use crate::pipeline::arena::Arena;

/// A number that is no port's, or a PRP port's, is passed over. The list of trunks shows that.
pub fn set_trunks(ports: &mut Ports, arena: &mut Arena, Trunks(wanted): Trunks) {
    let wanted = BTreeSet::from_iter(wanted);
    let is_wanted = |port: &Port| {
        wanted.contains(&port.spec.number) && port.spec.number != LOCAL && port.prp.is_none()
    };
    let changed = ports.visible().filter(|port| port.is_trunk_by_controller != is_wanted(port));
    for number in changed.map(|port| port.spec.number).collect::<Vec<_>>() {
        ports.change_port(arena, number, |port| port.is_trunk_by_controller ^= true);
        arena.records.extend(ports.get(number).map(Port::record));
    }
}

pub fn trunks(ports: &Ports) -> Trunks {
    let trunks = ports.visible().filter(|port| port.is_trunk_by_controller);
    Trunks(trunks.map(|port| port.spec.number).collect())
}

/// Hides the ports from controllers. Returns the messages that tell them so.
pub fn withdraw(ports: &mut Ports) -> Vec<Status> {
    ports.is_withdrawn = true;
    let physical = ports.visible().filter(|port| port.spec.number != LOCAL);
    physical.map(|port| Status { reason: Reason::Delete, desc: port.description() }).collect()
}

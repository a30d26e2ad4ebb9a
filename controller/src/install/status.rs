//! Whether the switches hold a route's rules, as far as their masters have checked.

use schemars::JsonSchema;
use serde::Serialize;

use crate::{
    address::{Dpid, Port},
    context::Context,
    messages::findings::Findings,
    state::{RouteId, Version, switches_of},
};

/// What this instance knows of a switch's tables.
#[derive(Clone, Copy)]
pub enum Knowledge<'a> {
    Found(&'a Findings),
    /// Its master is of a release that reads nothing back.
    NotReadBack,
    /// Its master has not told of it yet, or no longer does.
    Pending,
    NoMaster,
}

impl<'a> Knowledge<'a> {
    pub fn of(cx: &'a Context, switch: Dpid) -> Self {
        if !cx.has_master(switch) {
            return Self::NoMaster;
        }
        let master = cx.state.masters.get(&switch).filter(|_| !cx.is_recorded_master(switch));
        let findings = match master.and_then(|master| cx.membership.peer(&master.instance)) {
            None => cx.switches.get(switch).and_then(|channel| channel.findings()),
            Some(peer) => match &peer.report.findings {
                Some(findings) => findings.get(&switch),
                None if peer.report.channels.contains_key(&switch) => return Self::NotReadBack,
                None => None,
            },
        };
        findings.map_or(Self::Pending, Self::Found)
    }

    pub fn findings(self) -> Option<&'a Findings> {
        if let Self::Found(findings) = self { Some(findings) } else { None }
    }
}

/// Something that a route needs of a switch, and cannot count on.
#[derive(Debug, Serialize, JsonSchema)]
pub struct Missing {
    pub switch: Dpid,
    /// Whether it is known to be missing. If not, the switch could not be asked.
    pub certain: bool,
    pub reason: String,
}

/// The ports of a switch by which the route's frames come in.
fn inlets(version: &Version, switch: Dpid) -> impl Iterator<Item = Port> {
    // A frame that is cranked back comes in by a port that it has left by.
    let of_links = version.steps().map(|it| it.to).chain(version.primary_steps().map(|it| it.from));
    of_links.chain([version.from]).filter(move |port| port.switch == switch)
}

/// At most one for each switch.
pub fn missing(cx: &Context, id: &RouteId, version: &Version) -> Vec<Missing> {
    let at_switch = |switch: Dpid| {
        let (certain, what) = missing_at(cx, id, version, switch)?;
        let reason = format!("switch {} {what}", cx.state.switch_name(switch));
        Some(Missing { switch, certain, reason })
    };
    switches_of([version]).into_iter().filter_map(at_switch).collect()
}

fn missing_at(
    cx: &Context,
    id: &RouteId,
    version: &Version,
    switch: Dpid,
) -> Option<(bool, String)> {
    let knowledge = Knowledge::of(cx, switch);
    let is_mute =
        |port: &Port| knowledge.findings().is_some_and(|it| it.mute_ports.contains(&port.number));
    let mut ends = [version.from, version.to].into_iter().filter(|end| end.switch == switch);
    if let Some(end) = ends.find(|end| cx.state.port(*end).is_none() || is_mute(end)) {
        return Some((true, format!("has its port {} down", end.number)));
    }
    let findings = match knowledge {
        Knowledge::Found(findings) => findings,
        Knowledge::NotReadBack => return None,
        Knowledge::Pending => return Some((false, "has not listed its rules yet".into())),
        Knowledge::NoMaster => {
            return Some((false, "has no controller, so its rules cannot be checked".into()));
        }
    };
    let of_port = || inlets(version, switch).find_map(|port| findings.ports.get(&port.number));
    if let Some(fault) = findings.routes.get(id).or_else(of_port) {
        return Some((true, fault.clone()));
    }
    if findings.is_unreadable {
        return Some((false, "does not list its rules".into()));
    }
    let has_news = cx.switches.get(switch).is_some_and(|channel| channel.has_news());
    (findings.is_incomplete || has_news)
        .then(|| (false, "has faults that may affect this route".into()))
}

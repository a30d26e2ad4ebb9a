//! What is wrong with the switches and with the routes of declared flows.

use super::status::{self, Knowledge};
use crate::{
    address::Dpid,
    context::Context,
    messages::findings::Findings,
    problems::Problems,
    state::{Route, RouteId},
};

pub fn of_switches(cx: &Context, problems: &mut Problems) {
    for (&dpid, switch) in &cx.state.switches {
        let name = || cx.state.switch_name(dpid);
        match Knowledge::of(cx, dpid) {
            Knowledge::NoMaster if switch.ports.is_empty() => {
                problems.add("switch_stopped", format_args!("switch {} is stopped", name()))
            }
            Knowledge::NoMaster => problems.add("switch_unmanaged", format_args!(
                "switch {} has no controller; if it still runs, it forwards by the rules that it \
                 was left with, and cannot be changed; check its agent and its connection",
                name()
            )),
            Knowledge::NotReadBack => problems.add("switch_unconfirmed", format_args!(
                "the rules of switch {} are not read back; upgrade the instance that is its master",
                name()
            )),
            Knowledge::Pending => problems.add("switch_unconfirmed", format_args!(
                "switch {} has not listed its rules yet", name()
            )),
            Knowledge::Found(findings) => of_findings(cx, dpid, findings, problems),
        }
    }
}

fn of_findings(cx: &Context, dpid: Dpid, findings: &Findings, problems: &mut Problems) {
    let name = || cx.state.switch_name(dpid);
    if findings.is_unreadable {
        problems.add(
            "switch_unconfirmed",
            format_args!(
                "switch {} does not list its rules, or not in a form that can be read",
                name()
            ),
        );
    }
    if let Some(fault) = &findings.first_fault {
        problems.add("switch_faults", format_args!("switch {} {fault}", name()));
    }
    for port in findings.mute_ports.iter().map(|&number| dpid.port(number)) {
        // A neighbour that is stopped is listed itself.
        let neighbour =
            cx.state.links.get(&port).and_then(|it| cx.state.switches.get(&it.from.switch));
        if neighbour.is_none_or(|switch| !switch.ports.is_empty()) {
            problems.add("link_mute", format_args!(
                "{} has a carrier, but frames do not cross its link; check the link in both directions",
                cx.state.port_name(port)
            ));
        }
    }
}

/// Why a route is not as it should be, apart from a protection that the network has no paths for.
pub fn of_route(cx: &Context, id: &RouteId, route: &Route) -> Option<String> {
    let version = &route.current;
    match version.steps().find(|&&step| cx.topology.graph.hop(step).is_none()) {
        Some(step) => Some(format!(
            "the link from {} to {} is down",
            cx.state.port_name(step.from),
            cx.state.port_name(step.to)
        )),
        None => status::missing(cx, id, version).into_iter().next().map(|it| it.reason),
    }
}

/// `waiting` says why a route cannot be found.
pub fn of_flows<'a>(
    cx: &Context,
    waiting: impl Fn(&RouteId) -> Option<&'a String>,
    problems: &mut Problems,
) {
    for (name, flow) in &cx.state.flows {
        let id = RouteId::Flow(name.clone());
        match cx.state.route(&id) {
            Some(route) if let Some(why) = of_route(cx, &id, route) => problems
                .add("flow_damaged", format_args!("the route of `{name}` is not sound: {why}")),
            None if flow.inter_domain_hosts(cx.config.domain.as_ref()).is_none() => {
                let why = waiting(&id).map_or("it is being looked for", String::as_str);
                problems.add("flow_waiting", format_args!("`{name}` has no route: {why}"))
            }
            _ => {}
        }
    }
    for id in cx.state.routes.keys().take_while(|id| !matches!(id, RouteId::Hosts(..))) {
        if matches!(id, RouteId::Segment(..))
            && let Some(why) = cx.state.route(id).and_then(|route| of_route(cx, id, route))
        {
            problems.add("flow_damaged", format_args!("the route {id} is not sound: {why}"));
        }
    }
}

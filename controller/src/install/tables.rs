//! Giving the switches that we serve the rules that the state calls for.
//!
//! Each function sets all of one owner's rules. The switch's channel knows what it has sent before,
//! and sends only the difference.

use super::status::Knowledge;
use crate::{
    address::{Dpid, Mac, Name},
    command::Commands,
    context::Context,
    messages::switch::{
        Guard,
        SwitchCommand::{EnsureMeter, SetGuard, SetRules},
    },
    rules::{Owner, fabric, meters::Meter, routes, vlans},
    state::{Route, RouteId},
};

/// Sets the rules and meters of all ports, and the flood rule. `old_ports` may still have rules.
pub fn program_ports(cx: &Context, dpid: Dpid, old_ports: &[u32], out: &mut Commands) {
    let Some(channel) = cx.switches.get_served(dpid) else { return };
    // The rules that flood come before those that lead to them.
    out.tell_switch(dpid, SetRules(Owner::Pipeline, fabric::pipeline(&cx.topology, dpid)));
    let is_port = |number| cx.topology.role(dpid.port(number)).is_some();
    for (number, role) in cx.topology.ports(dpid) {
        let id_of = |meter: Meter| meter.id(number, channel.description().max_meter, is_port);
        for (id, meter) in Meter::of(role).iter().filter_map(|&it| Some((id_of(it)?, it))) {
            let packets_per_second = meter.rate(role, &cx.config);
            out.tell_switch(dpid, EnsureMeter { id, packets_per_second });
        }
        let rules = fabric::port(&cx.topology, dpid.port(number), role, id_of);
        out.tell_switch(dpid, SetRules(Owner::Port(number), rules));
    }
    for &gone in old_ports.iter().filter(|&&number| cx.topology.role(dpid.port(number)).is_none()) {
        out.tell_switch(dpid, SetRules(Owner::Port(gone), Vec::new()));
    }
}

/// Sets the rule that admits a host's frames, or deletes it if the host is not at this switch.
pub fn program_host(cx: &Context, dpid: Dpid, mac: Mac, out: &mut Commands) {
    let rules =
        cx.state.hosts.get(&mac).map(|host| fabric::host(mac, host, dpid)).unwrap_or_default();
    out.tell_switch(dpid, SetRules(Owner::Host(mac), rules));
}

/// Sets a route's rules in these switches, each after the guard of its stream. Without a `route`,
/// it deletes them.
pub fn program_route(
    cx: &Context,
    id: &RouteId,
    route: Option<&Route>,
    switches: impl IntoIterator<Item = Dpid>,
    out: &mut Commands,
) {
    let mut rules = route.map(routes::of).unwrap_or_default();
    route.inspect(|route| vlans::restrict(&cx.topology.vlans, route, &mut rules));
    for dpid in switches {
        let Some(channel) = cx.switches.get_served(dpid) else { continue };
        if let RouteId::Flow(name) = id
            && channel.description().has_guard
        {
            out.tell_switch(
                dpid,
                SetGuard(name.clone(), route.and_then(|it| guard(cx, name, it, dpid))),
            );
        }
        let here = rules.extract_if(.., |placed| placed.switch == dpid).map(|placed| placed.rule);
        out.tell_switch(dpid, SetRules(Owner::Route(id.clone()), here.collect()));
    }
}

/// Sets the guards of the stamped streams again, since their trunks depend on more than their routes.
pub fn program_trunks(cx: &Context, out: &mut Commands) {
    for name in cx.state.flows.keys().filter(|name| is_stamped(cx, name)) {
        let Some(route) = cx.state.route(&RouteId::Flow(name.clone())) else { continue };
        for dpid in route.switches() {
            if cx
                .switches
                .get_served(dpid)
                .is_some_and(|it| it.description().has_trunks && !it.is_holding())
            {
                out.tell_switch(dpid, SetGuard(name.clone(), guard(cx, name, route, dpid)));
            }
        }
    }
}

pub fn is_stamped(cx: &Context, name: &Name) -> bool {
    cx.state.flows.get(name).and_then(|it| it.stream.as_ref()).is_some_and(|it| it.is_stamped)
}

/// Whether the switch is known to be one whose ports we cannot make trunks.
pub fn lacks_trunks(cx: &Context, dpid: Dpid) -> bool {
    match Knowledge::of(cx, dpid) {
        Knowledge::Found(findings) => !findings.has_trunks,
        Knowledge::NotReadBack => true,
        _ => cx.state.switches.get(&dpid).is_some_and(|switch| !switch.has_guard),
    }
}

/// Any other switch passes a stamp on as part of the frame. So only the last has to know them, to
/// take them off.
fn guard(cx: &Context, name: &Name, route: &Route, dpid: Dpid) -> Option<Box<Guard>> {
    let (version, definition) =
        route.versions().find_map(|it| Some((it, it.guards.get(&dpid)?)))?;
    let mut trunks = Vec::new();
    if is_stamped(cx, name) && !lacks_trunks(cx, route.current.to.switch) {
        // A port whose link is gone may lead to a host next, whose stamps must not be trusted.
        let steps = route.versions().flat_map(|version| version.steps());
        let ports = steps
            .filter(|&&it| cx.topology.graph.hop(it).is_some())
            .flat_map(|it| [it.from, it.to]);
        trunks.extend(ports.filter(|port| port.switch == dpid).map(|port| port.number));
    }
    Some(Box::new(Guard { definition: definition.clone(), fields: version.fields.clone(), trunks }))
}

//! Giving the switches that we serve the rules that the state calls for.
//!
//! Each function sets all of one owner's rules. The switch's channel knows what it has sent before,
//! and sends only the difference.

use crate::{
    address::{Dpid, Mac},
    command::Commands,
    context::Context,
    messages::switch::SwitchCommand::{EnsureMeter, SetGuard, SetRules},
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
            let mut versions = route.into_iter().flat_map(|route| route.versions());
            let definition = versions.find_map(|version| version.guards.get(&dpid));
            out.tell_switch(dpid, SetGuard(name.clone(), definition.cloned()));
        }
        let here = rules.extract_if(.., |placed| placed.switch == dpid).map(|placed| placed.rule);
        out.tell_switch(dpid, SetRules(Owner::Route(id.clone()), here.collect()));
    }
}

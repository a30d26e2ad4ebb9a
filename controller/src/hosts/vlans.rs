//! What VLANs mean for the routes between hosts, and for the ends of declared flows.

use openflow::{Field, Match, VLAN_PRESENT};

use super::owners;
use crate::{
    address::{Dpid, Mac, VlanTag},
    command::Sighting,
    config::End,
    context::Context,
    problems::Problems,
    rules,
    state::{Host, RouteId},
    topology::Role,
};

/// Whether one route for all VLANs would be wrong for this host.
fn needs_route_per_vlan(cx: &Context, host: &Host) -> bool {
    !host.other_ports.is_empty() || cx.topology.vlans.of(host.at).is_some()
}

/// The route that a frame with this tag takes from the host that was `seen` to another.
pub fn route_between(
    cx: &Context,
    seen: Sighting,
    (to, receiver): (Mac, &Host),
    tag: VlanTag,
) -> RouteId {
    // A new sender has no record yet.
    let is_per_vlan = cx.topology.vlans.of(seen.at).is_some()
        || needs_route_per_vlan(cx, receiver)
        || cx.state.hosts.get(&seen.mac).is_some_and(|sender| needs_route_per_vlan(cx, sender));
    RouteId::Hosts(seen.mac, to, is_per_vlan.then_some(tag))
}

/// The ends of a route between hosts. `None` if there should be no such route.
pub fn ends(cx: &Context, macs: [Mac; 2], tag: Option<VlanTag>) -> Option<[End; 2]> {
    let hosts = [cx.state.hosts.get(&macs[0])?, cx.state.hosts.get(&macs[1])?];
    let Some(vlan) = tag.map(VlanTag::vlan) else {
        return hosts.iter().all(|it| !needs_route_per_vlan(cx, it)).then(|| macs.map(End::Mac));
    };
    let ports = hosts.map(|host| host.port_on(vlan));
    ports.iter().all(|&port| cx.topology.vlans.carries(port, vlan)).then(|| ports.map(End::Port))
}

/// A declared flow's `end`, as it is on the one VLAN that its `fields` may name.
pub fn end_of_flow(cx: &Context, end: &End, fields: &Match) -> End {
    let vlan = fields.exact(Field::VlanVid).map(|vid| vid as u16 & !VLAN_PRESENT);
    let port = vlan.and_then(|vlan| {
        let host = match *end {
            End::Mac(mac) => cx.state.hosts.get(&mac),
            End::Address(address) => {
                let owner = owners::on_vlan(cx, address, vlan).next();
                owner.or_else(|| cx.host_with(address)).map(|(_, host)| host)
            }
            End::Named(..) | End::Port(_) => None,
        };
        Some(host?.port_on(vlan))
    });
    port.map_or_else(|| end.clone(), End::Port)
}

pub(super) fn find_problems(cx: &Context, problems: &mut Problems) {
    for port in cx.config.ports.iter().filter(|port| port.vlans.is_some()) {
        let role = |dpid: Dpid| cx.topology.role(dpid.port(port.number));
        let why = match cx.state.find_switch(&port.switch).map(role) {
            None => "no switch, or more than one, has that name",
            Some(Some(Role::Tree | Role::Trunk | Role::Border)) => "a link carries all VLANs",
            Some(_) => continue,
        };
        let (switch, number) = (&port.switch, port.number);
        problems
            .add("vlans", format_args!("the `vlans` of {switch}:{number} have no effect: {why}"));
    }
    for name in cx.state.flows.keys().filter(|_| !cx.topology.vlans.is_empty()) {
        let route = cx.state.route(&RouteId::Flow(name.clone()));
        let tags = route.and_then(|route| rules::vlans::tags(&cx.topology.vlans, &route.current));
        if tags.is_some_and(|tags| tags.is_empty()) {
            problems
                .add("vlans", format_args!("`{name}` passes no frame: {}", rules::vlans::DISJOINT));
        }
    }
}

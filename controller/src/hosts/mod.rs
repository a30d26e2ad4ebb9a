//! Where hosts are on each VLAN, and which IP addresses they have.
//!
//! Hosts are learned from their frames, or [`declared`]. An address that has an owner is not simply
//! handed to the next host that uses it: that is a [`Claim`], which is checked first.

mod claims;
pub mod declared;
mod owners;
mod search;
#[cfg(test)]
mod tests;
pub mod vlans;

use std::net::IpAddr;

pub use self::{
    claims::Claims,
    search::{HostSearches, solicit},
};
use crate::{
    address::{Dpid, Mac, Port},
    command::{Claim, Command, Commands, Sighting},
    context::Context,
    problems::Problems,
    state::{Change, Conflict, Host},
    topology::Role,
};

const MAX_HOSTS: usize = 100_000;
/// So that one port cannot use up the room of all others.
const MAX_HOSTS_ON_PORT: usize = 1024;
const MAX_ADDRESSES: usize = 16;
/// Both for those that a host is heard on at its first port, and for those at its other ports.
const MAX_VLANS: usize = 64;

#[derive(Debug, PartialEq)]
pub enum Learned {
    /// The host is at this port, and its frame may go on.
    Here,
    /// It is at another port, until a [`Claim`] shows otherwise.
    Elsewhere,
    NoRoom,
}

/// Learns from a frame, which may tell the host's IP `address`. With `is_answer`, it is a reply to
/// the controller's ARP request or neighbour solicitation.
pub fn learn(
    cx: &Context,
    seen: Sighting,
    address: Option<IpAddr>,
    is_answer: bool,
    out: &mut Commands,
) -> Learned {
    let known = cx.state.hosts.get(&seen.mac);
    let is_in_place = known.is_some_and(|host| host.port_on(seen.vlan) == seen.at);
    if !is_in_place && owners::of_mac(cx, seen).is_some() {
        return Learned::Elsewhere;
    }
    // A host must not draw another domain's traffic, or the gateway's, to itself.
    let is_reserved = |address: &IpAddr| {
        cx.config.domain.as_ref().is_some_and(|domain| {
            domain.gateways.contains(address) || domain.peer_of(*address).is_some()
        })
    };
    // One that is on several VLANs, as a link-local address is, stays with its first tagged one.
    let is_had = |address: &IpAddr| {
        known.is_some_and(|host| {
            host.addresses.contains(address) && (seen.vlan == 0 || host.vlan_of(*address) != 0)
        })
    };
    let mut new_address = address.filter(|address| !is_had(address) && !is_reserved(address));
    if let Some(address) = new_address.take_if(|it| owners::of_address(cx, seen, *it).is_some()) {
        out.push(Command::Claim(Box::new(Claim { seen, address: Some(address), frame: None })));
    }
    let is_answer = is_answer && address.is_some_and(|address| is_had(&address));
    let is_news = new_address.is_some() || is_answer;
    if is_in_place && !is_news && known.is_some_and(|host| !lacks_vlan(host, seen.vlan)) {
        return Learned::Here;
    }
    let Some(mut host) = placed(cx, seen, out) else { return Learned::NoRoom };
    host.answers = host.answers.wrapping_add(is_answer.into());
    store(cx, seen, host, new_address, out);
    Learned::Here
}

fn is_heard_on(host: &Host, vlan: u16) -> bool {
    host.vlans.contains(&vlan) || vlan == 0 && host.vlans.is_empty()
}

/// Whether the record does not name the VLAN yet, and has room for it.
fn lacks_vlan(host: &Host, vlan: u16) -> bool {
    !is_heard_on(host, vlan)
        && !host.other_ports.contains_key(&vlan)
        && host.vlans.len() < MAX_VLANS
}

/// A host that has been heard on this one VLAN.
fn heard_on(mut host: Host, vlan: u16) -> Host {
    host.vlans = Vec::from_iter((vlan != 0).then_some(vlan));
    host
}

/// The host's record as it is if the sighting is believed. `None` if there is no room.
fn placed(cx: &Context, Sighting { at, mac, vlan }: Sighting, out: &mut Commands) -> Option<Host> {
    let known = cx.state.hosts.get(&mac);
    let is_new_here = known.is_none_or(|host| host.ports().all(|port| port != at));
    if is_new_here && cx.index.hosts_at(at).len() >= MAX_HOSTS_ON_PORT
        || known.is_none() && cx.state.hosts.len() >= MAX_HOSTS
    {
        out.warn(format!(
            "ignoring new hosts at {}: there is room for {MAX_HOSTS_ON_PORT} on a port, \
             and {MAX_HOSTS} in all",
            cx.state.port_name(at)
        ));
        return None;
    }
    let Some(mut host) = known.cloned() else {
        return Some(heard_on(Host::new(at, Vec::new()), vlan));
    };
    let was_apart = host.other_ports.remove(&vlan).is_some();
    let has_left = cx.topology.role(host.at) != Some(Role::Edge) || is_heard_on(&host, vlan);
    if at == host.at {
        if lacks_vlan(&host, vlan) {
            host.vlans.extend(host.vlans.is_empty().then_some(0).into_iter().chain([vlan]));
        }
    } else if has_left && !was_apart {
        // If it has stayed where it was on another VLAN, its next frame there says so.
        host.other_ports.retain(|_, port| *port != at);
        host = heard_on(Host { at, ..host }, vlan);
    } else if host.other_ports.len() < MAX_VLANS {
        host.other_ports.insert(vlan, at);
    } else {
        out.warn(format!("ignoring {mac} on more VLANs: it is at other ports on {MAX_VLANS}"));
        return None;
    }
    Some(host)
}

/// Writes a host's record with a new `address`, which it takes from whoever has it on that VLAN.
fn store(
    cx: &Context,
    seen: Sighting,
    mut host: Host,
    address: Option<IpAddr>,
    out: &mut Commands,
) {
    let fence = Some(seen.at.switch);
    if let Some(address) = address {
        for (mac, previous) in owners::on_vlan(cx, address, seen.vlan).filter(|it| it.0 != seen.mac)
        {
            out.write(Change::Host(mac, Some(without(previous.clone(), address))), fence);
        }
        host = without(host, address);
        if host.addresses.len() >= MAX_ADDRESSES {
            let is_learned = |&it: &IpAddr| cx.config.hosts.with_address(it).is_none();
            let oldest =
                host.addresses.iter().copied().find(is_learned).unwrap_or(host.addresses[0]);
            host = without(host, oldest);
        }
        host.addresses.push(address);
        host.address_vlans.extend((seen.vlan != 0).then_some((address, seen.vlan)));
    }
    out.write(Change::Host(seen.mac, Some(host)), fence);
}

fn without(mut host: Host, address: IpAddr) -> Host {
    host.addresses.retain(|&other| other != address);
    host.address_vlans.remove(&address);
    host
}

/// Forgets the hosts that were heard on a port before it was known to be a link, or in a loop.
pub fn forget_hosts_on_links(cx: &Context, dpid: Dpid, out: &mut Commands) {
    let has_no_hosts =
        |port: Port| cx.topology.role(port).is_some_and(|it| it.is_link() || it == Role::Blocked);
    let ports = cx.topology.ports(dpid).map(|(number, _)| dpid.port(number));
    for mac in ports.filter(|&port| has_no_hosts(port)).flat_map(|port| cx.index.hosts_at(port)) {
        let mut host = cx.state.hosts.get(&mac).filter(|host| !has_no_hosts(host.at)).cloned();
        host.iter_mut().for_each(|host| host.other_ports.retain(|_, port| !has_no_hosts(*port)));
        out.write(Change::Host(mac, host), Some(dpid));
    }
}

/// A host has been silent for its rule's idle timeout. It is kept if it is declared, and while a
/// route ends at one of its ports.
pub fn rule_expired(cx: &Context, dpid: Dpid, mac: Mac, out: &mut Commands) {
    let ends_route = |at: Port| {
        let mut routes = cx.index.routes_at(at.switch).filter_map(|id| cx.state.routes.get(id));
        routes.any(|route| at == route.current.from || at == route.current.to)
    };
    let is_needed = cx.state.hosts.get(&mac).is_some_and(|host| host.ports().any(ends_route));
    if is_needed || cx.config.hosts.with_mac(mac).is_some() {
        out.push(Command::ProgramHost(dpid, mac));
    } else {
        out.write(Change::Host(mac, None), Some(dpid));
    }
}

fn describe(cx: &Context, conflict: &Conflict) -> String {
    let &Conflict { address, vlan, owner, owner_at, rival, rival_at } = conflict;
    let vlan = if vlan == 0 { String::new() } else { format!(" on VLAN {vlan}") };
    let rival_at = cx.state.port_name(rival_at);
    let owner_at = owner_at.map(|at| format!(" at {}", cx.state.port_name(at))).unwrap_or_default();
    let owner = owner.map_or("the declared host".into(), |mac| mac.to_string());
    match address {
        Some(address) => format!(
            "{rival} at {rival_at} claims {address}{vlan}, which stays with {owner}{owner_at}"
        ),
        None => format!(
            "a second host at {rival_at} uses {rival}{vlan}, which stays{owner_at}; \
             its frames are dropped"
        ),
    }
}

/// Those of the whole network.
pub fn find_problems(cx: &Context, problems: &mut Problems) {
    for conflict in cx.state.switches.values().flat_map(|switch| &switch.conflicts) {
        problems.add("address_conflict", describe(cx, conflict));
    }
    declared::find_problems(cx, problems);
    vlans::find_problems(cx, problems);
}

//! Where hosts are, and which IP addresses they have.
//!
//! Hosts are learned from their frames. One that a route needs, and that has not spoken, is
//! searched for with ARP or a neighbour solicitation.

#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, net::IpAddr, time::Duration};

use bytes::Bytes;
use tracing::debug;

use crate::{
    Time,
    address::{Dpid, Mac, Port},
    command::{Command, Commands},
    context::Context,
    frames::neighbours,
    messages::{cluster::Message, switch::SwitchCommand},
    state::{Change, Host},
    topology::Role,
};

const MAX_HOSTS: usize = 100_000;
/// So that one port cannot use up the room of all others.
const MAX_HOSTS_ON_PORT: usize = 1024;
const MAX_ADDRESSES: usize = 16;
const MAX_SEARCHES: usize = 1024;
/// Just under the second after which a waiting route is tried again.
const SEARCH_INTERVAL: Duration = Duration::from_millis(900);

/// Notes that a host has sent a frame `at` a port. Returns whether there is room for the host.
pub fn learn(
    cx: &Context,
    mac: Mac,
    at: Port,
    address: Option<IpAddr>,
    out: &mut Commands,
) -> bool {
    // A host must not draw another domain's traffic, or the gateway's, to itself.
    let is_reserved = |address: &IpAddr| {
        cx.config.domain.as_ref().is_some_and(|domain| {
            domain.gateways.contains(address) || domain.peer_of(*address).is_some()
        })
    };
    let new_address = address.filter(|address| {
        cx.index.owners_of(*address).next() != Some(mac) && !is_reserved(address)
    });
    let known = cx.state.hosts.get(&mac);
    let is_in_place = known.is_some_and(|host| host.at == at);
    if is_in_place && new_address.is_none() {
        return true;
    }
    if !is_in_place && cx.index.hosts_at(at).len() >= MAX_HOSTS_ON_PORT
        || known.is_none() && cx.state.hosts.len() >= MAX_HOSTS
    {
        out.warn(format!(
            "ignoring new hosts at {}: there is room for {MAX_HOSTS_ON_PORT} on a port, \
             and {MAX_HOSTS} in all",
            cx.state.port_name(at)
        ));
        return false;
    }
    let mut addresses = known.map(|host| host.addresses.clone()).unwrap_or_default();
    if let Some(address) = new_address {
        addresses.retain(|&other| other != address);
        addresses.push(address);
        addresses.drain(..addresses.len().saturating_sub(MAX_ADDRESSES));
        if let Some((previous_owner, host)) = cx.host_with(address) {
            let mut host = host.clone();
            host.addresses.retain(|&other| other != address);
            out.write(Change::Host(previous_owner, Some(host)), Some(at.switch));
        }
    }
    out.write(Change::Host(mac, Some(Host::new(at, addresses))), Some(at.switch));
    true
}

/// Forgets the hosts that were heard on a port before it was known to lead to a switch.
pub fn forget_hosts_on_links(cx: &Context, dpid: Dpid, out: &mut Commands) {
    let is_link = |(_, role): &(u32, Role)| matches!(role, Role::Tree | Role::Trunk | Role::Border);
    for (number, _) in cx.topology.ports(dpid).filter(is_link) {
        for mac in cx.index.hosts_at(dpid.port(number)) {
            out.write(Change::Host(mac, None), Some(dpid));
        }
    }
}

/// A host has been silent for its rule's idle timeout. It is kept while a route ends at its port.
pub fn rule_expired(cx: &Context, dpid: Dpid, mac: Mac, out: &mut Commands) {
    let at = cx.state.hosts.get(&mac).map(|host| host.at);
    let mut routes = cx.index.routes_at(dpid).filter_map(|id| cx.state.routes.get(id));
    if routes.any(|route| at == Some(route.current.from) || at == Some(route.current.to)) {
        out.push(Command::ProgramHost(dpid, mac));
    } else {
        out.write(Change::Host(mac, None), Some(dpid));
    }
}

/// Asks the hosts of the switches that we serve who has `address`.
pub fn solicit(cx: &Context, address: IpAddr, out: &mut Commands) {
    let gateways = cx.config.domain.iter().flat_map(|domain| &domain.gateways);
    let gateway = gateways.copied().find(|gateway| gateway.is_ipv4() == address.is_ipv4());
    let frame = Bytes::from(neighbours::ask(address, gateway));
    for dpid in cx.switches.served() {
        let edges = cx.topology.ports(dpid).filter(|(_, role)| *role == Role::Edge);
        let edges: Vec<_> = edges.map(|(number, _)| number).collect();
        if !edges.is_empty() {
            out.tell_switch(dpid, SwitchCommand::emit(edges, frame.clone()));
        }
    }
}

/// When each address was last searched for.
#[derive(Default)]
pub struct HostSearches(BTreeMap<IpAddr, Time>);

impl HostSearches {
    /// Has every instance ask its hosts for `address`, unless that was just done.
    pub fn search(&mut self, cx: &Context, address: IpAddr, out: &mut Commands) {
        self.0.retain(|_, asked| cx.now < *asked + SEARCH_INTERVAL);
        if self.0.len() < MAX_SEARCHES && !self.0.contains_key(&address) {
            debug!(%address, "searching for a host");
            self.0.insert(address, cx.now);
            out.push(Command::Broadcast(Message::Search(address)));
            solicit(cx, address, out);
        }
    }
}

//! Where hosts are, and which addresses they have.

use std::{net::IpAddr, time::Duration};

use super::Controller;
use crate::{
    address::{Dpid, Mac, Port},
    cluster::Message,
    frames::neighbours,
    state::{Change, Host},
    topology::Role,
};

const MAX_HOSTS: usize = 100_000;
/// So that one port cannot use up all the others' room.
const MAX_HOSTS_ON_PORT: usize = 1024;
const MAX_ADDRESSES: usize = 16;
const ASK_EVERY: Duration = Duration::from_millis(900);

impl Controller {
    /// Notes that a host has sent a frame. Returns whether there is room for it.
    pub(super) fn learn(&mut self, mac: Mac, at: Port, address: Option<IpAddr>) -> bool {
        // A host must not draw another domain's traffic, or the gateway's, to itself.
        let is_taken = |address: &IpAddr| {
            self.config.domain.as_ref().is_some_and(|domain| {
                domain.gateways.contains(address) || domain.peer_of(*address).is_some()
            })
        };
        let address = address
            .filter(|address| self.index.host_of.get(address) != Some(&mac) && !is_taken(address));
        let known = self.state.hosts.get(&mac);
        let is_in_place = known.is_some_and(|host| host.at == at);
        if is_in_place && address.is_none() {
            return true;
        }
        if !is_in_place && self.index.hosts_at(at).len() >= MAX_HOSTS_ON_PORT
            || known.is_none() && self.state.hosts.len() >= MAX_HOSTS
        {
            let port = self.state.port_name(at);
            self.warn(format!(
                "ignoring new hosts at {port}: there is room for {MAX_HOSTS_ON_PORT} on a port, \
                 and {MAX_HOSTS} in all"
            ));
            return false;
        }
        let mut addresses = known.map(|host| host.addresses.clone()).unwrap_or_default();
        if let Some(address) = address {
            addresses.retain(|&other| other != address);
            addresses.push(address);
            addresses.drain(..addresses.len().saturating_sub(MAX_ADDRESSES));
            if let Some((other, mut host)) =
                self.host_with(address).map(|(mac, host)| (mac, host.clone()))
            {
                host.addresses.retain(|&other| other != address);
                self.write(Change::Host(other, Some(host)), Some(at.switch));
            }
        }
        self.write(Change::Host(mac, Some(Host { at, addresses })), Some(at.switch));
        true
    }

    pub fn host_with(&self, address: IpAddr) -> Option<(Mac, &Host)> {
        let mac = *self.index.host_of.get(&address)?;
        Some((mac, self.state.hosts.get(&mac)?))
    }

    /// What was heard from a switch before it was known for one.
    pub(super) fn evict_hosts_on_links(&mut self, dpid: Dpid) {
        let links = self
            .topology
            .ports(dpid)
            .filter(|(_, role)| matches!(role, Role::Tree | Role::Trunk | Role::Border));
        for mac in
            links.flat_map(|(number, _)| self.index.hosts_at(dpid.port(number))).collect::<Vec<_>>()
        {
            self.write(Change::Host(mac, None), Some(dpid));
        }
    }

    /// Asks every host who has `address`.
    pub fn search_for(&mut self, address: IpAddr) {
        self.routing.searches.retain(|_, asked| self.now < *asked + ASK_EVERY);
        if self.routing.searches.len() < MAX_HOSTS_ON_PORT
            && !self.routing.searches.contains_key(&address)
        {
            self.routing.searches.insert(address, self.now);
            self.broadcast(&Message::Search(address));
            self.ask_our_hosts(address);
        }
    }

    pub fn ask_our_hosts(&mut self, address: IpAddr) {
        let gateways = self.config.domain.iter().flat_map(|domain| &domain.gateways);
        let frame = bytes::Bytes::from(neighbours::ask(
            address,
            gateways.copied().find(|gateway| gateway.is_ipv4() == address.is_ipv4()),
        ));
        for dpid in self.channels.served() {
            let edges: Vec<_> = self
                .topology
                .ports(dpid)
                .filter(|(_, role)| *role == Role::Edge)
                .map(|(number, _)| number)
                .collect();
            if let Some(channel) = self.channels.get_mut(dpid).filter(|_| !edges.is_empty()) {
                channel.out.emit(edges, frame.clone());
            }
        }
    }
}

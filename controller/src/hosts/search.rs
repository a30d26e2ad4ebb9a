//! Asking hosts for an IP address, with ARP or a neighbour solicitation.

use std::{collections::BTreeMap, net::IpAddr, time::Duration};

use tracing::debug;

use crate::{
    Time,
    address::{Dpid, Port, VlanTag},
    command::{Command, Commands},
    context::Context,
    frames::{self, neighbours},
    messages::{cluster::Message, switch::SwitchCommand},
    topology::Role,
};

const MAX_SEARCHES: usize = 1024;
/// Just under the second after which a waiting route is tried again.
const SEARCH_INTERVAL: Duration = Duration::from_millis(900);

fn ask(cx: &Context, address: IpAddr, dpid: Dpid, ports: Vec<u32>, vlan: u16, out: &mut Commands) {
    let gateways = cx.config.domain.iter().flat_map(|domain| &domain.gateways);
    let gateway = gateways.copied().find(|gateway| gateway.is_ipv4() == address.is_ipv4());
    let frame = frames::tagged(neighbours::ask(address, gateway), VlanTag::of(vlan));
    out.tell_switch(dpid, SwitchCommand::emit(ports, frame));
}

/// Does nothing unless we serve the port's switch.
pub fn ask_port(cx: &Context, address: IpAddr, at: Port, vlan: u16, out: &mut Commands) {
    if cx.serves(at.switch) && cx.topology.vlans.carries(at, vlan) {
        ask(cx, address, at.switch, vec![at.number], vlan, out);
    }
}

/// Asks the hosts of the switches that we serve who has `address`. If it has an owner, only that
/// one is asked.
pub fn solicit(cx: &Context, address: IpAddr, out: &mut Commands) {
    if cx.host_with(address).is_some() {
        for host in cx.index.owners_of(address).filter_map(|mac| cx.state.hosts.get(&mac)) {
            let vlan = host.vlan_of(address);
            ask_port(cx, address, host.port_on(vlan), vlan, out);
        }
        return;
    }
    for dpid in cx.switches.served() {
        let mut by_vlan = BTreeMap::<u16, Vec<u32>>::new();
        for (number, _) in cx.topology.ports(dpid).filter(|(_, role)| *role == Role::Edge) {
            match cx.topology.vlans.of(dpid.port(number)) {
                Some(vlans) => {
                    vlans.iter().for_each(|&it| by_vlan.entry(it).or_default().push(number))
                }
                None => by_vlan.entry(0).or_default().push(number),
            }
        }
        by_vlan.into_iter().for_each(|(vlan, ports)| ask(cx, address, dpid, ports, vlan, out));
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

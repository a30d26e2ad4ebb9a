//! Who stands in the way of a host that uses an address, and how that can be checked.

use std::net::IpAddr;

use crate::{
    address::{Mac, Port},
    command::Sighting,
    context::Context,
    state::Host,
    topology::Role,
};

pub struct Owner {
    pub mac: Option<Mac>,
    pub at: Option<Port>,
    pub check: Check,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Check {
    /// It keeps the address unasked.
    Keeps,
    /// It keeps the address if it answers when this one is asked for. So many `answers` it has given.
    Ask { address: IpAddr, answers: u32 },
    /// There is no way to ask it.
    Impossible,
}

pub fn on_vlan(cx: &Context, address: IpAddr, vlan: u16) -> impl Iterator<Item = (Mac, &Host)> {
    let owners =
        cx.index.owners_of(address).filter_map(|mac| Some((mac, cx.state.hosts.get(&mac)?)));
    owners.filter(move |(_, host)| host.vlan_of(address) == vlan)
}

/// Whether frames can still reach a host at this port.
fn is_reachable(cx: &Context, at: Port) -> bool {
    let topology = &cx.topology;
    let is_linked = |(number, _)| topology.graph.hop_from(at.switch.port(number)).is_some();
    topology.role(at) == Some(Role::Edge)
        && (!topology.unmanaged.contains(at.switch) || topology.ports(at.switch).any(is_linked))
}

/// The owner of the sighting's Ethernet address, if that is at another port and may still be there.
pub fn of_mac(cx: &Context, seen: Sighting) -> Option<Owner> {
    let known = cx.state.hosts.get(&seen.mac);
    let owner = |at, check| Some(Owner { mac: Some(seen.mac), at: Some(at), check });
    let declared = cx.config.hosts.with_mac(seen.mac).and_then(|host| cx.declared_port(host));
    if let Some(at) = declared.filter(|&at| is_reachable(cx, at) && at != seen.at)
        && known.is_none_or(|host| host.at == at)
    {
        return owner(at, Check::Keeps);
    }
    let host = known.filter(|_| declared != Some(seen.at))?;
    let at = Some(host.port_on(seen.vlan)).filter(|&at| at != seen.at && is_reachable(cx, at))?;
    // IPv4 addresses sort first, and ARP is what a simple device answers.
    let address = host.addresses.iter().copied().filter(|&it| host.vlan_of(it) == seen.vlan).min();
    match address.filter(|_| cx.has_master(at.switch)) {
        Some(address) => owner(at, Check::Ask { address, answers: host.answers }),
        None => owner(at, Check::Impossible),
    }
}

/// The owner of an IP address, if that is another host and may still be there.
pub fn of_address(cx: &Context, seen: Sighting, address: IpAddr) -> Option<Owner> {
    if let Some(declared) = cx.config.hosts.with_address(address) {
        let port = cx.declared_port(declared);
        match declared.mac {
            Some(mac) if mac == seen.mac => return None,
            Some(mac) => {
                let at = cx.state.hosts.get(&mac).map(|host| host.at).or(port);
                return Some(Owner { mac: Some(mac), at, check: Check::Keeps });
            }
            None if port.is_some_and(|port| port != seen.at) => {
                return Some(Owner { mac: None, at: port, check: Check::Keeps });
            }
            None => {}
        }
    }
    let (mac, host) = on_vlan(cx, address, seen.vlan).find(|&(mac, _)| mac != seen.mac)?;
    let at = Some(host.port_on(seen.vlan)).filter(|&at| is_reachable(cx, at))?;
    // The answer would end at a switch that cannot pass it on.
    let check = match cx.has_master(at.switch) {
        true => Check::Ask { address, answers: host.answers },
        false => Check::Keeps,
    };
    Some(Owner { mac: Some(mac), at: Some(at), check })
}

//! Indexes of the state: hosts by address and by port, routes by switch, and what is reserved.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use super::{Host, Route, RouteId, Version};
use crate::address::{Dpid, Mac, Port};

/// One direction of a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PortSide {
    Ingress(Port),
    Egress(Port),
}

impl PortSide {
    pub fn port(self) -> Port {
        let (Self::Ingress(port) | Self::Egress(port)) = self;
        port
    }
}

/// All of it follows from the records, and so is never stored.
/// [`Context::apply`](crate::context::Context::apply) keeps it in step.
#[derive(Default)]
pub struct Index {
    /// Each VLAN may have one. The first to have the address comes first.
    owners: BTreeMap<IpAddr, Vec<Mac>>,
    hosts_at: BTreeMap<Port, BTreeSet<Mac>>,
    routes_at: BTreeMap<Dpid, BTreeSet<RouteId>>,
    /// In bit/s, for primaries and backups together: a stream may be moved to its backup.
    reserved: BTreeMap<PortSide, f64>,
}

impl Version {
    /// What it reserves. A side may come more than once.
    pub fn reservations(&self) -> impl Iterator<Item = (PortSide, f64)> {
        let on_links = self.branches().flat_map(|branch| {
            branch.steps.iter().map(|step| (PortSide::Egress(step.from), branch.share * self.rate))
        });
        let all = on_links.chain([
            (PortSide::Ingress(self.from), self.rate),
            (PortSide::Egress(self.to), self.rate),
        ]);
        all.take_while(|_| self.rate > 0.0)
    }
}

fn forget<K: Ord, V: Ord>(sets: &mut BTreeMap<K, BTreeSet<V>>, key: K, value: &V) {
    if sets.get_mut(&key).is_some_and(|set| set.remove(value) && set.is_empty()) {
        sets.remove(&key);
    }
}

impl Index {
    pub fn update_host(&mut self, mac: Mac, old: Option<&Host>, new: Option<&Host>) {
        old.into_iter().flat_map(Host::ports).for_each(|at| forget(&mut self.hosts_at, at, &mac));
        for at in new.into_iter().flat_map(Host::ports) {
            self.hosts_at.entry(at).or_default().insert(mac);
        }
        let [had, has] = [old, new].map(|host| host.map_or(&[][..], |host| &host.addresses));
        for address in had.iter().filter(|address| !has.contains(address)) {
            let Some(owners) = self.owners.get_mut(address) else { continue };
            owners.retain(|&other| other != mac);
            if owners.is_empty() {
                self.owners.remove(address);
            }
        }
        for &address in has.iter().filter(|address| !had.contains(address)) {
            self.owners.entry(address).or_default().push(mac);
        }
    }

    pub fn owners_of(&self, address: IpAddr) -> impl Iterator<Item = Mac> {
        self.owners.get(&address).into_iter().flatten().copied()
    }

    pub fn update_route(&mut self, id: &RouteId, old: Option<&Route>, new: Option<&Route>) {
        old.into_iter()
            .flat_map(Route::switches)
            .for_each(|switch| forget(&mut self.routes_at, switch, id));
        for switch in new.into_iter().flat_map(Route::switches) {
            self.routes_at.entry(switch).or_default().insert(id.clone());
        }
        for (route, sign) in [(old, -1.0), (new, 1.0)] {
            for (side, rate) in route.into_iter().flat_map(|route| route.current.reservations()) {
                let reserved = self.reserved.entry(side).or_default();
                *reserved += sign * rate;
                // Sums of shares leave a remainder.
                if *reserved < 0.5 {
                    self.reserved.remove(&side);
                }
            }
        }
    }

    pub fn hosts_at(&self, port: Port) -> impl ExactSizeIterator<Item = Mac> {
        self.hosts_at.get(&port).map(BTreeSet::iter).unwrap_or_default().copied()
    }

    pub fn hosts_of(&self, switch: Dpid) -> Vec<Mac> {
        self.hosts_at.range(switch.ports()).flat_map(|(_, hosts)| hosts).copied().collect()
    }

    /// Those that cross the switch on a primary or a backup, in either version of a transition.
    pub fn routes_at(&self, switch: Dpid) -> impl Iterator<Item = &RouteId> {
        self.routes_at.get(&switch).into_iter().flatten()
    }

    pub fn reserved(&self, side: PortSide) -> f64 {
        self.reserved.get(&side).copied().unwrap_or(0.0)
    }
}

//! What every component may read. The controller owns it, and lends it out without `mut`.

use std::net::IpAddr;

use crate::{
    Time,
    address::{Dpid, Mac, Name, Port},
    config::{Config, DeclaredHost, End},
    membership::Membership,
    state::{Change, Host, Index, PortSide, State, Version},
    switches::Switches,
    topology::{Role, Topology},
};

pub struct Context {
    /// The time of the input that is being handled. It never runs backwards.
    pub now: Time,
    pub config: Config,
    /// The records, which all instances of a cluster share.
    pub state: State,
    pub index: Index,
    /// It follows the state's switches and links after a short delay.
    pub topology: Topology,
    /// The switches that are connected to this instance.
    pub switches: Switches,
    /// This instance and the others.
    pub membership: Membership,
}

impl Context {
    pub fn new(config: Config, name: Name, incarnation: u64, now: Time) -> Self {
        Self {
            now,
            state: State::default(),
            index: Index::default(),
            topology: Topology::default(),
            switches: Switches::new(config.echo_timeout()),
            membership: Membership::new(name, incarnation, &config.cluster, now),
            config,
        }
    }

    /// Changes a record and its index. Returns the change that would undo this one.
    pub fn apply(&mut self, change: Change) -> Change {
        let undo = self.state.apply(change);
        match &undo {
            Change::Host(mac, old) => {
                self.index.update_host(*mac, old.as_ref(), self.state.hosts.get(mac))
            }
            Change::Route(id, old) => {
                self.index.update_route(id, old.as_deref(), self.state.route(id))
            }
            _ => {}
        }
        undo
    }

    /// Whether we are the switch's master, and have read its tables.
    pub fn serves(&self, switch: Dpid) -> bool {
        self.switches.serves(switch)
    }

    /// Whether the cluster's record names this very run of ours as the switch's master.
    pub fn is_recorded_master(&self, switch: Dpid) -> bool {
        self.state.masters.get(&switch).is_some_and(|master| {
            master.instance == *self.membership.name()
                && master.incarnation == self.membership.incarnation()
        })
    }

    /// Whether some instance can be expected to give the switch its rules.
    pub fn has_master(&self, switch: Dpid) -> bool {
        match self.state.masters.get(&switch) {
            Some(master) if !self.is_recorded_master(switch) => {
                self.membership.peer(&master.instance).is_some_and(|peer| peer.is_alive)
            }
            None if self.membership.is_clustered() => false,
            _ => self.switches.get(switch).is_some_and(|channel| !channel.is_displaced()),
        }
    }

    /// If several VLANs have the address, the host that had it first.
    pub fn host_with(&self, address: IpAddr) -> Option<(Mac, &Host)> {
        let mac = self.index.owners_of(address).next()?;
        Some((mac, self.state.hosts.get(&mac)?))
    }

    /// Where the configuration puts a host, if that port is up and leads to hosts.
    pub fn declared_port(&self, host: &DeclaredHost) -> Option<Port> {
        let (switch, number) = host.at.as_ref()?;
        let port = self.state.find_switch(switch)?.port(*number);
        (self.topology.role(port) == Some(Role::Edge)).then_some(port)
    }

    /// The port of a flow's end, and its Ethernet address if it is a host; or else what is missing.
    pub fn locate(&self, end: &End) -> Result<(Port, Option<Mac>), String> {
        let found = match end {
            End::Address(address) => {
                let owner = self.host_with(*address);
                owner.map(|(mac, it)| (it.port_on(it.vlan_of(*address)), Some(mac))).or_else(|| {
                    let declared = self.config.hosts.with_address(*address)?;
                    Some((self.declared_port(declared)?, declared.mac))
                })
            }
            End::Mac(mac) => self.state.hosts.get(mac).map(|host| (host.at, Some(*mac))),
            End::Port(port) => Some((*port, None)),
            End::Named(switch, number) => {
                let port = self.state.find_switch(switch).map(|dpid| dpid.port(*number));
                return port
                    .filter(|&port| self.topology.role(port) == Some(Role::Edge))
                    .map(|port| (port, None))
                    .ok_or_else(|| format!("{end} is no port that is up and leads to hosts"));
            }
        };
        found.ok_or_else(|| format!("host {end} has not been seen"))
    }

    /// The capacity that is not reserved, in bit/s, if the `replaced` route gives up its part.
    pub fn spare_capacity(&self, side: PortSide, replaced: Option<&Version>) -> f64 {
        let reservations = replaced.into_iter().flat_map(Version::reservations);
        let credit: f64 =
            reservations.filter(|&(other, _)| other == side).map(|(_, rate)| rate).sum();
        self.topology.capacity(side.port()) - self.index.reserved(side) + credit
    }
}

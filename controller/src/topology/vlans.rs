//! Which VLANs each port carries. VLAN 0 stands for untagged frames.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    address::{Port, VlanTag},
    config::Config,
    state::State,
};

/// Only of the ports that the configuration limits.
#[derive(Default, PartialEq)]
pub struct PortVlans(BTreeMap<Port, BTreeSet<u16>>);

impl PortVlans {
    pub fn new(state: &State, config: &Config) -> Self {
        let limited = config.ports.iter().filter_map(|port| {
            let vlans = port.vlans.clone()?;
            Some((state.find_switch(&port.switch)?.port(port.number), vlans))
        });
        Self(limited.collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `None` if it carries all.
    pub fn of(&self, port: Port) -> Option<&BTreeSet<u16>> {
        self.0.get(&port)
    }

    pub fn carries(&self, port: Port, vlan: u16) -> bool {
        self.of(port).is_none_or(|vlans| vlans.contains(&vlan))
    }

    /// The tags of the frames that may pass both ports, or `None` for all.
    pub fn tags_between(&self, from: Port, to: Port) -> Option<impl Iterator<Item = VlanTag>> {
        let vlans = self.of(from).or(self.of(to))?.iter().copied();
        Some(vlans.filter(move |&vlan| self.carries(to, vlan)).flat_map(VlanTag::all_of))
    }
}

//! A host's record.

use std::{collections::BTreeMap, net::IpAddr};

use serde::{Deserialize, Serialize};

use super::records::is_default;
use crate::address::Port;

/// One Ethernet address. Most are at one port on all VLANs, and need only the first two fields.
/// VLAN 0 stands for untagged frames.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Host {
    /// Where it is on every VLAN that `other_ports` does not name.
    pub at: Port,
    pub addresses: Vec<IpAddr>,
    /// Those on which it was heard `at` that port. Empty if that is VLAN 0 alone.
    #[serde(default, skip_serializing_if = "is_default")]
    pub vlans: Vec<u16>,
    /// By VLAN (independent VLAN learning, IEEE 802.1Q, 8.8.8).
    #[serde(default, skip_serializing_if = "is_default")]
    pub other_ports: BTreeMap<u16, Port>,
    /// The VLAN of each address that is not on VLAN 0.
    #[serde(default, skip_serializing_if = "is_default")]
    pub address_vlans: BTreeMap<IpAddr, u16>,
    /// Changes whenever it answers the controller, so that every instance learns of the answer.
    #[serde(default, skip_serializing_if = "is_default")]
    pub answers: u32,
}

impl Host {
    pub fn new(at: Port, addresses: Vec<IpAddr>) -> Self {
        Self {
            at,
            addresses,
            vlans: Vec::new(),
            other_ports: BTreeMap::new(),
            address_vlans: BTreeMap::new(),
            answers: 0,
        }
    }

    pub fn port_on(&self, vlan: u16) -> Port {
        self.other_ports.get(&vlan).copied().unwrap_or(self.at)
    }

    /// A port may come more than once.
    pub fn ports(&self) -> impl Iterator<Item = Port> {
        [self.at].into_iter().chain(self.other_ports.values().copied())
    }

    pub fn vlan_of(&self, address: IpAddr) -> u16 {
        self.address_vlans.get(&address).copied().unwrap_or(0)
    }
}

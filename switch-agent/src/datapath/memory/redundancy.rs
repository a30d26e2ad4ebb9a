//! PRP's maps in memory. A test fills the node table as the programs would.

use std::collections::BTreeMap;

use switch_common::{
    guard::Policer,
    redundancy::{
        Generator,
        frer::Recovery,
        prp::{Alias, CountsKey, Node, NodeKey, PortCounts},
    },
};

use super::Memory;
use crate::datapath::{RedundancyMaps, RedundancyWrite};

#[derive(Default)]
pub struct Maps {
    pub nodes: BTreeMap<NodeKey, Node>,
    pub proxied: BTreeMap<NodeKey, Generator>,
    counts: BTreeMap<CountsKey, PortCounts>,
}

impl Maps {
    pub fn write(&mut self, write: RedundancyWrite) {
        match write {
            RedundancyWrite::PrpCounts(key, Some(counts)) => _ = self.counts.insert(key, counts),
            RedundancyWrite::PrpCounts(key, None) => _ = self.counts.remove(&key),
            RedundancyWrite::ForgetNode(key) => _ = self.nodes.remove(&key),
            RedundancyWrite::ForgetProxied(key) => _ = self.proxied.remove(&key),
            // The rest is for frames, which only the kernel's tests send.
            _ => {}
        }
    }
}

impl RedundancyMaps for Memory {
    fn policer(&self, _id: u32) -> Option<Policer> {
        None
    }

    fn generator(&self, _id: u32) -> Option<Generator> {
        None
    }

    fn recovery(&self, _id: u32) -> Option<Recovery> {
        None
    }

    fn node_keys(&self) -> Vec<NodeKey> {
        self.maps().redundancy.nodes.keys().copied().collect()
    }

    fn node(&self, key: &NodeKey) -> Option<Node> {
        self.maps().redundancy.nodes.get(key).copied()
    }

    fn aliases(&self) -> Vec<(NodeKey, Alias)> {
        Vec::new()
    }

    fn proxied(&self) -> Vec<(NodeKey, Generator)> {
        self.maps().redundancy.proxied.clone().into_iter().collect()
    }

    fn prp_counts(&self) -> Vec<(CountsKey, PortCounts)> {
        self.maps().redundancy.counts.clone().into_iter().collect()
    }
}

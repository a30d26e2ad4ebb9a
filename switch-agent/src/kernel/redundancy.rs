//! The maps of policing, IEEE 802.1CB and PRP.

use anyhow::Result;
use aya::{
    Ebpf,
    maps::{IterableMap, MapError},
};
use bytemuck::Pod;
use switch_common::{
    guard::Policer,
    maps::Functions,
    redundancy::{
        Generator,
        frer::Recovery,
        prp::{Alias, CountsKey, Node, NodeKey, PortCounts},
    },
};

use super::{
    plain::{Array, BPF_F_LOCK, HashMap, Plain, put},
    take,
};
use crate::datapath::{RedundancyMaps, RedundancyWrite};

pub struct Redundancy {
    policers: HashMap<u32, Policer>,
    generators: HashMap<u32, Generator>,
    recoveries: HashMap<u32, Recovery>,
    nodes: HashMap<NodeKey, Node>,
    aliases: HashMap<NodeKey, Alias>,
    proxied: HashMap<NodeKey, Generator>,
    prp_counts: HashMap<CountsKey, PortCounts>,
    segmenter: Array<u32>,
}

impl Redundancy {
    pub(super) fn new(ebpf: &mut Ebpf) -> Result<Self> {
        Ok(Self {
            policers: take(ebpf, "POLICERS")?,
            generators: take(ebpf, "GENERATORS")?,
            recoveries: take(ebpf, "RECOVERIES")?,
            nodes: take(ebpf, "PRP_NODES")?,
            aliases: take(ebpf, "PRP_ALIASES")?,
            proxied: take(ebpf, "PRP_PROXIED")?,
            prp_counts: take(ebpf, "PRP_COUNTS")?,
            segmenter: take(ebpf, "SEGMENTER")?,
        })
    }

    pub(super) fn write(&mut self, write: RedundancyWrite) -> Result<(), MapError> {
        match write {
            RedundancyWrite::AddFunctions(id, functions) => self.set_functions(id, functions, true),
            RedundancyWrite::RemoveFunctions(id, functions) => {
                self.set_functions(id, functions, false)
            }
            RedundancyWrite::PrpCounts(key, counts) => put(&mut self.prp_counts, key, counts),
            RedundancyWrite::ForgetNode(key) => set_presence(&mut self.nodes, key, false),
            RedundancyWrite::ForgetAlias(key) => set_presence(&mut self.aliases, key, false),
            RedundancyWrite::ForgetProxied(key) => set_presence(&mut self.proxied, key, false),
            RedundancyWrite::Segmenter(ifindex) => self.segmenter.set(0, Plain(ifindex), 0),
        }
    }

    fn set_functions(&mut self, id: u32, functions: u8, is_present: bool) -> Result<(), MapError> {
        if functions & Functions::POLICING != 0 {
            set_presence(&mut self.policers, id, is_present)?;
        }
        if functions & Functions::GENERATION != 0 {
            set_presence(&mut self.generators, id, is_present)?;
        }
        if functions & Functions::RECOVERY != 0 {
            set_presence(&mut self.recoveries, id, is_present)?;
        }
        Ok(())
    }
}

/// Adds an entry of zeros, or removes the entry. It is no fault if that has been done already.
fn set_presence<K: Pod, V: Pod>(
    map: &mut HashMap<K, V>,
    key: K,
    is_present: bool,
) -> Result<(), MapError> {
    if is_present && get(map, key, 0).is_some() {
        return Ok(());
    }
    match put(map, key, is_present.then(V::zeroed)) {
        Err(_) if !is_present && get(map, key, 0).is_none() => Ok(()),
        result => result,
    }
}

fn get<K: Pod, V: Pod>(map: &HashMap<K, V>, key: K, flags: u64) -> Option<V> {
    map.get(&Plain(key), flags).ok().map(|Plain(value)| value)
}

/// In order, and each once. The kernel's walk starts over if an entry is removed under it.
fn keys<K: Pod + Ord, V: Pod>(map: &HashMap<K, V>) -> Vec<K> {
    let most = map.map().info().map_or(0, |info| 4 * info.max_entries() as usize);
    let mut keys: Vec<_> = map.keys().take(most).flatten().map(|Plain(key)| key).collect();
    keys.sort_unstable();
    keys.dedup();
    keys
}

fn entries<K: Pod + Ord, V: Pod>(map: &HashMap<K, V>) -> Vec<(K, V)> {
    keys(map).into_iter().filter_map(|key| Some((key, get(map, key, 0)?))).collect()
}

impl RedundancyMaps for Redundancy {
    fn policer(&self, id: u32) -> Option<Policer> {
        get(&self.policers, id, BPF_F_LOCK)
    }

    fn generator(&self, id: u32) -> Option<Generator> {
        get(&self.generators, id, 0)
    }

    fn recovery(&self, id: u32) -> Option<Recovery> {
        get(&self.recoveries, id, BPF_F_LOCK)
    }

    fn node_keys(&self) -> Vec<NodeKey> {
        keys(&self.nodes)
    }

    fn node(&self, key: &NodeKey) -> Option<Node> {
        get(&self.nodes, *key, BPF_F_LOCK)
    }

    fn aliases(&self) -> Vec<(NodeKey, Alias)> {
        entries(&self.aliases)
    }

    fn proxied(&self) -> Vec<(NodeKey, Generator)> {
        entries(&self.proxied)
    }

    fn prp_counts(&self) -> Vec<(CountsKey, PortCounts)> {
        entries(&self.prp_counts)
    }
}

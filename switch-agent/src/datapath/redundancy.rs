//! The part of the data path that holds policers, sequence generators and recovery, and PRP's nodes.
//!
//! The programs add and remove entries here too, so whatever is asked for may be gone.

use switch_common::{
    guard::Policer,
    redundancy::{
        Generator,
        frer::Recovery,
        prp::{Alias, CountsKey, Node, NodeKey, PortCounts},
    },
};

/// One update of those maps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RedundancyWrite {
    /// Gives the stream with this id a state for each of these functions, unless it has one.
    AddFunctions(u32, u8),
    RemoveFunctions(u32, u8),
    PrpCounts(CountsKey, Option<PortCounts>),
    ForgetNode(NodeKey),
    ForgetAlias(NodeKey),
    ForgetProxied(NodeKey),
    /// The index of the interface that segments offloaded frames, or zero.
    Segmenter(u32),
}

pub trait RedundancyMaps {
    fn policer(&self, id: u32) -> Option<Policer>;
    fn generator(&self, id: u32) -> Option<Generator>;
    fn recovery(&self, id: u32) -> Option<Recovery>;
    /// The nodes are too large to fetch all at once.
    fn node_keys(&self) -> Vec<NodeKey>;
    fn node(&self, key: &NodeKey) -> Option<Node>;
    fn aliases(&self) -> Vec<(NodeKey, Alias)>;
    /// The hosts that have sent by a PRP port.
    fn proxied(&self) -> Vec<(NodeKey, Generator)>;
    fn prp_counts(&self) -> Vec<(CountsKey, PortCounts)>;
}

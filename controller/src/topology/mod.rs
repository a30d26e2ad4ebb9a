//! What follows from the switches and links: a graph, and the part that each port plays.

mod flood_tree;
mod graph;
mod unmanaged;
mod vlans;

use std::collections::{BTreeMap, BTreeSet};

use planner::{Metric, Network, Node};
use schemars::JsonSchema;
use serde::Serialize;

use self::flood_tree::FloodTree;
pub use self::{
    graph::{Graph, SplitJob},
    unmanaged::{Unmanaged, UnmanagedChange},
    vlans::PortVlans,
};
use crate::{
    address::{Dpid, Port},
    config::Config,
    state::{Link, State, Step},
};

/// For a port that tells no speed.
const DEFAULT_SPEED: f64 = 1e9;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// It is not yet known what it leads to.
    Settling,
    /// To hosts.
    Edge,
    /// To another switch, and multicast takes it.
    Tree,
    /// To another switch, and not in the flood tree: multicast that arrives by it is dropped.
    Trunk,
    /// To another domain.
    Border,
    /// It would close a loop through other equipment, so it has no hosts, and floods nothing.
    Blocked,
}

impl Role {
    pub fn is_link(self) -> bool {
        matches!(self, Self::Tree | Self::Trunk | Self::Border)
    }
}

/// It is built anew from the records after each change. Only the flood tree depends on the one
/// before, so that ports do not change their roles without need.
pub struct Topology {
    pub graph: Graph,
    /// It is kept up to date between builds.
    pub unmanaged: Unmanaged,
    pub vlans: PortVlans,
    /// The links that floods would have to take, and cannot.
    pub flood_gaps: Vec<Step>,
    /// Of the ports that are up.
    roles: BTreeMap<Port, Role>,
    /// Ports that the tree is about to take. They wait until those that it gave up are closed.
    joining: BTreeSet<Port>,
    capacities: BTreeMap<Port, f64>,
}

/// How a topology differs from the one before it.
pub struct TopologyChange {
    pub lost_links: Vec<Step>,
    pub new_links: Vec<Step>,
    /// The switches at which a port has come, gone or changed its role, with the ports they had.
    pub switches: BTreeMap<Dpid, Vec<u32>>,
}

impl Default for Topology {
    fn default() -> Self {
        let graph = Graph::new(Network::default(), Vec::new(), Metric::Hops);
        Self {
            graph,
            unmanaged: Unmanaged::default(),
            vlans: PortVlans::default(),
            flood_gaps: Vec::new(),
            roles: BTreeMap::new(),
            joining: BTreeSet::new(),
            capacities: BTreeMap::new(),
        }
    }
}

/// The links that are up and heard both ways: their lower port, and both directions.
fn usable_links(state: &State) -> Vec<(Port, &Link, &Link)> {
    let heard = |port| {
        state
            .links
            .get(&port)
            .filter(|link| link.is_heard && link.domain.is_none() && state.port(port).is_some())
    };
    let both = |&port: &Port| {
        let link =
            heard(port).filter(|link| port < link.from && port.switch != link.from.switch)?;
        Some((port, link, heard(link.from).filter(|back| back.from == port)?))
    };
    state.links.keys().filter_map(both).collect()
}

impl Topology {
    pub fn new(state: &State, config: &Config, before: &Self) -> Self {
        let ports = || {
            state.switches.iter().flat_map(|(dpid, switch)| {
                switch.ports.iter().map(|(&number, info)| (dpid.port(number), info))
            })
        };
        let mut capacities: BTreeMap<_, _> = ports()
            .map(|(port, info)| (port, if info.speed > 0.0 { info.speed } else { DEFAULT_SPEED }))
            .collect();
        capacities.extend(config.ports.iter().filter_map(|port| {
            Some((state.find_switch(&port.switch)?.port(port.number), port.capacity?))
        }));
        let mut roles: BTreeMap<_, _> = ports()
            .map(|(port, info)| (port, if info.is_settled { Role::Edge } else { Role::Settling }))
            .collect();
        for (dpid, switch) in &state.switches {
            for &number in switch.blocked.keys() {
                roles.entry(dpid.port(number)).and_modify(|role| *role = Role::Blocked);
            }
        }
        for (&port, link) in &state.links {
            let far_end = (link.is_heard && link.domain.is_none()).then_some(link.from);
            for port in far_end.into_iter().chain([port]) {
                roles.entry(port).and_modify(|role| {
                    *role = if link.domain.is_some() { Role::Border } else { Role::Trunk }
                });
            }
        }

        let dpids: Vec<Dpid> = state.switches.keys().copied().collect();
        let node = |port: Port| dpids.partition_point(|&dpid| dpid < port.switch);
        let mut network = Network::default();
        for (dpid, switch) in &state.switches {
            network.add_node(Node {
                control_delay: Some(switch.control_delay),
                ..Node::named(dpid.to_string())
            });
        }
        let links = usable_links(state);
        for &(port, link, back) in &links {
            let delay = link.delay.midpoint(back.delay).max(0.0);
            let capacity = capacities[&port].min(capacities[&link.from]);
            network.add_link(
                node(port),
                node(link.from),
                planner::Link {
                    delay,
                    capacity: Some(capacity),
                    ports: [Some(port.number), Some(link.from.number)],
                },
            );
        }

        let tree = FloodTree::new(state, before, &dpids, &links);
        let mut joining = BTreeSet::new();
        for port in tree.ports {
            match before.role(port) {
                Some(Role::Tree) => _ = roles.insert(port, Role::Tree),
                _ => _ = joining.insert(port),
            }
        }
        Self {
            graph: Graph::new(network, dpids, config.metric),
            unmanaged: before.unmanaged.clone(),
            vlans: PortVlans::new(state, config),
            flood_gaps: tree.gaps,
            roles,
            joining,
            capacities,
        }
    }

    pub fn changes_since(&self, old: &Self) -> TopologyChange {
        let [before, after] =
            [old, self].map(|topology| topology.graph.steps().collect::<BTreeSet<_>>());
        let switches: BTreeSet<_> = old.graph.dpids.iter().chain(&self.graph.dpids).collect();
        let changed = switches.into_iter().filter(|&&dpid| !old.ports(dpid).eq(self.ports(dpid)));
        let old_ports = |dpid| old.ports(dpid).map(|(number, _)| number).collect();
        TopologyChange {
            lost_links: before.difference(&after).copied().collect(),
            new_links: after.difference(&before).copied().collect(),
            switches: changed.map(|&dpid| (dpid, old_ports(dpid))).collect(),
        }
    }

    /// Whether a port waits to join the tree that did not wait in the `old` topology.
    pub fn has_newly_joining_ports(&self, old: &Self) -> bool {
        !self.joining.is_subset(&old.joining)
    }

    /// Adds the ports that have waited to the tree, and returns their switches.
    pub fn extend_tree(&mut self) -> BTreeSet<Dpid> {
        let joining = std::mem::take(&mut self.joining);
        self.roles.extend(joining.iter().map(|&port| (port, Role::Tree)));
        joining.into_iter().map(|port| port.switch).collect()
    }

    /// `None` unless the port is up.
    pub fn role(&self, port: Port) -> Option<Role> {
        self.roles.get(&port).copied()
    }

    pub fn ports(&self, switch: Dpid) -> impl Iterator<Item = (u32, Role)> {
        self.roles.range(switch.ports()).map(|(port, &role)| (port.number, role))
    }

    pub fn tree_ports(&self, switch: Dpid) -> impl Iterator<Item = u32> {
        self.ports(switch).filter(|&(_, role)| role == Role::Tree).map(|(number, _)| number)
    }

    /// The ports that a VLAN's floods go out of. `None` stands for a VLAN that no port lists.
    pub fn flooded(&self, switch: Dpid, vlan: Option<u16>) -> Vec<u32> {
        let carries = |number| {
            let listed = self.vlans.of(switch.port(number));
            listed.is_none_or(|listed| vlan.is_some_and(|vlan| listed.contains(&vlan)))
        };
        self.ports(switch)
            .filter(|&(number, role)| role == Role::Tree || role == Role::Edge && carries(number))
            .map(|(number, _)| number)
            .collect()
    }

    /// In bit/s. A link has that of its slower end.
    pub fn capacity(&self, port: Port) -> f64 {
        let of_link =
            self.graph.hop_from(port).and_then(|hop| self.graph.network.link(hop.link).capacity);
        of_link.or(self.capacities.get(&port).copied()).unwrap_or(DEFAULT_SPEED)
    }
}

//! Choosing the links that floods take.
//!
//! Both ends of any other link drop what is flooded, so either end can keep it out of a loop. The
//! ends at a switch without a master cannot be changed, and the tree is built around them.

use petgraph::unionfind::UnionFind;

use super::{Role, Topology};
use crate::{
    address::{Dpid, Port},
    state::{Link, State, Step},
};

pub struct FloodTree {
    /// Both ends of each of its links.
    pub ports: Vec<Port>,
    /// Links that would join two of its parts, if a switch without a master could open them.
    pub gaps: Vec<Step>,
}

/// For a port that cannot be changed, whether it was left in the tree.
fn left_in_tree(state: &State, before: &Topology, port: Port) -> Option<bool> {
    let switch =
        state.switches.get(&port.switch).filter(|_| before.unmanaged.contains(port.switch))?;
    match &switch.tree_ports {
        Some(ports) => Some(ports.contains(&port.number)),
        None => before.role(port).map(|role| role == Role::Tree),
    }
}

impl FloodTree {
    /// `dpids` are in rising order. `links` has each one's lower port, and both directions.
    pub fn new(
        state: &State,
        before: &Topology,
        dpids: &[Dpid],
        links: &[(Port, &Link, &Link)],
    ) -> Self {
        let rank = |&(port, link, back): &(Port, &Link, &Link)| {
            let ends = [port, link.from].map(|end| left_in_tree(state, before, end));
            let is_closed = ends.contains(&Some(false));
            let can_be_closed = ends.contains(&None);
            // The oldest links make the tree, so that a new one never changes it without need.
            (
                is_closed,
                can_be_closed,
                link.order.max(back.order),
                Step { from: port, to: link.from },
            )
        };
        let mut ranked: Vec<_> = links.iter().map(rank).collect();
        ranked.sort();
        let node = |port: Port| dpids.partition_point(|&dpid| dpid < port.switch);
        let mut parts = UnionFind::new(dpids.len());
        let mut tree = Self { ports: Vec::new(), gaps: Vec::new() };
        for (is_closed, _, _, step) in ranked {
            match parts.union(node(step.from), node(step.to)) {
                true if is_closed => tree.gaps.push(step),
                true => tree.ports.extend([step.from, step.to]),
                false => {}
            }
        }
        tree
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        config::Config,
        fixture::{self, port},
        state::{Change, Switch},
    };

    /// The ports of the tree, after a restart at which these switches have no master.
    fn tree_around(left: &[(u64, &[u32])]) -> (Vec<Port>, usize) {
        let mut cx = fixture::ring(Config::default());
        for &(dpid, ports) in left {
            let tree_ports = Some(ports.iter().copied().collect());
            let switch = Switch { tree_ports, ..cx.state.switches[&Dpid(dpid)].clone() };
            cx.apply(Change::Switch(Dpid(dpid), Some(switch)));
        }
        let mut before = Topology::default();
        before.unmanaged.update(&left.iter().map(|&(dpid, _)| Dpid(dpid)).collect(), cx.now);
        let mut topology = Topology::new(&cx.state, &cx.config, &before);
        topology.extend_tree();
        let ports =
            (1..=4).flat_map(|dpid| topology.tree_ports(Dpid(dpid)).map(move |n| port(dpid, n)));
        (ports.collect(), topology.flood_gaps.len())
    }

    #[test]
    fn the_tree_is_built_around_what_switches_without_a_master_were_left_with() {
        // The link from 4:2 to 1:3 is the newest, and so the one that is left out.
        assert!(!tree_around(&[]).0.contains(&port(1, 3)));
        let (ports, gaps) = tree_around(&[(4, &[2])]);
        assert!(ports.contains(&port(1, 3)) && !ports.contains(&port(3, 2)) && gaps == 0);
        let (ports, gaps) = tree_around(&[(4, &[2, 3]), (1, &[2, 3])]);
        assert!(ports.contains(&port(1, 3)) && ports.len() == 6 && gaps == 0, "{ports:?}");
        let (ports, gaps) = tree_around(&[(4, &[])]);
        assert_eq!((ports.len(), gaps), (4, 1));
    }
}

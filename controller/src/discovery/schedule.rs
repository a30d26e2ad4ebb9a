//! When the topology is built again. A build takes time in proportion to the network, and one
//! failed switch changes many records, so the changes are gathered for a moment first.

use std::time::Duration;

use crate::{
    Time,
    context::Context,
    state::{Change, Link, Switch},
    topology::Topology,
};

const MIN_REBUILD_INTERVAL: Duration = Duration::from_millis(10);
/// How long a change that is only one of delays may wait.
const DELAY_UPDATE_INTERVAL: Duration = Duration::from_millis(500);
/// A port joins the flood tree after this. By then every master has closed the ports that the tree
/// gave up, so there is never a loop.
const FORWARD_DELAY: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct TopologySchedule {
    built_at: Time,
    rebuild_at: Option<Time>,
    /// Whether a switch, a port or a link has come or gone since the last build.
    has_new_shape: bool,
    extend_tree_at: Option<Time>,
}

impl TopologySchedule {
    pub fn deadline(&self) -> Option<Time> {
        self.rebuild_at.into_iter().chain(self.extend_tree_at).min()
    }

    /// `old` has the previous value of a switch's or a link's record.
    pub fn record_changed(&mut self, cx: &Context, old: &Change) {
        let has_new_shape = match old {
            Change::Switch(dpid, old) => {
                let shape = |switch: &Switch| {
                    (switch.name.clone(), switch.ports.clone(), switch.blocked.clone())
                };
                old.as_ref().map(shape) != cx.state.switches.get(dpid).map(shape)
            }
            Change::Link(port, old) => {
                let shape = |link: &Link| Link { delay: 0.0, ..link.clone() };
                old.as_ref().map(shape) != cx.state.links.get(port).map(shape)
            }
            _ => return,
        };
        let at = match has_new_shape {
            true => self.built_at + MIN_REBUILD_INTERVAL,
            false => cx.now + DELAY_UPDATE_INTERVAL,
        };
        self.rebuild_at = Some(self.rebuild_at.map_or(at, |due| due.min(at)));
        self.has_new_shape |= has_new_shape;
    }

    /// Something other than a record has changed what the topology should be.
    pub fn invalidate(&mut self) {
        self.rebuild_at = Some(self.built_at + MIN_REBUILD_INTERVAL);
        self.has_new_shape = true;
    }

    /// Whether the topology lacks more than a change of delays.
    pub fn is_outdated(&self) -> bool {
        self.has_new_shape
    }

    pub fn is_rebuild_due(&self, now: Time) -> bool {
        self.rebuild_at.is_some_and(|at| at <= now)
    }

    /// Returns the new topology, for the caller to compare with the old one and put in its place.
    pub fn rebuild(&mut self, cx: &Context) -> Topology {
        self.built_at = cx.now;
        self.rebuild_at = None;
        self.has_new_shape = false;
        let topology = Topology::new(&cx.state, &cx.config, &cx.topology);
        if topology.has_newly_joining_ports(&cx.topology) {
            self.extend_tree_at = Some(cx.now + FORWARD_DELAY);
        }
        topology
    }

    /// Returns `true` once, when the waiting ports may join the tree.
    pub fn take_tree_extension(&mut self, now: Time) -> bool {
        self.extend_tree_at.take_if(|at| *at <= now).is_some()
    }
}

//! What is to be routed, and the routes.

use std::collections::BTreeMap;

use clap::ValueEnum;
use serde::Serialize;

use crate::{Hop, Metric, Network, Path};

/// What a primary and its backup must not share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Protection {
    /// A link, in either direction
    Link,
    /// A transit node
    Node,
    /// Either
    Path,
}

/// Something that can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Element {
    /// A link, in both directions.
    Link(usize),
    /// A node.
    Node(usize),
}

/// The elements that are protected.
#[derive(Clone, Debug, PartialEq)]
pub enum Guarded {
    /// All of a kind.
    Every(Protection),
    /// Only these.
    Only(Vec<Element>),
}

/// How backups count against the links' capacities.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum BackupCapacity {
    /// The primaries fit, and so do the backups by themselves
    Separate,
    /// Primaries and backups fit together
    Joint,
    /// Only the primaries have to fit
    None,
}

/// A flow that needs two routes.
#[derive(Clone, Debug)]
pub struct Demand {
    /// For messages.
    pub name: String,
    /// The node at which it begins.
    pub source: usize,
    /// The node at which it ends.
    pub target: usize,
    /// In bit/s.
    pub rate: f64,
    /// What its routes must not share.
    pub guarded: Guarded,
}

/// What holds for all demands.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    /// What a link costs.
    pub metric: Metric,
    /// Whether a route may be split over several paths.
    pub multipath: bool,
    /// How backups count against capacities.
    pub backup_capacity: BackupCapacity,
}

/// One path, or several that together have no cycle.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    /// Each with its share of the demand.
    pub paths: Vec<(Path, f64)>,
    /// The paths' costs, weighted by their shares.
    pub cost: f64,
}

/// A demand's routes.
#[derive(Clone, Debug, PartialEq)]
pub struct Routes {
    /// It costs no more than the backup.
    pub primary: Route,
    /// It shares no protected element with the primary.
    pub backup: Route,
}

impl Element {
    /// The links and the transit nodes of `path`, in order.
    pub fn along(path: &Path) -> impl Iterator<Item = Self> + '_ {
        path.hops.iter().flat_map(|hop| [Self::Node(hop.from), Self::Link(hop.link)]).skip(1)
    }

    /// What it is called if every path crosses it.
    pub fn name_as_cut(self, network: &Network) -> String {
        match self {
            Self::Link(link) => format!("the bridge link {}", network.link_name(link)),
            Self::Node(node) => format!("the cut node {}", network.node(node).name()),
        }
    }
}

impl Guarded {
    /// Whether `element` is protected.
    pub fn covers(&self, element: Element) -> bool {
        match (self, element) {
            (Self::Every(protection), Element::Link(_)) => *protection != Protection::Node,
            (Self::Every(protection), Element::Node(_)) => *protection != Protection::Link,
            (Self::Only(elements), _) => elements.contains(&element),
        }
    }
}

impl BackupCapacity {
    /// For each capacity of a hop, whether the primaries and the backups count against it.
    pub(super) fn pools(self) -> &'static [[bool; 2]] {
        match self {
            Self::Separate => &[[true, false], [false, true]],
            Self::Joint => &[[true, true]],
            Self::None => &[[true, false]],
        }
    }
}

impl Route {
    pub(super) fn new(paths: Vec<(Path, f64)>, costs: &[f64]) -> Self {
        Self { cost: paths.iter().map(|(path, share)| share * path.cost(costs)).sum(), paths }
    }

    /// The share of the demand on each hop.
    pub fn shares(&self) -> BTreeMap<Hop, f64> {
        let mut shares = BTreeMap::new();
        for (path, share) in &self.paths {
            path.hops.iter().for_each(|&hop| *shares.entry(hop).or_default() += share);
        }
        shares
    }
}

impl Routes {
    /// The primary, and then the backup.
    pub fn both(&self) -> [&Route; 2] {
        [&self.primary, &self.backup]
    }
}

pub(super) struct Problem<'a> {
    pub network: &'a Network,
    pub demands: &'a [Demand],
    pub rules: Rules,
    /// Each link's.
    pub costs: Vec<f64>,
}

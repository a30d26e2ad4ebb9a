//! The network as the planner takes it, and the planner's paths as a route's segments.

use std::{collections::BTreeMap, time::Duration};

use planner::{
    Budget, Hop, Metric, Network, Path,
    protect::{self, BackupCapacity, Demand, Guarded, Pair, Rules},
};

use crate::{
    address::{Dpid, Port},
    config::Protection,
    state::{Branch, Segment, Step, Version},
};

/// For the integer program of one multipath route.
const SOLVER_TIMEOUT: Duration = Duration::from_secs(2);

/// The planner numbers nodes and links, and those numbers change with each build. Records name
/// ports instead, as [`Step`]s. This translates between the two.
#[derive(Clone)]
pub struct Graph {
    pub network: Network,
    /// Of each node, in rising order.
    pub dpids: Vec<Dpid>,
    /// Of each link.
    pub costs: Vec<f64>,
    /// By the port that each leaves from.
    hops: BTreeMap<Port, Hop>,
}

/// The search for a multipath route, which may take too long to be waited for.
pub struct SplitJob {
    /// Its capacities are what is left of them.
    graph: Graph,
    demand: Demand,
}

fn guarded(protection: Protection) -> Guarded {
    match protection {
        Protection::None => Guarded::Only(Vec::new()),
        Protection::Link => Guarded::Every(protect::Protection::Link),
        Protection::Node => Guarded::Every(protect::Protection::Path),
    }
}

impl Graph {
    /// Each link has its ports and a capacity above zero.
    pub fn new(network: Network, dpids: Vec<Dpid>, metric: Metric) -> Self {
        let costs = network.costs(metric).expect("each link has a capacity");
        let mut graph = Self { network, dpids, costs, hops: BTreeMap::new() };
        graph.hops = graph
            .network
            .links()
            .flat_map(|hop| [hop, hop.reversed()])
            .map(|hop| (graph.step(hop).from, hop))
            .collect();
        graph
    }

    pub fn node(&self, switch: Dpid) -> Option<usize> {
        self.dpids.binary_search(&switch).ok()
    }

    pub fn step(&self, hop: Hop) -> Step {
        let [from, to] = self.network.ports(hop).map(Option::unwrap_or_default);
        Step { from: self.dpids[hop.from].port(from), to: self.dpids[hop.to].port(to) }
    }

    pub fn steps(&self) -> impl Iterator<Item = Step> {
        self.network.links().map(|hop| self.step(hop))
    }

    pub fn hop_from(&self, port: Port) -> Option<Hop> {
        self.hops.get(&port).copied()
    }

    #[cfg(test)]
    pub fn step_from(&self, port: Port) -> Option<Step> {
        self.hop_from(port).map(|hop| self.step(hop))
    }

    /// `None` if that link is gone.
    pub fn hop(&self, step: Step) -> Option<Hop> {
        self.hop_from(step.from).filter(|&hop| self.step(hop) == step)
    }

    /// In ms; zero if that link is gone.
    pub fn delay(&self, step: Step) -> f64 {
        self.hop(step).map_or(0.0, |hop| self.network.link(hop.link).delay)
    }

    /// The delay of a route's primary path in ms, along its slowest branches.
    pub fn primary_delay(&self, segments: &[Segment]) -> f64 {
        let of_branch =
            |branch: &Branch| branch.steps.iter().map(|&step| self.delay(step)).sum::<f64>();
        segments.iter().fold(0.0, |sum, segment| {
            sum + segment.primary.iter().map(of_branch).fold(0.0, f64::max)
        })
    }

    /// Whether all links of the primary and of the backup are still up.
    pub fn is_intact(&self, version: &Version) -> bool {
        version.steps().all(|&step| self.hop(step).is_some())
    }

    fn branch(&self, hops: &[Hop], share: f64) -> Branch {
        Branch { steps: hops.iter().map(|&hop| self.step(hop)).collect(), share }
    }

    /// A path without a backup.
    pub fn bare_segment(&self, path: &Path) -> Segment {
        Segment { primary: vec![self.branch(&path.hops, 1.0)], backup: Vec::new() }
    }

    pub fn split_segment(&self, primary: &[(Path, f64)], backup: &[(Path, f64)]) -> Segment {
        let branches = |paths: &[(Path, f64)]| {
            paths.iter().map(|(path, share)| self.branch(&path.hops, *share)).collect()
        };
        Segment { primary: branches(primary), backup: branches(backup) }
    }

    /// The cheapest route that is protected as far as it can be.
    pub fn segments(
        &self,
        source: usize,
        target: usize,
        protection: Protection,
        cost: impl Fn(Hop) -> Option<f64>,
    ) -> planner::Result<Vec<Segment>> {
        let Pair { primary, backup, .. } =
            protect::pair(&self.network, source, target, &guarded(protection), cost)?;
        // A cheapest pair meets its common nodes in the same order.
        let is_common = |hop: &Hop| {
            primary.nodes().any(|node| node == hop.to) && backup.nodes().any(|node| node == hop.to)
        };
        let segment = |(primary, backup): (&[Hop], &[Hop])| Segment {
            primary: vec![self.branch(primary, 1.0)],
            backup: (primary != backup && protection != Protection::None)
                .then(|| self.branch(backup, 1.0))
                .into_iter()
                .collect(),
        };
        Ok(primary
            .hops
            .split_inclusive(is_common)
            .zip(backup.hops.split_inclusive(is_common))
            .map(segment)
            .collect())
    }

    /// `room` is what a hop has to spare.
    pub fn split_job(
        &self,
        source: usize,
        target: usize,
        protection: Protection,
        rate: f64,
        room: impl Fn(Hop) -> f64,
    ) -> SplitJob {
        let mut network = Network::default();
        self.network.nodes().for_each(|node| _ = network.add_node(node.clone()));
        for hop in self.network.links() {
            // The planner's links are the same both ways. The delay stands in for the cost, which must
            // not change with the capacity.
            let capacity = Some(room(hop).min(room(hop.reversed())).max(0.0));
            network.add_link(
                hop.from,
                hop.to,
                planner::Link {
                    capacity,
                    delay: self.costs[hop.link],
                    ..*self.network.link(hop.link)
                },
            );
        }
        let demand =
            Demand { name: String::new(), source, target, rate, guarded: guarded(protection) };
        SplitJob { graph: Self { network, ..self.clone() }, demand }
    }
}

impl SplitJob {
    /// Blocks for up to [`SOLVER_TIMEOUT`]. `None` if no split was found that fits.
    pub fn solve(self) -> Option<Segment> {
        let is_bare = self.demand.guarded == guarded(Protection::None);
        // Two routes that need not differ, of which each fits by itself, are the same.
        let backup_capacity =
            if is_bare { BackupCapacity::Separate } else { BackupCapacity::Joint };
        let rules = Rules { metric: Metric::Delay, multipath: true, backup_capacity };
        let routes = protect::protect(
            &self.graph.network,
            &[self.demand],
            rules,
            Budget::within(SOLVER_TIMEOUT),
        )
        .ok()?
        .routes
        .pop()?;
        Some(
            self.graph.split_segment(
                &routes.primary.paths,
                if is_bare { &[] } else { &routes.backup.paths },
            ),
        )
    }
}

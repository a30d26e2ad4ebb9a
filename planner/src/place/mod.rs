//! Where to put controllers, so that switches are near their masters.

mod average;
mod heuristics;
mod relaxation;
mod sites;
mod worst;

use self::sites::{Choice, Sites};
use crate::{
    Budget, Network, Quality, Result,
    masters::{Assignment, Objective},
};

/// What is to be placed.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// How many controllers.
    pub count: usize,
    /// Which delay is made least.
    pub objective: Objective,
    /// The most switches that one may be master of.
    pub capacity: Option<usize>,
    /// Whether only the nodes of biconnected components may take one.
    pub biconnected: bool,
}

/// Controllers, and the switches of each.
#[derive(Clone, Debug)]
pub struct Placement {
    /// The nodes at which they stand, in rising order.
    pub controllers: Vec<usize>,
    /// Each node's master, as an index into `controllers`.
    pub masters: Assignment,
    /// What is proven of the objective's delay.
    pub quality: Quality,
}

/// How many controllers it takes to survive so many `failures`.
pub fn controllers_needed(switches: usize, capacity: usize, failures: usize) -> usize {
    switches.div_ceil(capacity.max(1)).saturating_add(failures)
}

/// The best placement, or the best that is found within the `budget`.
pub fn place(network: &Network, request: Request, budget: Budget) -> Result<Placement> {
    let sites = Sites::new(network, request)?;
    let (choice, bound) = match request.objective {
        Objective::Avg => average::solve(&sites, budget)?,
        Objective::Worst => worst::solve(&sites, budget)?,
    };
    Ok(placement(&sites, &choice, bound))
}

/// One run of k-medians, or of k-centres for the worst delay, from a random start. It proves
/// nothing, and is here for comparison.
pub fn k_medians(network: &Network, request: Request, seed: u64) -> Result<Placement> {
    let sites = Sites::new(network, request)?;
    let start = fastrand::Rng::with_seed(seed).choose_multiple(0..sites.len(), request.count);
    let choice = heuristics::recentre(&sites, sites.evaluate(start), Budget::unlimited());
    Ok(placement(&sites, &choice, 0.0))
}

fn placement(sites: &Sites, choice: &Choice, bound: f64) -> Placement {
    Placement {
        controllers: choice.open.iter().map(|&site| sites.nodes[site]).collect(),
        masters: choice.masters.clone(),
        quality: Quality::new(choice.masters.score.value(sites.objective), bound),
    }
}

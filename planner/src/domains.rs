//! Routes through several domains: over the fewest borders, and among those the cheapest.

use crate::{Error, Hop, Network, Path, Result, search::Tree};

/// A path, and how the domains share it.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    /// From the source to the target.
    pub path: Path,
    /// The sum over its links.
    pub cost: f64,
    /// In the order in which they are crossed.
    pub parts: Vec<Part>,
}

/// What one domain's controller installs.
#[derive(Clone, Debug, PartialEq)]
pub struct Part {
    /// The domain.
    pub domain: String,
    /// In order.
    pub switches: Vec<Crossing>,
}

/// A route's way through a switch.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Crossing {
    /// The switch.
    pub node: usize,
    /// How it is reached, unless it is the first.
    pub from: Option<Hop>,
    /// How it is left, unless it is the last.
    pub to: Option<Hop>,
}

/// The best route over the hops that have a `cost`.
///
/// The network may hold a domain whole, or only its border switches, with a link for each way to
/// cross it that its controller reports.
pub fn route(
    network: &Network,
    source: usize,
    target: usize,
    cost: impl Fn(Hop) -> Option<f64>,
) -> Result<Route> {
    let domains = network
        .nodes()
        .map(|node| node.domain.as_ref().ok_or_else(|| Error::NoDomain(node.name())));
    let domains = domains.collect::<Result<Vec<_>>>()?;
    let tree = Tree::grow(&network.graph, source, (0, 0.0), |(borders, sum), hop| {
        Some((borders + usize::from(domains[hop.from] != domains[hop.to]), sum + cost(hop)?))
    });
    let (path, (_, cost)) = tree
        .path_to(target)
        .zip(tree.label(target))
        .ok_or_else(|| network.no_path(source, target))?;
    let crossing = |(index, node): (usize, usize)| Crossing {
        node,
        from: index.checked_sub(1).map(|before| path.hops[before]),
        to: path.hops.get(index).copied(),
    };
    let crossings: Vec<_> = path.nodes().enumerate().map(crossing).collect();
    let part = |switches: &[Crossing]| Part {
        domain: domains[switches[0].node].clone(),
        switches: switches.into(),
    };
    let parts = crossings.chunk_by(|a, b| domains[a.node] == domains[b.node]).map(part).collect();
    Ok(Route { path, cost, parts })
}

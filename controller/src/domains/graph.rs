//! The graph of domains, made of their summaries.

use std::collections::{BTreeMap, BTreeSet};

use planner::{Link, Network, Node, domains};

use crate::{
    address::{Dpid, Name, Port},
    messages::east_west::{Border, Summary},
    state::DomainHop,
};

/// Our own summary, and those of the connected peers. It borrows them, and is made anew for each
/// use.
pub struct DomainGraph<'a>(pub BTreeMap<&'a Name, &'a Summary>);

/// A domain, and the cost between a host in it and each of its border switches.
pub type Terminal<'a> = (&'a Name, &'a BTreeMap<Dpid, f64>);

/// The graph for one search. Its nodes are border switches and the two hosts. Each link counts only
/// in the direction in which it was added.
#[derive(Default)]
struct Map<'a> {
    network: Network,
    /// A host has no switch.
    nodes: BTreeMap<(&'a Name, Option<Dpid>), usize>,
    borders: BTreeMap<usize, &'a Border>,
}

impl<'a> Map<'a> {
    fn node(&mut self, place: (&'a Name, Option<Dpid>)) -> usize {
        *self.nodes.entry(place).or_insert_with(|| {
            self.network.add_node(Node { domain: Some(place.0.to_string()), ..Node::default() })
        })
    }

    fn connect(
        &mut self,
        from: (&'a Name, Option<Dpid>),
        to: (&'a Name, Option<Dpid>),
        cost: f64,
    ) -> usize {
        let from = self.node(from);
        let to = self.node(to);
        self.network.add_link(from, to, Link { delay: cost, ..Link::default() })
    }
}

impl<'a> DomainGraph<'a> {
    /// A border link counts once both sides report it.
    fn is_confirmed(&self, domain: &Name, border: &Border) -> bool {
        let is_twin = |other: &Border| {
            other.peer == *domain
                && (other.port, other.peer_port) == (border.peer_port, border.port)
        };
        border.peer != *domain
            && self.0.get(&border.peer).is_some_and(|summary| summary.borders.iter().any(is_twin))
    }

    /// Over the fewest domains, and among those the cheapest. `rate` has to fit, and no hop be `barred`.
    pub fn route(
        &self,
        from: Terminal<'a>,
        to: Terminal<'a>,
        rate: f64,
        barred: &BTreeSet<Name>,
    ) -> Option<Vec<DomainHop>> {
        let mut map = Map::default();
        for (&name, summary) in self.0.iter().filter(|(name, _)| !barred.contains(**name)) {
            for crossing in summary.crossings.iter().filter(|crossing| crossing.bandwidth >= rate) {
                map.connect((name, Some(crossing.from)), (name, Some(crossing.to)), crossing.cost);
            }
            for border in summary.borders.iter().filter(|border| {
                border.bandwidth >= rate
                    && self.is_confirmed(name, border)
                    && !barred.contains(&border.peer)
            }) {
                let link = map.connect(
                    (name, Some(border.port.switch)),
                    (&border.peer, Some(border.peer_port.switch)),
                    border.cost,
                );
                map.borders.insert(link, border);
            }
        }
        from.1.iter().for_each(|(&switch, &cost)| {
            _ = map.connect((from.0, None), (from.0, Some(switch)), cost)
        });
        to.1.iter()
            .for_each(|(&switch, &cost)| _ = map.connect((to.0, Some(switch)), (to.0, None), cost));
        let source = map.node((from.0, None));
        let target = map.node((to.0, None));
        let network = &map.network;
        let route = domains::route(network, source, target, |hop| {
            (hop == network.forward(hop.link)).then(|| network.link(hop.link).delay)
        })
        .ok()?;

        let mut hops = vec![DomainHop { domain: from.0.clone(), entry: None, exit: None }];
        for border in route.path.hops.iter().filter_map(|hop| map.borders.get(&hop.link)) {
            // A domain has one segment of a route, so one that is split cannot be entered twice.
            if hops.iter().any(|hop| hop.domain == border.peer) {
                return None;
            }
            hops.last_mut()?.exit = Some(border.port);
            hops.push(DomainHop {
                domain: border.peer.clone(),
                entry: Some(border.peer_port),
                exit: None,
            });
        }
        Some(hops)
    }

    /// Whether all of its borders and crossings are still there.
    pub fn has(&self, hops: &[DomainHop]) -> bool {
        let has_border = |pair: &[DomainHop]| {
            let is_it = |border: &Border| {
                (Some(border.port), Some(border.peer_port)) == (pair[0].exit, pair[1].entry)
                    && self.is_confirmed(&pair[0].domain, border)
            };
            self.0.get(&pair[0].domain).is_some_and(|summary| summary.borders.iter().any(is_it))
        };
        let can_cross = |hop: &DomainHop| {
            let Some((Port { switch: from, .. }, Port { switch: to, .. })) =
                hop.entry.zip(hop.exit)
            else {
                return true;
            };
            from == to
                || self.0.get(&hop.domain).is_some_and(|summary| {
                    summary
                        .crossings
                        .iter()
                        .any(|crossing| (crossing.from, crossing.to) == (from, to))
                })
        };
        hops.windows(2).all(has_border) && hops.iter().all(can_cross)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names() -> Vec<Name> {
        (0..=6).map(|domain| format!("D{domain}").parse().unwrap()).collect()
    }

    /// Each domain is one switch with the same id, whose port n leads to domain n.
    fn summaries(reported: &[(usize, usize)]) -> Vec<Summary> {
        let mut summaries = vec![Summary::default(); 7];
        for &(from, to) in reported {
            let [port, peer_port] = [to, from].map(|number| Dpid(1).port(number as u32));
            let (cost, bandwidth) = if from == 2 { (50.0, 10.0) } else { (1.0, 100.0) };
            summaries[from].borders.push(Border {
                port,
                peer: names().remove(to),
                peer_port,
                cost,
                bandwidth,
            });
        }
        summaries
    }

    fn route(reported: &[(usize, usize)], rate: f64) -> String {
        let names = names();
        let summaries = summaries(reported);
        let costs = BTreeMap::from([(Dpid(1), 0.0)]);
        let graph = DomainGraph(names.iter().zip(&summaries).collect());
        let hops =
            graph.route((&names[1], &costs), (&names[6], &costs), rate, &BTreeSet::new()).unwrap();
        assert!(graph.has(&hops));
        hops.iter().map(|hop| &hop.domain.as_str()[1..]).collect()
    }

    #[test]
    fn the_fewest_domains_win_if_their_borders_are_confirmed_and_wide_enough() {
        let mut links: Vec<_> = [(1, 3), (3, 4), (4, 5), (5, 6), (1, 2), (2, 6)]
            .into_iter()
            .flat_map(|(a, b)| [(a, b), (b, a)])
            .collect();
        assert_eq!(route(&links, 10.0), "126");
        assert_eq!(route(&links, 11.0), "13456");
        links.pop();
        assert_eq!(route(&links, 0.0), "13456");
    }
}

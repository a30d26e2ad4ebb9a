//! Keeping routes away from the switches that have no master.
//!
//! Such a switch takes no new rules. It is of use only to a route that crosses it as before.

use std::collections::BTreeSet;

use planner::Hop;

use crate::{
    address::Dpid,
    context::Context,
    state::{RouteId, Step, Version},
};

/// From the best to the worst.
#[derive(Clone, Copy, PartialEq)]
enum Restriction {
    Around,
    AsLeft,
    /// The route will work once the switch has a master again.
    None,
}

/// The links that one route may take.
pub struct Avoidance<'a> {
    cx: &'a Context,
    restriction: Restriction,
    last: Dpid,
    /// The links that the route has rules for.
    known: BTreeSet<Step>,
}

impl<'a> Avoidance<'a> {
    /// The strictest that leaves a path of hops that `fit`, between two nodes of the graph.
    pub fn new(
        cx: &'a Context,
        id: &RouteId,
        [source, target]: [usize; 2],
        fits: impl Fn(Hop) -> bool,
    ) -> Self {
        let graph = &cx.topology.graph;
        let last = graph.dpids[target];
        let mut avoidance =
            Self { cx, restriction: Restriction::None, last, known: BTreeSet::new() };
        if cx.topology.unmanaged.is_empty() {
            return avoidance;
        }
        avoidance.known.extend(cx.state.route(id).iter().flat_map(|it| it.current.steps()));
        for restriction in [Restriction::Around, Restriction::AsLeft, Restriction::None] {
            avoidance.restriction = restriction;
            let cost = |hop| (avoidance.allows(hop) && fits(hop)).then_some(1.0);
            if graph.network.cheapest_path(source, target, cost).is_ok() {
                break;
            }
        }
        avoidance
    }

    pub fn is_restricted(&self) -> bool {
        self.restriction != Restriction::None
    }

    pub fn allows(&self, hop: Hop) -> bool {
        if !self.is_restricted() {
            return true;
        }
        let step = self.cx.topology.graph.step(hop);
        let unmanaged = &self.cx.topology.unmanaged;
        match (self.restriction, step.to.switch) {
            (_, to) if !unmanaged.contains(to) && !unmanaged.contains(step.from.switch) => true,
            (Restriction::Around, to) => {
                to == self.last
                    && !unmanaged.contains(step.from.switch)
                    && (self.known.is_empty() || self.known.contains(&step))
            }
            _ => self.known.contains(&step),
        }
    }
}

fn crosses<'a>(cx: &Context, version: &Version, mut steps: impl Iterator<Item = &'a Step>) -> bool {
    let is_abandoned =
        |switch| switch != version.to.switch && cx.topology.unmanaged.is_abandoned(switch);
    steps.any(|step| is_abandoned(step.to.switch))
}

/// Whether a transit switch of its primary or its backup has long been without a master.
pub fn crosses_abandoned(cx: &Context, version: &Version) -> bool {
    crosses(cx, version, version.steps())
}

/// What should replace an `old` version that is intact, but crosses an abandoned switch. Such a
/// switch is still better than no backup.
pub fn replacement(cx: &Context, old: &Version, planned: Version) -> Option<Version> {
    let is_primary_clear = |version: &Version| !crosses(cx, version, version.primary_steps());
    if !crosses_abandoned(cx, &planned) && planned.exposure_count() <= old.exposure_count() {
        return Some(planned);
    }
    if is_primary_clear(old) {
        return None;
    }
    old.swapped().into_iter().chain([planned]).find(is_primary_clear)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{
        command::Command,
        config::Config,
        fixture::{self, commands, declaration},
        routing::Routing,
    };

    fn via<'a>(steps: impl Iterator<Item = &'a Step>) -> Vec<u64> {
        steps.map(|step| step.to.switch.0).collect()
    }

    fn abandon(cx: &mut Context, switch: u64) {
        for _ in 0..2 {
            cx.now += Duration::from_secs(5);
            cx.topology.unmanaged.update(&[Dpid(switch)].into(), cx.now);
        }
    }

    #[test]
    fn a_new_route_goes_around_a_switch_without_a_master_even_if_that_costs_its_backup() {
        for (switch, steps) in [(4, vec![2]), (2, vec![2, 4, 3, 2])] {
            let mut cx = fixture::ring(Config::default());
            abandon(&mut cx, switch);
            let id = fixture::add_flow(&mut cx, declaration("f", ""));
            assert_eq!(via(cx.state.routes[&id].current.steps()), steps);
        }
    }

    #[test]
    fn a_route_that_crosses_one_keeps_it_only_as_its_backup() {
        let mut cx = fixture::ring(Config::default());
        let id = fixture::add_flow(&mut cx, declaration("f", ""));
        abandon(&mut cx, 4);
        let review = |cx: &Context| {
            let mut routing = Routing::new(cx, fastrand::Rng::with_seed(1));
            routing.review(id.clone());
            match commands(|out| routing.review_next(cx, |_| false, out)).pop()? {
                Command::Install { version, .. } => Some(via(version.steps())),
                _ => None,
            }
        };
        assert_eq!(review(&cx), None);
        let route = std::sync::Arc::make_mut(cx.state.routes.get_mut(&id).unwrap());
        route.current = route.current.swapped().unwrap();
        assert_eq!(review(&cx), Some(vec![2, 4, 3, 2]));
    }
}

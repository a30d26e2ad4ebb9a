//! A route's rules.
//!
//! Frames get no tag, so a rule tells from the ingress port where on the route a frame is. If a
//! switch's next hop is down, it returns the frame upstream until it reaches the switch where the
//! backup path starts (crankback). The switches in between know a returning frame by its arriving
//! on their egress port.

use std::collections::BTreeMap;

use super::{Effect, NextHop, ROUTE, Rule};
use crate::{
    address::{Dpid, Port},
    state::{Route, Step, Version, shares},
};

/// A rule, and the switch that is to have it.
pub struct Placed {
    pub switch: Dpid,
    pub rule: Rule,
    /// The hops to the primary's end, for a rule that sends frames along the primary. It orders
    /// the stages of a transition, and is `None` outside one.
    pub rank: Option<usize>,
}

impl Placed {
    fn displaces(&self, other: &Self) -> bool {
        self.switch == other.switch && self.rule.displaces(&other.rule)
    }
}

/// For each switch of the primary, the most hops from there to its end.
fn ranks(version: &Version) -> BTreeMap<Dpid, usize> {
    let steps: Vec<_> = version.primary_steps().collect();
    let mut ranks = BTreeMap::from([(version.to.switch, 0)]);
    // One pass does, unless branches cross.
    for _ in 0..steps.len() {
        let mut has_risen = false;
        for step in steps.iter().rev() {
            if let Some(rank) = ranks.get(&step.to.switch).map(|rank| rank + 1)
                && ranks.get(&step.from.switch) < Some(&rank)
            {
                ranks.insert(step.from.switch, rank);
                has_risen = true;
            }
        }
        if !has_risen {
            break;
        }
    }
    ranks
}

/// How a branch leaves `switch`, if it does.
fn onward(branch: &BTreeMap<Step, f64>, switch: Dpid) -> Option<NextHop> {
    let weight = |share: f64| ((share * 1000.0).round() as u16).max(1);
    let outs = || branch.iter().filter(|(step, _)| step.from.switch == switch);
    let (first, _) = outs().next()?;
    Some(match outs().count() {
        1 => NextHop::Port(first.from.number),
        _ => NextHop::Split(outs().map(|(step, &it)| (step.from.number, weight(it))).collect()),
    })
}

fn or_else(next_hop: NextHop, fallback: Option<NextHop>) -> NextHop {
    match fallback {
        Some(fallback) => NextHop::Failover(Box::new([next_hop, fallback])),
        None => next_hop,
    }
}

/// For each port by which frames come in: where they go, and whether that is along the primary.
fn next_hops(version: &Version) -> Vec<(Port, NextHop, bool)> {
    let mut next_hops = Vec::with_capacity(2 * version.steps().count() + 1);
    let mut inlets = vec![version.from];
    for segment in version.segments.iter() {
        let Some((start, end)) = segment.ends() else { continue };
        let primary = shares(&segment.primary);
        let backup = shares(&segment.backup);
        let detour = onward(&backup, start);
        let first = onward(&primary, start).map(|next_hop| or_else(next_hop, detour.clone()));
        next_hops.extend(inlets.iter().filter_map(|&inlet| Some((inlet, first.clone()?, true))));
        for step in primary.keys().filter(|step| step.to.switch != end) {
            let back = detour.is_some().then_some(NextHop::Back(step.to.number));
            next_hops.extend(
                onward(&primary, step.to.switch)
                    .map(|next_hop| (step.to, or_else(next_hop, back), true)),
            );
            let before = primary.keys().find(|before| before.to.switch == step.from.switch);
            let returning = detour
                .clone()
                .map(|detour| before.map_or(detour, |before| NextHop::Port(before.to.number)));
            next_hops.extend(returning.map(|next_hop| (step.from, next_hop, false)));
        }
        next_hops.extend(
            backup
                .keys()
                .filter_map(|step| Some((step.to, onward(&backup, step.to.switch)?, false))),
        );
        inlets = primary
            .keys()
            .chain(backup.keys())
            .map(|step| step.to)
            .filter(|port| port.switch == end)
            .collect();
    }
    next_hops
        .extend(inlets.into_iter().map(|inlet| (inlet, NextHop::Port(version.to.number), true)));
    next_hops
}

fn of_version(version: &Version, route: &Route) -> Vec<Placed> {
    let ranks = route.transition.as_ref().map(|_| ranks(version)).unwrap_or_default();
    let place = |(inlet, next_hop, is_primary): (Port, NextHop, bool)| {
        let is_first = inlet == version.from;
        let gateway_to = version.gateway_to.filter(|_| inlet.switch == version.to.switch);
        let rule = Rule {
            idle_timeout: if is_first { version.idle_timeout } else { 0 },
            ..Rule::new(
                ROUTE,
                version.priority,
                Some(inlet.number),
                version.fields.clone(),
                Effect::Forward { next_hop, gateway_to, snoops: is_first && gateway_to.is_none() },
            )
        };
        Placed {
            switch: inlet.switch,
            rule,
            rank: ranks.get(&inlet.switch).copied().filter(|_| is_primary),
        }
    };
    next_hops(version).into_iter().map(place).collect()
}

/// Whether a new rule would change where frames go if it were put in now, and so waits for its
/// stage.
fn is_gated(new: &Placed, route: &Route, old: &[Placed]) -> bool {
    match old.iter().find(|old| old.displaces(new)) {
        Some(old) => old.rule != new.rule,
        None => {
            new.switch == route.current.from.switch
                && new.rule.in_port == Some(route.current.from.number)
        }
    }
}

fn previous(route: &Route) -> Vec<Placed> {
    route.versions().nth(1).map(|version| of_version(version, route)).unwrap_or_default()
}

/// The rules that the route has at its present stage.
///
/// A transition first adds those that no frame meets yet. It then replaces those along the primary,
/// from its end backwards, so that a frame that has met a new rule meets only new ones. The rest
/// follow when it is over.
pub fn of(route: &Route) -> Vec<Placed> {
    let mut rules = of_version(&route.current, route);
    let Some(transition) = &route.transition else { return rules };
    let mut old = previous(route);
    rules.retain(|new| {
        !is_gated(new, route, &old) || new.rank.is_some_and(|rank| rank < transition.switched)
    });
    old.retain(|old| !rules.iter().any(|new| new.displaces(old)));
    rules.extend(old);
    rules
}

/// The next value of the transition's `switched` that changes a rule, if there is one.
pub fn next_stage(route: &Route) -> Option<usize> {
    let switched = route.transition.as_ref()?.switched;
    let old = previous(route);
    let gated =
        of_version(&route.current, route).into_iter().filter(|new| is_gated(new, route, &old));
    gated.filter_map(|new| Some(new.rank? + 1)).filter(|&stage| stage > switched).min()
}

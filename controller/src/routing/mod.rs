//! Decides which routes there are, and keeps them up with the hosts, the links and what is declared.
//!
//! Whatever may affect a route puts it in a queue for review. A review compares the route with its
//! [`Intent`], and asks for an install if there is a better one. Only the master of a route's first
//! switch changes it, so the instances of a cluster never compete.

mod admission;
mod avoidance;
mod intent;
mod paths;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use planner::Metric;
use tracing::debug;

pub use self::admission::Admission;
use self::{
    intent::Intent,
    paths::{PathFinder, Unrouted},
};
use crate::{
    address::{Dpid, Mac},
    command::{Command, Commands, ReceivedFrame},
    config::Protection,
    context::Context,
    state::{Change, Host, Reroute, Route, RouteId, Segment, Version},
    topology::{Graph, TopologyChange, UnmanagedChange},
};

/// So many routes are reviewed before other work gets its turn.
pub const REVIEWS_PER_TURN: usize = 32;
const MAX_ROUTES: usize = 200_000;
/// A route that works is changed only for one that costs less than this share of it.
const HYSTERESIS: f64 = 0.9;

pub struct Routing {
    /// A set, so that a route is reviewed once however many changes have affected it.
    to_review: BTreeSet<RouteId>,
    /// These are reviewed again when their install has ended.
    deferred: BTreeSet<RouteId>,
    /// Those that lack a route that works, and why.
    waiting: BTreeMap<RouteId, String>,
    paths: PathFinder,
    admission: Admission,
    unroutable_frames: u64,
}

impl Routing {
    pub fn new(cx: &Context, random: fastrand::Rng) -> Self {
        Self {
            to_review: BTreeSet::new(),
            deferred: BTreeSet::new(),
            waiting: BTreeMap::new(),
            paths: PathFinder::default(),
            admission: Admission::new(&cx.config, random),
            unroutable_frames: 0,
        }
    }

    /// Whether routes wait for their review.
    pub fn has_work(&self) -> bool {
        !self.to_review.is_empty()
    }

    /// Why there is no route, or why the one that there is cannot be repaired.
    pub fn problem(&self, id: &RouteId) -> Option<&String> {
        self.waiting.get(id)
    }

    pub fn unroutable_frames(&self) -> u64 {
        self.unroutable_frames
    }

    /// The queue of requests that may be refused.
    pub fn admission(&mut self) -> &mut Admission {
        &mut self.admission
    }

    /// Takes the first request one step further. Returns whether the next one may follow.
    pub fn admit_next(&mut self, cx: &Context, stored_revision: i64, out: &mut Commands) -> bool {
        self.admission.advance(cx, &mut self.paths, stored_revision, out)
    }

    /// A frame from one known host to another has found no rule.
    pub fn route_frame(
        &mut self,
        cx: &Context,
        id: RouteId,
        frame: ReceivedFrame,
        out: &mut Commands,
    ) {
        match cx.state.routes.get(&id) {
            Some(route) if route.transition.is_some() || route.current.from == frame.0 => {
                return out.forward(id, frame);
            }
            None if cx.state.routes.len() >= MAX_ROUTES => {
                return out
                    .warn(format!("ignoring new flows: there is room for {MAX_ROUTES} routes"));
            }
            _ => {}
        }
        match Intent::of(cx, &id).map(|intent| self.paths.plan(cx, &id, &intent, &id, out)) {
            Some(Ok(version)) => install(id, version, None, Some(frame), out),
            failure => {
                debug!(route = %id, why = ?failure.and_then(Result::err), "no route for a frame");
                self.unroutable_frames += 1;
            }
        }
    }

    pub fn review(&mut self, id: RouteId) {
        self.to_review.insert(id);
    }

    /// Reviews again all that lack a route.
    pub fn retry_waiting(&mut self) {
        self.to_review.extend(self.waiting.keys().cloned());
    }

    pub fn install_ended(&mut self, id: &RouteId) {
        self.to_review.extend(self.deferred.take(id));
    }

    /// Takes the solver's result for a multipath route.
    pub fn solved(&mut self, id: RouteId, segment: Option<Segment>) {
        self.paths.store_split(id.clone(), segment);
        self.review(id);
    }

    /// A route's record has changed, and it is in no transition.
    pub fn route_settled(&mut self, id: &RouteId) {
        // A route between hosts is made again by their next frame.
        if !matches!(id, RouteId::Hosts(..)) {
            self.review(id.clone());
        }
    }

    /// We have become this switch's master, and so look after the routes that begin there.
    pub fn serving_began(&mut self, cx: &Context, dpid: Dpid) {
        self.to_review.extend(cx.index.routes_at(dpid).cloned());
        self.retry_waiting();
    }

    pub fn host_changed(&mut self, cx: &Context, mac: Mac, old: Option<&Host>) {
        // Declared flows and segments go by IP addresses. They sort before the routes between hosts.
        let by_address = cx.state.routes.keys().take_while(|id| !matches!(id, RouteId::Hosts(..)));
        let left = old.filter(|old| {
            let new = cx.state.hosts.get(&mac);
            new.is_none_or(|new| new.at != old.at || new.other_ports != old.other_ports)
        });
        let of_host = left
            .into_iter()
            .flat_map(Host::ports)
            .flat_map(|at| cx.index.routes_at(at.switch))
            .filter(|id| matches!(id, RouteId::Hosts(from, to, _) if *from == mac || *to == mac));
        self.to_review.extend(by_address.chain(of_host).cloned());
        self.retry_waiting();
    }

    /// A lost link can affect only the routes at its switch, but a new one may improve any.
    pub fn topology_changed(&mut self, cx: &Context, change: &TopologyChange) {
        let has_new_links = !change.new_links.is_empty();
        // Unprotected routes are chosen by the delays to the controller too.
        let depends_on_delays =
            cx.config.metric != Metric::Hops || cx.config.protection == Protection::None;
        if has_new_links || !change.lost_links.is_empty() || depends_on_delays {
            self.paths.clear_cache();
        }
        for link in &change.lost_links {
            self.to_review.extend(cx.index.routes_at(link.from.switch).cloned());
        }
        if has_new_links {
            self.to_review.extend(cx.state.routes.keys().cloned());
            self.retry_waiting();
        }
    }

    /// Routes leave a switch that has been without a master for a while, and may use it again once
    /// it has one.
    pub fn unmanaged_changed(&mut self, cx: &Context, change: &UnmanagedChange) {
        self.paths.clear_cache();
        if !change.returned.is_empty() && self.paths.has_avoided {
            self.paths.has_avoided = !cx.topology.unmanaged.is_empty();
            self.to_review.extend(cx.state.routes.keys().cloned());
            self.retry_waiting();
        }
        for &dpid in &change.abandoned {
            self.to_review.extend(cx.index.routes_at(dpid).cloned());
        }
    }

    /// Reviews one route. Returns whether there was one.
    pub fn review_next(
        &mut self,
        cx: &Context,
        is_installing: impl Fn(&RouteId) -> bool,
        out: &mut Commands,
    ) -> bool {
        let Some(id) = self.to_review.pop_first() else { return false };
        match self.bring_up_to_date(cx, &id, is_installing(&id), out).map_err(Unrouted::reason) {
            Ok(()) => _ = self.waiting.remove(&id),
            Err(why) if self.waiting.get(&id) == Some(&why) => {}
            Err(why) => {
                debug!(route = %id, why, "route waits");
                self.waiting.insert(id.clone(), why);
            }
        }
        if self.paths.has_split(&id) && !self.admission.is_deciding(&id) {
            self.paths.forget_split(&id);
        }
        true
    }

    fn bring_up_to_date(
        &mut self,
        cx: &Context,
        id: &RouteId,
        is_installing: bool,
        out: &mut Commands,
    ) -> Result<(), Unrouted> {
        let route = cx.state.routes.get(id);
        let is_wanted = route.is_some() || !matches!(id, RouteId::Hosts(..));
        let Some(intent) = Intent::of(cx, id).filter(|_| is_wanted) else {
            if let Some(first) = route.map(|route| route.current.from.switch)
                && (cx.serves(first) || !cx.has_master(first))
            {
                out.write(Change::Route(id.clone(), None), cx.serves(first).then_some(first));
            }
            return Ok(());
        };
        if let Some(route) = route {
            if route.transition.is_some() {
                out.push(Command::ResumeInstall(id.clone()));
            }
            if is_installing {
                self.deferred.insert(id.clone());
                return Ok(());
            }
            let is_changing =
                route.transition.is_some() && cx.has_master(route.current.from.switch);
            let first = cx.locate(&intent.from).map_or(route.current.from, |(port, _)| port).switch;
            if is_changing || !cx.serves(first) {
                return Ok(());
            }
            if let Some(version) = with_present_guards(cx, &route.current, &intent) {
                install(id.clone(), version, route.reroute.clone(), None, out);
                return Ok(());
            }
            if needs_no_search(cx, route, &intent) {
                return Ok(());
            }
        }
        let mut version = self.paths.plan(cx, id, &intent, id, out)?;
        if !cx.serves(version.from.switch) {
            let switch = cx.state.switch_name(version.from.switch);
            return Err(Unrouted::Unknown(format!("it waits for the master of {switch}")));
        }
        let reroute = route.and_then(|route| route.reroute.clone());
        if let Some(reroute) = &reroute
            && version.primary_steps().any(|step| step.to == reroute.congested)
        {
            version = version.swapped().unwrap_or(version);
        }
        let chosen = match route.map(|route| &route.current) {
            Some(old) if is_broken(&cx.topology.graph, &version, old) => Some(version),
            Some(old) if avoidance::crosses_abandoned(cx, old) => {
                avoidance::replacement(cx, old, version)
            }
            Some(old) => is_better(&cx.topology.graph, &version, old).then_some(version),
            None => Some(version),
        };
        if let Some(version) = chosen {
            install(id.clone(), version, reroute, None, out);
        }
        Ok(())
    }
}

fn install(
    id: RouteId,
    version: Version,
    reroute: Option<Reroute>,
    frame: Option<ReceivedFrame>,
    out: &mut Commands,
) {
    debug!(
        route = %id,
        from = %version.from,
        to = %version.to,
        via = ?version.primary_steps().map(|step| step.to.to_string()).collect::<Vec<_>>(),
        protected = version.is_protected(),
        "route chosen"
    );
    out.push(Command::Install { id, version: version.into(), reroute, frame });
}

/// A declared flow that is whole and protected is not moved just for a shorter path.
fn needs_no_search(cx: &Context, route: &Route, intent: &Intent) -> bool {
    let version = &route.current;
    let is_in_place = [(&intent.from, version.from), (&intent.to, version.to)]
        .iter()
        .all(|(end, port)| cx.locate(end).map_or(true, |(found, _)| found == *port));
    intent.declaration.is_some()
        && is_in_place
        && cx.topology.graph.is_intact(version)
        && version.exposure_count() == 0
        && !avoidance::crosses_abandoned(cx, version)
}

/// The same route with new guards, if an earlier release has worded them differently.
fn with_present_guards(cx: &Context, version: &Version, intent: &Intent) -> Option<Version> {
    let flow = intent.declaration.as_ref()?;
    let stream = flow.stream.as_ref()?;
    let is_outdated = version.fields == intent.fields
        && cx.serves(version.from.switch)
        && version.guards.values().any(|guard| !guard.contains(&stream.guard));
    is_outdated.then(|| Version {
        guards: paths::guards(cx, &flow.name, stream, version),
        ..version.clone()
    })
}

/// Whether the `old` version no longer works, or no longer has the ends of the `new` one.
fn is_broken(graph: &Graph, new: &Version, old: &Version) -> bool {
    (old.from, old.to, old.gateway_to) != (new.from, new.to, new.gateway_to)
        || !graph.is_intact(old)
}

/// Whether `new` is worth the change: it is safer or much cheaper.
fn is_better(graph: &Graph, new: &Version, old: &Version) -> bool {
    let cost = |version: &Version| {
        let steps = version.branches().flat_map(|it| it.steps.iter().map(|&step| (step, it.share)));
        steps
            .filter_map(|(step, share)| Some(share * graph.costs[graph.hop(step)?.link]))
            .sum::<f64>()
    };
    (new.exposure_count(), cost(new)) < (old.exposure_count(), HYSTERESIS * cost(old))
}

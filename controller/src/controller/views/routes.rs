//! `/api/routes`, `/api/flows` and `/api/streams`.

use std::ops::Bound::{Excluded, Unbounded};

use schemars::JsonSchema;
use serde::Serialize;

use crate::{
    address::{Dpid, Name, Port},
    config::{Declaration, Protection},
    controller::Controller,
    domains,
    install::{
        problems,
        status::{self, Missing},
    },
    messages::findings::GuardState,
    state::{Branch, Direction, Route, RouteId, Segment, Step, Version},
    streams::Counts,
};

#[derive(Clone, Copy, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum RouteState {
    /// A declared flow has no route.
    Waiting,
    Installing,
    Changing,
    Active,
    /// A link of its primary or its backup is down, or a switch lacks something of it.
    Damaged,
    /// A switch of its primary cannot be asked what it has.
    Unconfirmed,
}

#[derive(Serialize, JsonSchema)]
pub struct RouteView {
    id: RouteId,
    state: RouteState,
    from: Port,
    to: Port,
    rate: f64,
    delay_ms: f64,
    primary: Vec<PathView>,
    backup: Vec<PathView>,
    protection: Protection,
    protected: bool,
    exposed: ExposureView,
    missing: Vec<Missing>,
}

#[derive(Serialize, JsonSchema)]
struct PathView {
    switches: Vec<Dpid>,
    links: Vec<Step>,
    share: f64,
}

/// The failures that the route should survive, and would not.
#[derive(Serialize, JsonSchema)]
struct ExposureView {
    links: Vec<Step>,
    switches: Vec<Dpid>,
}

#[derive(Serialize, JsonSchema)]
pub struct FlowView<'a> {
    name: &'a Name,
    from: String,
    to: String,
    rate: f64,
    definition: &'a str,
    state: RouteState,
    reason: Option<String>,
    route: Option<RouteView>,
    domains: Option<Vec<&'a Name>>,
    #[serde(flatten)]
    stream: Option<StreamView>,
}

#[derive(Serialize, JsonSchema)]
struct StreamView {
    deadline_ns: u64,
    moves: u32,
    counts: Counts,
    guard: GuardState,
    silent: bool,
}

/// Those of declared flows come first.
pub fn routes(controller: &Controller, after: Option<RouteId>, limit: usize) -> Vec<RouteView> {
    let page = controller
        .cx
        .state
        .routes
        .range((after.map_or(Unbounded, Excluded), Unbounded))
        .take(limit);
    page.map(|(id, it)| route(controller, id, it)).collect()
}

impl FlowView<'_> {
    pub fn is_installing(&self) -> bool {
        matches!(self.state, RouteState::Installing)
    }
}

pub fn flows(controller: &Controller, is_stream: bool) -> Vec<FlowView<'_>> {
    controller.cx.state.flows.keys().filter_map(|name| flow(controller, name, is_stream)).collect()
}

pub fn flow<'a>(controller: &'a Controller, name: &Name, is_stream: bool) -> Option<FlowView<'a>> {
    let cx = &controller.cx;
    let flow: &Declaration =
        cx.state.flows.get(name).filter(|it| it.stream.is_some() == is_stream)?;
    let inter_domain = domains::routes::of_flow(cx, name);
    let id = match inter_domain {
        Some((id, _)) => RouteId::Segment(id.clone(), Direction::Forward),
        None => RouteId::Flow(name.clone()),
    };
    let record = cx.state.routes.get(&id);
    let route = record.map(|record| route(controller, &id, record));
    let waiting = controller.routing.problem(&id).or(controller.domains.problem(name));
    Some(FlowView {
        name: &flow.name,
        from: flow.from.to_string(),
        to: flow.to.to_string(),
        rate: flow.rate,
        definition: &flow.definition,
        state: route.as_ref().map_or(RouteState::Waiting, |route| route.state),
        reason: waiting
            .cloned()
            .or_else(|| problems::of_route(cx, &id, record?))
            .or_else(|| controller.streams.problem(cx, name).map(|(_, sentence)| sentence)),
        route,
        domains: inter_domain.map(|(_, it)| it.hops.iter().map(|hop| &hop.domain).collect()),
        stream: flow.stream.as_ref().map(|stream| StreamView {
            deadline_ns: stream.deadline.as_nanos() as u64,
            moves: record.and_then(|it| it.reroute.as_ref()).map_or(0, |reroute| reroute.moves),
            counts: controller.streams.counts(name),
            guard: controller.streams.guard(cx, name),
            silent: controller.streams.is_silent(name),
        }),
    })
}

fn route(Controller { cx, installs, .. }: &Controller, id: &RouteId, route: &Route) -> RouteView {
    let version = &route.current;
    let (links, switches) = version.exposures();
    let missing = status::missing(cx, id, version);
    let is_intact = cx.topology.graph.is_intact(version);
    let is_on_primary = |it: &Missing| {
        it.switch == version.from.switch
            || version.primary_steps().any(|step| step.to.switch == it.switch)
    };
    let is_in_place = route.is_open() && !installs.is_scheduled(id);
    RouteView {
        id: id.clone(),
        state: match route.transition {
            _ if !is_in_place => RouteState::Installing,
            Some(_) => RouteState::Changing,
            None if !is_intact || missing.iter().any(|it| it.certain) => RouteState::Damaged,
            None if missing.iter().any(is_on_primary) => RouteState::Unconfirmed,
            None => RouteState::Active,
        },
        from: version.from,
        to: version.to,
        rate: version.rate,
        delay_ms: cx.topology.graph.primary_delay(&version.segments),
        primary: paths(version, |segment| &segment.primary),
        backup: if version.segments.is_empty() {
            Vec::new()
        } else {
            paths(version, |segment| &segment.backup)
        },
        protection: version.protection,
        protected: version.is_protected() && is_in_place && is_intact && missing.is_empty(),
        exposed: ExposureView { links, switches },
        missing,
    }
}

/// Whole paths. Only a route of one segment has several branches.
fn paths(version: &Version, branches_of: impl Fn(&Segment) -> &[Branch]) -> Vec<PathView> {
    let count = version.segments.iter().map(|it| branches_of(it).len()).max().unwrap_or(1);
    let path = |index: usize| {
        let branches: Vec<_> = version
            .segments
            .iter()
            .filter_map(|it| branches_of(it).get(index).or(it.primary.first()))
            .collect();
        let links: Vec<_> = branches.iter().flat_map(|branch| &branch.steps).copied().collect();
        let later_switches = links.iter().map(|step| step.to.switch);
        PathView {
            switches: [version.from.switch].into_iter().chain(later_switches).collect(),
            share: branches.iter().map(|branch| branch.share).fold(1.0, f64::min),
            links,
        }
    };
    (0..count).map(path).collect()
}

//! Finding the paths for an [`Intent`]: a primary and a backup that have the capacity for it.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use planner::{Hop, Metric, install};

use super::{avoidance::Avoidance, intent::Intent};
use crate::{
    address::{Dpid, Name, Port},
    command::{Command, Commands},
    config::{End, GUARD_PREFIX, Protection, Stream},
    context::Context,
    messages::Output,
    rules::vlans,
    state::{PortSide, RouteId, Segment, Version, shares},
};

const MAX_CACHED: usize = 50_000;

/// The solver's work on a multipath route.
enum Split {
    Running,
    Done(Option<Segment>),
}

/// Why there is no route.
#[derive(Debug, PartialEq)]
pub enum Unrouted {
    /// An end is not known yet.
    Unknown(String),
    NoPath(String),
    /// A port has too little capacity to spare.
    Full(String),
    /// It will be looked at again when the solver is done.
    Solving,
}

impl Unrouted {
    pub fn reason(self) -> String {
        match self {
            Self::Unknown(why) | Self::NoPath(why) | Self::Full(why) => why,
            Self::Solving => "its paths are being computed".into(),
        }
    }
}

#[derive(Default)]
pub struct PathFinder {
    /// The paths between two switches, for the routes that reserve nothing. All pairs of their
    /// hosts share them.
    cache: HashMap<(Dpid, Dpid), Arc<[Segment]>>,
    splits: BTreeMap<RouteId, Split>,
    /// Whether paths were chosen while a switch had no master.
    pub has_avoided: bool,
}

impl PathFinder {
    pub fn clear_cache(&mut self) {
        self.cache.clear();
    }

    /// Keeps the solver's result for the next [`plan`](Self::plan) of that route.
    pub fn store_split(&mut self, id: RouteId, segment: Option<Segment>) {
        self.splits.insert(id, Split::Done(segment));
    }

    pub fn has_split(&self, id: &RouteId) -> bool {
        matches!(self.splits.get(id), Some(Split::Done(_)))
    }

    pub fn forget_split(&mut self, id: &RouteId) {
        self.splits.remove(id);
    }

    /// The best version for `intent` in the present topology. It changes no record, but may start a
    /// search for a host, or the solver. `replaced` is the route whose capacity it may take.
    pub fn plan(
        &mut self,
        cx: &Context,
        id: &RouteId,
        intent: &Intent,
        replaced: &RouteId,
        out: &mut Commands,
    ) -> Result<Version, Unrouted> {
        let [from, to] = [&intent.from, &intent.to].map(|end| {
            let found = cx.locate(end);
            if let (Err(_), End::Address(address)) = (&found, end) {
                out.push(Command::Search(*address));
            }
            found.map_err(Unrouted::Unknown)
        });
        let (from, _) = from?;
        let (to, host) = to?;
        let replaced = if intent.rate > 0.0 { cx.state.routes.get(replaced) } else { None };
        let replaced = replaced.map(|route| &route.current);
        for side in [PortSide::Ingress(from), PortSide::Egress(to)]
            .into_iter()
            .filter(|_| intent.rate > 0.0)
        {
            if cx.spare_capacity(side, replaced) < intent.rate {
                return Err(shortage(cx, side, replaced));
            }
        }
        let mut version = Version {
            fields: intent.fields.clone(),
            priority: intent.priority,
            from,
            to,
            segments: self.find_segments(cx, id, intent, [from, to], replaced, out)?,
            protection: intent.protection,
            rate: intent.rate,
            idle_timeout: intent.idle_timeout,
            gateway_to: host.filter(|_| intent.is_routed),
            guards: BTreeMap::new(),
        };
        if vlans::tags(&cx.topology.vlans, &version).is_some_and(|tags| tags.is_empty()) {
            return Err(Unrouted::NoPath(vlans::DISJOINT.into()));
        }
        if let Some((name, stream)) =
            intent.declaration.as_ref().and_then(|flow| Some((&flow.name, flow.stream.as_ref()?)))
        {
            version.guards = guards(cx, name, stream, &version);
        }
        Ok(version)
    }

    fn find_segments(
        &mut self,
        cx: &Context,
        id: &RouteId,
        intent: &Intent,
        ends: [Port; 2],
        replaced: Option<&Version>,
        out: &mut Commands,
    ) -> Result<Arc<[Segment]>, Unrouted> {
        let [from, to] = ends.map(|port| port.switch);
        if from == to {
            return Ok(Arc::default());
        }
        let is_plain = intent.rate == 0.0 && intent.declaration.is_none();
        // Where a route may cross a switch without a master depends on where it did.
        let is_shared =
            is_plain && (cx.topology.unmanaged.is_empty() || !cx.state.routes.contains_key(id));
        if let Some(segments) = self.cache.get(&(from, to)).filter(|_| is_shared) {
            return Ok(segments.clone());
        }
        let no_path = || {
            Unrouted::NoPath(format!(
                "no path leads from {} to {}",
                cx.state.switch_name(from),
                cx.state.switch_name(to)
            ))
        };
        let graph = &cx.topology.graph;
        let (source, target) = graph.node(from).zip(graph.node(to)).ok_or_else(no_path)?;
        let room = |hop: Hop| cx.spare_capacity(PortSide::Egress(graph.step(hop).from), replaced);
        let has_room = |hop: Hop| intent.rate == 0.0 || room(hop) >= intent.rate;
        let is_multipath = intent.declaration.as_ref().is_some_and(|flow| flow.multipath);
        let avoidance =
            Avoidance::new(cx, id, [source, target], |hop| is_multipath || has_room(hop));
        self.has_avoided |= avoidance.is_restricted();

        if is_multipath {
            // The solver's links are the same both ways.
            let is_allowed = |hop: Hop| avoidance.allows(hop) || avoidance.allows(hop.reversed());
            let room = |hop: Hop| if is_allowed(hop) { room(hop) } else { 0.0 };
            let fits = |segment: &Segment| {
                let loads = [&segment.primary, &segment.backup]
                    .into_iter()
                    .flat_map(|branches| shares(branches));
                loads.into_iter().all(|(step, share)| {
                    graph
                        .hop(step)
                        .is_some_and(|hop| share * intent.rate <= room(hop) * (1.0 + 1e-6))
                })
            };
            match self.splits.get(id) {
                Some(Split::Running) => return Err(Unrouted::Solving),
                Some(Split::Done(Some(segment)))
                    if segment.ends() == Some((from, to)) && fits(segment) =>
                {
                    return Ok([segment.clone()].into());
                }
                // A single path may still do, with less protection.
                Some(Split::Done(_)) => {}
                None => {
                    let job = graph.split_job(source, target, intent.protection, intent.rate, room);
                    self.splits.insert(id.clone(), Split::Running);
                    out.output(Output::Solve(id.clone(), job.into()));
                    return Err(Unrouted::Solving);
                }
            }
        }

        let by = |costs: &[f64]| {
            graph.segments(source, target, intent.protection, |hop| {
                (has_room(hop) && avoidance.allows(hop)).then(|| costs[hop.link])
            })
        };
        let mut found = match intent.protection {
            Protection::None if is_plain && !avoidance.is_restricted() => {
                let control: Vec<_> = graph
                    .network
                    .nodes()
                    .map(|node| node.control_delay.unwrap_or_default())
                    .collect();
                install::cheapest(&graph.network, &control, source, target)
                    .map(|schedule| vec![graph.bare_segment(&schedule.path)])
            }
            _ => by(&graph.costs),
        };
        let deadline = intent
            .declaration
            .as_ref()
            .and_then(|flow| flow.stream.as_ref())
            .map(|stream| stream.deadline.as_secs_f64() * 1e3);
        if cx.config.metric != Metric::Delay
            && found
                .as_ref()
                .ok()
                .zip(deadline)
                .is_some_and(|(segments, deadline)| graph.primary_delay(segments) > deadline)
        {
            found = by(&graph.network.delays());
        }
        let Ok(segments) = found.map(Arc::<[_]>::from) else {
            let path = graph
                .network
                .cheapest_path(source, target, |hop| Some(graph.costs[hop.link]))
                .map_err(|_| no_path())?;
            let narrow =
                path.hops.into_iter().find(|&hop| room(hop) < intent.rate).ok_or_else(no_path)?;
            return Err(shortage(cx, PortSide::Egress(graph.step(narrow).from), replaced));
        };
        if is_shared {
            if self.cache.len() == MAX_CACHED {
                self.cache.clear();
            }
            self.cache.insert((from, to), segments.clone());
        }
        Ok(segments)
    }
}

fn shortage(cx: &Context, side: PortSide, replaced: Option<&Version>) -> Unrouted {
    let port = side.port();
    let [room, capacity] = [cx.spare_capacity(side, replaced), cx.topology.capacity(port)]
        .map(|rate| notation::units::show_rate(rate as u64));
    Unrouted::Full(format!("{} has {room} of {capacity} to spare", cx.state.port_name(port)))
}

/// The stream's definition for each switch. A switch drops a frame that could no longer reach the
/// last switch in time, so its hard window is the deadline less the delay that lies ahead.
pub fn guards(
    cx: &Context,
    name: &Name,
    stream: &Stream,
    version: &Version,
) -> BTreeMap<Dpid, String> {
    let mut ahead = BTreeMap::from([(version.to.switch, 0.0)]);
    for step in version.steps().collect::<Vec<_>>().into_iter().rev() {
        let delay = ahead.get(&step.to.switch).unwrap_or(&0.0) + cx.topology.graph.delay(*step);
        ahead
            .entry(step.from.switch)
            .and_modify(|least: &mut f64| *least = least.min(delay))
            .or_insert(delay);
    }
    let deadline = stream.deadline.as_nanos() as f64;
    let name = serde_json::json!(format!("{GUARD_PREFIX}{name}"));
    let guard = |(switch, ahead): (Dpid, f64)| {
        // A delay that was measured in a bad moment must not close the window.
        let hard = (deadline - ahead * 1e6).max(deadline / 4.0).ceil();
        let last = if switch == version.to.switch { &stream.last_guard } else { "" };
        (switch, format!("name = {name}\n{}hard = \"{hard}ns\"\n{last}", stream.guard))
    };
    ahead.into_iter().map(guard).collect()
}

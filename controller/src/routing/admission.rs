//! Admission control: the changes that may be refused, for want of capacity or for a conflict.
//!
//! They are taken one at a time. In a cluster each is one transaction, which fails if another
//! instance has admitted something meanwhile, and is then planned again.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use tracing::debug;

use super::{
    intent::Intent,
    paths::{PathFinder, Unrouted},
};
use crate::{
    Time,
    address::Name,
    command::{Command, Commands},
    config::{Config, Declaration},
    context::Context,
    messages::{
        cluster::Outcome,
        request::{Client, Refusal, Request},
    },
    rules::priority,
    state::{Change, Direction, DomainSegment, Route, RouteId},
};

const QUEUE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_WAITING: usize = 4096;
const MAX_FLOWS: usize = 10_000;
const NO_STORE: &str =
    "etcd cannot be reached or written to, so nothing can be changed; traffic flows as before";
const NO_ANSWER: &str =
    "etcd did not answer, so the change may or may not be stored; look again once it is back";

/// Where the first request in the queue stands.
#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Waiting,
    Submitted,
    /// It is answered once this revision has reached our state.
    Stored(i64),
    /// etcd did not say whether it is stored.
    Unknown,
}

pub struct Admission {
    /// Each with the time at which it is given up.
    queue: VecDeque<(Request, Client, Time)>,
    progress: Progress,
    random: fastrand::Rng,
}

impl Admission {
    /// It begins with the flows of the configuration.
    pub(super) fn new(config: &Config, random: fastrand::Rng) -> Self {
        let declare = |flow: &Declaration| {
            let request = Request::Declare { flow: flow.clone().into(), may_replace: true };
            (request, Client::Config, Time::MAX)
        };
        Self {
            queue: config.flows.iter().map(declare).collect(),
            progress: Progress::Waiting,
            random,
        }
    }

    /// Whether the next step looks for paths, and so needs the latest topology.
    pub fn is_about_to_plan(&self) -> bool {
        !self.queue.is_empty() && self.progress == Progress::Waiting
    }

    pub(super) fn is_deciding(&self, id: &RouteId) -> bool {
        let Some((Request::Declare { flow, .. }, ..)) = self.queue.front() else { return false };
        matches!(id, RouteId::Flow(name) if flow.name == *name)
    }

    /// A flow to another domain is queued only once the domains on its way have agreed.
    pub fn handle_api_request(
        &mut self,
        cx: &Context,
        ticket: u64,
        request: Request,
        out: &mut Commands,
    ) {
        if let Request::Declare { flow, may_replace } = &request
            && let Some(hosts) = flow.inter_domain_hosts(cx.config.domain.as_ref())
        {
            return out.push(
                match check_store(cx).and_then(|()| check_flow(cx, flow, *may_replace)) {
                    Ok(()) => Command::DeclareDomainFlow(ticket, hosts, flow.clone()),
                    refusal => Command::Answer(Client::Api(ticket), refusal),
                },
            );
        }
        self.enqueue(cx, request, Client::Api(ticket), out);
    }

    /// The client is refused at once if the queue is full, or etcd cannot be reached.
    pub fn enqueue(&mut self, cx: &Context, request: Request, client: Client, out: &mut Commands) {
        let refusal = match check_store(cx) {
            Err(refusal) => refusal,
            Ok(()) if self.queue.len() >= MAX_WAITING + cx.config.flows.len() => {
                Refusal::Unavailable("too many changes are waiting".into())
            }
            Ok(()) => return self.queue.push_back((request, client, cx.now + QUEUE_TIMEOUT)),
        };
        out.push(Command::Answer(client, Err(refusal)));
    }

    /// What etcd has made of the first request's transaction.
    pub fn handle_outcome(&mut self, outcome: Outcome) {
        let has_client = self.queue.front().is_some_and(|(_, client, _)| *client != Client::Config);
        self.progress = match outcome {
            Outcome::Stored(revision) => Progress::Stored(revision),
            Outcome::Unknown if has_client => Progress::Unknown,
            Outcome::Unknown | Outcome::Conflict => Progress::Waiting,
        };
    }

    /// Returns whether the first request has been answered.
    pub(super) fn advance(
        &mut self,
        cx: &Context,
        paths: &mut PathFinder,
        stored_revision: i64,
        out: &mut Commands,
    ) -> bool {
        let Some((request, client, timeout)) = self.queue.front().cloned() else { return false };
        let can_store = cx.membership.can_store();
        let prepared = match self.progress {
            Progress::Stored(at) if stored_revision >= at || !can_store => Ok(Some(Vec::new())),
            Progress::Stored(_) | Progress::Submitted => return false,
            Progress::Unknown => Err(Refusal::Unavailable(NO_ANSWER.into())),
            Progress::Waiting if client == Client::Config && !can_store => return false,
            Progress::Waiting if cx.now > timeout => Err(Refusal::Unavailable(
                "other changes kept it waiting for too long; try again".into(),
            )),
            Progress::Waiting => check_store(cx).and_then(|()| {
                let is_lenient = client == Client::Config;
                Planning { cx, paths, random: &mut self.random, out }.prepare(&request, is_lenient)
            }),
        };
        let outcome = match prepared {
            Ok(None) => return false,
            Ok(Some(changes)) if cx.membership.is_clustered() && !changes.is_empty() => {
                self.progress = Progress::Submitted;
                out.push(Command::SubmitAdmission(changes));
                return false;
            }
            Ok(Some(changes)) => {
                changes.into_iter().for_each(|change| out.push(Command::Apply(change)));
                Ok(())
            }
            Err(refusal) => Err(refusal),
        };
        debug!(?outcome, "request decided");
        self.progress = Progress::Waiting;
        self.queue.pop_front();
        if let Request::Declare { flow, .. } = request {
            paths.forget_split(&RouteId::Flow(flow.name.clone()));
            if let (Client::Config, Err(refusal)) = (&client, &outcome) {
                out.push(Command::LeaveOut(flow.name.clone(), refusal.message()));
            }
        }
        out.push(Command::Answer(client, outcome));
        true
    }
}

/// What it takes to turn one request into changes.
struct Planning<'a> {
    cx: &'a Context,
    paths: &'a mut PathFinder,
    random: &'a mut fastrand::Rng,
    out: &'a mut Commands,
}

impl Planning<'_> {
    /// The changes that carry a request out, or `None` if it has to wait.
    fn prepare(
        &mut self,
        request: &Request,
        is_lenient: bool,
    ) -> Result<Option<Vec<Change>>, Refusal> {
        let cx = self.cx;
        Ok(Some(match request.clone() {
            Request::Declare { flow, may_replace: true }
                if cx.state.flows.get(&flow.name) == Some(&flow) =>
            {
                Vec::new()
            }
            Request::Declare { flow, may_replace } => {
                check_flow(cx, &flow, may_replace)?;
                return self.declare(flow, is_lenient);
            }
            Request::Withdraw { name, is_stream } => {
                if cx.state.flows.get(&name).is_none_or(|flow| flow.stream.is_some() != is_stream) {
                    return Err(Refusal::Missing(format!("none is named `{name}`")));
                }
                vec![Change::Flow(name.clone(), None), Change::Route(RouteId::Flow(name), None)]
            }
            Request::Drain(name, is_drained) => vec![drain(cx, name, is_drained)?],
            Request::DomainSegment { id, segment, replaces, flow } => {
                let mut changes = Vec::new();
                if let Some(flow) = flow {
                    check_flow(cx, &flow, true)?;
                    changes.push(Change::Flow(flow.name.clone(), Some(flow)));
                }
                let segment = DomainSegment { rank: next_rank(cx, &segment), ..segment };
                for direction in [Direction::Back, Direction::Forward] {
                    let [route, replaced] = [&id, replaces.as_ref().unwrap_or(&id)]
                        .map(|id| RouteId::Segment(id.clone(), direction));
                    let intent = Intent::of_segment(cx, &segment, direction);
                    changes.push(self.route(&route, &intent, &replaced).map_err(
                        |why| match why {
                            Unrouted::Full(why) => Refusal::Conflict("rate", why),
                            other => Refusal::Conflict("to", other.reason()),
                        },
                    )?);
                }
                changes.push(Change::DomainSegment(id, Some(segment)));
                changes
            }
        }))
    }

    /// A flow whose hosts are unknown is stored without a route. With `is_lenient`, so is one that
    /// does not fit.
    fn declare(
        &mut self,
        flow: Arc<Declaration>,
        is_lenient: bool,
    ) -> Result<Option<Vec<Change>>, Refusal> {
        let id = RouteId::Flow(flow.name.clone());
        let route =
            match Intent::of_flow(self.cx, &flow).map(|intent| self.route(&id, &intent, &id)) {
                Some(Ok(route)) => route,
                Some(Err(Unrouted::Solving)) => return Ok(None),
                Some(Err(Unrouted::Full(why))) if !is_lenient => {
                    return Err(Refusal::Conflict("rate", why));
                }
                Some(Err(Unrouted::NoPath(why))) if !is_lenient => {
                    return Err(Refusal::Conflict("to", why));
                }
                _ => Change::Route(id, None),
            };
        if let (Change::Route(_, Some(route)), Some(stream)) = (&route, &flow.stream) {
            let delay = self.cx.topology.graph.primary_delay(&route.current.segments);
            if !is_lenient && delay > stream.deadline.as_secs_f64() * 1e3 {
                let why = format!("the links of its route take {delay:.3} ms");
                return Err(Refusal::Conflict("deadline", why));
            }
        }
        Ok(Some(vec![Change::Flow(flow.name.clone(), Some(flow)), route]))
    }

    /// The record that begins a route's install. One transition has to end before the next.
    fn route(
        &mut self,
        id: &RouteId,
        intent: &Intent,
        replaced: &RouteId,
    ) -> Result<Change, Unrouted> {
        let old = self.cx.state.routes.get(id);
        if old
            .is_some_and(|it| it.transition.is_some() && self.cx.has_master(it.current.from.switch))
        {
            return Err(Unrouted::Solving);
        }
        let version = self.paths.plan(self.cx, id, intent, replaced, self.out)?;
        let route = Route::begin_transition(old, version, self.random.u64(..), None);
        Ok(Change::Route(id.clone(), Some(route)))
    }
}

fn check_store(cx: &Context) -> Result<(), Refusal> {
    cx.membership.can_store().then_some(()).ok_or_else(|| Refusal::Unavailable(NO_STORE.into()))
}

fn check_flow(cx: &Context, flow: &Declaration, may_replace: bool) -> Result<(), Refusal> {
    flow.check_domain(cx.config.domain.as_ref())
        .map_err(|why| Refusal::about(Refusal::Invalid, &why))?;
    match cx.state.flows.get(&flow.name) {
        Some(old) if !may_replace || old.stream.is_some() != flow.stream.is_some() => {
            let kind = if old.stream.is_some() { "stream" } else { "flow" };
            return Err(Refusal::Conflict(
                "name",
                format!("a {kind} is named `{}` already", old.name),
            ));
        }
        None if cx.state.flows.len() >= MAX_FLOWS => {
            let why = format!("there is room for {MAX_FLOWS} flows and streams");
            return Err(Refusal::Conflict("name", why));
        }
        _ => {}
    }
    let mut others = cx.state.flows.values().filter(|other| other.name != flow.name);
    others
        .try_for_each(|other| flow.check_against(other))
        .map_err(|why| Refusal::about(Refusal::Conflict, &why))
}

fn drain(cx: &Context, name: Name, is_drained: bool) -> Result<Change, Refusal> {
    let conflict = |why: &str| Err(Refusal::Conflict("name", why.into()));
    if !cx.membership.is_clustered() {
        return conflict("this controller runs alone, so nobody could take its switches");
    }
    if !cx.state.instances.contains_key(&name) && !cx.state.drains.contains_key(&name) {
        return Err(Refusal::Missing(format!("no instance is named `{name}`")));
    }
    let can_take_over = |other: &Name| *other != name && !cx.state.drains.contains_key(other);
    if is_drained && !cx.membership.candidates().into_keys().any(can_take_over) {
        return conflict("no other instance is there to take its switches");
    }
    Ok(Change::Drain(name, is_drained.then_some(true)))
}

/// The rank at which a new segment's rules win over those of older ones for the same two hosts.
fn next_rank(cx: &Context, segment: &DomainSegment) -> u16 {
    let has_same_hosts = |other: &&DomainSegment| {
        [(other.source, other.destination), (other.destination, other.source)]
            .contains(&(segment.source, segment.destination))
    };
    let others = cx.state.domain_segments.values().filter(has_same_hosts);
    let taken: BTreeSet<_> = others.map(|other| other.rank).collect();
    let mut ranks = 0..priority::FLOW - priority::DOMAIN_SEGMENT;
    let above = taken.last().map_or(0, |highest| highest + 1);
    if ranks.contains(&above) {
        above
    } else {
        ranks.find(|rank| !taken.contains(rank)).unwrap_or(0)
    }
}

//! Setting up one inter-domain route: finding its domains, and reserving it in all of them or none.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use tracing::debug;

use super::{peers::Peers, routes, summary::costs_to_borders};
use crate::{
    Time,
    address::{Dpid, Name},
    command::{Command, Commands, ReceivedFrame},
    config::Declaration,
    context::Context,
    messages::{
        east_west::{MAX_BORDERS, Message, Reservation, is_figure},
        request::{Client, Refusal, Request},
    },
    state::{
        Change, Direction, DomainHop, DomainRoute, DomainRouteId, DomainSegment, HostPair, RouteId,
    },
};

const MAX_HELD_FRAMES: usize = 16;
const SETUP_TIMEOUT: Duration = Duration::from_secs(5);
/// The time before the same two hosts are tried again, and before a replaced route is released.
const HOLD_DOWN: Duration = Duration::from_millis(500);

enum Stage {
    /// With the costs from the destination's borders to its host, once they are known.
    Locating(Option<BTreeMap<Dpid, f64>>),
    /// With the domains that are yet to agree. Ours is asked last.
    Reserving(DomainRouteId, BTreeSet<Name>),
    Installing(DomainRouteId),
    /// It has ended so, and is yet to be [concluded](Setup::conclude).
    Decided(Result<DomainRouteId, Refusal>),
    /// With the route that is then released.
    HoldDown(Option<DomainRouteId>),
}

/// One set-up in progress. It lives only in this instance; if that fails, the other domains release
/// their segments once the route is no longer listed to them.
pub struct Setup {
    hosts: HostPair,
    stage: Stage,
    timeout: Time,
    flow: Option<Arc<Declaration>>,
    /// The API's request that waits for it, and so brings a flow that is yet to be stored.
    ticket: Option<u64>,
    replaces: Option<DomainRouteId>,
    frames: Vec<ReceivedFrame>,
    /// The domains that have refused, and what the last one said.
    excluded: BTreeSet<Name>,
    refusal: Option<String>,
}

/// What is left to count and to show when a set-up has ended.
pub struct Conclusion {
    pub unroutable_frames: u64,
    /// A stored flow, and why it has no route unless it has one now.
    pub flow: Option<(Name, Option<String>)>,
}

impl Setup {
    pub fn begin(
        cx: &Context,
        peers: &Peers,
        hosts: HostPair,
        flow: Option<Arc<Declaration>>,
        ticket: Option<u64>,
        out: &mut Commands,
    ) -> Self {
        debug!(?hosts, "setting up an inter-domain route");
        let mut setup = Self {
            hosts,
            stage: Stage::Locating(None),
            timeout: cx.now + SETUP_TIMEOUT,
            flow,
            ticket,
            replaces: routes::between(cx, hosts).map(|(id, _)| id.clone()),
            frames: Vec::new(),
            excluded: BTreeSet::new(),
            refusal: None,
        };
        setup.locate_hosts(cx, peers, out);
        setup
    }

    /// The id under which it is being reserved or installed.
    pub fn route(&self) -> Option<&DomainRouteId> {
        if let Stage::Reserving(id, _) | Stage::Installing(id) = &self.stage {
            Some(id)
        } else {
            None
        }
    }

    pub fn is_held_down(&self) -> bool {
        matches!(self.stage, Stage::HoldDown(_))
    }

    pub fn is_over(&self, now: Time) -> bool {
        self.is_held_down() && now > self.timeout
    }

    /// The route that this one has replaced, once it is done.
    pub fn into_replaced(self) -> Option<DomainRouteId> {
        if let Stage::HoldDown(replaced) = self.stage { replaced } else { None }
    }

    /// Keeps a frame until the route is open. Returns whether it is kept.
    pub fn hold(&mut self, frame: ReceivedFrame) -> bool {
        let is_kept = !self.is_held_down() && self.frames.len() < MAX_HELD_FRAMES;
        self.frames.extend(is_kept.then_some(frame));
        is_kept
    }

    fn rate(&self) -> f64 {
        self.flow.as_ref().map_or(0.0, |flow| flow.rate)
    }

    fn fail(&mut self, cx: &Context, peers: &Peers, refusal: Refusal, out: &mut Commands) {
        if let Some(id) = self.route() {
            routes::end(cx, peers, id, out);
        }
        self.stage = Stage::Decided(Err(refusal));
    }

    fn locate_hosts(&mut self, cx: &Context, peers: &Peers, out: &mut Commands) {
        let Some(domain) = &cx.config.domain else { return };
        let (source, destination) = self.hosts;
        let ours = [source].into_iter().chain(domain.owns(destination).then_some(destination));
        ours.filter(|&it| cx.host_with(it).is_none()).for_each(|it| out.push(Command::Search(it)));
        let Some(peer) = domain.peer_of(destination).map(|peer| &peer.name) else { return };
        let why = match peers.summary(peer) {
            Some(summary)
                if summary.prefixes.iter().any(|prefix| prefix.contains(&destination)) =>
            {
                return peers.ask(peer, Message::Locate { address: destination }, out);
            }
            Some(_) => format!("{peer} does not announce {destination}"),
            None => format!("{peer} is not connected"),
        };
        self.fail(cx, peers, Refusal::Conflict("to", why), out);
    }

    /// The destination's domain has answered.
    pub fn handle_located(&mut self, peer: &Name, costs: &BTreeMap<Dpid, f64>) {
        if matches!(self.stage, Stage::Locating(None)) {
            let is_found =
                (1..=MAX_BORDERS).contains(&costs.len()) && costs.values().copied().all(is_figure);
            let missing =
                || Refusal::Conflict("to", format!("{peer} has no host {}", self.hosts.1));
            self.stage = if is_found {
                Stage::Locating(Some(costs.clone()))
            } else {
                Stage::Decided(Err(missing()))
            };
        }
    }

    /// `None` while an end is still unknown.
    fn find_hops(&self, cx: &Context, peers: &Peers) -> Option<Result<Vec<DomainHop>, Refusal>> {
        let Stage::Locating(costs) = &self.stage else { return None };
        let domain = cx.config.domain.as_ref()?;
        let (source, destination) = self.hosts;
        cx.host_with(source)?;
        let Some(peer) = domain.peer_of(destination).map(|peer| &peer.name) else {
            let only_hop = DomainHop { domain: domain.name.clone(), entry: None, exit: None };
            return cx.host_with(destination).map(|_| Ok(vec![only_hop]));
        };
        let to = (peer, costs.as_ref()?);
        let from = (&domain.name, &costs_to_borders(cx, peers.own_summary(), source));
        let route = |rate| peers.graph(cx).route(from, to, rate, &self.excluded);
        // Summaries do not show what a route that is being replaced would give back.
        let found = route(self.rate()).or_else(|| route(0.0).filter(|_| self.replaces.is_some()));
        Some(found.ok_or_else(|| match (&self.refusal, route(0.0)) {
            (Some(refusal), _) => Refusal::Conflict("rate", refusal.clone()),
            (None, Some(_)) => {
                Refusal::Conflict("rate", format!("no way to {peer} has that much to spare"))
            }
            (None, None) => Refusal::Conflict("to", format!("no way leads to {peer}")),
        }))
    }

    fn reserve(
        &mut self,
        cx: &Context,
        peers: &Peers,
        hops: Vec<DomainHop>,
        number: u64,
        out: &mut Commands,
    ) {
        let (source, destination) = self.hosts;
        let id = DomainRouteId { origin: hops[0].domain.clone(), number };
        debug!(%id, ?hops, "reserving an inter-domain route");
        let flow = self.flow.as_ref().map(|flow| flow.name.clone());
        let route = DomainRoute { source, destination, flow, hops, created: cx.now.as_secs() };
        out.write(Change::DomainRoute(id.clone(), Some(route.clone())), None);
        for hop in &route.hops {
            let Some(entry) = hop.entry else { continue };
            let replaces = self.replaces.as_ref().map(|id| id.number);
            let reservation = Reservation {
                journey: number,
                source,
                destination,
                rate: self.rate(),
                entry,
                exit: hop.exit,
                replaces,
            };
            peers.ask(&hop.domain, Message::Reserve(reservation), out);
        }
        self.stage =
            Stage::Reserving(id, route.hops.iter().map(|hop| hop.domain.clone()).collect());
        self.admit_if_agreed(&route, out);
    }

    /// After a refusal, the route is looked for again without that domain.
    pub fn handle_reserved(
        &mut self,
        cx: &Context,
        peers: &Peers,
        peer: &Name,
        outcome: Result<(), String>,
        out: &mut Commands,
    ) {
        let Stage::Reserving(id, waiting) = &mut self.stage else { return };
        match (waiting.remove(peer), outcome) {
            (true, Ok(())) if let Some(route) = cx.state.domain_routes.get(id) => {
                self.admit_if_agreed(route, out)
            }
            (true, Err(reason)) => {
                routes::end(cx, peers, id, out);
                self.excluded.insert(peer.clone());
                self.refusal = Some(format!("{peer} refuses: {reason}"));
                self.stage = Stage::Locating(None);
                self.locate_hosts(cx, peers, out);
            }
            _ => {}
        }
    }

    fn admit_if_agreed(&self, route: &DomainRoute, out: &mut Commands) {
        if let Stage::Reserving(id, waiting) = &self.stage
            && waiting.len() == 1
        {
            let segment = DomainSegment {
                source: route.source,
                destination: route.destination,
                entry: None,
                exit: route.hops[0].exit,
                rate: self.rate(),
                rank: 0,
                idles: self.flow.is_none(),
            };
            let request = Request::DomainSegment {
                id: id.clone(),
                segment,
                replaces: self.replaces.clone(),
                flow: self.flow.clone().filter(|_| self.ticket.is_some()),
            };
            out.push(Command::Admit(request, Client::DomainRoute(id.clone())));
        }
    }

    pub fn segment_decided(
        &mut self,
        cx: &Context,
        peers: &Peers,
        id: &DomainRouteId,
        outcome: Result<(), Refusal>,
        out: &mut Commands,
    ) {
        match outcome {
            Ok(()) => self.stage = Stage::Installing(id.clone()),
            Err(refusal) => self.fail(cx, peers, refusal, out),
        }
    }

    /// Goes on as far as the state and the time allow. Returns something once, when it has ended.
    pub fn advance(
        &mut self,
        cx: &Context,
        peers: &Peers,
        random: &mut fastrand::Rng,
        out: &mut Commands,
    ) -> Option<Conclusion> {
        let is_late = cx.now > self.timeout;
        match (self.find_hops(cx, peers), &self.stage) {
            // JSON is often read into doubles, which hold 53 bits.
            (Some(Ok(hops)), _) => self.reserve(cx, peers, hops, random.u64(..1 << 53), out),
            (Some(Err(refusal)), _) => self.fail(cx, peers, refusal, out),
            // Once it is stored, a switch that is slow to confirm does not undo it.
            (_, Stage::Installing(id)) if is_late || routes::is_segment_open(cx, id) => {
                self.stage = Stage::Decided(Ok(id.clone()))
            }
            (_, Stage::Locating(_) | Stage::Reserving(..)) if is_late => {
                self.fail(cx, peers, self.blame_timeout(cx), out)
            }
            _ => {}
        }
        let Stage::Decided(outcome) = &self.stage else { return None };
        Some(self.conclude(cx, outcome.clone(), out))
    }

    fn blame_timeout(&self, cx: &Context) -> Refusal {
        let (source, destination) = self.hosts;
        match &self.stage {
            Stage::Reserving(id, waiting) => {
                let silent: Vec<_> =
                    waiting.iter().filter(|&it| *it != id.origin).map(Name::as_str).collect();
                let who = if silent.is_empty() { "etcd".into() } else { silent.join(" and ") };
                Refusal::Unavailable(format!("no answer came in time from {who}"))
            }
            _ if cx.host_with(source).is_none() => {
                Refusal::Conflict("from", format!("host {source} has not been seen"))
            }
            _ => Refusal::Conflict("to", format!("host {destination} was not found in time")),
        }
    }

    /// Sends the frames that have waited, and answers the client.
    fn conclude(
        &mut self,
        cx: &Context,
        outcome: Result<DomainRouteId, Refusal>,
        out: &mut Commands,
    ) -> Conclusion {
        debug!(hosts = ?self.hosts, ?outcome, "inter-domain set-up has ended");
        self.stage = Stage::HoldDown(self.replaces.take().filter(|_| outcome.is_ok()));
        self.timeout = cx.now + HOLD_DOWN;
        let route =
            outcome.as_ref().ok().map(|id| RouteId::Segment(id.clone(), Direction::Forward));
        let mut unroutable_frames = 0;
        for frame in self.frames.drain(..) {
            match route.as_ref().filter(|route| cx.switches.has_rule(route, frame.0)) {
                Some(route) => out.forward(route.clone(), frame),
                None => unroutable_frames += 1,
            }
        }
        let is_stored = outcome.is_ok() || self.ticket.is_none();
        let problem = outcome.as_ref().err().map(Refusal::message);
        if let Some(ticket) = self.ticket.take() {
            out.push(Command::Answer(Client::Api(ticket), outcome.map(drop)));
        }
        let flow =
            self.flow.as_ref().filter(|_| is_stored).map(|flow| (flow.name.clone(), problem));
        Conclusion { unroutable_frames, flow }
    }
}

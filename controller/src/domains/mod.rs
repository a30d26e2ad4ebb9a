//! Routes between domains, each of which has its own controller. `docs/domains.md` describes them
//! for an operator.
//!
//! An inter-domain route has one segment in each domain that it crosses. The domain where it begins
//! chooses the domains, from the summaries of its [`Peers`]; each domain routes its own segment.

mod graph;
mod peers;
pub mod routes;
mod setup;
mod summary;
#[cfg(test)]
mod tests;
mod transit;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

pub use self::peers::Peers;
use self::{routes::Condition, setup::Setup, transit::Transit};
use crate::{
    Time,
    address::Name,
    command::{Command, Commands, ReceivedFrame},
    config::Declaration,
    context::Context,
    messages::{
        east_west::{ConnectionId, Input, Message},
        request::{Client, Refusal},
    },
    state::{Direction, DomainRouteId, HostPair, RouteId},
};

const MAX_SETUPS: usize = 256;
/// In seconds. A peer may not know a younger route yet, without having lost it.
const NEW_ROUTE_AGE: u64 = 2;

#[derive(Default)]
pub struct Domains {
    peers: Peers,
    transit: Transit,
    /// The routes that we are setting up: one at a time for each pair of hosts.
    setups: BTreeMap<HostPair, Setup>,
    /// Why declared flows have no route.
    problems: BTreeMap<Name, String>,
    random: fastrand::Rng,
    unroutable_frames: u64,
}

impl Domains {
    pub fn new(now: Time, random: fastrand::Rng) -> Self {
        Self { peers: Peers::new(now), random, ..Self::default() }
    }

    pub fn peers(&self) -> &Peers {
        &self.peers
    }

    pub fn problem(&self, flow: &Name) -> Option<&String> {
        self.problems.get(flow)
    }

    pub fn unroutable_frames(&self) -> u64 {
        self.unroutable_frames
    }

    /// The topology or the declared flows have changed.
    pub fn network_changed(&mut self) {
        self.peers.mark_stale();
    }

    /// Time for which this process did not run does not count as a peer's silence.
    pub fn discount_stall(&mut self, stall: Duration, now: Time) {
        self.peers.discount_stall(stall, now);
    }

    pub fn handle(&mut self, cx: &Context, input: Input, out: &mut Commands) {
        match input {
            Input::Opened { id, peer, is_dialled } => {
                self.peers.opened(id, peer, is_dialled, cx.now)
            }
            Input::Message(id, message) => self.handle_message(cx, id, message, out),
            Input::Closed(id) => self.peers.closed(id, out),
            Input::Refused(who, why) => self.peers.refused(cx, &who, &why, out),
        }
    }

    fn handle_message(
        &mut self,
        cx: &Context,
        id: ConnectionId,
        message: Message,
        out: &mut Commands,
    ) {
        let Some((peer, is_dialled)) = self.peers.heard(id, cx.now) else { return };
        tracing::trace!(%peer, body = ?message, "received from a domain");
        let theirs = |number| DomainRouteId { origin: peer.clone(), number };
        match (message, is_dialled) {
            (Message::Summary(summary), true) => {
                self.peers.handle_summary(cx, id, peer, summary, out)
            }
            (Message::Located { address, costs }, true) => {
                let owner = cx.config.domain.as_ref().and_then(|domain| domain.peer_of(address));
                let asking = self.setups.iter_mut().filter(|((_, destination), _)| {
                    *destination == address && owner.is_some_and(|owner| owner.name == peer)
                });
                asking.for_each(|(_, setup)| setup.handle_located(&peer, &costs));
            }
            (Message::Reserved { journey }, true) => {
                self.handle_reserved(cx, &peer, journey, Ok(()), out)
            }
            (Message::Refused { journey, reason }, true) => {
                self.handle_reserved(cx, &peer, journey, Err(notation::text::excerpt(&reason)), out)
            }
            (Message::Unknown { journeys }, true) => self.handle_unknown(cx, &peer, journeys, out),
            (Message::Locate { address }, false) => {
                self.transit.handle_locate(cx, id, address, out)
            }
            (Message::Reserve(reservation), false) => {
                let route = theirs(reservation.journey);
                self.transit.handle_reserve(cx, &self.peers, id, route, &reservation, out)
            }
            (Message::Release { journey }, false) => {
                self.transit.release(cx, &theirs(journey), out)
            }
            (Message::Keep { journeys: Some(numbers) }, false) => {
                self.transit.handle_keep(cx, id, &peer, numbers, out)
            }
            (Message::Keep { journeys: None }, false) | (Message::Other, _) => {}
            _ => {
                let why = "it sends what only the other side of a connection may";
                self.peers.close(cx, id, why.into(), out)
            }
        }
    }

    fn handle_reserved(
        &mut self,
        cx: &Context,
        peer: &Name,
        number: u64,
        outcome: Result<(), String>,
        out: &mut Commands,
    ) {
        let is_it = |setup: &&mut Setup| setup.route().is_some_and(|id| id.number == number);
        if let Some(setup) = self.setups.values_mut().find(is_it) {
            setup.handle_reserved(cx, &self.peers, peer, outcome, out);
        }
    }

    /// The peer has lost its segments of these routes, as by a restart.
    fn handle_unknown(&mut self, cx: &Context, peer: &Name, numbers: Vec<u64>, out: &mut Commands) {
        let numbers = BTreeSet::from_iter(numbers);
        for entry @ (id, route) in routes::active(cx) {
            if numbers.contains(&id.number)
                && cx.now.as_secs() > route.created + NEW_ROUTE_AGE
                && route.hops.iter().any(|hop| hop.domain == *peer)
                && cx.membership.is_leader()
            {
                self.replace_route(cx, entry, out);
            }
        }
    }

    /// Admission has decided on our own segment of a route, whoever has begun that.
    pub fn segment_decided(
        &mut self,
        cx: &Context,
        id: &DomainRouteId,
        outcome: Result<(), Refusal>,
        out: &mut Commands,
    ) {
        if cx.config.domain.as_ref().is_none_or(|domain| domain.name != id.origin) {
            return self.transit.segment_decided(cx, id, outcome, out);
        }
        match self.setups.values_mut().find(|setup| setup.route() == Some(id)) {
            Some(setup) => setup.segment_decided(cx, &self.peers, id, outcome, out),
            None => self.end_route(cx, id, out),
        }
    }

    pub fn end_route(&self, cx: &Context, id: &DomainRouteId, out: &mut Commands) {
        routes::end(cx, &self.peers, id, out);
    }

    /// A host has sent a packet to the gateway, and no rule has taken it.
    pub fn route_frame(
        &mut self,
        cx: &Context,
        hosts: HostPair,
        frame: ReceivedFrame,
        out: &mut Commands,
    ) {
        let (source, destination) = hosts;
        let is_routable = cx.config.domain.as_ref().is_some_and(|domain| {
            domain.peer_of(destination).is_some()
                || domain.owns(destination)
                    && !domain.gateways.contains(&destination)
                    && source != destination
        });
        match routes::between(cx, hosts)
            .map(|(id, _)| RouteId::Segment(id.clone(), Direction::Forward))
        {
            Some(route) if cx.switches.has_rule(&route, frame.0) => {
                return out.forward(route, frame);
            }
            None if is_routable => _ = self.begin_setup(cx, hosts, None, None, out),
            _ => {}
        }
        if !self.setups.get_mut(&hosts).is_some_and(|setup| setup.hold(frame)) {
            self.unroutable_frames += 1;
        }
    }

    /// The API's client is answered once every domain on the way has agreed, or the set-up has
    /// failed.
    pub fn declare_flow(
        &mut self,
        cx: &Context,
        ticket: u64,
        hosts: HostPair,
        flow: Arc<Declaration>,
        out: &mut Commands,
    ) {
        if self.setups.get(&hosts).is_some_and(Setup::is_held_down) {
            // The request comes back once the replaced route is gone.
            self.remove_setup(cx, hosts, out);
            out.push(Command::DeclareDomainFlow(ticket, hosts, flow));
        } else if !self.begin_setup(cx, hosts, Some(flow), Some(ticket), out) {
            let why = "a route between these hosts is being set up; try again";
            out.push(Command::Answer(Client::Api(ticket), Err(Refusal::Unavailable(why.into()))));
        }
    }

    /// Returns whether it could begin.
    fn begin_setup(
        &mut self,
        cx: &Context,
        hosts: HostPair,
        flow: Option<Arc<Declaration>>,
        ticket: Option<u64>,
        out: &mut Commands,
    ) -> bool {
        let can_begin = self.setups.len() < MAX_SETUPS && !self.setups.contains_key(&hosts);
        if can_begin {
            self.setups.insert(hosts, Setup::begin(cx, &self.peers, hosts, flow, ticket, out));
        }
        can_begin
    }

    fn remove_setup(&mut self, cx: &Context, hosts: HostPair, out: &mut Commands) {
        if let Some(replaced) = self.setups.remove(&hosts).and_then(Setup::into_replaced) {
            self.end_route(cx, &replaced, out);
        }
    }

    /// Sets up a new route between the same hosts, unless there is a newer one already.
    fn replace_route(&mut self, cx: &Context, (id, route): routes::Entry, out: &mut Commands) {
        let hosts = (route.source, route.destination);
        if routes::between(cx, hosts).is_some_and(|(newest, _)| newest == id) {
            let flow = route.flow.as_ref().and_then(|name| cx.state.flows.get(name));
            self.begin_setup(cx, hosts, flow.cloned(), None, out);
        }
    }

    /// Answers the peers that wait, and takes our own set-ups further.
    pub fn advance(&mut self, cx: &Context, out: &mut Commands) {
        self.transit.answer_peers(cx, &self.peers, out);
        for setup in self.setups.values_mut() {
            let Some(conclusion) = setup.advance(cx, &self.peers, &mut self.random, out) else {
                continue;
            };
            self.unroutable_frames += conclusion.unroutable_frames;
            match conclusion.flow {
                Some((flow, Some(problem))) => _ = self.problems.insert(flow, problem),
                Some((flow, None)) => _ = self.problems.remove(&flow),
                None => {}
            }
        }
        let over = self.setups.iter().filter(|(_, setup)| setup.is_over(cx.now));
        for hosts in over.map(|(&hosts, _)| hosts).collect::<Vec<_>>() {
            self.remove_setup(cx, hosts, out);
        }
    }

    /// Talks to the peers if that is due, and then ends the routes and segments that nobody wants.
    /// Returns whether it was due, and so whether [`repair_routes`](Self::repair_routes) is.
    pub fn refresh(&mut self, cx: &Context, out: &mut Commands) -> bool {
        if !self.peers.refresh(cx, out) {
            return false;
        }
        self.problems.retain(|name, _| cx.state.flows.contains_key(name));
        for (id, _) in self.routes_to_handle(cx, Condition::Unwanted) {
            self.end_route(cx, id, out);
        }
        self.transit.release_orphans(cx, &self.peers, out);
        true
    }

    /// Replaces the broken routes, and sets up those that declared flows lack.
    pub fn repair_routes(&mut self, cx: &Context, out: &mut Commands) {
        for entry in self.routes_to_handle(cx, Condition::Broken) {
            self.replace_route(cx, entry, out);
        }
        for flow in cx.state.flows.values() {
            if let Some(hosts) = flow.inter_domain_hosts(cx.config.domain.as_ref())
                && routes::of_flow(cx, &flow.name).is_none()
                && cx.membership.is_leader()
            {
                self.begin_setup(cx, hosts, Some(flow.clone()), None, out);
            }
        }
    }

    /// Only the leader looks after the routes that exist.
    fn routes_to_handle<'a>(
        &self,
        cx: &'a Context,
        condition: Condition,
    ) -> Vec<routes::Entry<'a>> {
        let is_leader = cx.membership.is_leader();
        let graph = self.peers.graph(cx);
        let all = cx.state.domain_routes.iter();
        all.filter(|&entry| is_leader && routes::condition(cx, &graph, entry) == condition)
            .collect()
    }
}

//! Our part in the routes that other domains begin: finding hosts for them, and reserving segments.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::Duration,
};

use super::{peers::Peers, routes, summary::costs_to_borders};
use crate::{
    Time,
    address::{Name, Port},
    command::{Command, Commands},
    context::Context,
    messages::{
        east_west::{ConnectionId, Message, Reservation, is_figure},
        request::{Client, Refusal, Request},
    },
    state::{DomainRouteId, DomainSegment},
};

/// Both are for one peer.
const MAX_SEGMENTS: usize = 10_000;
const MAX_PENDING: usize = 256;
const SEARCH_TIMEOUT: Duration = Duration::from_millis(1500);
/// A segment that its origin does not list is kept this long, since another instance of the origin
/// may not have heard of a new route yet.
const UNLISTED_TIMEOUT: Duration = Duration::from_secs(3);
/// Traffic outlives its origin's controller for this long.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(600);

/// A reservation that has not been answered.
struct Pending {
    connection: ConnectionId,
    is_admitted: bool,
}

#[derive(Default)]
pub struct Transit {
    /// The peers' questions that wait for a host to answer, and until when.
    searches: BTreeMap<(ConnectionId, IpAddr), Time>,
    reservations: BTreeMap<DomainRouteId, Pending>,
    /// Since when each segment has been missing from its origin's list.
    unlisted: BTreeMap<DomainRouteId, Time>,
}

impl Transit {
    /// A peer asks for one of our hosts. [`answer_peers`](Self::answer_peers) tells it later.
    pub fn handle_locate(
        &mut self,
        cx: &Context,
        connection: ConnectionId,
        address: IpAddr,
        out: &mut Commands,
    ) {
        let is_ours = cx.config.domain.as_ref().is_some_and(|domain| domain.owns(address));
        let pending = self.searches.keys().filter(|(other, _)| *other == connection).count();
        if !is_ours || pending >= MAX_PENDING {
            return out
                .tell_domain(connection, Message::Located { address, costs: BTreeMap::new() });
        }
        if cx.host_with(address).is_none() {
            out.push(Command::Search(address));
        }
        self.searches.entry((connection, address)).or_insert(cx.now + SEARCH_TIMEOUT);
    }

    /// A peer may reserve only for its own hosts, between our borders, and within its share of
    /// room.
    fn check_reservation(
        &self,
        cx: &Context,
        peers: &Peers,
        id: &DomainRouteId,
        reservation: &Reservation,
    ) -> Result<(), &'static str> {
        let &Reservation { source, destination, rate, entry, exit, .. } = reservation;
        let domain = cx.config.domain.as_ref().ok_or("this is no domain")?;
        let is_border = |port: Port| peers.own_summary().borders.iter().any(|it| it.port == port);
        let of_origin = |other: &&DomainRouteId| other.origin == id.origin;
        match exit {
            _ if domain.peer_of(source).is_none_or(|peer| peer.name != id.origin) => {
                Err("the source is not within the sender's prefixes")
            }
            _ if source.is_ipv4() != destination.is_ipv4() || !is_figure(rate) => {
                Err("the addresses or the rate make no sense")
            }
            _ if !is_border(entry)
                || exit.is_some_and(|exit| exit == entry || !is_border(exit)) =>
            {
                Err("the entry or the exit is no border")
            }
            _ if exit.is_none() != domain.owns(destination) => {
                Err("only a journey to one of our addresses ends here")
            }
            _ if cx.state.domain_segments.contains_key(id)
                || self.reservations.contains_key(id) =>
            {
                Err("that journey exists")
            }
            _ if cx.state.domain_segments.keys().filter(of_origin).count() >= MAX_SEGMENTS => {
                Err("the sender has too many journeys here")
            }
            _ if self.reservations.keys().filter(of_origin).count() >= MAX_PENDING => {
                Err("the sender has too many reservations waiting")
            }
            _ => Ok(()),
        }
    }

    pub fn handle_reserve(
        &mut self,
        cx: &Context,
        peers: &Peers,
        connection: ConnectionId,
        id: DomainRouteId,
        reservation: &Reservation,
        out: &mut Commands,
    ) {
        if let Err(reason) = self.check_reservation(cx, peers, &id, reservation) {
            return out.tell_domain(
                connection,
                Message::Refused { journey: id.number, reason: reason.into() },
            );
        }
        let &Reservation { source, destination, rate, entry, exit, replaces, .. } = reservation;
        let segment = DomainSegment {
            source,
            destination,
            entry: Some(entry),
            exit,
            rate,
            rank: 0,
            idles: false,
        };
        let replaces = replaces.map(|number| DomainRouteId { number, ..id.clone() });
        self.reservations.insert(id.clone(), Pending { connection, is_admitted: false });
        let request = Request::DomainSegment { id: id.clone(), segment, replaces, flow: None };
        out.push(Command::Admit(request, Client::DomainRoute(id)));
    }

    pub fn segment_decided(
        &mut self,
        cx: &Context,
        id: &DomainRouteId,
        outcome: Result<(), Refusal>,
        out: &mut Commands,
    ) {
        match (self.reservations.get_mut(id), outcome) {
            (Some(pending), Ok(())) => pending.is_admitted = true,
            // The full reason stays with us: it would tell of switches that no summary has.
            (Some(&mut Pending { connection, .. }), Err(refusal)) => {
                tracing::info!("refused the inter-domain route {id}: {}", refusal.message());
                let reason = match refusal {
                    Refusal::Conflict("rate", _) => "it has too little bandwidth to spare",
                    _ => "it has no route",
                };
                self.reservations.remove(id);
                out.tell_domain(
                    connection,
                    Message::Refused { journey: id.number, reason: reason.into() },
                );
            }
            // It was released meanwhile.
            (None, _) => self.release(cx, id, out),
        }
    }

    pub fn release(&mut self, cx: &Context, id: &DomainRouteId, out: &mut Commands) {
        self.reservations.remove(id);
        self.unlisted.remove(id);
        routes::remove_segment(cx, id, out);
    }

    /// Answers the peers whose host has been found, or whose segment is in place.
    pub fn answer_peers(&mut self, cx: &Context, peers: &Peers, out: &mut Commands) {
        let is_over = |&(_, address): &(_, IpAddr), timeout: &mut Time| {
            cx.now > *timeout || cx.host_with(address).is_some()
        };
        for ((connection, address), _) in self.searches.extract_if(.., is_over) {
            let costs = costs_to_borders(cx, peers.own_summary(), address);
            out.tell_domain(connection, Message::Located { address, costs });
        }
        let is_open =
            |id: &_, pending: &mut Pending| pending.is_admitted && routes::is_segment_open(cx, id);
        for (id, pending) in self.reservations.extract_if(.., is_open) {
            out.tell_domain(pending.connection, Message::Reserved { journey: id.number });
        }
    }

    /// The origin lists the routes that it still wants, which makes up for a lost release.
    pub fn handle_keep(
        &mut self,
        cx: &Context,
        connection: ConnectionId,
        origin: &Name,
        numbers: Vec<u64>,
        out: &mut Commands,
    ) {
        let mut unknown: BTreeSet<_> = numbers.into_iter().collect();
        for id in cx.state.domain_segments.keys().filter(|id| id.origin == *origin) {
            if unknown.remove(&id.number) {
                self.unlisted.remove(id);
            } else if cx.now > *self.unlisted.entry(id.clone()).or_insert(cx.now) + UNLISTED_TIMEOUT
            {
                self.release(cx, id, out);
            }
        }
        if !unknown.is_empty() && cx.membership.can_store() {
            let journeys = unknown.into_iter().take(MAX_SEGMENTS).collect();
            out.tell_domain(connection, Message::Unknown { journeys });
        }
    }

    /// Releases the segments whose origin has been silent for [`ORPHAN_TIMEOUT`].
    pub fn release_orphans(&mut self, cx: &Context, peers: &Peers, out: &mut Commands) {
        let segments = &cx.state.domain_segments;
        for id in segments.keys() {
            let is_foreign = cx.config.domain.as_ref().is_some_and(|it| it.name != id.origin);
            let is_orphan = is_foreign && cx.now > peers.silent_since(&id.origin) + ORPHAN_TIMEOUT;
            if is_orphan && cx.membership.is_leader() {
                self.release(cx, id, out);
            }
        }
        self.unlisted.retain(|id, _| segments.contains_key(id));
        self.reservations.retain(|id, pending| !pending.is_admitted || segments.contains_key(id));
    }
}

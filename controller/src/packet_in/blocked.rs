//! Unicast that arrives at a blocked port, and at no other.
//!
//! A switch that had no agent when the controller started looks like a bridge, and one of the ports
//! that lead to it is blocked. But its routes cannot learn that, and some end at the blocked port.
//! The controller delivers those frames itself. What a real bridge floods to the blocked port also
//! reaches the forwarding one and has a route from there, so it is not delivered twice.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    Time,
    address::{Mac, Port},
    context::Context,
    frames::Ethernet,
    state::RouteId,
    topology::Role,
};

/// By then a frame that reached the forwarding port too has its route.
const ROUTE_TIMEOUT: Duration = Duration::from_millis(500);
/// A pair of hosts that has been silent for this long begins anew.
const PAIR_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_PAIRS: usize = 1024;

/// When the first and the latest frame came, for each pair of hosts that has no route.
#[derive(Default)]
pub struct BlockedUnicast(BTreeMap<(Mac, Mac), (Time, Time)>);

impl BlockedUnicast {
    /// The port out of which the frame has to go, if any.
    pub fn destination(&mut self, cx: &Context, at: Port, frame: Ethernet) -> Option<Port> {
        let Ethernet { source, destination, .. } = frame;
        let vlan = frame.tag().vlan();
        let forwarding = *cx.state.switches.get(&at.switch)?.blocked.get(&at.number)?;
        let to = cx.state.hosts.get(&destination)?.port_on(vlan);
        let is_from_segment = cx.topology.role(forwarding) == Some(Role::Edge)
            && cx.state.hosts.get(&source).is_none_or(|host| host.port_on(vlan) == forwarding);
        let is_deliverable = to != forwarding
            && cx.serves(to.switch)
            && [at, to].iter().all(|&port| cx.topology.vlans.carries(port, vlan));
        if !is_from_segment || !is_deliverable {
            return None;
        }
        let between_hosts =
            [None, Some(frame.tag())].map(|tag| RouteId::Hosts(source, destination, tag));
        let declared = cx
            .index
            .routes_at(forwarding.switch)
            .take_while(|id| !matches!(id, RouteId::Hosts(..)));
        let mut routes = between_hosts.iter().chain(declared).filter_map(|id| cx.state.route(id));
        if routes.any(|route| (route.current.from, route.current.to) == (forwarding, to)) {
            self.0.remove(&(source, destination));
            return None;
        }
        self.0.retain(|_, (_, latest)| cx.now < *latest + PAIR_TIMEOUT);
        if self.0.len() < MAX_PAIRS {
            self.0.entry((source, destination)).or_insert((cx.now, cx.now));
        }
        let (first, latest) = self.0.get_mut(&(source, destination))?;
        *latest = cx.now;
        (cx.now >= *first + ROUTE_TIMEOUT).then_some(to)
    }
}

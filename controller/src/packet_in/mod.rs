//! Sorts the frames that the switches send us: LLDP goes to discovery, a host's frame is learned
//! from and then routed or flooded, and a frame that has outrun its rule is sent on.

#[cfg(test)]
mod tests;
mod token_bucket;

use std::collections::{BTreeMap, btree_map::Entry};

use bytes::Bytes;
use openflow::{Action, Field, PacketIn};

use self::token_bucket::TokenBucket;
use crate::{
    address::{Dpid, Mac, Port},
    command::{Command, Commands},
    context::Context,
    frames::{Ethernet, LLDP, neighbours},
    hosts,
    messages::switch::SwitchCommand,
    rules::COPY,
    state::RouteId,
    topology::Role,
};

/// The share of a port's packet-in rate that may be unicast to unknown hosts and still be flooded.
/// Such a frame comes back from each switch of the tree, through meters that all hosts share.
const UNKNOWN_UNICAST_SHARE: f64 = 0.05;
/// Our own limit is for switches without meters. It is more lenient than a meter, so that it does
/// not drop what a meter has passed.
const RATE_TOLERANCE: f64 = 2.0;

/// Since this instance started.
#[derive(Clone, Copy, Default)]
pub struct Counters {
    /// Without LLDP.
    pub handled: u64,
    /// Those over a port's rate.
    pub shed: u64,
    /// Frames that reached a switch before their rule.
    pub misses: u64,
}

#[derive(Default)]
struct PortLimits {
    all: TokenBucket,
    unknown_unicast: TokenBucket,
}

#[derive(Default)]
pub struct PacketIns {
    /// Only for ports that are up, so that a switch cannot fill it with made-up port numbers.
    limits: BTreeMap<Port, PortLimits>,
    handled_by_switch: BTreeMap<Dpid, u64>,
    counters: Counters,
}

impl PacketIns {
    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// How many were handled for each switch since the last call.
    pub fn take_counts_by_switch(&mut self) -> BTreeMap<Dpid, u64> {
        std::mem::take(&mut self.handled_by_switch)
    }

    /// Forgets the limits of a switch's ports that are gone or down.
    pub fn ports_changed(&mut self, cx: &Context, dpid: Dpid) {
        self.limits
            .extract_if(dpid.ports(), |&port, _| !cx.switches.is_port_up(port))
            .for_each(drop);
    }

    /// A packet-in that `was_held` arrives together with many others, and is not limited.
    pub fn handle(
        &mut self,
        cx: &Context,
        dpid: Dpid,
        packet: &PacketIn,
        was_held: bool,
        out: &mut Commands,
    ) {
        let Some((number, frame)) = packet.in_port().zip(Ethernet::parse(&packet.data)) else {
            return;
        };
        let at = dpid.port(number);
        let role = cx.topology.role(at);
        let is_lldp = frame.eth_type == LLDP;
        let is_link = matches!(role, Some(Role::Tree | Role::Trunk));
        // A flood must not crowd out the probes of a link, which would then seem dead.
        let is_exempt = was_held || is_lldp && is_link;
        if !is_exempt && !self.take_token(cx, at, RATE_TOLERANCE, |limits| &mut limits.all) {
            return;
        }
        if is_lldp {
            // A probe that has waited would tell of a longer link.
            if !was_held {
                out.push(Command::HandleLldp(at, packet.data.slice_ref(frame.payload)));
            }
            return;
        }

        self.counters.handled += 1;
        *self.handled_by_switch.entry(dpid).or_default() += 1;
        let route = RouteId::Hosts(frame.source, frame.destination, None);
        if role == Some(Role::Edge) {
            let is_copy = packet.fields.exact(Field::Metadata) == Some(COPY.into());
            self.handle_host_frame(cx, at, frame, &packet.data, is_copy, out);
        } else if is_link && cx.switches.has_rule(&route, at) {
            self.counters.misses += 1;
            out.forward(route, (at, packet.data.clone()));
        } else if role == Some(Role::Tree) && frame.destination != Mac::OURS {
            flood(cx, at, &packet.data, out);
        }
    }

    /// Whether a frame keeps within `share` of the port's rate. If not, it counts as shed.
    fn take_token(
        &mut self,
        cx: &Context,
        at: Port,
        share: f64,
        bucket: fn(&mut PortLimits) -> &mut TokenBucket,
    ) -> bool {
        let rate = share * f64::from(cx.config.packet_in_rate);
        let limits = match self.limits.entry(at) {
            Entry::Occupied(entry) => Some(entry.into_mut()),
            Entry::Vacant(entry) => {
                cx.switches.is_port_up(at).then(|| entry.insert(PortLimits::default()))
            }
        };
        let is_allowed = limits.is_some_and(|limits| bucket(limits).take(rate, cx.now));
        self.counters.shed += u64::from(!is_allowed);
        is_allowed
    }

    /// With `is_copy`, the switch has forwarded the frame itself, and we only learn from it.
    fn handle_host_frame(
        &mut self,
        cx: &Context,
        at: Port,
        frame: Ethernet,
        bytes: &Bytes,
        is_copy: bool,
        out: &mut Commands,
    ) {
        let domain = cx.config.domain.as_ref();
        let neighbour = neighbours::Message::parse(frame);
        let to_gateway = frame.addresses().filter(|&(source, _)| {
            frame.destination == Mac::OURS
                && neighbour.is_none()
                && domain.is_some_and(|domain| domain.owns(source))
        });
        let address =
            neighbour.as_ref().and_then(|it| it.sender).or(to_gateway.map(|(source, _)| source));
        if frame.source.is_multicast()
            || frame.source == Mac::OURS
            || !hosts::learn(cx, frame.source, at, address, out)
        {
            return;
        }

        let asks_for_gateway = |message: &neighbours::Message| {
            domain.zip(message.wanted).is_some_and(|(it, wanted)| it.gateways.contains(&wanted))
        };
        if let Some(answer) = neighbour.filter(asks_for_gateway).and_then(|it| it.answer(frame)) {
            return out.tell_switch(at.switch, SwitchCommand::emit([at.number], answer));
        }
        // No bridge forwards these reserved addresses (IEEE 802.1Q, 8.6.3).
        let is_link_local = matches!(frame.destination.0, [0x01, 0x80, 0xc2, 0, 0, 0..16]);
        match frame.destination {
            _ if is_copy || is_link_local => {}
            Mac::OURS => {
                if let Some(hosts) = to_gateway {
                    out.push(Command::RouteToDomain(hosts, (at, bytes.clone())));
                }
            }
            to if to == frame.source || cx.state.hosts.contains_key(&to) => out.push(
                Command::RouteFrame(RouteId::Hosts(frame.source, to, None), (at, bytes.clone())),
            ),
            to if to.is_multicast()
                || self.take_token(cx, at, UNKNOWN_UNICAST_SHARE, |it| &mut it.unknown_unicast) =>
            {
                flood(cx, at, bytes, out)
            }
            _ => {}
        }
    }
}

/// The switch leaves out the port that the frame came in by.
fn flood(cx: &Context, at: Port, frame: &Bytes, out: &mut Commands) {
    let actions = cx.topology.flooded(at.switch).into_iter().map(Action::output).collect();
    let packet_out = SwitchCommand::PacketOut { in_port: at.number, actions, frame: frame.clone() };
    out.tell_switch(at.switch, packet_out);
}

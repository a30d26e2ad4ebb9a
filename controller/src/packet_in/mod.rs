//! Sorts the frames that the switches send us: probes go to discovery, a host's frame is learned
//! from and then routed or flooded, and a frame that has outrun its rule is sent on.

mod blocked;
#[cfg(test)]
mod tests;
mod token_bucket;

use std::collections::{BTreeMap, btree_map::Entry};

use openflow::{Field, PacketIn};

use self::{blocked::BlockedUnicast, token_bucket::TokenBucket};
use crate::{
    address::{Dpid, Mac, Port},
    command::{Claim, Command, Commands, Sighting},
    context::Context,
    frames::{Ethernet, LLDP, neighbours},
    hosts::{self, Learned},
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
    /// Without probes.
    pub handled: u64,
    /// Those over a port's rate.
    pub shed: u64,
    /// Frames that reached a switch before their rule.
    pub misses: u64,
    /// Frames on a VLAN that their port, or their receiver's, does not carry.
    pub wrong_vlan: u64,
}

#[derive(Default)]
struct PortLimits {
    all: TokenBucket,
    unknown_unicast: TokenBucket,
    loop_probes: TokenBucket,
}

#[derive(Default)]
pub struct PacketIns {
    /// Only for ports that are up, so that a switch cannot fill it with made-up port numbers.
    limits: BTreeMap<Port, PortLimits>,
    handled_by_switch: BTreeMap<Dpid, u64>,
    blocked_unicast: BlockedUnicast,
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
        let vlan = frame.tag().vlan();
        if frame.source == Mac::PROBER {
            if cx.topology.vlans.carries(at, vlan)
                && self.take_token(cx, at, RATE_TOLERANCE, |limits| &mut limits.loop_probes)
            {
                out.push(Command::HandleLoopProbe(at, packet.data.clone()));
            }
            return;
        }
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
        let route = |tag| RouteId::Hosts(frame.source, frame.destination, tag);
        let has_rule = |route: &RouteId| cx.switches.has_rule(route, at);
        if role == Some(Role::Edge) {
            match cx.topology.vlans.carries(at, vlan) {
                true => self.handle_host_frame(cx, at, frame, packet, out),
                false => self.counters.wrong_vlan += 1,
            }
        } else if is_link
            && let Some(route) = [Some(frame.tag()), None].map(route).into_iter().find(has_rule)
        {
            self.counters.misses += 1;
            out.forward(route, (at, packet.data.clone()));
        } else if role == Some(Role::Blocked) {
            if let Some(to) = self.blocked_unicast.destination(cx, at, frame) {
                out.tell_switch(to.switch, SwitchCommand::emit([to.number], packet.data.clone()));
            }
        } else if role == Some(Role::Tree) && frame.destination != Mac::OURS {
            out.flood(at, cx.topology.flooded(dpid, Some(vlan)), packet.data.clone());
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

    fn handle_host_frame(
        &mut self,
        cx: &Context,
        at: Port,
        frame: Ethernet,
        packet: &PacketIn,
        out: &mut Commands,
    ) {
        let bytes = &packet.data;
        // The switch has forwarded a copy's frame itself, and we only learn from it.
        let is_copy = packet.fields.exact(Field::Metadata) == Some(COPY.into());
        let domain = cx.config.domain.as_ref();
        let neighbour = neighbours::Message::parse(frame);
        let to_gateway = frame.addresses().filter(|&(source, _)| {
            frame.destination == Mac::OURS
                && neighbour.is_none()
                && domain.is_some_and(|domain| domain.owns(source))
        });
        let address =
            neighbour.as_ref().and_then(|it| it.sender).or(to_gateway.map(|(source, _)| source));
        if frame.source.is_multicast() || frame.source == Mac::OURS {
            return;
        }
        let seen = Sighting { at, mac: frame.source, vlan: frame.tag().vlan() };
        let is_answer = frame.destination == Mac::OURS
            && neighbour.as_ref().is_some_and(|it| it.wanted.is_none());
        match hosts::learn(cx, seen, address, is_answer, out) {
            Learned::Here => {}
            Learned::NoRoom => return,
            Learned::Elsewhere => {
                let claim = Claim { seen, address: None, frame: Some(packet.clone()) };
                return out.push(Command::Claim(claim.into()));
            }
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
            to if let Some(receiver) = cx.state.hosts.get(&to) => {
                if !cx.topology.vlans.carries(receiver.port_on(seen.vlan), seen.vlan) {
                    self.counters.wrong_vlan += 1;
                    return;
                }
                let route = hosts::vlans::route_between(cx, seen, (to, receiver), frame.tag());
                out.push(Command::RouteFrame(route, (at, bytes.clone())))
            }
            to if to == frame.source => {}
            to if to.is_multicast()
                || self.take_token(cx, at, UNKNOWN_UNICAST_SHARE, |it| &mut it.unknown_unicast) =>
            {
                out.flood(at, cx.topology.flooded(at.switch, Some(seen.vlan)), bytes.clone())
            }
            _ => {}
        }
    }
}

//! Finds loops through equipment that is not ours, and blocks them.
//!
//! Each port that is no link sends a [`LoopProbe`], which bridges flood. Ports that hear each other
//! are on one segment, and only one of them may forward: the one that already does, or else the
//! lowest. A master decides only for its own ports, from what they hear, so the instances of a
//! cluster need not agree on anything. A port that hears itself is blocked too.
//!
//! A switch without a master sends no probes, but still floods. So probes are sent into the flood
//! tree as well, and a port that hears one of those is blocked whatever its rank.

mod relay;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use bytes::Bytes;
use ring::hmac;

use self::relay::Relay;
use super::MAX_PROBE_AGE;
use crate::{
    Time,
    address::{Dpid, Port, VlanTag},
    command::{Command, Commands},
    context::Context,
    frames::{
        Ethernet,
        loop_probe::{LoopProbe, PortState, network_id},
    },
    messages::switch::SwitchCommand,
    problems::Problems,
    topology::Role,
};

/// A blocked port listens again after so many probe intervals without a probe.
const HOLD_INTERVALS: u32 = 4;
const MIN_HOLD_TIME: Duration = Duration::from_secs(2);
/// Between two probes that a port sends out of turn. Two ports must not answer each other for ever.
const ANSWER_INTERVAL: Duration = Duration::from_millis(40);
/// How many VLANs a port remembers, and how many of its configured ones a round probes.
const MAX_VLANS: usize = 8;
/// A probe in the tree reaches every host, so only so many switches send one unasked.
const MAX_TREE_PROBERS: usize = 4;

/// What is known of the segment behind one port.
#[derive(Default)]
struct Segment {
    blocked_by: Option<Port>,
    /// When it last heard a port that is not blocked.
    last_heard: Time,
    unblocked: Time,
    /// Since when it hears a forwarding port that should have given way.
    contested_since: Option<Time>,
    next_answer: Time,
    /// Those on which a loop was seen or suspected, the latest last. A loop may be on one alone.
    vlans: VecDeque<u16>,
}

pub struct Loops {
    key: hmac::Key,
    network: u64,
    random: fastrand::Rng,
    /// Only for ports that are up.
    segments: BTreeMap<Port, Segment>,
    /// When each switch last sent a probe into the tree unasked.
    tree_probers: BTreeMap<Dpid, Time>,
    relay: Relay,
}

fn hold_time(cx: &Context) -> Duration {
    (HOLD_INTERVALS * cx.config.probe).max(MIN_HOLD_TIME)
}

/// Whether the port is up, and not known to lead to a switch.
fn is_probed(cx: &Context, port: Port) -> bool {
    cx.switches.is_port_up(port)
        && !cx.state.links.contains_key(&port)
        && !cx.topology.role(port).is_some_and(Role::is_link)
}

/// Whether the tree leads from this switch to one whose ports send no probes.
fn has_silent_neighbour(cx: &Context, dpid: Dpid) -> bool {
    cx.state.links.range(dpid.ports()).any(|(&port, link)| {
        let far = link.from.switch;
        cx.topology.role(port) == Some(Role::Tree)
            && (cx.topology.unmanaged.contains(far)
                || cx.state.switches.get(&far).is_some_and(|it| it.tree_ports.is_none()))
    })
}

impl Segment {
    fn note_vlan(&mut self, vlan: u16) {
        self.vlans.retain(|&other| other != vlan);
        self.vlans.push_back(vlan);
        self.vlans.drain(..self.vlans.len().saturating_sub(MAX_VLANS));
    }

    /// Whether the port `at`, which is in this `state`, has to give way to the sender of a probe.
    fn gives_way(&mut self, cx: &Context, at: Port, state: PortState, probe: &LoopProbe) -> bool {
        use PortState::{Blocked, Forwarding, Listening};
        if cx.now > self.last_heard + hold_time(cx) || probe.state == Blocked {
            self.contested_since = None;
        }
        match (state, probe.state) {
            _ if probe.from == at || probe.from.number == 0 => true,
            (_, Blocked) | (Forwarding, Listening) => false,
            (Blocked, _) | (Listening, Forwarding) => true,
            (Listening, Listening) => probe.from < at,
            // On a loop that leads only one way, the other port never hears us.
            (Forwarding, Forwarding) => {
                probe.from < at
                    || cx.now > *self.contested_since.get_or_insert(cx.now) + cx.config.settle
            }
        }
    }
}

impl Loops {
    pub fn new(key: hmac::Key, random: fastrand::Rng) -> Self {
        Self {
            network: network_id(&key),
            key,
            random,
            segments: BTreeMap::new(),
            tree_probers: BTreeMap::new(),
            relay: Relay::default(),
        }
    }

    pub fn set_key(&mut self, key: hmac::Key) {
        self.network = network_id(&key);
        self.key = key;
    }

    pub fn blocked_by(&self, port: Port) -> Option<Port> {
        self.segments.get(&port)?.blocked_by
    }

    /// The port has to settle again from then on.
    pub fn unblocked(&self, port: Port) -> Time {
        self.segments.get(&port).map_or(Time::ZERO, |segment| segment.unblocked)
    }

    /// Forgets the ports that are down, or have turned out to be links.
    pub fn ports_changed(&mut self, cx: &Context, dpid: Dpid) {
        self.segments.extract_if(dpid.ports(), |&port, _| !is_probed(cx, port)).for_each(drop);
    }

    /// What the switch's last master had blocked stays blocked.
    pub fn serving_began(&mut self, cx: &Context, dpid: Dpid) {
        self.segments.extract_if(dpid.ports(), |_, _| true).for_each(drop);
        for (&number, &by) in cx.state.switches.get(&dpid).into_iter().flat_map(|it| &it.blocked) {
            let segment =
                Segment { blocked_by: Some(by), last_heard: cx.now, ..Segment::default() };
            self.segments.insert(dpid.port(number), segment);
        }
    }

    pub fn discount_stall(&mut self, stall: Duration, now: Time) {
        for segment in self.segments.values_mut() {
            segment.last_heard = now.min(segment.last_heard + stall);
        }
    }

    fn state(&self, cx: &Context, port: Port) -> PortState {
        match cx.state.port(port) {
            _ if self.blocked_by(port).is_some() => PortState::Blocked,
            Some(info) if info.is_settled => PortState::Forwarding,
            _ => PortState::Listening,
        }
    }

    fn send(&self, cx: &Context, from: Port, vlan: u16, out: &mut Commands) {
        let (state, ports) = match from.number {
            0 => (PortState::Forwarding, cx.topology.tree_ports(from.switch).collect()),
            number => (self.state(cx, from), vec![number]),
        };
        if !ports.is_empty() {
            let probe = LoopProbe { network: self.network, from, state, sent: cx.now };
            let frame = probe.emit(&self.key, VlanTag::of(vlan));
            out.tell_switch(from.switch, SwitchCommand::emit(ports, frame));
        }
    }

    /// Sends one round of a switch's probes, and unblocks the ports that no longer hear any.
    /// Returns whether it has unblocked one.
    pub fn probe(&mut self, cx: &Context, dpid: Dpid, out: &mut Commands) -> bool {
        let Some(channel) = cx.switches.get_served(dpid) else { return false };
        let mut has_unblocked = false;
        self.ports_changed(cx, dpid);
        let mut tree_vlans = BTreeSet::from_iter(self.is_tree_prober(cx, dpid).then_some(0));
        let ports = channel.description().ports.keys().map(|&number| dpid.port(number));
        for port in ports.filter(|&port| is_probed(cx, port)) {
            let mut vlans = BTreeSet::new();
            if let Some(segment) = self.segments.get_mut(&port) {
                vlans.extend(&segment.vlans);
                match segment.blocked_by {
                    Some(_) if cx.now > segment.last_heard + hold_time(cx) => {
                        segment.blocked_by = None;
                        segment.unblocked = cx.now;
                        has_unblocked = true;
                    }
                    // It is silent, so that the segment's bridges learn nothing from it.
                    Some(by) if by != port => {
                        if by.number == 0 || cx.topology.unmanaged.contains(by.switch) {
                            tree_vlans.extend(vlans.into_iter().chain([0]));
                        }
                        continue;
                    }
                    _ => {}
                }
            }
            match cx.topology.vlans.of(port) {
                Some(all) => vlans.extend(self.random.choose_multiple(all, MAX_VLANS)),
                None => _ = vlans.insert(0),
            }
            vlans.into_iter().for_each(|vlan| self.send(cx, port, vlan, out));
        }
        tree_vlans.into_iter().for_each(|vlan| self.send(cx, dpid.port(0), vlan, out));
        has_unblocked
    }

    fn is_tree_prober(&mut self, cx: &Context, dpid: Dpid) -> bool {
        self.tree_probers.retain(|&other, sent| other != dpid && cx.now < *sent + hold_time(cx));
        let is_prober =
            self.tree_probers.len() < MAX_TREE_PROBERS && has_silent_neighbour(cx, dpid);
        self.tree_probers.extend(is_prober.then_some((dpid, cx.now)));
        is_prober
    }

    /// Sends a probe out of turn, unless the port has just done so. Returns whether it did.
    fn answer(&mut self, cx: &Context, at: Port, vlan: u16, out: &mut Commands) -> bool {
        let segment = self.segments.entry(at).or_default();
        segment.note_vlan(vlan);
        let is_due = cx.now >= segment.next_answer;
        if is_due {
            segment.next_answer = cx.now + ANSWER_INTERVAL;
            self.send(cx, at, vlan, out);
        }
        is_due
    }

    /// A frame has come in `at` a port other than its sender's. It may have been round a loop.
    pub fn check(&mut self, cx: &Context, at: Port, vlan: u16, out: &mut Commands) {
        if is_probed(cx, at) && self.answer(cx, at, vlan, out) && cx.topology.unmanaged.is_any() {
            self.send(cx, at.switch.port(0), vlan, out);
        }
    }

    /// Returns whether the port has just been blocked.
    pub fn handle_probe(
        &mut self,
        cx: &Context,
        at: Port,
        bytes: &Bytes,
        out: &mut Commands,
    ) -> bool {
        let Some(frame) = Ethernet::parse(bytes).filter(|_| is_probed(cx, at)) else {
            return false;
        };
        let Some((probe, signature, is_ours)) = LoopProbe::parse(frame, &self.key) else {
            return false;
        };
        // Another network's probes come all the time, and tell of a loop only when it blocks a port.
        if is_ours || probe.state == PortState::Blocked {
            out.push(Command::LoopFound(at));
        }
        if !is_ours && probe.network > self.network {
            self.relay.pass_on(cx, at, signature, bytes, out);
        }
        if !is_ours || cx.now.abs_diff(probe.sent) > MAX_PROBE_AGE {
            return false;
        }
        let vlan = frame.tag().vlan();
        let state = self.state(cx, at);
        let segment = self.segments.entry(at).or_default();
        let gives_way = segment.gives_way(cx, at, state, &probe);
        if gives_way || probe.state != PortState::Blocked {
            segment.last_heard = cx.now;
            segment.note_vlan(vlan);
        }
        let is_newly_blocked = gives_way && state != PortState::Blocked;
        // A port's name tells the operator more than the tree does.
        if gives_way && (probe.from.number != 0 || is_newly_blocked) {
            segment.blocked_by = Some(probe.from);
            segment.contested_since = None;
        }
        if is_newly_blocked {
            // This tells the other port that what it has just received came round a loop.
            self.send(cx, at, vlan, out);
        } else if !gives_way && probe.state != PortState::Blocked {
            self.answer(cx, at, vlan, out);
        }
        is_newly_blocked
    }
}

/// The blocked ports of the whole network.
pub fn find_problems(cx: &Context, problems: &mut Problems) {
    for (dpid, switch) in &cx.state.switches {
        for (&number, &by) in &switch.blocked {
            let port = dpid.port(number);
            let cause = match by.number {
                0 => "a loop leads to it from a switch that cannot be probed".into(),
                _ if by == port => "a loop in the equipment behind it returns its frames".into(),
                _ => {
                    format!("a loop through other equipment joins it to {}", cx.state.port_name(by))
                }
            };
            problems.add("loop", format_args!("{} is blocked: {cause}", cx.state.port_name(port)));
        }
    }
}

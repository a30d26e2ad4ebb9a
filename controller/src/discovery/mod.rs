//! Finds the links between switches, and their delays, with LLDP probes; and says when the
//! topology is built again from them.

pub mod loops;
mod schedule;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use ring::hmac;
use tracing::debug;

use self::loops::Loops;
pub use self::schedule::TopologySchedule;
use crate::{
    Time,
    address::{Dpid, Port},
    command::Commands,
    context::Context,
    delay::Delay,
    frames::lldp::{self, Probe},
    messages::switch::SwitchCommand,
    state::{Change, Link, PortInfo, Switch},
};

/// An older probe is a replay. The instances' clocks may differ by a good part of this.
const MAX_PROBE_AGE: Duration = Duration::from_secs(30);
/// A switch that has had no master for this long, and no links to one that has, is forgotten, with
/// its hosts and their routes.
const LOST_SWITCH_TIMEOUT: Duration = Duration::from_secs(300);

/// The probing of one switch that is connected to us.
#[derive(Default)]
struct SwitchProbes {
    next_probe: Time,
    /// Only a master sends LLDP, so a port has been probed since then at the earliest.
    serving_since: Time,
    ports: BTreeMap<u32, PortProbes>,
}

struct PortProbes {
    /// When LLDP last came in by the port.
    last_heard: Time,
    /// Of the link that ends at the port.
    delay: Delay,
}

/// It keeps only what changes with every probe. A link's record, which costs a write to etcd,
/// changes when the link comes or goes, or its delay has moved.
pub struct Discovery {
    /// Signs our probes, so that a host cannot pretend to be a link.
    key: hmac::Key,
    random: fastrand::Rng,
    switches: BTreeMap<Dpid, SwitchProbes>,
    /// Since when each of these switches has been without a master.
    lost: BTreeMap<Dpid, Time>,
    loops: Loops,
    forged_probes: u64,
}

impl Discovery {
    pub fn new(secret: &[u8], mut random: fastrand::Rng) -> Self {
        let key = lldp::key(secret);
        let loops = Loops::new(key.clone(), random.fork());
        Self {
            loops,
            key,
            random,
            switches: BTreeMap::new(),
            lost: BTreeMap::new(),
            forged_probes: 0,
        }
    }

    /// The instances of a cluster share one secret, since they receive each other's probes.
    pub fn set_secret(&mut self, secret: &[u8]) {
        self.key = lldp::key(secret);
        self.loops.set_key(self.key.clone());
    }

    pub fn forged_probes(&self) -> u64 {
        self.forged_probes
    }

    /// A switch has connected or disconnected.
    pub fn channel_changed(&mut self, cx: &Context, dpid: Dpid) {
        self.switches.remove(&dpid);
        self.probe_soon(cx, dpid);
    }

    pub fn ports_changed(&mut self, cx: &Context, dpid: Dpid, out: &mut Commands) {
        self.probe_soon(cx, dpid);
        self.record_switch(cx, dpid, out);
    }

    /// We have become the switch's master.
    pub fn serving_began(&mut self, cx: &Context, dpid: Dpid, out: &mut Commands) {
        if let Some(probes) = self.switches.get_mut(&dpid) {
            probes.serving_since = cx.now;
            probes.ports.values_mut().for_each(|port| port.last_heard = cx.now);
        }
        self.loops.serving_began(cx, dpid);
        self.ports_changed(cx, dpid, out);
    }

    fn probe_soon(&mut self, cx: &Context, dpid: Dpid) {
        self.loops.ports_changed(cx, dpid);
        let Some(channel) = cx.switches.get(dpid) else { return };
        let up = &channel.description().ports;
        let probes = self.switches.entry(dpid).or_default();
        probes.next_probe = cx.now;
        probes.ports.retain(|number, _| up.contains_key(number));
        for &number in up.keys() {
            let new = || PortProbes { last_heard: cx.now, delay: Delay::default() };
            probes.ports.entry(number).or_insert_with(new);
        }
    }

    /// Time for which this process did not run does not count as a link's silence.
    pub fn discount_stall(&mut self, stall: Duration, now: Time) {
        self.loops.discount_stall(stall, now);
        for port in self.switches.values_mut().flat_map(|probes| probes.ports.values_mut()) {
            port.last_heard = now.min(port.last_heard + stall);
        }
    }

    pub fn send_due_probes(&mut self, cx: &Context, out: &mut Commands) {
        let due = self.switches.iter().filter(|(_, probes)| cx.now >= probes.next_probe);
        for dpid in due.map(|(&dpid, _)| dpid).collect::<Vec<_>>() {
            self.probe(cx, dpid, out);
        }
    }

    /// Sends an echo request, and as the switch's master LLDP and loop probes.
    fn probe(&mut self, cx: &Context, dpid: Dpid, out: &mut Commands) {
        let Some(channel) = cx.switches.get(dpid) else { return };
        let Some(probes) = self.switches.get_mut(&dpid) else { return };
        let ports = &channel.description().ports;
        // A new port's link should be found, and its delay known, before the port has settled.
        let has_new_port = ports.iter().any(|(&number, port)| {
            let since = port.up_since.max(probes.serving_since);
            cx.now < since.max(self.loops.unblocked(dpid.port(number))) + 2 * cx.config.settle
        });
        let period = match has_new_port {
            true => cx.config.probe.min(cx.config.settle / 5),
            false => cx.config.probe,
        };
        probes.next_probe = cx.now + period.mul_f64(0.5 + self.random.f64());
        out.tell_switch(dpid, SwitchCommand::Echo);
        if !channel.is_serving() || channel.is_holding() {
            return;
        }

        let sent = cx.now + Duration::from_secs_f64(channel.delay().mean / 1e3);
        let domain = cx.config.domain.as_ref().map(|domain| &domain.name);
        for &number in ports.keys() {
            let probe = Probe { from: dpid.port(number), sent, domain: domain.cloned() };
            out.tell_switch(dpid, SwitchCommand::emit([number], probe.emit(&self.key)));
        }
        if self.loops.probe(cx, dpid, out) {
            probes.next_probe = cx.now;
        }

        // A switch that has stopped answering is found out before its links are given up.
        let timeout = 2 * cx.config.echo_timeout();
        for (&port, link) in cx.state.links.range(dpid.ports()).filter(|(_, link)| link.is_heard) {
            let Some(heard) = probes.ports.get_mut(&port.number) else { continue };
            // Nobody sends probes from a switch without a master, though it still forwards.
            if link.domain.is_none() && cx.topology.unmanaged.contains(link.from.switch) {
                heard.last_heard = cx.now;
            }
            if cx.now > heard.last_heard + timeout {
                debug!(%port, "LLDP is no longer heard");
                let silent = Link { is_heard: false, ..link.clone() };
                out.write(Change::Link(port, Some(silent)), Some(dpid));
            }
        }
        self.record_switch(cx, dpid, out);
    }

    /// Brings the record of a switch that we serve up to date, and drops the links of its dead ports.
    pub fn record_switch(&self, cx: &Context, dpid: Dpid, out: &mut Commands) {
        let Some(channel) = cx.switches.get_served(dpid) else { return };
        let Some(probes) = self.switches.get(&dpid) else { return };
        let description = channel.description();
        let known = cx.state.switches.get(&dpid);
        // Our probes need a round trip on top of the time to settle.
        let round_trip = Duration::from_secs_f64(2.0 * channel.delay().mean / 1e3);
        let settled_before = cx.now.saturating_sub(cx.config.settle + round_trip);
        let mut blocked = BTreeMap::new();
        let ports = description.ports.iter().map(|(&number, port)| {
            let at = dpid.port(number);
            let has_listened = cx.state.port(at).is_some_and(|port| port.is_settled)
                || known.is_some_and(|known| known.blocked.contains_key(&number))
                    && self.loops.blocked_by(at).is_some()
                || port.up_since.max(probes.serving_since).max(self.loops.unblocked(at))
                    <= settled_before;
            // A port that still listens may yet turn out to be a link, and is not called blocked.
            let blocked_by = self.loops.blocked_by(at);
            blocked.extend(blocked_by.filter(|_| has_listened).map(|by| (number, by)));
            let info = PortInfo {
                name: notation::text::printable(port.description.name.as_str()),
                speed: f64::from(port.description.curr_speed) * 1e3,
                is_settled: has_listened && blocked_by.is_none(),
            };
            (number, info)
        });
        let switch = Switch {
            name: description.name.clone(),
            has_guard: description.has_guard,
            control_delay: channel.delay().with_hysteresis(known.map(|it| it.control_delay)),
            ports: ports.collect(),
            blocked,
            tree_ports: Some(cx.topology.tree_ports(dpid).collect()),
            throttled: known.map(|it| it.throttled.clone()).unwrap_or_default(),
            conflicts: known.map(|it| it.conflicts.clone()).unwrap_or_default(),
        };
        if known != Some(&switch) {
            out.write(Change::Switch(dpid, Some(switch)), Some(dpid));
        }
        for (&port, link) in cx.state.links.range(dpid.ports()) {
            if !description.ports.contains_key(&port.number) {
                out.write(Change::Link(port, None), Some(dpid));
            } else if link.is_heard && description.is_mute(port.number) {
                let mute = Link { is_heard: false, ..link.clone() };
                out.write(Change::Link(port, Some(mute)), Some(dpid));
            }
        }
    }

    pub fn handle_loop_probe(&mut self, cx: &Context, at: Port, frame: &Bytes, out: &mut Commands) {
        if self.loops.handle_probe(cx, at, frame, out) {
            self.record_switch(cx, at.switch, out);
        }
    }

    pub fn check_for_loop(&mut self, cx: &Context, at: Port, vlan: u16, out: &mut Commands) {
        self.loops.check(cx, at, vlan, out);
    }

    /// Records the link that a probe has crossed, and one more sample of its delay.
    pub fn handle_lldp(&mut self, cx: &Context, at: Port, tlvs: &[u8], out: &mut Commands) {
        // The LLDP of other devices means nothing to us.
        let Some((probe, is_signed)) = Probe::parse(tlvs, &self.key) else { return };
        // A peer domain's probe cannot be checked, so a border counts only once that peer reports it too.
        let is_peer =
            |name: &_| cx.config.domain.as_ref().is_some_and(|it| it.peer(name).is_some());
        let domain = probe.domain.filter(|name| !is_signed && is_peer(name));
        let is_ours = is_signed && cx.now.abs_diff(probe.sent) <= MAX_PROBE_AGE && probe.from != at;
        if domain.is_none() && !is_ours {
            self.forged_probes += 1;
            return out.warn(format!(
                "ignoring LLDP at {}, which is forged, replayed, or another controller's",
                cx.state.port_name(at)
            ));
        }
        let Some(channel) = cx.switches.get(at.switch) else { return };
        let Some(probes) = self.switches.get_mut(&at.switch) else { return };
        let Some(port) = probes.ports.get_mut(&at.number) else { return };
        // Behind a hub, a port hears several. It keeps to one, or its link would change all the time.
        let other = cx.state.links.get(&at).filter(|link| link.is_heard && link.from != probe.from);
        if let Some(other) = other.filter(|_| cx.now < port.last_heard + 2 * cx.config.probe) {
            let [at, first, second] = [at, other.from, probe.from].map(|it| cx.state.port_name(it));
            return out.warn(format!("{at} hears LLDP from both {first} and {second}"));
        }
        port.last_heard = cx.now;
        if domain.is_none() {
            let flight_ms =
                (cx.now.as_nanos() as i128 - probe.sent.as_nanos() as i128) as f64 / 1e6;
            port.delay.add(flight_ms - channel.delay().mean);
        }

        let links = &cx.state.links;
        // Probes still cross a link that has failed in one direction.
        let is_heard = !channel.description().is_mute(at.number);
        let known =
            links.get(&at).filter(|link| link.is_heard == is_heard && link.from == probe.from);
        let next_order = || links.values().map(|link| link.order + 1).max().unwrap_or(0);
        let link = Link {
            from: probe.from,
            domain,
            is_heard,
            delay: port.delay.with_hysteresis(known.map(|link| link.delay)),
            order: known.map_or_else(next_order, |link| link.order),
        };
        if known.is_none() {
            debug!(from = %link.from, to = %at, "LLDP shows a new link");
            // The other direction should not have to wait for its turn.
            probes.next_probe = cx.now;
        }
        if known != Some(&link) {
            out.write(Change::Link(at, Some(link)), Some(at.switch));
        }
    }

    /// Removes the switches that have long been without a master. To be called once a second.
    pub fn forget_lost_switches(&mut self, cx: &Context, out: &mut Commands) {
        let lost = cx.topology.unmanaged.cut_off(&cx.topology.graph).into_iter();
        self.lost =
            lost.map(|dpid| (dpid, self.lost.get(&dpid).copied().unwrap_or(cx.now))).collect();
        for (&dpid, &since) in &self.lost {
            if cx.now > since + LOST_SWITCH_TIMEOUT && cx.membership.is_leader() {
                debug!(%dpid, "forgetting a switch that has no master");
                removal_of(cx, dpid).for_each(|change| out.write(change, None));
            }
        }
    }
}

/// The changes that remove a switch, its links, its hosts, and the routes that end at it.
fn removal_of(cx: &Context, dpid: Dpid) -> impl Iterator<Item = Change> {
    let ends_there = move |id: &&_| {
        let version = cx.state.routes.get(*id).map(|route| &route.current);
        version.is_some_and(|version| version.from.switch == dpid || version.to.switch == dpid)
    };
    let routes = cx.index.routes_at(dpid).filter(ends_there);
    routes
        .map(|id| Change::Route(id.clone(), None))
        .chain(cx.index.hosts_of(dpid).into_iter().map(|mac| Change::Host(mac, None)))
        .chain(cx.state.links.range(dpid.ports()).map(|(&port, _)| Change::Link(port, None)))
        .chain([Change::Switch(dpid, None), Change::Plan(dpid, None)])
}

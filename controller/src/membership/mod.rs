//! The instances of the cluster: which are alive, which switches they reach, and how busy they are.
//!
//! etcd's leases take seconds to end, so the instances also send each other heartbeats. A
//! controller that runs alone is a cluster of one, which can always store its changes.

mod load;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, time::Duration};

use self::load::LoadMeter;
pub use self::load::Work;
use crate::{
    Time,
    address::Name,
    command::{Command, Commands},
    config,
    messages::{
        self,
        cluster::{ChannelReport, Message, Output, Report},
        event::Event,
    },
    problems::Problems,
    state::State,
    switches::Switches,
};

/// An instance is taken for dead once it has been silent for this many heartbeats.
const MISSED_HEARTBEATS: u32 = 3;

/// What we know of another instance.
#[derive(Default)]
pub struct Peer {
    /// Tells this run of it from earlier ones.
    pub incarnation: u64,
    pub last_heard: Time,
    pub is_alive: bool,
    /// Whether it reaches etcd.
    pub has_store: bool,
    pub report: Report,
    pub last_reported: Time,
}

pub struct Membership {
    name: Name,
    incarnation: u64,
    is_clustered: bool,
    heartbeat: Duration,
    is_store_reachable: bool,
    /// The incarnation that etcd lists under our name.
    registered: Option<u64>,
    peers: BTreeMap<Name, Peer>,
    /// Our own, which goes out with the next heartbeat once it is stale.
    report: Report,
    is_report_stale: bool,
    next_heartbeat: Time,
    meter: LoadMeter,
}

impl Membership {
    pub fn new(name: Name, incarnation: u64, config: &config::Cluster, now: Time) -> Self {
        Self {
            name,
            incarnation,
            is_clustered: !config.etcd.is_empty(),
            heartbeat: config.heartbeat,
            is_store_reachable: false,
            registered: None,
            peers: BTreeMap::new(),
            report: Report { limits: config.limits.clone(), ..Report::default() },
            is_report_stale: true,
            next_heartbeat: now,
            meter: LoadMeter::since(now),
        }
    }

    pub fn name(&self) -> &Name {
        &self.name
    }

    pub fn incarnation(&self) -> u64 {
        self.incarnation
    }

    /// Adds the instances that are silent, and what only another instance has found.
    pub fn find_problems(&self, problems: &mut Problems) {
        let ours = problems.sentences();
        for (name, peer) in &self.peers {
            if !peer.is_alive {
                problems.add("instance", format_args!("instance {name} is silent"));
                continue;
            }
            for theirs in peer.report.problems.iter().filter(|it| !ours.contains(it)) {
                problems.add("reported", format_args!("instance {name} reports: {theirs}"));
            }
        }
    }

    /// What our next report tells the others.
    pub fn set_problems(&mut self, sentences: Vec<String>) {
        self.report.problems = sentences;
    }

    pub fn reconfigure(&mut self, config: &config::Cluster) {
        self.heartbeat = config.heartbeat;
        self.report.limits = config.limits.clone();
    }

    /// Whether etcd is configured, even if we are the only instance.
    pub fn is_clustered(&self) -> bool {
        self.is_clustered
    }

    pub fn is_store_reachable(&self) -> bool {
        self.is_store_reachable
    }

    /// Whether a change would get stored now.
    pub fn can_store(&self) -> bool {
        !self.is_clustered || self.is_store_reachable && self.registered == Some(self.incarnation)
    }

    pub fn peer(&self, name: &Name) -> Option<&Peer> {
        self.peers.get(name)
    }

    pub fn peers(&self) -> impl Iterator<Item = (&Name, &Peer)> {
        self.peers.iter()
    }

    pub fn own_report(&self) -> &Report {
        &self.report
    }

    /// The instances that could become a master now, ourselves included.
    pub fn candidates(&self) -> BTreeMap<&Name, &Report> {
        let peers = self.peers.iter().filter(|(_, peer)| peer.is_alive && peer.has_store);
        let own = self.can_store().then_some((&self.name, &self.report));
        peers.map(|(name, peer)| (name, &peer.report)).chain(own).collect()
    }

    /// The leader plans masters and removes what nobody owns. It needs no election, since two
    /// leaders at once do no harm.
    pub fn leader(&self) -> Option<&Name> {
        self.candidates().into_keys().next()
    }

    pub fn is_leader(&self) -> bool {
        self.leader() == Some(&self.name)
    }

    pub fn set_store_reachable(&mut self, is_reachable: bool) {
        self.is_store_reachable = is_reachable;
    }

    /// A switch has connected to us or disconnected, or we have found out something about one.
    pub fn channels_changed(&mut self) {
        self.is_report_stale = true;
    }

    /// An instance has registered in etcd, or its lease has ended.
    pub fn instances_changed(&mut self, state: &State, out: &mut Commands) {
        let mut others = state.instances.clone();
        self.registered = others.remove(&self.name).map(|instance| instance.incarnation);
        for name in others.keys() {
            self.peers.entry(name.clone()).or_default();
        }
        // One that has only lost etcd is still a master, and is still talked to.
        self.peers.retain(|name, peer| peer.is_alive || others.contains_key(name));
        self.is_report_stale = true;
        out.push(Command::ReplanMasters);
        out.output(messages::Output::Cluster(Output::Peers(others)));
    }

    /// Any message puts off the timeout, but only a heartbeat tells which run of the peer is alive.
    pub fn note_message(&mut self, from: &Name, message: &Message, now: Time, out: &mut Commands) {
        let peer = self.peers.entry(from.clone()).or_default();
        peer.last_heard = now;
        let &Message::Heartbeat { incarnation, has_store } = message else { return };
        if !peer.is_alive || peer.incarnation != incarnation || peer.has_store != has_store {
            self.is_report_stale = true;
            out.push(Command::ReplanMasters);
        }
        if !peer.is_alive {
            out.publish(Event::Instance { name: from.clone(), alive: true });
        }
        peer.is_alive = true;
        peer.incarnation = incarnation;
        peer.has_store = has_store;
    }

    /// A report from an instance that we have not heard otherwise is ignored.
    pub fn handle_report(&mut self, from: &Name, report: Report, now: Time, out: &mut Commands) {
        let Some(peer) = self.peers.get_mut(from) else { return };
        if !peer.report.channels.keys().eq(report.channels.keys()) {
            out.push(Command::ReviewMasters);
        }
        peer.report = report;
        peer.last_reported = now;
    }

    /// Takes a peer for dead until its next heartbeat.
    pub fn suspect(&mut self, name: &Name, out: &mut Commands) {
        if self.peers.get_mut(name).is_some_and(|peer| std::mem::take(&mut peer.is_alive)) {
            out.publish(Event::Instance { name: name.clone(), alive: false });
            out.push(Command::ReviewMasters);
        }
    }

    /// Time for which this process did not run does not count as a peer's silence.
    pub fn discount_stall(&mut self, stall: Duration, now: Time) {
        for peer in self.peers.values_mut() {
            peer.last_heard = now.min(peer.last_heard + stall);
        }
    }

    fn timeouts(&self) -> impl Iterator<Item = (&Name, Time)> {
        let alive = self.peers.iter().filter(|(_, peer)| peer.is_alive);
        alive.map(|(name, peer)| (name, peer.last_heard + MISSED_HEARTBEATS * self.heartbeat))
    }

    pub fn deadline(&self) -> Option<Time> {
        let timeouts = self.timeouts().map(|(_, timeout)| timeout);
        self.is_clustered.then(|| timeouts.fold(self.next_heartbeat, Time::min))
    }

    /// Suspects the peers that have been silent, and sends a heartbeat if one is due.
    pub fn handle_timers(&mut self, now: Time, switches: &Switches, out: &mut Commands) {
        let silent = self.timeouts().filter(|&(_, timeout)| now >= timeout);
        for name in silent.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.suspect(&name, out);
        }
        if !self.is_clustered || now < self.next_heartbeat {
            return;
        }
        self.next_heartbeat = now + self.heartbeat;
        // While another process has our name, we must not be mistaken for it.
        if self.registered.is_some_and(|incarnation| incarnation != self.incarnation) {
            return;
        }
        let heartbeat =
            Message::Heartbeat { incarnation: self.incarnation, has_store: self.can_store() };
        out.push(Command::Broadcast(heartbeat));
        if std::mem::take(&mut self.is_report_stale) {
            let channels = switches.connected().map(|(dpid, channel)| {
                let packet_ins = self.meter.packet_in_rate(dpid);
                (dpid, ChannelReport { delay: channel.delay().mean, packet_ins })
            });
            self.report.channels = channels.collect();
            self.report.findings = Some(switches.report_findings());
            out.push(Command::Broadcast(Message::Report(self.report.clone())));
        }
    }

    /// In per cent of a core, and in bytes.
    pub fn set_usage(&mut self, cpu: f64, memory: f64) {
        self.meter.set_usage(cpu, memory);
    }

    /// To be called once a second, with the work that was done since the last call.
    pub fn measure_load(&mut self, work: Work, switches: &Switches, now: Time) {
        self.report.load = self.meter.measure(work, switches, now);
        self.is_report_stale = true;
    }
}

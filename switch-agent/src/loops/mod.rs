//! Finding and breaking the loops of a standalone switch. It does no I/O.
//!
//! A switch whose probe from one port comes back on another knows that the rest of the network
//! joins the two, and blocks one. If two switches did so for one loop, they would cut the network
//! in half. So a switch relays only the probes of those with a higher id, and a loop is found by
//! its highest switch alone. What each switch blocks then depends only on lower ones, and the whole
//! settles on a spanning tree. Other makers' bridges flood every probe, and so count as the lowest.

mod flapping;
mod probe;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    hash::{BuildHasher, RandomState},
    mem,
    time::Duration,
};

pub use self::{flapping::Activity, probe::Probe};
use self::{flapping::FlapDetector, probe::SwitchId};
use crate::datapath::Time;

const SEARCH_INTERVAL: Duration = Duration::from_millis(100);
/// Between the probes that tell whether a loop is still there.
const HOLD_INTERVAL: Duration = Duration::from_millis(250);
/// A loop is gone when no probe has come back for this long, and for this many rounds.
const HOLD_TIME: Duration = Duration::from_secs(1);
const HOLD_ROUNDS: u32 = 4;
/// A probe that returns to its own port may show a loop that a lower switch is about to break.
const REFLECTION_TIME: Duration = Duration::from_millis(500);
/// A topology change is announced this often, since the first may be lost in the storm.
const ANNOUNCEMENTS: u8 = 3;
/// In one round, so that a host cannot keep the agent busy.
const MAX_RELAYS: usize = 1024;

/// A way through the rest of the network from one port to another, or to itself.
struct Path {
    first_seen: Time,
    last_seen: Time,
    last_round: u32,
}

/// What the switch has to do.
#[derive(Default)]
pub struct Round {
    pub probes: Vec<Probe>,
    /// Whether learned addresses may lead the wrong way.
    pub flushes_fdb: bool,
}

pub struct LoopDetector {
    id: SwitchId,
    secret: RandomState,
    flapping: FlapDetector,
    round: u32,
    last_round_at: Time,
    /// By the ports at their start and their end.
    paths: BTreeMap<(u32, u32), Path>,
    /// Each with the port that it would form a loop with.
    blocked: BTreeMap<u32, u32>,
    announcements_left: u8,
    saw_topology_change: bool,
    /// Those of this round and the last. Nothing is relayed twice, so no probe circles.
    relayed: [HashSet<Probe>; 2],
}

impl LoopDetector {
    pub fn new(datapath_id: u64, now: Time, totals: Activity) -> Self {
        let secret = RandomState::new();
        Self {
            id: (datapath_id, secret.hash_one("id")),
            secret,
            flapping: FlapDetector::new(now, totals),
            round: 0,
            last_round_at: Time::ZERO,
            paths: BTreeMap::new(),
            blocked: BTreeMap::new(),
            announcements_left: 0,
            saw_topology_change: false,
            relayed: Default::default(),
        }
    }

    pub fn blocked(&self) -> &BTreeMap<u32, u32> {
        &self.blocked
    }

    /// Keeps a port blocked that an earlier agent had blocked, until probes have told more.
    pub fn adopt(&mut self, port: u32, now: Time) {
        let path = Path { first_seen: Time::ZERO, last_seen: now, last_round: self.round };
        self.paths.insert((port, port), path);
        self.blocked.insert(port, port);
    }

    /// `ports` are those that would forward, if they were not blocked.
    pub fn handle_tick(&mut self, now: Time, ports: &BTreeSet<u32>, totals: Activity) -> Round {
        let round = self.round;
        self.paths.retain(|(from, to), path| {
            let is_recent = now < path.last_seen + HOLD_TIME
                || round.wrapping_sub(path.last_round) <= HOLD_ROUNDS;
            is_recent && ports.contains(from) && ports.contains(to)
        });
        self.choose_blocked();
        let is_searching = self.flapping.update(now, totals);
        let is_urgent = is_searching || self.announcements_left != 0 || self.saw_topology_change;
        if now < self.last_round_at + if is_urgent { SEARCH_INTERVAL } else { HOLD_INTERVAL } {
            return Round::default();
        }
        self.round = round.wrapping_add(1);
        self.last_round_at = now;
        self.relayed = [HashSet::new(), mem::take(&mut self.relayed[0])];

        let in_loops: BTreeSet<_> = self.paths.keys().flat_map(|&(from, to)| [from, to]).collect();
        let probed = if is_searching { ports } else { &in_loops };
        // Each probe that is sent into a foreign loop stays there, and adds to its storm.
        let is_circling =
            |port| self.paths.get(&(port, port)).is_some_and(|path| path.last_round == round);
        let probed = probed.iter().filter(|&&port| !is_circling(port));
        let mut probes: Vec<_> = probed.map(|&port| self.probe(port, false)).collect();
        let announces = self.announcements_left != 0;
        if announces {
            self.announcements_left -= 1;
            let forwarding = ports.iter().filter(|port| !self.blocked.contains_key(port));
            probes.extend(forwarding.map(|&port| self.probe(port, true)));
        }
        Round { probes, flushes_fdb: mem::take(&mut self.saw_topology_change) || announces }
    }

    /// Returns whether the probe is to be switched on, as a frame from that port.
    pub fn handle_probe(&mut self, now: Time, port: u32, probe: &Probe) -> bool {
        if probe.origin == self.id {
            if !probe.is_topology_change && probe.check == self.check(probe.port, probe.round) {
                let new = Path { first_seen: now, last_seen: now, last_round: self.round };
                let path = self.paths.entry((probe.port, port)).or_insert(new);
                path.last_seen = now;
                path.last_round = self.round;
                self.choose_blocked();
            }
            return false;
        }
        let [this_round, last_round] = &mut self.relayed;
        let is_relayed = !self.blocked.contains_key(&port)
            && (probe.is_topology_change || probe.origin > self.id)
            && this_round.len() < MAX_RELAYS
            && !last_round.contains(probe)
            && this_round.insert(*probe);
        self.saw_topology_change |= is_relayed && probe.is_topology_change;
        is_relayed
    }

    pub fn is_own(&self, probe: &Probe) -> bool {
        probe.origin == self.id
    }

    fn probe(&self, port: u32, is_topology_change: bool) -> Probe {
        let origin = self.id;
        let round = self.round;
        Probe { is_topology_change, origin, port, round, check: self.check(port, round) }
    }

    fn check(&self, port: u32, round: u32) -> u64 {
        self.secret.hash_one((port, round))
    }

    /// Of each set of ports that are joined, one forwards: one that does already, and the lowest.
    fn choose_blocked(&mut self) {
        let mut blocked = BTreeMap::new();
        let mut sets: Vec<BTreeSet<u32>> = Vec::new();
        for (&(from, to), path) in &self.paths {
            if from != to {
                let joined = sets.extract_if(.., |set| set.contains(&from) || set.contains(&to));
                let joined = joined.flatten().chain([from, to]).collect();
                sets.push(joined);
            } else if path.last_seen >= path.first_seen + REFLECTION_TIME {
                blocked.insert(from, from);
            }
        }
        for set in sets {
            let rank =
                |port: &u32| (blocked.contains_key(port), self.blocked.contains_key(port), *port);
            let Some(kept) = set.iter().copied().min_by_key(rank) else { continue };
            blocked.extend(set.into_iter().filter(|&port| port != kept).map(|port| (port, kept)));
        }
        if !blocked.keys().eq(self.blocked.keys()) {
            self.announcements_left = ANNOUNCEMENTS;
        }
        self.blocked = blocked;
    }
}

//! A data path in memory, so that the switch's logic can be tested without a kernel.
//!
//! It stores what the agent writes, and walks those maps as the eBPF programs do. So a test can ask
//! where a frame ends up, and need not know which rules were written. A frame is only its flow key:
//! header edits, rate limits and the guard are not modelled, and are left to the end-to-end tests.

mod redundancy;

use std::{
    cell::{RefCell, RefMut},
    collections::{BTreeMap, HashMap},
    io,
    rc::Rc,
    time::Duration,
};

use bytemuck::Zeroable;
use switch_common::{
    FlowKey,
    guard::{Continuity, StreamState},
    maps::{
        Code, Counter, END, EventCounter, GROUP_SLOT, Group, Injection, Loss, LossKey, NarrowKey,
        OUTPUT_SLOT, Op, Port, PortCounts, Punt, Rule, Settings, Subtable, TableCounts, TraceStep,
        Watchdog, WideKey,
    },
};

use super::{Datapath, RedundancyMaps, Ruleset, Time, Write};

const GRACE_PERIOD: Duration = Duration::from_millis(100);

/// Where a frame ended up.
#[derive(Default)]
pub struct Outcome {
    pub ports: Vec<u32>,
    pub punts: Vec<Punt>,
    /// Whether it was handed to the learning bridge.
    pub is_bridged: bool,
}

#[derive(Default)]
pub struct Maps {
    pub settings: Settings,
    pub losses: HashMap<LossKey, Loss>,
    pub redundancy: redundancy::Maps,
    /// What became of the frames of packet-outs.
    pub injected: Vec<Outcome>,
    ports: BTreeMap<u32, Port>,
    subtables: HashMap<u32, Subtable>,
    /// Narrow and wide rules, by the bytes of their keys.
    rules: HashMap<Vec<u8>, Rule>,
    ops: HashMap<u32, Op>,
    groups: HashMap<u32, Group>,
    /// The counter of each meter.
    meters: HashMap<u32, u32>,
    counters: HashMap<u32, Counter>,
    table_counts: HashMap<u8, TableCounts>,
}

/// Clones share their maps: the switch owns one, and the test another.
#[derive(Clone, Default)]
pub struct Memory(Rc<RefCell<Maps>>);

impl Memory {
    pub fn maps(&self) -> RefMut<'_, Maps> {
        self.0.borrow_mut()
    }

    /// The data path of a restarted agent: empty tables, and the counters of this one.
    pub fn successor(&self) -> Self {
        let next = Self::default();
        next.maps().counters = self.maps().counters.clone();
        next.maps().losses = self.maps().losses.clone();
        next
    }

    /// Switches a frame that arrives on `key.in_port`. `hash` is what select groups choose by.
    pub fn receive(&self, key: FlowKey, len: u64, hash: u32, now: Time) -> Outcome {
        let maps = &mut *self.maps();
        let receives = maps.port_has(key.in_port, Port::RECEIVES);
        let mut walk = Walk { hash, now, ..Walk::new(maps, key, len) };
        if receives {
            walk.pipeline();
        }
        walk.outcome
    }
}

impl Maps {
    fn port_has(&self, number: u32, flag: u16) -> bool {
        self.ports.get(&number).is_some_and(|port| port.flags & flag != 0)
    }

    /// Tuple space search, with the same pruning as in the kernel.
    fn lookup(&self, table: u8, key: &FlowKey) -> Option<Rule> {
        let mut best = Rule::default();
        let mut index = self.subtables.get(&table.into()).map_or(END, |head| head.next);
        while index != END {
            let subtable = &self.subtables[&index];
            let found = self.probe(index, subtable, key).filter(|_| subtable.top_rank > best.rank);
            best = found.filter(|rule| rule.rank > best.rank).unwrap_or(best);
            index = subtable.next;
        }
        (best.rank != 0).then_some(best)
    }

    fn probe(&self, index: u32, subtable: &Subtable, key: &FlowKey) -> Option<Rule> {
        if subtable.is_wide() {
            let mut cells = *key.cells();
            cells.iter_mut().zip(subtable.mask.cells()).for_each(|(cell, mask)| *cell &= mask);
            let wide = WideKey { subtable: index.into(), masked: bytemuck::must_cast(cells) };
            return self.rules.get(bytemuck::bytes_of(&wide)).copied();
        }
        let mut narrow = NarrowKey::default();
        narrow.subtable = index;
        subtable.gather(key, &mut narrow).then_some(())?;
        self.rules.get(bytemuck::bytes_of(&narrow)).copied()
    }
}

/// One frame on its way through the maps.
struct Walk<'a> {
    maps: &'a mut Maps,
    key: FlowKey,
    len: u64,
    hash: u32,
    now: Time,
    table: u8,
    /// The first op of each action, by its slot.
    action_set: BTreeMap<u8, u32>,
    outcome: Outcome,
}

impl<'a> Walk<'a> {
    fn new(maps: &'a mut Maps, key: FlowKey, len: u64) -> Self {
        Self {
            maps,
            key,
            len,
            hash: 0,
            now: Time::ZERO,
            table: 0,
            action_set: BTreeMap::new(),
            outcome: Outcome::default(),
        }
    }

    fn pipeline(&mut self) {
        if self.maps.settings.bypass_tables != 0 {
            self.outcome.is_bridged = true;
            return;
        }
        let mut next = Some(0);
        while let Some(table) = next {
            self.table = table;
            let found = self.maps.lookup(table, &self.key);
            let counts = self.maps.table_counts.entry(table).or_default();
            let Some(rule) = found else {
                counts.misses += 1;
                self.outcome.is_bridged |= table == 0 && self.maps.settings.learn_on_miss != 0;
                return;
            };
            counts.matches += 1;
            self.count(rule.entry);
            next = self.run(rule.program);
        }
        let mut actions = std::mem::take(&mut self.action_set);
        if actions.contains_key(&GROUP_SLOT) {
            actions.remove(&OUTPUT_SLOT);
        }
        for action in actions.into_values() {
            self.run(action);
        }
    }

    /// Runs a list of ops, and returns the table to go to.
    fn run(&mut self, mut index: u32) -> Option<u8> {
        while index != END {
            let op = self.maps.ops[&index];
            let value = op.value as u32;
            match Code::from(op.code) {
                Code::Goto => return Some(value as u8),
                Code::WriteMetadata => self.key.metadata = self.key.metadata & !op.mask | op.value,
                Code::WriteAction => _ = self.action_set.insert(op.small, value),
                Code::ClearActions => self.action_set.clear(),
                Code::Meter => self.count(self.maps.meters[&value]),
                Code::Output if value != self.key.in_port => self.output(value),
                Code::OutputInPort => self.output(self.key.in_port),
                Code::Flood => {
                    let ports: Vec<_> = self.maps.ports.keys().copied().collect();
                    let in_port = self.key.in_port;
                    ports
                        .into_iter()
                        .filter(|&port| port != in_port)
                        .for_each(|port| self.output(port));
                }
                Code::Normal => self.outcome.is_bridged = true,
                Code::Controller => self.outcome.punts.push(Punt {
                    cookie: op.value,
                    metadata: self.key.metadata,
                    tunnel_id: self.key.tunnel_id,
                    in_port: self.key.in_port,
                    table: self.table.into(),
                    reason: op.small.into(),
                }),
                Code::Table => self.pipeline(),
                Code::Group => {
                    let group = self.maps.groups[&value];
                    self.count(group.counter);
                    self.run(group.buckets);
                }
                Code::Bucket => self.bucket(op),
                Code::Choice if self.hash <= op.mask as u32 => {
                    self.bucket(op);
                    break;
                }
                _ => {}
            }
            index = op.next;
        }
        None
    }

    fn bucket(&mut self, op: Op) {
        let (actions, counter) = op.as_bucket();
        self.count(counter);
        self.run(actions);
    }

    fn output(&mut self, port: u32) {
        if self.maps.port_has(port, Port::FORWARDS) {
            self.outcome.ports.push(port);
        }
    }

    fn count(&mut self, index: u32) {
        let counter = self.maps.counters.entry(index).or_default();
        counter.packets += 1;
        counter.bytes += self.len;
        counter.last_used = self.now.as_nanos() as u64;
    }
}

/// Removing a key that is not there is a fault in the kernel too.
fn put<K: Eq + std::hash::Hash, V>(map: &mut HashMap<K, V>, key: K, value: Option<V>) {
    match value {
        Some(value) => _ = map.insert(key, value),
        None => assert!(map.remove(&key).is_some(), "the agent removed a key that is not there"),
    }
}

impl Datapath for Memory {
    fn write(&mut self, write: Write) {
        let maps = &mut *self.maps();
        match write {
            Write::Settings(settings) => maps.settings = settings,
            Write::AddPort(port) | Write::ChangePort(port) => {
                _ = maps.ports.insert(port.number, port)
            }
            Write::RemovePort(port) => _ = maps.ports.remove(&port.number),
            Write::Subtable(Ruleset::Flows, index, link) => _ = maps.subtables.insert(index, link),
            Write::NarrowRule(Ruleset::Flows, key, rule) => {
                put(&mut maps.rules, bytemuck::bytes_of(&key).into(), rule)
            }
            Write::WideRule(Ruleset::Flows, key, rule) => {
                put(&mut maps.rules, bytemuck::bytes_of(&key).into(), rule)
            }
            Write::Op(index, op) => _ = maps.ops.insert(index, op),
            Write::ClearCounter(index) => _ = maps.counters.remove(&index),
            Write::Group(id, group) => put(&mut maps.groups, id, group),
            Write::Meter(id, meter) => put(&mut maps.meters, id, meter.map(|meter| meter.counter)),
            Write::Redundancy(write) => maps.redundancy.write(write),
            // The rest is for the guard and the learning bridge.
            _ => {}
        }
    }

    fn have_frames_ended(&self, time: Time, now: Time) -> bool {
        time + GRACE_PERIOD <= now
    }

    fn wait_for_frames(&mut self) {}

    fn inject(&mut self, injection: Injection, frame: &[u8]) -> io::Result<Vec<TraceStep>> {
        let maps = &mut *self.maps();
        let key = FlowKey { in_port: injection.in_port, ..FlowKey::default() };
        let mut walk = Walk::new(maps, key, frame.len() as u64);
        walk.run(injection.program);
        let outcome = walk.outcome;
        maps.injected.push(outcome);
        Ok(Vec::new())
    }

    fn counter(&self, index: u32) -> Counter {
        self.maps().counters.get(&index).copied().unwrap_or_default()
    }

    fn table_counts(&self, table: u8) -> TableCounts {
        self.maps().table_counts.get(&table).copied().unwrap_or_default()
    }

    fn port_counts(&self, _slot: u32) -> PortCounts {
        PortCounts::zeroed()
    }

    fn stream_state(&self, _id: u32) -> StreamState {
        StreamState::zeroed()
    }

    fn continuity(&self, _id: u32) -> Continuity {
        Continuity::zeroed()
    }

    fn watchdog(&self, _id: u32) -> Watchdog {
        Watchdog::default()
    }

    fn event_count(&self, _event: EventCounter) -> u64 {
        0
    }

    fn loss(&self, key: &LossKey) -> Option<Loss> {
        self.maps().losses.get(key).copied()
    }

    fn all_losses(&self) -> Vec<Loss> {
        self.maps().losses.values().copied().collect()
    }

    fn redundancy(&self) -> &dyn RedundancyMaps {
        self
    }

    fn take_failure(&mut self) -> Option<anyhow::Error> {
        None
    }
}

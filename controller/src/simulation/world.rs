//! The instances, the switches and the store, and the network between them.
//!
//! Like TCP it keeps each connection's order, and holds back what a partition stops.

mod store_faults;

use std::{collections::BTreeMap, time::Duration};

use bytes::BytesMut;
use fastrand::Rng;
use openflow::{ErrorCode, Role, split_frame};
use testbed::emulated::{Emulated, Reaction};

use super::store::Store;
use crate::{
    Time,
    address::{Dpid, Name},
    config::Config,
    controller::{Controller, views},
    messages::{
        Input, Output,
        cluster::{self, Transaction},
        request::Request,
    },
    state::Change,
};

pub const INSTANCES: usize = 3;
pub const SWITCHES: usize = 3;
const LEASE: Duration = Duration::from_secs(5);
/// How often the shell renews its lease, and the switches dial.
const ROUND: Duration = Duration::from_millis(400);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    Instance(usize),
    Switch(usize),
    Store,
}

enum Event {
    /// For the run of an instance with this number.
    Input(usize, u64, Input),
    /// The same, as long as its session with the store has this number.
    FromStore(usize, u64, cluster::Input),
    ToStore(usize, u64, Vec<Transaction>),
    ToSwitch(usize, u64, bytes::Bytes),
    Hangup(usize, u64),
    Round(usize),
}

#[derive(Default)]
struct Node {
    controller: Option<Controller>,
    run: u64,
    session: Option<u64>,
    /// Crashed or paused.
    away_until: Time,
}

#[derive(Clone, Copy, Default)]
pub struct Statistics {
    /// Generations in which a switch was written to.
    pub masters: u64,
    /// Messages that a switch refused from a former master.
    pub fenced: u64,
    pub handovers: u64,
}

pub struct World {
    seed: u64,
    now: Time,
    random: Rng,
    serial: u64,
    queue: BTreeMap<(Time, u64), Event>,
    nodes: [Node; INSTANCES],
    switches: Vec<Emulated>,
    store: Store,
    /// The switch, the instance and its run.
    connections: BTreeMap<u64, (usize, usize, u64)>,
    cuts: BTreeMap<(Party, Party), Time>,
    /// When the last message from one to another arrives.
    pipes: BTreeMap<(Party, Party), Time>,
    /// The run that etcd has given each switch to, in each generation.
    grants: BTreeMap<(Dpid, u64), u64>,
    /// The generation of each switch's last write, and the incarnation of each run.
    written: [u64; SWITCHES],
    incarnations: BTreeMap<u64, u64>,
    pub statistics: Statistics,
}

fn name(instance: usize) -> Name {
    instance.to_string().parse().unwrap()
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut world = Self {
            seed,
            now: Duration::from_secs(1_700_000_000),
            random: Rng::with_seed(!seed),
            serial: 0,
            queue: BTreeMap::new(),
            nodes: Default::default(),
            switches: (0..SWITCHES as u64).map(|dpid| Emulated::new(dpid, 1, true)).collect(),
            store: Store::default(),
            connections: BTreeMap::new(),
            cuts: BTreeMap::new(),
            pipes: BTreeMap::new(),
            grants: BTreeMap::new(),
            written: [0; SWITCHES],
            incarnations: BTreeMap::new(),
            statistics: Statistics::default(),
        };
        for instance in 0..INSTANCES {
            let start = world.now + ROUND.mul_f64(world.random.f64());
            world.plan(start, Event::Round(instance));
        }
        world
    }

    fn number(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    fn plan(&mut self, at: Time, event: Event) {
        let number = self.number();
        self.queue.insert((at, number), event);
    }

    fn cut_until(&self, a: Party, b: Party) -> Time {
        self.cuts.get(&(a.min(b), a.max(b))).map_or(self.now, |&until| until.max(self.now))
    }

    fn send(&mut self, from: Party, to: Party, event: Event) {
        let at = self.cut_until(from, to)
            + Duration::from_micros(self.random.u64(50..200) << self.random.u32(..7));
        let at =
            *self.pipes.entry((from, to)).and_modify(|last| *last = at.max(*last)).or_insert(at);
        self.plan(at, event);
    }

    pub fn cut(&mut self, instance: usize, other: Party, span: Duration) {
        let a = Party::Instance(instance);
        let until = self.now + span;
        self.cuts.insert((a.min(other), a.max(other)), until.max(self.cut_until(a, other)));
    }

    pub fn pause(&mut self, instance: usize, span: Duration) {
        self.nodes[instance].away_until = self.nodes[instance].away_until.max(self.now + span);
    }

    pub fn crash(&mut self, instance: usize, span: Duration) {
        self.nodes[instance] = Node { away_until: self.now + span, ..Node::default() };
        for (id, (switch, ..)) in
            self.connections.clone().into_iter().filter(|(_, (_, owner, _))| *owner == instance)
        {
            self.send(Party::Instance(instance), Party::Switch(switch), Event::Hangup(switch, id));
        }
        (0..INSTANCES)
            .for_each(|other| self.tell(instance, other, cluster::Input::PeerGone(name(instance))));
    }

    /// Asks `instance` to drain the master of `switch`, and no other.
    pub fn drain_a_master(&mut self, instance: usize, switch: usize) {
        let master = self.nodes[instance].controller.as_ref().and_then(|controller| {
            Some(controller.context().state.masters.get(&Dpid(switch as u64))?.instance.clone())
        });
        let mut requests: Vec<_> =
            (0..INSTANCES).map(|other| (Some(name(other)) == master, name(other))).collect();
        requests.sort();
        for (is_drained, name) in requests {
            self.plan(
                self.now,
                Event::Input(
                    instance,
                    self.nodes[instance].run,
                    Input::Request(0, Request::Drain(name, is_drained)),
                ),
            );
        }
    }

    fn tell(&mut self, from: usize, to: usize, input: cluster::Input) {
        self.send(
            Party::Instance(from),
            Party::Instance(to),
            Event::Input(to, self.nodes[to].run, Input::Cluster(input)),
        );
    }

    pub fn run_until_healed(&mut self) {
        let last = self
            .cuts
            .values()
            .copied()
            .chain(self.nodes.iter().map(|node| node.away_until))
            .fold(self.now, Time::max);
        self.run_for(last - self.now + ROUND);
    }

    pub fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        loop {
            let timer = |(instance, node): (usize, &Node)| {
                Some((node.controller.as_ref()?.deadline().max(node.away_until), instance))
            };
            let timer = self.nodes.iter().enumerate().filter_map(timer).min();
            let next = self.queue.first_key_value().map_or(end, |((at, _), _)| end.min(*at));
            self.now = self.now.max(timer.map_or(next, |(at, _)| at.min(next)));
            match timer.filter(|&(at, _)| at <= next) {
                Some((_, instance)) => self.give(instance, Input::Tick),
                None if self.now >= end => return,
                None => self
                    .queue
                    .pop_first()
                    .into_iter()
                    .for_each(|((_, number), event)| self.process(number, event)),
            }
        }
    }

    fn process(&mut self, number: u64, event: Event) {
        match event {
            Event::Input(instance, ..)
            | Event::FromStore(instance, ..)
            | Event::Round(instance)
                if self.now < self.nodes[instance].away_until =>
            {
                self.queue.insert((self.nodes[instance].away_until, number), event);
            }
            Event::Input(instance, run, input) if run == self.nodes[instance].run => {
                self.give(instance, input)
            }
            Event::FromStore(instance, session, input)
                if Some(session) == self.nodes[instance].session =>
            {
                self.give(instance, Input::Cluster(input))
            }
            Event::Input(..) | Event::FromStore(..) => {}
            // It counts even if its sender has long given up on it.
            Event::ToStore(instance, session, batch) => {
                let held = self.commit(batch);
                let answer = cluster::Input::Committed(self.store.revision, held);
                self.send(
                    Party::Store,
                    Party::Instance(instance),
                    Event::FromStore(instance, session, answer),
                );
            }
            Event::ToSwitch(switch, id, bytes) => {
                let mut bytes = BytesMut::from(bytes);
                while let Some((header, message)) = split_frame(&mut bytes).unwrap() {
                    let reactions = self.switches[switch].handle(
                        id,
                        header.xid,
                        openflow::Message::decode(&message).unwrap(),
                    );
                    reactions.into_iter().for_each(|reaction| self.react(switch, id, reaction));
                }
            }
            Event::Hangup(switch, id) => {
                self.switches[switch].roles.remove(&id);
                self.connections.remove(&id);
            }
            Event::Round(instance) => self.round(instance),
        }
    }

    fn give(&mut self, instance: usize, input: Input) {
        let (Some(mut controller), from) =
            (self.nodes[instance].controller.take(), Party::Instance(instance))
        else {
            return;
        };
        let handovers = views::counters(&controller).handovers;
        controller.handle(self.now, input);
        self.statistics.handovers += views::counters(&controller).handovers - handovers;
        while let Some(output) = controller.poll_output() {
            match (output, self.nodes[instance].session) {
                (Output::Wake(id), _) if let Some(&(switch, ..)) = self.connections.get(&id) => {
                    self.send(
                        from,
                        Party::Switch(switch),
                        Event::ToSwitch(switch, id, controller.transmit(id)),
                    );
                }
                (Output::Close(id, _), _)
                    if let Some(&(switch, ..)) = self.connections.get(&id) =>
                {
                    self.send(from, Party::Switch(switch), Event::Hangup(switch, id))
                }
                (Output::Cluster(cluster::Output::Commit(batch)), Some(session)) => {
                    self.send(from, Party::Store, Event::ToStore(instance, session, batch))
                }
                (Output::Cluster(cluster::Output::Send(peer, message)), _) => {
                    let to = peer.as_str().parse().unwrap();
                    // A connection that is stuck for long is given up, with all that it holds.
                    if self.cut_until(from, Party::Instance(to)) < self.now + Duration::from_secs(1)
                    {
                        self.tell(instance, to, cluster::Input::Message(name(instance), message));
                    }
                }
                (Output::Fatal(why), _) => panic!("{why}"),
                _ => {}
            }
        }
        self.nodes[instance].controller = Some(controller);
    }

    fn react(&mut self, switch: usize, from: u64, reaction: Reaction) {
        match reaction {
            Reaction::Send(id, xid, message) => {
                let (_, instance, run) = self.connections[&id];
                self.statistics.fenced += u64::from(
                    matches!(&message, openflow::Message::Error(error) if error.code == ErrorCode::IS_SLAVE),
                );
                let input = Input::Messages(id, vec![message.encode(xid).unwrap()]);
                self.send(
                    Party::Switch(switch),
                    Party::Instance(instance),
                    Event::Input(instance, run, input),
                );
            }
            Reaction::Accepted(role) => {
                let seed = self.seed;
                let generation = self.switches[switch].generation.unwrap_or(0);
                let writer = self.incarnations[&self.connections[&from].2];
                assert_eq!(
                    role,
                    Role::Master,
                    "with seed {seed}, switch {switch} took a write from one who is not its master"
                );
                assert_eq!(
                    self.grants.get(&(Dpid(switch as u64), generation)),
                    Some(&writer),
                    "with seed {seed}, switch {switch} has two masters in generation {generation}"
                );
                self.statistics.masters += u64::from(
                    std::mem::replace(&mut self.written[switch], generation) != generation,
                );
            }
            Reaction::Emit(..) => {}
        }
    }

    fn commit(&mut self, batch: Vec<Transaction>) -> Vec<bool> {
        let (held, changes) = self.store.commit(batch);
        for change in &changes {
            if let Ok(Change::Master(switch, Some(master))) =
                Change::parse(&change.key, change.value.as_deref())
            {
                self.grants
                    .insert((switch, master.base + change.revision as u64), master.incarnation);
            }
        }
        for instance in (0..INSTANCES).filter(|_| !changes.is_empty()) {
            if let Some(session) = self.nodes[instance].session {
                self.send(
                    Party::Store,
                    Party::Instance(instance),
                    Event::FromStore(instance, session, cluster::Input::Changes(changes.clone())),
                );
            }
        }
        held
    }

    /// What the shell and the switches do unasked: starting, dialling, and keeping a lease.
    fn round(&mut self, instance: usize) {
        let us = Party::Instance(instance);
        let now = self.now;
        self.plan(now + ROUND, Event::Round(instance));
        if self.nodes[instance].controller.is_none() {
            let mut config = Config { probe: Duration::from_millis(400), ..Config::default() };
            config.cluster.etcd = vec![String::new()];
            config.cluster.heartbeat = Duration::from_millis(50);
            let controller =
                Controller::new(config, name(instance), [0; 32], self.random.u64(..), now);
            let run = self.number();
            self.incarnations.insert(run, controller.context().membership.incarnation());
            self.nodes[instance] = Node { controller: Some(controller), run, ..Node::default() };
        }
        let run = self.nodes[instance].run;
        for switch in 0..SWITCHES {
            if self.cut_until(us, Party::Switch(switch)) == now
                && !self.connections.values().any(|&other| other == (switch, instance, run))
            {
                let id = self.number();
                self.connections.insert(id, (switch, instance, run));
                self.give(instance, Input::Connected(id, String::new()));
                let hello = self.switches[switch].connect(id);
                self.react(switch, id, hello);
            }
        }
        let expired = self.store.expire(now);
        self.commit(expired);
        if self.cut_until(us, Party::Store) > now {
            if self.nodes[instance].session.take().is_some() {
                self.give(instance, Input::Cluster(cluster::Input::StoreLost(String::new())));
            }
            return;
        }
        if self.nodes[instance].session.is_none() {
            self.repair_store(instance);
            self.nodes[instance].session = Some(self.number());
            self.give(
                instance,
                Input::Cluster(cluster::Input::Snapshot(
                    self.store.revision,
                    self.store.records.values().cloned().collect(),
                )),
            );
        }
        let registration = self.nodes[instance]
            .controller
            .as_ref()
            .map(|controller| controller.registration(([127, 0, 0, 1], 1).into()));
        let change = Change::Instance(name(instance), registration);
        self.store.leases.insert(change.key(), now + LEASE);
        if self.store.records.get(&change.key()).is_none_or(|record| record.value != change.value())
        {
            self.commit(vec![Transaction {
                guard: None,
                writes: vec![(change.key(), change.value())],
            }]);
        }
    }

    /// Each switch's generation, if each has one master in the eyes of all.
    pub fn masters(&self) -> Option<Vec<u64>> {
        let master = |(index, switch): (usize, &Emulated)| {
            let with_role: Vec<_> = switch
                .roles
                .iter()
                .filter(|(_, role)| **role != Role::Slave)
                .map(|(id, role)| (self.connections[id].1, *role))
                .collect();
            let serves = |&instance: &usize| {
                self.nodes[instance]
                    .controller
                    .as_ref()
                    .is_some_and(|controller| controller.context().serves(Dpid(index as u64)))
            };
            let serving: Vec<_> =
                (0..INSTANCES).filter(serves).map(|instance| (instance, Role::Master)).collect();
            switch.generation.filter(|&generation| {
                serving.len() == 1 && serving == with_role && generation == self.written[index]
            })
        };
        self.switches.iter().enumerate().map(master).collect()
    }

    pub fn describe(&self) -> String {
        let roles: Vec<_> =
            self.switches.iter().map(|switch| (&switch.roles, switch.generation)).collect();
        let views: Vec<_> = self
            .nodes
            .iter()
            .filter_map(|node| {
                serde_json::to_string(&views::cluster(node.controller.as_ref()?)).ok()
            })
            .collect();
        format!(
            "{roles:?}\n{:?}\n{:#?}\n{}",
            self.connections,
            self.store.records.values().collect::<Vec<_>>(),
            views.join("\n")
        )
    }
}

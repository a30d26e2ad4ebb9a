//! One controller and a ring, whose switches are tampered with, run full, lose their agents, stop,
//! and find their links mute.
//!
//! Port 1 of each switch leads to hosts. Port 2 leads to port 3 of the next switch.

use std::{collections::VecDeque, time::Duration};

use bytes::BytesMut;
use fastrand::Rng;
use openflow::{Action, Field, FlowMod, Message, port, split_frame, tidegate};
use serde_json::Value;
use testbed::emulated::{Emulated, Reaction};

use crate::{
    Time,
    config::{Config, Declaration},
    controller::{Controller, views},
    fixture::name,
    messages::{Input, Output},
    rules::{ROUTE, priority},
};

const SWITCHES: usize = 4;
/// In this time every switch is read back twice.
const DETECTION: Duration = Duration::from_millis(2500);
const FLOW: &str =
    "name = 'f'\nfrom = '0:1'\nto = '2:1'\nmatch = { eth_dst = '02:00:00:00:00:02' }";

/// Deletes, changes or adds an entry behind the controller's back.
pub fn tamper(switch: &mut Emulated, random: &mut Rng) {
    let Some(flows) = &mut switch.flows else { return };
    let salt = random.u64(..);
    let is_chosen = |flow: &FlowMod| (flow.cookie ^ salt).is_multiple_of(3);
    match random.u8(..5) {
        0 => flows.retain(|_, flow| !is_chosen(flow)),
        1 => flows.values_mut().filter(|it| is_chosen(it)).for_each(|it| it.instructions.clear()),
        2 => {
            let flow = FlowMod { table_id: ROUTE, priority: u16::MAX, ..FlowMod::default() };
            flows.insert((flow.table_id, flow.priority, flow.fields.clone()), flow);
        }
        3 => switch.groups.values_mut().for_each(|group| group.buckets.clear()),
        _ => switch.groups.clear(),
    }
}

struct Ring {
    now: Time,
    controller: Controller,
    /// A switch's connection has its index for an id.
    switches: Vec<Emulated>,
    /// By the switch whose port 2 it begins at.
    is_mute: [bool; SWITCHES],
}

fn far_end(switch: usize, port: u32) -> Option<(usize, u32)> {
    match port {
        2 => Some(((switch + 1) % SWITCHES, 3)),
        3 => Some(((switch + SWITCHES - 1) % SWITCHES, 2)),
        _ => None,
    }
}

fn empty_switch(index: usize) -> Emulated {
    Emulated::new(index as u64, 3, true)
}

impl Ring {
    fn new(seed: u64) -> Self {
        let now = Duration::from_secs(1_700_000_000);
        let config =
            Config { flows: vec![Declaration::parse(FLOW, false).unwrap()], ..Config::default() };
        let controller = Controller::new(config, name("a"), [0; 32], seed, now);
        Self {
            now,
            controller,
            switches: (0..SWITCHES).map(empty_switch).collect(),
            is_mute: [false; SWITCHES],
        }
    }

    fn crosses(&self, switch: usize, port: u32) -> Option<(usize, u32)> {
        far_end(switch, port)
            .filter(|&(other, _)| !self.is_mute[if port == 2 { switch } else { other }])
    }

    /// Delivers an input, and all that follows from it.
    fn give(&mut self, input: Input) {
        let mut inputs = VecDeque::from([input]);
        while let Some(input) = inputs.pop_front() {
            self.controller.handle(self.now, input);
            while let Some(output) = self.controller.poll_output() {
                let Output::Wake(id) = output else { continue };
                let mut bytes = BytesMut::from(self.controller.transmit(id));
                while let Some((header, message)) = split_frame(&mut bytes).unwrap() {
                    let message = Message::decode(&message).unwrap();
                    for reaction in self.switches[id as usize].handle(id, header.xid, message) {
                        inputs.extend(self.carry(id as usize, reaction));
                    }
                }
            }
        }
    }

    fn carry(&self, switch: usize, reaction: Reaction) -> Option<Input> {
        match reaction {
            Reaction::Send(id, xid, message) => {
                Some(Input::Messages(id, vec![message.encode(xid).unwrap()]))
            }
            Reaction::Emit(port, frame) => {
                let (other, port) = self.crosses(switch, port?)?;
                self.carry(other, self.switches[other].packet_in(port, frame).pop()?)
            }
            Reaction::Accepted(_) => None,
        }
    }

    fn tell(&mut self, switch: usize, message: Message) {
        self.give(Input::Messages(switch as u64, vec![message.encode(0).unwrap()]));
    }

    fn set_live(&mut self, switch: usize, port_no: u32, is_live: bool) {
        let state = if is_live { port::State::LIVE } else { port::State::empty() };
        let desc = port::Description { port_no, state, ..Default::default() };
        self.tell(switch, Message::PortStatus(port::Status { reason: port::Reason::Modify, desc }));
    }

    fn disconnect(&mut self, switch: usize) {
        self.switches[switch].roles.clear();
        self.give(Input::Disconnected(switch as u64, String::new()));
    }

    fn heal(&mut self) {
        self.is_mute = [false; SWITCHES];
        for switch in 0..SWITCHES {
            self.switches[switch].max_flows = None;
            if self.switches[switch].roles.is_empty() {
                self.switches[switch].connect(switch as u64);
                self.give(Input::Connected(switch as u64, String::new()));
                self.tell(switch, Message::Hello(openflow::Hello::OURS));
            }
            [2, 3].into_iter().for_each(|port| self.set_live(switch, port, true));
        }
    }

    fn random_fault(&mut self, random: &mut Rng) {
        let switch = random.usize(..SWITCHES);
        match random.u8(..8) {
            0 => self.disconnect(switch),
            1 if !self.switches[switch].roles.is_empty() => {
                self.tell(switch, Message::Experimenter(tidegate::message(tidegate::STOPPING, "")));
                self.disconnect(switch);
                self.switches[switch] = empty_switch(switch);
            }
            2 => {
                self.is_mute[switch] = true;
                self.set_live(switch, 2, false);
                self.set_live((switch + 1) % SWITCHES, 3, false);
            }
            3 => self.switches[switch].max_flows = Some(random.usize(..20)),
            4 => self.heal(),
            _ => tamper(&mut self.switches[switch], random),
        }
    }

    fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            self.now = self.controller.deadline().clamp(self.now, end);
            self.give(Input::Tick);
        }
    }

    /// Whether the rules and groups that the switches have take the flow's frames to their port.
    fn delivers(&self) -> bool {
        let output = |(switch, port): (usize, u32)| {
            let flows = self.switches[switch].flows.as_ref()?.values();
            let matching = flows.filter(|it| {
                (it.table_id, it.priority >= priority::FLOW) == (ROUTE, true)
                    && it.fields.exact(Field::InPort).is_none_or(|it| it == port.into())
            });
            let mut action =
                matching.max_by_key(|it| it.priority)?.instructions.first()?.actions().last()?;
            while let Action::Group(id) = action {
                action = self.switches[switch].groups.get(id)?.buckets.first()?.actions.last()?;
            }
            if let Action::Output { port, .. } = action { Some((switch, *port)) } else { None }
        };
        let hops =
            std::iter::successors(output((0, 1)), |&(at, port)| output(self.crosses(at, port)?));
        hops.take(SWITCHES).any(|hop| hop == (2, 1))
    }

    fn shown(&self) -> (Value, Value) {
        let flow = serde_json::to_value(views::flow(&self.controller, &name("f"), false));
        (flow.unwrap(), serde_json::to_value(views::status(&self.controller)).unwrap())
    }
}

#[test]
fn a_flow_that_is_shown_as_active_is_delivered_and_every_fault_is_repaired_in_the_end() {
    let mut states = std::collections::BTreeSet::new();
    let mut repairs = 0;
    for seed in 0..100 {
        let mut random = Rng::with_seed(seed);
        let mut ring = Ring::new(seed);
        ring.heal();
        for _ in 0..8 {
            ring.run_for(DETECTION);
            let (flow, status) = ring.shown();
            let is_vouched_for = flow["state"] == "active" || status["healthy"] == true;
            assert!(!is_vouched_for || ring.delivers(), "with seed {seed}: {flow} {status}");
            states.insert(flow["state"].as_str().unwrap().to_owned());
            for _ in 0..random.u8(1..4) {
                ring.random_fault(&mut random);
                ring.run_for(Duration::from_millis(random.u64(..400)));
            }
        }
        ring.heal();
        ring.run_for(3 * DETECTION);
        let (flow, status) = ring.shown();
        let is_sound = flow["route"]["protected"] == true && status["healthy"] == true;
        assert!(is_sound && ring.delivers(), "with seed {seed}: {flow} {status}");
        repairs += views::counters(&ring.controller).repairs;
    }
    let is_varied = ["active", "damaged", "unconfirmed"].iter().all(|it| states.contains(*it));
    assert!(is_varied && repairs > 500, "too tame: {states:?}, {repairs} repairs");
}

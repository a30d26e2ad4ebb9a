//! Lone controllers, and a network that floods frames by the rules which its switches were given.

use std::{cmp::Reverse, collections::BTreeMap, time::Duration};

use bytes::{Bytes, BytesMut};
use openflow::{
    Action, Field, Instruction, Message,
    multipart::{FlowFilter, FlowStats, Part, Reply, Request},
    port, split_frame,
};
use testbed::emulated::{Emulated, Reaction};

use crate::{
    Time,
    address::{Dpid, Mac, Port},
    config::Config,
    controller::Controller,
    frames::Ethernet,
    messages::{Input, Output},
};

/// What a frame takes for one cable.
pub const HOP: Duration = Duration::from_millis(5);
const PORTS: u32 = 4;
/// The connection by which a switch's rules are read.
const READER: u64 = u64::MAX;
/// More than are ever on their way at once without a storm.
const MAX_IN_FLIGHT: usize = 2000;

pub struct Switch {
    emulated: Emulated,
    /// By falling priority.
    rules: Vec<FlowStats>,
    /// The controller and the channel, while its agent runs.
    connection: Option<(usize, u64)>,
}

pub struct Network {
    pub now: Time,
    pub controllers: Vec<Controller>,
    switches: Vec<Switch>,
    /// Both directions.
    pub cables: BTreeMap<Port, Port>,
    /// The ports that one plain bridge joins.
    pub bridged: Vec<Port>,
    in_flight: Vec<(Port, Bytes)>,
    /// What has left by ports without a cable.
    pub delivered: Vec<(Port, Bytes)>,
    channels: u64,
}

fn value(field: Field, in_port: u32, metadata: u64, frame: Ethernet) -> Option<u128> {
    Some(match field {
        Field::InPort => in_port.into(),
        Field::Metadata => metadata.into(),
        Field::EthDst => frame.destination.into(),
        Field::EthSrc => frame.source.into(),
        Field::EthType => frame.eth_type.into(),
        Field::VlanVid => frame.tag().vlan_vid().into(),
        _ => return None,
    })
}

impl Switch {
    /// The ports that a frame goes out of, each with the metadata that it has by then.
    fn outputs(&self, in_port: u32, frame: Ethernet) -> Vec<(u32, u64)> {
        let mut outputs = Vec::new();
        let mut table = Some(0);
        let mut metadata = 0;
        while let Some(table_id) = table.take() {
            let matches = |rule: &&FlowStats| {
                rule.table_id == table_id
                    && rule.fields.0.iter().all(|oxm| {
                        value(oxm.field, in_port, metadata, frame)
                            .is_some_and(|value| (value ^ oxm.value) & oxm.effective_mask() == 0)
                    })
            };
            for instruction in
                self.rules.iter().find(matches).map_or(&[][..], |it| &it.instructions)
            {
                match instruction {
                    Instruction::GotoTable(next) => table = Some(*next),
                    Instruction::WriteMetadata { value, .. } => metadata = *value,
                    Instruction::ApplyActions(actions) => {
                        outputs.extend(ports(actions, in_port).map(|port| (port, metadata)))
                    }
                    _ => {}
                }
            }
        }
        outputs
    }

    fn read_rules(&mut self) {
        self.emulated.connect(READER);
        let request = Message::MultipartRequest(Part::last(Request::Flow(FlowFilter::default())));
        self.rules.clear();
        for reaction in self.emulated.handle(READER, 0, request) {
            if let Reaction::Send(
                ..,
                Message::MultipartReply(Part { body: Reply::Flow(rules), .. }),
            ) = reaction
            {
                self.rules.extend(rules);
            }
        }
        self.emulated.roles.remove(&READER);
        self.rules.sort_by_key(|rule| Reverse(rule.priority));
    }
}

fn ports(actions: &[Action], in_port: u32) -> impl Iterator<Item = u32> {
    actions.iter().filter_map(move |action| match *action {
        Action::Output { port, .. } if port != in_port => Some(port),
        _ => None,
    })
}

impl Network {
    /// Switches count from 0.
    pub fn new(switches: usize) -> Self {
        let switch = |dpid| Switch {
            emulated: Emulated::new(dpid as u64, PORTS, true),
            rules: Vec::new(),
            connection: None,
        };
        Self {
            now: Duration::from_secs(1_700_000_000),
            controllers: Vec::new(),
            switches: (0..switches).map(switch).collect(),
            cables: BTreeMap::new(),
            bridged: Vec::new(),
            in_flight: Vec::new(),
            delivered: Vec::new(),
            channels: 0,
        }
    }

    /// The controller that the switch's agent is connected to.
    pub fn controller_of(&self, switch: usize) -> Option<usize> {
        self.switches[switch].connection.map(|(controller, _)| controller)
    }

    /// Starts a controller, or starts it again with all its switches.
    pub fn start_controller(&mut self, index: usize, config: Config, seed: u64) {
        let mut secret = [0; 32];
        fastrand::Rng::with_seed(seed).fill(&mut secret);
        let own: Vec<_> =
            (0..self.switches.len()).filter(|&it| self.controller_of(it) == Some(index)).collect();
        for &switch in &own {
            self.switches[switch].emulated.roles.clear();
            self.switches[switch].connection = None;
        }
        let controller = Controller::new(config, "a".parse().unwrap(), secret, seed, self.now);
        match self.controllers.get_mut(index) {
            Some(old) => *old = controller,
            None => self.controllers.push(controller),
        }
        own.into_iter().for_each(|switch| self.start_agent(switch, index));
    }

    pub fn start_agent(&mut self, switch: usize, controller: usize) {
        self.channels += 1;
        self.switches[switch].connection = Some((controller, self.channels));
        let hello = self.switches[switch].emulated.connect(self.channels);
        self.give(controller, Input::Connected(self.channels, String::new()));
        self.react(controller, vec![hello]);
    }

    /// The switch goes on forwarding.
    pub fn kill_agent(&mut self, switch: usize) {
        if let Some((controller, id)) = self.switches[switch].connection.take() {
            self.switches[switch].emulated.roles.clear();
            self.give(controller, Input::Disconnected(id, String::new()));
        }
    }

    fn give(&mut self, controller: usize, input: Input) {
        self.controllers[controller].handle(self.now, input);
        let mut reactions = Vec::new();
        while let Some(output) = self.controllers[controller].poll_output() {
            let Output::Wake(id) = output else { continue };
            let mut bytes = BytesMut::from(self.controllers[controller].transmit(id));
            let is_its = |switch: &Switch| switch.connection == Some((controller, id));
            let Some(switch) = self.switches.iter().position(is_its) else { continue };
            let mut has_new_rules = false;
            while let Some((header, message)) = split_frame(&mut bytes).unwrap() {
                let message = Message::decode(&message).unwrap();
                has_new_rules |= matches!(message, Message::FlowMod(_));
                if let Message::PacketOut(packet) = &message {
                    for number in ports(&packet.actions, packet.in_port) {
                        self.transmit(Dpid(switch as u64).port(number), packet.data.clone());
                    }
                }
                reactions.extend(self.switches[switch].emulated.handle(id, header.xid, message));
            }
            if has_new_rules {
                self.switches[switch].read_rules();
            }
        }
        self.react(controller, reactions);
    }

    fn react(&mut self, controller: usize, reactions: Vec<Reaction>) {
        let mut by_channel = BTreeMap::<u64, Vec<_>>::new();
        for reaction in reactions {
            if let Reaction::Send(id, xid, message) = reaction {
                by_channel.entry(id).or_default().push(message.encode(xid).unwrap());
            }
        }
        by_channel
            .into_iter()
            .for_each(|(id, all)| self.give(controller, Input::Messages(id, all)));
    }

    fn transmit(&mut self, from: Port, frame: Bytes) {
        // No bridge forwards LLDP.
        let is_bridged = self.bridged.contains(&from) && !frame.starts_with(&[0x01, 0x80, 0xc2]);
        let others = self.bridged.iter().filter(|&&other| is_bridged && other != from);
        self.in_flight.extend(others.chain(self.cables.get(&from)).map(|&to| (to, frame.clone())));
        if !self.cables.contains_key(&from) && !frame[6..].starts_with(&Mac::PROBER.0) {
            self.delivered.push((from, frame));
        }
    }

    /// A frame arrives at a port.
    pub fn send(&mut self, at: Port, frame: Bytes) {
        self.in_flight.push((at, frame));
    }

    /// Moves each frame on by one cable. Returns whether that was without a storm.
    pub fn step(&mut self) -> bool {
        self.now += HOP;
        for (at, frame) in std::mem::take(&mut self.in_flight) {
            let index = at.switch.0 as usize;
            let outputs = self.switches[index].outputs(at.number, Ethernet::parse(&frame).unwrap());
            for (number, metadata) in outputs {
                if number != port::CONTROLLER {
                    self.transmit(at.switch.port(number), frame.clone());
                } else if let Some(controller) = self.controller_of(index) {
                    let mut reactions =
                        self.switches[index].emulated.packet_in(at.number, frame.clone());
                    if let [Reaction::Send(.., Message::PacketIn(packet))] = &mut reactions[..] {
                        packet.fields = packet.fields.clone().with(Field::Metadata, metadata);
                    }
                    self.react(controller, reactions);
                }
            }
        }
        for controller in 0..self.controllers.len() {
            if self.controllers[controller].deadline() <= self.now {
                self.give(controller, Input::Tick);
            }
        }
        self.in_flight.len() < MAX_IN_FLIGHT
    }
}

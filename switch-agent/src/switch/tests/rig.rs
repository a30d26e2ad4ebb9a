//! A switch on the in-memory data path, and the controllers' ends of its connections.

use std::collections::BTreeMap;

use bytes::BytesMut;
use openflow::{
    multipart::{FlowFilter, FlowStats, Part, Reply, Request},
    *,
};
use switch_common::FlowKey;

use crate::{
    config::{Config, Endpoint, Hook, port::Ptp},
    datapath::{
        Time,
        memory::{Memory, Outcome},
    },
    pipeline::pattern::Pattern,
    state::{Record, State},
    switch::{Link, Peer, PortSpec, SessionId, Switch},
};

pub const DATAPATH_ID: u64 = 0x42;
pub const FRAME_LEN: u64 = 64;
pub const NOWHERE: [u32; 0] = [];
const TICK_MS: u64 = 50;

/// It has ports 1 to 4.
pub struct Rig {
    pub switch: Switch,
    pub datapath: Memory,
    /// The session of the first controller, which the methods without a session use.
    pub first: SessionId,
    now: Time,
}

/// Three controllers, and so fail-secure mode.
pub fn config() -> Config {
    let controller = |port| Endpoint {
        target: format!("tcp:127.0.0.1:{port}").parse().unwrap(),
        loss_form: None,
    };
    Config { controllers: [6653, 6654, 6655].map(controller).into(), ..Config::default() }
}

pub fn link(port: u32) -> Link {
    Link {
        address: [2, 0, 0, 0, 0, port as u8],
        admin_up: true,
        carrier: true,
        mtu: 1500,
        ..Link::default()
    }
}

pub fn from_port(port: u32) -> Match {
    Match::default().with(Field::InPort, port)
}

/// A flow that sends what comes from one port to another.
pub fn flow(from: u32, to: u32) -> FlowMod {
    FlowMod::add(10, from_port(from), [Action::output(to)])
}

pub fn notifying(flow: FlowMod) -> FlowMod {
    FlowMod { flags: FlowFlags::SEND_FLOW_REM, ..flow }
}

pub fn role(role: Role, generation_id: u64) -> Message {
    Message::RoleRequest(RoleMessage { role, generation_id })
}

impl Rig {
    pub fn new() -> Self {
        Self::with(config())
    }

    pub fn with(config: Config) -> Self {
        Self::start(config, Memory::default(), Time::from_secs(1000), None)
    }

    fn start(config: Config, datapath: Memory, now: Time, mut state: Option<State>) -> Self {
        let mut switch = Switch::new(config, DATAPATH_ID, Box::new(datapath.clone()), now);
        state.iter_mut().for_each(|state| switch.adopt(state).unwrap());
        let mut rig = Self { switch, datapath, first: SessionId(0), now };
        (1..=4).for_each(|port| rig.add_port(port));
        if state.is_some() {
            rig.switch.finish_adoption();
        }
        rig.first = rig.connect(Peer::Controller(0));
        rig
    }

    /// A new agent, which adopts what this one has stored.
    pub fn restart(mut self) -> Self {
        let mut stored = BTreeMap::new();
        for record in self.switch.take_records() {
            match record {
                Record::Gone(key) => stored.remove(&Some(key)),
                record => stored.insert(record.key(), record),
            };
        }
        Self::start(
            config(),
            self.datapath.successor(),
            self.now,
            Some(stored.into_values().collect()),
        )
    }

    pub fn now(&self) -> Time {
        self.now
    }

    /// Its ifindex is 100 more than the last byte of its number.
    pub fn add_port(&mut self, number: u32) {
        let spec = PortSpec {
            number,
            name: format!("eth{number}"),
            ifindex: 100 + number % 256,
            hook: Hook::Tc,
            is_virtual: true,
            bits_per_second: None,
            shape: None,
            trunk: false,
            ptp: Ptp::default(),
            has_ipv4_address: false,
            receives_by_tc: false,
            is_mirrored: false,
            has_egress_filters: false,
            has_foreign_qdisc: false,
        };
        self.switch.handle_port_added(spec, link(number), 0);
    }

    pub fn set_carrier(&mut self, port: u32, carrier: bool) {
        self.switch.handle_link_changed(port, Link { carrier, ..link(port) });
    }

    pub fn connect(&mut self, peer: Peer) -> SessionId {
        let id = self.switch.handle_connected(peer);
        self.write(id, &Message::Hello(Hello::OURS).encode(1).unwrap());
        assert!(self.switch.is_established(id));
        assert_eq!(self.read(id).first(), Some(&Message::Hello(Hello::OURS)));
        id
    }

    /// Lets time pass, with the agent's ticks.
    pub fn advance_ms(&mut self, millis: u64) {
        for _ in 0..millis / TICK_MS {
            self.now += Time::from_millis(TICK_MS);
            self.switch.set_time(self.now);
            self.switch.handle_tick(0);
        }
    }

    pub fn write(&mut self, id: SessionId, bytes: &[u8]) {
        let mut input = BytesMut::from(bytes);
        while self.switch.handle_input(id, &mut input) {}
    }

    /// All that the switch has to send on a connection, with the transaction ids.
    pub fn read_with_xids(&mut self, id: SessionId) -> Vec<(u32, Message)> {
        let mut messages = Vec::new();
        loop {
            let mut output = BytesMut::new();
            self.switch.poll_output(id, &mut output);
            if output.is_empty() {
                return messages;
            }
            while let Some((header, frame)) = split_frame(&mut output).unwrap() {
                messages.push((header.xid, Message::decode(&frame).unwrap()));
            }
        }
    }

    pub fn read(&mut self, id: SessionId) -> Vec<Message> {
        self.read_with_xids(id).into_iter().map(|(_, message)| message).collect()
    }

    /// Sends a message, and returns what the switch then sends, or its error.
    pub fn ask(&mut self, id: SessionId, message: Message) -> Result<Vec<Message>, ErrorCode> {
        self.write(id, &message.encode(7).unwrap());
        let replies = self.read(id);
        match replies.last() {
            Some(Message::Error(error)) => Err(error.code),
            _ => Ok(replies),
        }
    }

    pub fn send(&mut self, message: Message) -> Result<Vec<Message>, ErrorCode> {
        self.ask(self.first, message)
    }

    pub fn flow_mod(&mut self, request: FlowMod) -> Result<Vec<Message>, ErrorCode> {
        self.send(Message::FlowMod(request))
    }

    #[track_caller]
    pub fn install(&mut self, flows: impl IntoIterator<Item = FlowMod>) {
        for flow in flows {
            self.flow_mod(flow).unwrap();
        }
    }

    /// The last part of the reply to a multipart request.
    pub fn stats(&mut self, request: Request) -> Result<Reply, ErrorCode> {
        match self.send(Message::MultipartRequest(Part::last(request)))?.pop() {
            Some(Message::MultipartReply(Part { more: false, body })) => Ok(body),
            other => panic!("{other:?} is no last part of a reply"),
        }
    }

    pub fn flows(&mut self) -> Vec<FlowStats> {
        let Ok(Reply::Flow(flows)) = self.stats(Request::Flow(FlowFilter::default())) else {
            panic!("no flow statistics")
        };
        flows
    }

    /// Switches a frame that has these fields, and hands its punts to the switch.
    pub fn receive(&mut self, fields: &Match) -> Outcome {
        let outcome = self.datapath.receive(Pattern::from(fields).value, FRAME_LEN, 0, self.now);
        for punt in &outcome.punts {
            self.switch.handle_punt(punt, vec![0xab; FRAME_LEN as usize], 0);
        }
        outcome
    }

    /// The ports by which a frame from `in_port` leaves.
    pub fn forward(&mut self, in_port: u32) -> Vec<u32> {
        self.receive(&from_port(in_port)).ports
    }

    /// The same, for a frame with this hash.
    pub fn forward_hashed(&mut self, in_port: u32, hash: u32) -> Vec<u32> {
        self.datapath
            .receive(FlowKey { in_port, ..FlowKey::default() }, FRAME_LEN, hash, self.now)
            .ports
    }
}

pub fn removals(messages: Vec<Message>) -> Vec<FlowRemoved> {
    let removal =
        |message| if let Message::FlowRemoved(removed) = message { Some(removed) } else { None };
    messages.into_iter().filter_map(removal).collect()
}

pub fn removal_reasons(messages: Vec<Message>) -> Vec<RemovalReason> {
    removals(messages).iter().map(|removed| removed.reason).collect()
}

//! A switch without frames or I/O, for simulations and for more switches than fit a machine.
//!
//! It has roles and keeps flows and groups, but matches nothing against them.

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;
use openflow::{
    Action, ErrorCode, Features, Field, FlowCommand, FlowFlags, FlowMod, FlowRemoved, GroupCommand,
    GroupMod, Hello, Match, Message, NO_BUFFER, PacketIn, PacketInReason, RemovalReason, Role,
    RoleMessage,
    multipart::{FlowStats, GroupDesc, Reply, Request},
    port,
};

/// What it does about a message. Connections go by numbers of the caller's choice.
#[derive(Debug)]
pub enum Reaction {
    /// With the transaction id.
    Send(u64, u32, Message),
    /// It has accepted a change or a packet-out from a connection that has this role.
    Accepted(Role),
    /// A packet-out's frame, and the port that it names; or none for a group.
    Emit(Option<u32>, Bytes),
}

/// Its ports count from 1.
#[derive(Default)]
pub struct Emulated {
    /// Each connection's.
    pub roles: BTreeMap<u64, Role>,
    /// The newest that it has seen.
    pub generation: Option<u64>,
    /// How many flows it has been told to add.
    pub additions: u64,
    /// It refuses a flow beyond so many.
    pub max_flows: Option<usize>,
    /// By their ids.
    pub groups: BTreeMap<u32, GroupDesc>,
    dpid: u64,
    ports: u32,
    /// A benchmark has no time to keep them.
    pub flows: Option<HashMap<(u8, u16, Match), FlowMod>>,
}

impl Emulated {
    /// One with so many `ports`.
    pub fn new(dpid: u64, ports: u32, keeps_flows: bool) -> Self {
        Self { dpid, ports, flows: keeps_flows.then(HashMap::new), ..Self::default() }
    }

    /// A new connection is equal, and is greeted.
    pub fn connect(&mut self, connection: u64) -> Reaction {
        self.roles.insert(connection, Role::Equal);
        Reaction::Send(connection, 0, Message::Hello(Hello::OURS))
    }

    /// Sends a frame to all but the slaves.
    pub fn packet_in(&self, port: u32, data: Bytes) -> Vec<Reaction> {
        let fields = Match::default().with(Field::InPort, port);
        let total_len = data.len() as u16;
        let reason = PacketInReason::NoMatch;
        self.announce(&Message::PacketIn(PacketIn {
            buffer_id: NO_BUFFER,
            total_len,
            reason,
            table_id: 0,
            cookie: 0,
            fields,
            data,
        }))
    }

    fn announce(&self, message: &Message) -> Vec<Reaction> {
        self.roles
            .iter()
            .filter(|(_, role)| **role != Role::Slave)
            .map(|(&connection, _)| Reaction::Send(connection, 0, message.clone()))
            .collect()
    }

    /// Nothing happens if the connection has ended.
    pub fn handle(&mut self, connection: u64, xid: u32, message: Message) -> Vec<Reaction> {
        let Some(&role) = self.roles.get(&connection) else { return Vec::new() };
        let reply = |message| vec![Reaction::Send(connection, xid, message)];
        let mut reactions = match message {
            Message::EchoRequest(data) => return reply(Message::EchoReply(data)),
            Message::BarrierRequest => return reply(Message::BarrierReply),
            Message::FeaturesRequest => {
                let datapath_id = self.dpid;
                let capabilities = Default::default();
                return reply(Message::FeaturesReply(Features {
                    datapath_id,
                    n_buffers: 0,
                    n_tables: 254,
                    auxiliary_id: 0,
                    capabilities,
                }));
            }
            Message::RoleRequest(request) => return reply(self.change_role(connection, request)),
            Message::MultipartRequest(part) => {
                let Some(body) = self.describe(&part.body) else {
                    return reply(Message::refusal(ErrorCode::BAD_MULTIPART, &[]));
                };
                return body
                    .into_parts()
                    .into_iter()
                    .flat_map(|part| reply(Message::MultipartReply(part)))
                    .collect();
            }
            Message::FlowMod(_) | Message::GroupMod(_) | Message::PacketOut(_)
                if role == Role::Slave =>
            {
                return reply(Message::refusal(ErrorCode::IS_SLAVE, &[]));
            }
            Message::FlowMod(ref flow) if self.lacks_room_for(flow) => {
                let refused = message.encode(xid).unwrap_or_default();
                return reply(Message::refusal(ErrorCode::FLOW_TABLE_FULL, &refused));
            }
            Message::FlowMod(flow) => self.change_flow(flow),
            Message::GroupMod(GroupMod { command, kind, group_id, buckets }) => {
                match command {
                    GroupCommand::Delete => self.groups.remove(&group_id),
                    _ => self.groups.insert(group_id, GroupDesc { kind, group_id, buckets }),
                };
                Vec::new()
            }
            Message::PacketOut(packet) => {
                let port = |action: &Action| {
                    if let Action::Output { port, .. } = action { Some(*port) } else { None }
                };
                packet
                    .actions
                    .iter()
                    .map(|action| Reaction::Emit(port(action), packet.data.clone()))
                    .collect()
            }
            _ => return Vec::new(),
        };
        reactions.push(Reaction::Accepted(role));
        reactions
    }

    fn change_role(
        &mut self,
        connection: u64,
        RoleMessage { role, generation_id }: RoleMessage,
    ) -> Message {
        if matches!(role, Role::Master | Role::Slave) {
            if self.generation.is_some_and(|seen| (generation_id.wrapping_sub(seen) as i64) < 0) {
                return Message::refusal(ErrorCode::ROLE_STALE, &[]);
            }
            self.generation = Some(generation_id);
        }
        for (&other, present) in &mut self.roles {
            match (other == connection, role, *present) {
                (true, Role::NoChange, _) => {}
                (true, ..) => *present = role,
                (false, Role::Master, Role::Master) => *present = Role::Slave,
                _ => {}
            }
        }
        Message::RoleReply(RoleMessage {
            role: self.roles[&connection],
            generation_id: self.generation.unwrap_or(u64::MAX),
        })
    }

    fn describe(&self, request: &Request) -> Option<Reply> {
        let stats = |flow: &FlowMod| {
            let FlowMod {
                table_id,
                priority,
                idle_timeout,
                hard_timeout,
                flags,
                cookie,
                fields,
                instructions,
                ..
            } = flow.clone();
            FlowStats {
                table_id,
                duration: Default::default(),
                priority,
                idle_timeout,
                hard_timeout,
                flags,
                cookie,
                packet_count: 0,
                byte_count: 0,
                fields,
                instructions,
            }
        };
        match request {
            Request::PortDesc => Some(Reply::PortDesc(
                (1..=self.ports)
                    .map(|port_no| port::Description { port_no, ..Default::default() })
                    .collect(),
            )),
            // It could only give a wrong answer.
            Request::Flow(_) if self.flows.is_none() && self.additions > 0 => None,
            Request::Flow(filter) => {
                let flows = self.flows.iter().flat_map(HashMap::values);
                let chosen =
                    flows.filter(|it| (it.cookie ^ filter.cookie) & filter.cookie_mask == 0);
                Some(Reply::Flow(chosen.map(stats).collect()))
            }
            Request::GroupDesc => Some(Reply::GroupDesc(self.groups.values().cloned().collect())),
            _ => None,
        }
    }

    fn lacks_room_for(&self, flow: &FlowMod) -> bool {
        self.flows.as_ref().zip(self.max_flows).is_some_and(|(flows, most)| {
            flow.command == FlowCommand::Add
                && flows.len() >= most
                && !flows.contains_key(&(flow.table_id, flow.priority, flow.fields.clone()))
        })
    }

    fn change_flow(&mut self, flow: FlowMod) -> Vec<Reaction> {
        self.additions += u64::from(flow.command == FlowCommand::Add);
        let Some(flows) = &mut self.flows else { return Vec::new() };
        let key = (flow.table_id, flow.priority, flow.fields.clone());
        if flow.command == FlowCommand::Add {
            flows.insert(key, flow);
            return Vec::new();
        }
        if flows.get(&key).is_some_and(|old| (old.cookie ^ flow.cookie) & flow.cookie_mask != 0) {
            return Vec::new();
        }
        let Some(FlowMod {
            cookie, priority, table_id, idle_timeout, hard_timeout, fields, ..
        }) = flows.remove(&key).filter(|old| old.flags.contains(FlowFlags::SEND_FLOW_REM))
        else {
            return Vec::new();
        };
        let reason = RemovalReason::Delete;
        let duration = Default::default();
        self.announce(&Message::FlowRemoved(FlowRemoved {
            cookie,
            priority,
            reason,
            table_id,
            duration,
            idle_timeout,
            hard_timeout,
            packet_count: 0,
            byte_count: 0,
            fields,
        }))
    }
}

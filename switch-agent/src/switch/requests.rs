//! Dispatching a controller's messages to the component that each concerns, and sending the reply.

use openflow::{
    ConfigFlags, ErrorCode, Experimenter, Field, Header, METER_ALL, Message, QueueConfigReply,
    Role, TABLE_ALL, TableMod,
    multipart::{FlowFilter, Part, Reply, Request},
    tidegate::{self, PortLiveness, SET_LOSS_REPORTS, SetLiveness},
};
use switch_common::maps::TABLES;
use tracing::debug;

use super::{
    SessionId, Switch, features,
    liveness::{self, LinkLiveness},
    ports::{
        queues,
        requests::{set_trunks, trunks},
    },
    streams::messages,
    table_features,
};
use crate::{
    config::units::Parsed,
    pipeline::{Result, ensure},
};

/// A dump is encoded this many flows at a time, so that they are never all copied at once.
const FLOWS_AT_ONCE: usize = 4096;

fn is_of_type(message: &Experimenter, exp_type: u32) -> bool {
    (message.experimenter, message.exp_type) == (tidegate::EXPERIMENTER_ID, exp_type)
}

/// Whether a message changes the switch or sends a frame, which a slave may not.
fn is_write(message: &Message) -> bool {
    match message {
        Message::MultipartRequest(Part { body: Request::TableFeatures(tables), .. }) => {
            !tables.is_empty()
        }
        Message::Experimenter(message) => {
            messages::is_write(message)
                || liveness::is_write(message)
                || is_of_type(message, tidegate::SET_TRUNKS)
        }
        Message::PacketOut(_)
        | Message::FlowMod(_)
        | Message::GroupMod(_)
        | Message::MeterMod(_)
        | Message::PortMod(_)
        | Message::TableMod(_)
        | Message::SetConfig(_) => true,
        _ => false,
    }
}

impl Switch {
    pub(super) fn handle_request(&mut self, id: SessionId, header: Header, frame: &[u8]) -> Result {
        let message = Message::decode(frame)?;
        ensure(!is_write(&message) || self.sessions.role(id) != Role::Slave, ErrorCode::IS_SLAVE)?;
        if self.sessions.observe(id, &message) {
            self.write_settings();
        }
        let reply = match message {
            Message::Error(error) => {
                debug!("a controller reports {}", error.code);
                self.sessions.handle_error(id, header.xid, &error, self.arena.now);
                return Ok(());
            }
            Message::PacketOut(request) if self.sessions.is_report_sent_back(id, &request.data) => {
                debug!("dropped a packet-out that returns the frame of a loss report");
                return Ok(());
            }
            Message::Experimenter(message) if message.exp_type == SET_LOSS_REPORTS => {
                return self.sessions.set_loss_reports(id, header.xid, &message);
            }
            Message::Experimenter(message) if liveness::is_write(&message) => {
                return self.set_liveness(id, header.xid, &message);
            }
            Message::Experimenter(message) if is_of_type(&message, tidegate::SET_TRUNKS) => {
                let trunks = tidegate::Trunks::from_experimenter(&message)?;
                set_trunks(&mut self.ports, &mut self.arena, trunks);
                return Ok(());
            }
            Message::EchoRequest(data) => Message::EchoReply(data),
            Message::FeaturesRequest => {
                Message::FeaturesReply(features::of_switch(self.datapath_id))
            }
            Message::GetConfigRequest => Message::GetConfigReply(self.switch_config),
            Message::GetAsyncRequest => Message::GetAsyncReply(self.sessions.async_config(id)),
            // Every earlier message has reached the kernel by now (OpenFlow 1.3, 7.3.8).
            Message::BarrierRequest => Message::BarrierReply,
            Message::RoleRequest(request) => {
                let reply = self.sessions.change_role(id, request)?;
                self.record_settings();
                Message::RoleReply(reply)
            }
            Message::QueueConfigRequest(request) => Message::QueueConfigReply(QueueConfigReply {
                port: request.port,
                queues: queues::describe(&self.ports, request.port)?,
            }),
            Message::Experimenter(message) => return self.change_stream(id, header.xid, &message),
            Message::MultipartRequest(part) => {
                let Some(request) = self.sessions.reassemble(id, header, part)? else {
                    return Ok(());
                };
                return self.handle_multipart(id, header.xid, request);
            }
            Message::SetAsync(config) => {
                self.sessions.set_async_config(id, config);
                return Ok(());
            }
            command => return self.handle_command(command),
        };
        self.sessions.reply(id, header.xid, &reply);
        Ok(())
    }

    /// Handles a message that has no reply.
    fn handle_command(&mut self, message: Message) -> Result {
        match message {
            Message::FlowMod(request) => self.pipeline.flow_mod(&mut self.arena, request)?,
            Message::GroupMod(request) => self.pipeline.group_mod(&mut self.arena, request)?,
            Message::MeterMod(request) => self.pipeline.meter_mod(&mut self.arena, request)?,
            Message::PacketOut(request) => self.pipeline.packet_out(&mut self.arena, &request)?,
            Message::PortMod(request) => {
                self.ports.port_mod(&mut self.arena, &request)?;
                self.announce_port_changes();
            }
            Message::TableMod(TableMod { table_id, config }) => {
                ensure(
                    usize::from(table_id) < TABLES || table_id == TABLE_ALL,
                    ErrorCode::TABLE_BAD_TABLE,
                )?;
                // OpenFlow 1.3 defines no setting; the two low bits are left over from 1.2.
                ensure(config <= 3, ErrorCode::TABLE_BAD_CONFIG)?;
            }
            Message::SetConfig(config) => {
                ensure(ConfigFlags::FRAG_DROP.contains(config.flags), ErrorCode::CONFIG_BAD_FLAGS)?;
                self.switch_config = config;
                self.record_settings();
                self.write_settings();
            }
            Message::Hello(_) | Message::EchoReply(_) => {}
            _ => return Err(ErrorCode::BAD_TYPE),
        }
        self.announce_removals();
        Ok(())
    }

    fn handle_multipart(&mut self, id: SessionId, xid: u32, request: Request) -> Result {
        let Self { arena, pipeline, ports, .. } = &*self;
        let reply = match request {
            Request::Flow(filter) => return self.dump_flows(id, xid, &filter),
            Request::Desc => Reply::Desc(Box::new(features::description(&self.config.name))),
            Request::Aggregate(filter) => {
                Reply::Aggregate(pipeline.flows().aggregate_stats(arena, &pipeline.query(&filter)?))
            }
            Request::Table => Reply::Table(pipeline.flows().table_stats(arena)),
            Request::PortStats(port) => Reply::PortStats(ports.stats(arena, port.id)?),
            Request::PortDesc => Reply::PortDesc(ports.descriptions()),
            Request::Queue(filter) => Reply::Queue(queues::stats(ports, &filter, arena.now)?),
            Request::Group(group) => {
                Reply::Group(pipeline.groups().stats(arena, pipeline.flows(), group.id))
            }
            Request::GroupDesc => Reply::GroupDesc(pipeline.groups().descriptions()),
            Request::GroupFeatures => Reply::GroupFeatures(features::of_groups()),
            Request::Meter(meter) => Reply::Meter(known_meter(
                meter.id,
                pipeline.meters().stats(arena, pipeline.flows(), meter.id),
            )?),
            Request::MeterConfig(meter) => {
                Reply::MeterConfig(known_meter(meter.id, pipeline.meters().configs(meter.id))?)
            }
            Request::MeterFeatures => Reply::MeterFeatures(features::of_meters()),
            Request::TableFeatures(wanted) => {
                self.table_names.adopt(&wanted, self.config.limits)?;
                self.record_settings();
                Reply::TableFeatures(table_features::describe(
                    &self.table_names,
                    &self.pipeline,
                    self.config.limits,
                ))
            }
            Request::Experimenter(message) if is_of_type(&message, tidegate::LIST_TRUNKS) => {
                Reply::Experimenter(trunks(ports).to_reply())
            }
            Request::Experimenter(message) if liveness::is_query(&message) => {
                return self.describe_liveness(id, xid, &message);
            }
            Request::Experimenter(message) => return self.describe_streams(id, xid, &message),
        };
        self.reply_in_parts(id, xid, reply, false);
        Ok(())
    }

    fn reply_in_parts(&mut self, id: SessionId, xid: u32, reply: Reply, more: bool) {
        for part in reply.into_parts() {
            self.sessions.reply(
                id,
                xid,
                &Message::MultipartReply(Part { more: part.more || more, ..part }),
            );
        }
    }

    fn dump_flows(&mut self, id: SessionId, xid: u32, filter: &FlowFilter) -> Result {
        let selected = self.pipeline.query(filter)?;
        let is_operator = self.sessions.is_management(id);
        let mut chunks = selected.chunks(FLOWS_AT_ONCE);
        // An empty reply has to be sent too.
        let last = chunks.next_back().unwrap_or_default();
        for (chunk, more) in chunks.map(|chunk| (chunk, true)).chain([(last, false)]) {
            let stats = |&flow: &u32| self.pipeline.flows().flow_stats(&self.arena, flow);
            let mut flows: Vec<_> = chunk.iter().filter_map(stats).collect();
            // ovs-ofctl cannot read `in_phy_port`, which only repeats `in_port` here.
            for flow in flows.iter_mut().filter(|_| is_operator) {
                flow.fields.0.retain(|oxm| oxm.field != Field::InPhyPort);
            }
            self.reply_in_parts(id, xid, Reply::Flow(flows), more);
        }
        Ok(())
    }

    fn change_stream(&mut self, id: SessionId, xid: u32, message: &Experimenter) -> Result {
        ensure(messages::is_write(message), tidegate::unknown(message))?;
        let changed = messages::change(&mut self.streams, &mut self.arena, message);
        self.write_settings();
        changed.or_else(|why| self.refuse_with_text(id, xid, message, &why))
    }

    fn describe_streams(&mut self, id: SessionId, xid: u32, request: &Experimenter) -> Result {
        ensure(messages::is_query(request), tidegate::unknown(request))?;
        let parts = messages::describe(&self.streams, &self.arena, &self.ports, request);
        self.answer_query(id, xid, request, parts)
    }

    fn set_liveness(&mut self, id: SessionId, xid: u32, message: &Experimenter) -> Result {
        let request = SetLiveness::from_experimenter(message)?;
        self.liveness.subscribe(id);
        let changed = self.liveness.set(&mut self.arena, &mut self.ports, &request);
        self.announce_port_changes();
        changed.or_else(|why| self.refuse_with_text(id, xid, message, &why))
    }

    fn describe_liveness(&mut self, id: SessionId, xid: u32, request: &Experimenter) -> Result {
        let parts = LinkLiveness::describe(&self.ports, PortLiveness::requested_port(request)?);
        self.liveness.subscribe(id);
        self.answer_query(id, xid, request, parts)
    }

    fn answer_query(
        &mut self,
        id: SessionId,
        xid: u32,
        request: &Experimenter,
        parts: Parsed<Vec<Experimenter>>,
    ) -> Result {
        let parts = match parts {
            Ok(parts) => parts,
            Err(why) => return self.refuse_with_text(id, xid, request, &why),
        };
        for (left, part) in (0..parts.len()).rev().zip(parts) {
            self.reply_in_parts(id, xid, Reply::Experimenter(part), left > 0);
        }
        Ok(())
    }

    fn refuse_with_text(
        &mut self,
        id: SessionId,
        xid: u32,
        request: &Experimenter,
        why: &str,
    ) -> Result {
        let why = &why[..why.floor_char_boundary(1024)];
        debug!("refused an experimenter message: {why}");
        self.sessions.reply(id, xid, &Message::Error(tidegate::refusal(request.exp_type, why)));
        Ok(())
    }
}

fn known_meter<T>(id: u32, found: Vec<T>) -> Result<Vec<T>> {
    ensure(id == METER_ALL || !found.is_empty(), ErrorCode::METER_UNKNOWN).map(|()| found)
}

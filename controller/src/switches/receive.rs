//! What each message from a switch does to its channel, and which event it becomes.

use openflow::{
    Error, ErrorCode, Header, Message, PacketIn, RemovalReason, Role, RoleMessage,
    multipart::{Reply, Request},
    port,
    tidegate::{
        self, LOSS_COOKIE, LossReport, PortLiveness, ReportForms, SET_LOSS_REPORTS, StreamStats,
    },
};
use tracing::{debug, field::display, info, trace};

use super::channel::{Channel, Stage, TableState};
use crate::{
    Time,
    address::Dpid,
    command::Commands,
    messages::switch::{Barrier, SwitchEvent},
    state::State,
};

/// What a message means beyond its own channel.
pub enum Received {
    Handled,
    HandshakeDone,
    /// The switch is of no use to us, for this reason.
    Unsuitable(&'static str),
    /// A packet-in had to wait, and found no room.
    PacketInShed,
    /// The switch has refused one of our messages.
    Error,
    /// A listing has shown that so many entries are right again.
    Repaired(u64),
}

impl Channel {
    /// `state` gives the switch's name for warnings.
    pub(super) fn receive(
        &mut self,
        bytes: &[u8],
        now: Time,
        state: &State,
        out: &mut Commands,
    ) -> Received {
        let Ok(header) = Header::peek(bytes) else { return Received::Handled };
        let _span = self.span.clone().entered();
        self.last_heard = now;
        let message = Message::decode(bytes);
        trace!(xid = header.xid, body = ?message, "received");
        if self.stage == Stage::Hello {
            return self.receive_hello(&header, message.ok(), now);
        }
        match message {
            Ok(Message::PacketIn(packet)) => return self.receive_packet_in(packet, out),
            // A list that is refused is missed when the listing ends.
            Ok(Message::Error(_)) if self.read_back.is_answer(header.xid) => {}
            Ok(Message::Error(error)) => {
                return self.receive_error(header.xid, &error, now, state, out);
            }
            Ok(Message::EchoRequest(data)) => {
                self.outbox.reply(header.xid, &Message::EchoReply(data))
            }
            Ok(Message::EchoReply(data)) => self.receive_echo_reply(&data, now),
            Ok(Message::FeaturesReply(features)) if self.stage == Stage::Handshake => {
                let dpid = Dpid(features.datapath_id);
                self.span.record("dpid", display(dpid));
                self.dpid = Some(dpid);
            }
            Ok(Message::MultipartReply(part)) => {
                self.receive_multipart(header.xid, part.body, now, out)
            }
            Ok(Message::PortStatus(status)) => {
                let exists = status.reason != port::Reason::Delete;
                self.description.update_port(status.desc, exists, now);
                self.notify(SwitchEvent::PortsChanged, out);
            }
            Ok(Message::RoleReply(reply)) => self.receive_role(reply, now, out),
            Ok(Message::BarrierReply) => match self.barriers.remove(&header.xid) {
                Some(Barrier::Handshake) => return Received::HandshakeDone,
                Some(purpose) => self.notify(SwitchEvent::BarrierReply(purpose), out),
                None => return self.finish_read_back(header.xid, now, state, out),
            },
            Ok(Message::FlowRemoved(removed)) => {
                self.notify(SwitchEvent::FlowRemoved(removed.cookie), out);
                self.receive_removal(removed.cookie, removed.reason, now, out);
            }
            Ok(Message::Experimenter(message))
                if let Ok(report) = LossReport::from_experimenter(&message) =>
            {
                self.notify(SwitchEvent::Loss(report.into()), out)
            }
            Ok(Message::Experimenter(message))
                if let Ok(port) = PortLiveness::from_experimenter(&message) =>
            {
                self.liveness_asked.remove(&port.port);
                self.description.update_liveness(port);
            }
            Ok(Message::Experimenter(message))
                if (message.experimenter, message.exp_type)
                    == (tidegate::EXPERIMENTER_ID, tidegate::STOPPING) =>
            {
                info!("switch {} says that it is stopping", self.description.name);
                self.description.is_stopping = true;
                self.description.ports.clear();
                self.notify(SwitchEvent::PortsChanged, out);
            }
            Err(code) if let Some(dpid) = self.open_dpid() => {
                if self.read_back.is_answer(header.xid) {
                    self.read_back.note_gap();
                }
                let switch = state.switch_name(dpid);
                out.warn(format!("switch {switch} sent a message that cannot be read: {code}"));
            }
            _ => {}
        }
        Received::Handled
    }

    /// The versions are negotiated as in OpenFlow 1.3.5, 6.3.1.
    fn receive_hello(&mut self, header: &Header, message: Option<Message>, now: Time) -> Received {
        if matches!(message, Some(Message::Hello(hello)) if hello.agrees(header.version)) {
            self.begin_handshake(now);
            return Received::Handled;
        }
        let refusal = Message::refusal(ErrorCode::HELLO_INCOMPATIBLE, b"only OpenFlow 1.3");
        self.outbox.reply(header.xid, &refusal);
        Received::Unsuitable("it does not speak OpenFlow 1.3")
    }

    fn receive_echo_reply(&mut self, data: &[u8], now: Time) {
        let sent = data.try_into().ok().map(|bytes| Time::from_nanos(u64::from_be_bytes(bytes)));
        if let Some(sent) = sent.filter(|sent| (self.opened..=now).contains(sent)) {
            self.delay.add((now - sent).as_secs_f64() * 1e3 / 2.0);
        }
    }

    fn receive_packet_in(&mut self, packet: PacketIn, out: &mut Commands) -> Received {
        if packet.cookie == LOSS_COOKIE || self.stage != Stage::Open {
            return Received::Handled;
        }
        if self.is_holding() || matches!(self.tables, TableState::Reading(_)) {
            return if self.hold(packet) { Received::Handled } else { Received::PacketInShed };
        }
        if self.is_serving() {
            self.notify(SwitchEvent::PacketIn { packet, was_held: false }, out);
        }
        Received::Handled
    }

    /// A rule that someone else has deleted is still wanted.
    fn receive_removal(
        &mut self,
        cookie: u64,
        reason: RemovalReason,
        now: Time,
        out: &mut Commands,
    ) {
        let TableState::Serving(table) = &mut self.tables else { return };
        if reason != RemovalReason::IdleTimeout {
            if table.is_expiring(cookie) {
                self.read_back.read_soon(now);
            }
        } else if let Some(owner) = table.expire(cookie) {
            debug!(?owner, "rule expired");
            self.notify(SwitchEvent::RuleExpired(owner), out);
        }
    }

    fn finish_read_back(
        &mut self,
        xid: u32,
        now: Time,
        state: &State,
        out: &mut Commands,
    ) -> Received {
        if !self.may_repair() {
            self.read_back.abandon(xid);
        }
        let (TableState::Serving(table), Some(dpid)) = (&mut self.tables, self.dpid) else {
            return Received::Handled;
        };
        let repaired = self.read_back.finish(xid, table, now, &mut self.outbox);
        if repaired > 0 {
            out.warn(format!(
                "repaired switch {}, which had refused entries, or had them deleted, changed or added by someone else",
                state.switch_name(dpid)
            ));
        }
        Received::Repaired(repaired)
    }

    fn receive_multipart(&mut self, xid: u32, reply: Reply, now: Time, out: &mut Commands) {
        match (reply, &mut self.tables) {
            (Reply::Meter(meters), _) => {
                let drops = meters
                    .iter()
                    .filter_map(|it| Some((it.meter_id, it.bands.first()?.packet_count)));
                self.notify(SwitchEvent::MeterDrops(drops.collect()), out);
            }
            (reply @ Reply::Desc(_), _) => {
                self.description.update(reply, now);
                if self.description.has_guard {
                    let request = ReportForms::EXPERIMENTER.to_experimenter();
                    self.outbox.send(&Message::Experimenter(request));
                    // The answers show what it can do. An earlier Tidegate refuses both.
                    self.request(Request::Experimenter(PortLiveness::request(port::ANY)));
                    self.request(Request::Experimenter(tidegate::message(
                        tidegate::LIST_TRUNKS,
                        "",
                    )));
                }
            }
            (reply @ (Reply::PortDesc(_) | Reply::MeterFeatures(_)), _) => {
                self.description.update(reply, now)
            }
            (Reply::Experimenter(reply), _)
                if reply.exp_type == tidegate::LIVENESS_STATS
                    || reply.exp_type == tidegate::LIST_TRUNKS && !self.description.has_trunks =>
            {
                self.description.update(Reply::Experimenter(reply), now)
            }
            (reply, TableState::Serving(_)) if self.read_back.is_answer(xid) => {
                self.read_back.add(reply)
            }
            (Reply::Experimenter(reply), TableState::Serving(_)) => {
                let streams = StreamStats::from_reply(&reply).unwrap_or_default();
                self.notify(SwitchEvent::StreamCounts(streams), out);
            }
            (reply, TableState::Reading(inventory)) => inventory.add(reply),
            _ => {}
        }
    }

    fn receive_role(&mut self, reply: RoleMessage, now: Time, out: &mut Commands) {
        debug!(role = ?reply.role, generation = reply.generation_id, "role granted");
        match self.role.handle_reply(reply, now) {
            Some(Role::Master) => self.begin_reading(),
            Some(_) => self.notify(SwitchEvent::BecameEqual, out),
            None => {}
        }
        self.negotiate_role(now, out);
    }

    fn receive_error(
        &mut self,
        xid: u32,
        Error { code, data }: &Error,
        now: Time,
        state: &State,
        out: &mut Commands,
    ) -> Received {
        debug!(%code, "error received");
        match (*code, self.open_dpid()) {
            (ErrorCode::ROLE_UNSUPPORTED, _) => {
                return Received::Unsuitable("it has no controller roles");
            }
            (code, _) if code == tidegate::refusal(SET_LOSS_REPORTS, "").code => out.warn(format!(
                "switch {} sends no loss reports, so streams are not moved for what it finds; \
                 see its `loss_reports`",
                self.description.name
            )),
            // Not every kind of port sends echoes. Its link then goes by the probes.
            (code, _) if code == tidegate::refusal(tidegate::SET_LIVENESS, "").code => {}
            // The read-back shows a stream that is missing.
            (code, _) if code == tidegate::refusal(tidegate::STREAM_STATS, "").code => {}
            // An earlier Tidegate does not know the request for loss reports, and sends them unasked.
            (ErrorCode::BAD_EXP_TYPE, _) | (_, None) => {}
            (ErrorCode::ROLE_STALE, _) => {
                self.role.handle_stale(now);
                self.resign_and_query_role();
            }
            // Each message that was still on its way gets this answer.
            (ErrorCode::IS_SLAVE, _) if matches!(self.tables, TableState::None) => {}
            (ErrorCode::IS_SLAVE, Some(dpid)) => {
                self.role.handle_demotion();
                self.resign_and_query_role();
                if self.is_displaced() {
                    out.warn(format!(
                        "another controller has become master of {}; use --etcd to run several",
                        state.switch_name(dpid)
                    ));
                }
            }
            (code, Some(dpid)) => {
                // Tidegate gives the cause of an experimenter error in words, after its id.
                let words = data.get(4..).filter(|_| code.kind == u16::MAX);
                let cause = words.map_or_else(|| code.to_string().into(), String::from_utf8_lossy);
                if let TableState::Serving(table) = &mut self.tables {
                    table.note_refusal(xid, data, words.is_some(), &cause);
                }
                out.warn(format!("switch {} refused a message: {cause}", state.switch_name(dpid)));
                return Received::Error;
            }
        }
        Received::Handled
    }

    fn resign_and_query_role(&mut self) {
        self.request_role(Role::NoChange, 0);
        self.resign();
    }
}

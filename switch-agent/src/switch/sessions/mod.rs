//! The OpenFlow connections of a switch: framing, roles, and which session gets which message.
//!
//! Bytes come in through [`Sessions::receive`], and go out through [`Sessions::poll_output`]. What
//! a request means for the tables and ports is the caller's business.

mod loss_queue;
mod loss_reports;
mod outbox;
mod peers;
mod reassembly;
mod reported_frames;
mod roles;
mod session;
mod subscription;

use std::collections::BTreeMap;

use bytes::{Bytes, BytesMut};
use openflow::{
    AsyncConfig, ErrorCode, HEADER_LEN, Header, Message, Role, RoleMessage,
    multipart::{Part, Request},
};
use tracing::{Level, debug, enabled, info, trace};

pub use self::{loss_queue::LossQueue, roles::SessionId, session::Peer};
use self::{
    peers::Peers,
    roles::{Roles, role_name},
    session::Session,
};
use crate::{
    config::{Config, LossForm},
    datapath::Time,
    pipeline::Result,
    status::ControllerStatus,
};

const OFPT_ERROR: u8 = 1;

/// What [`Sessions::receive`] took from a connection's input.
pub enum Received {
    /// The peer's first message. The peer is given if the session is now established.
    Hello(Option<Peer>),
    /// A later message, not yet decoded.
    Message(Header, Bytes),
}

pub struct Sessions {
    sessions: BTreeMap<SessionId, Session>,
    roles: Roles,
    peers: Peers,
    /// The messages that closed sessions had shed.
    shed_before: u64,
    /// Packet-outs that were dropped, since their frames came from loss reports.
    reports_sent_back: u64,
}

impl Sessions {
    pub fn new(config: &Config) -> Self {
        Self {
            sessions: BTreeMap::new(),
            roles: Roles::default(),
            peers: Peers::new(config),
            shed_before: 0,
            reports_sent_back: 0,
        }
    }

    /// Starts a session, and queues its hello.
    pub fn open(&mut self, id: SessionId, peer: Peer, now: Time) {
        let subscription = self.peers.subscription_of(&peer, now);
        self.sessions.insert(id, Session::new(peer, subscription, now));
    }

    pub fn remove(&mut self, id: SessionId) {
        self.shed_before += self.sessions.remove(&id).map_or(0, |session| session.outbox.shed);
        self.roles.forget(id);
    }

    /// Takes the first message of `input`, if it is whole and the session is ready for one.
    pub fn receive(&mut self, id: SessionId, input: &mut BytesMut, now: Time) -> Option<Received> {
        let wanted = self.wants_input(id);
        let session = self.sessions.get_mut(&id).filter(|_| wanted)?;
        let (header, frame) = match openflow::split_frame(input) {
            Ok(message) => message?,
            Err(code) => {
                let xid = Header::peek(input).map_or(0, |header| header.xid);
                session.outbox.reply(xid, &Message::refusal(code, &input[..HEADER_LEN]));
                session.close("the peer sent a message shorter than its own header");
                return None;
            }
        };
        trace_message("received", header, &frame);
        session.note_activity(now);
        if session.is_open() {
            return Some(Received::Message(header, frame));
        }
        session.handshake(header, &frame);
        Some(Received::Hello(session.is_open().then(|| session.peer.clone())))
    }

    /// Gives a new session the loss reports that were kept for its peer.
    pub fn resume_losses(&mut self, id: SessionId, backlog: LossQueue) {
        if let Some(session) = self.sessions.get_mut(&id) {
            session.outbox.losses = backlog;
        }
    }

    /// Notes what a message tells about its sender. Returns whether it has just taken control.
    pub fn observe(&mut self, id: SessionId, message: &Message) -> bool {
        let Some(session) = self.sessions.get_mut(&id) else { return false };
        session.outbox.subscription.handle_message(message);
        takes_control(message) && !std::mem::replace(&mut session.has_taken_control, true)
    }

    /// Returns a multipart request once its last part has come.
    pub fn reassemble(
        &mut self,
        id: SessionId,
        header: Header,
        part: Part<Request>,
    ) -> Result<Option<Request>> {
        self.sessions.get_mut(&id).map_or(Ok(None), |session| session.reassembly.add(header, part))
    }

    pub fn refuse(&mut self, id: SessionId, header: Header, frame: &[u8], code: ErrorCode) {
        debug!("refused a message of type {} with {code}", header.kind);
        // Answering an error with an error could go on for ever.
        if header.kind != OFPT_ERROR {
            self.reply(id, header.xid, &Message::refusal(code, frame));
        }
    }

    /// Whether to read from the session. A peer that does not read its replies has to wait.
    pub fn wants_input(&self, id: SessionId) -> bool {
        self.sessions
            .get(&id)
            .is_some_and(|session| session.closed().is_none() && !session.outbox.is_backed_up())
    }

    /// Appends what is next to be sent. Call it again only when all of that has been.
    pub fn poll_output(&mut self, id: SessionId, out: &mut BytesMut, now: Time) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        if session.outbox.is_backed_up() {
            // We do not read from it now, but it evidently reads from us.
            session.note_activity(now);
        }
        let start = out.len();
        session.outbox.drain_into(out, now);
        trace_sent(&out[start..]);
    }

    /// Why the session has to end, if it does.
    pub fn poll_closed(&self, id: SessionId) -> Option<String> {
        self.sessions.get(&id)?.closed().map(str::to_owned)
    }

    pub fn is_established(&self, id: SessionId) -> bool {
        self.sessions.get(&id).is_some_and(Session::is_open)
    }

    pub fn reply(&mut self, id: SessionId, xid: u32, message: &Message) {
        if let Some(session) = self.sessions.get_mut(&id) {
            session.outbox.reply(xid, message);
        }
    }

    /// Sends an asynchronous message to every session whose role and masks admit it.
    pub fn announce(&mut self, message: &Message) {
        for (&id, session) in &mut self.sessions {
            if session.is_open() && session.async_config.admits(self.roles.of(id), message) {
                session.outbox.notify(message);
            }
        }
    }

    /// Sends an asynchronous message to one session.
    pub fn notify(&mut self, id: SessionId, message: &Message) {
        if let Some(session) = self.sessions.get_mut(&id) {
            session.outbox.notify(message);
        }
    }

    pub fn is_controlled(&self) -> bool {
        self.sessions.values().any(Session::is_controller)
    }

    /// Sends echo requests on idle connections, and closes those that stay silent.
    pub fn check_liveness(&mut self, now: Time) {
        self.sessions.values_mut().for_each(|session| session.check_liveness(now));
    }

    pub fn is_management(&self, id: SessionId) -> bool {
        self.sessions.get(&id).is_some_and(|session| session.peer == Peer::Management)
    }

    pub fn async_config(&self, id: SessionId) -> AsyncConfig {
        self.sessions.get(&id).map(|session| session.async_config).unwrap_or_default()
    }

    pub fn set_async_config(&mut self, id: SessionId, config: AsyncConfig) {
        if let Some(session) = self.sessions.get_mut(&id) {
            session.async_config = config;
        }
    }

    pub fn role(&self, id: SessionId) -> Role {
        self.roles.of(id)
    }

    pub fn generation(&self) -> Option<u64> {
        self.roles.generation()
    }

    /// Takes over an earlier agent's generation id, so that a stale master stays stale.
    pub fn adopt_generation(&mut self, generation: Option<u64>) {
        self.roles = Roles::with_generation(generation);
    }

    /// Returns the role reply. A session that becomes a slave loses its queued packet-ins.
    pub fn change_role(&mut self, id: SessionId, request: RoleMessage) -> Result<RoleMessage> {
        let before: Vec<_> = self.sessions.keys().map(|&id| self.roles.of(id)).collect();
        let reply = self.roles.request(id, request)?;
        debug!(role = ?reply.role, generation_id = reply.generation_id, "role request accepted");
        for ((&id, session), before) in self.sessions.iter_mut().zip(before) {
            let role = self.roles.of(id);
            if role != before {
                info!("{} is now {}", self.peers.name(&session.peer), role_name(role));
                if role == Role::Slave {
                    session.outbox.demote();
                }
            }
        }
        Ok(reply)
    }

    /// The messages that were dropped, since a peer read too slowly.
    pub fn messages_shed(&self) -> u64 {
        self.shed_before + self.sessions.values().map(|session| session.outbox.shed).sum::<u64>()
    }

    /// The configured controllers, connected or not, and then those that came to a listener.
    pub fn statuses(&self, now: Time) -> Vec<ControllerStatus> {
        let open = || self.sessions.iter().filter(|(_, session)| session.is_open());
        let configured = self.peers.configured();
        let accepted = open()
            .map(|(_, session)| session.peer.clone())
            .filter(|peer| matches!(peer, Peer::Accepted { .. }));
        let status = |peer| {
            let found = open().find(|(_, session)| session.peer == peer);
            let role = found.map(|(&id, _)| self.roles.of(id));
            let session = found.map(|(_, session)| session);
            let loss_reports = match session {
                Some(session) => session.outbox.subscription.form,
                None => self.peers.subscription_of(&peer, now).form,
            };
            let cause = self.peers.refusal_cause(&peer).filter(|_| loss_reports == LossForm::None);
            ControllerStatus {
                target: self.peers.name(&peer),
                connected: role.is_some(),
                role: role_name(role.unwrap_or(Role::Equal)).to_owned(),
                monitor: session.is_some_and(|session| !session.is_controller()),
                loss_reports,
                loss_reports_stopped: cause.map(|cause| cause.to_string()),
            }
        };
        configured.chain(accepted).map(status).collect()
    }
}

/// Whether a message shows that its sender controls the switch, and does not just watch it.
fn takes_control(message: &Message) -> bool {
    match message {
        Message::RoleRequest(request) => matches!(request.role, Role::Master | Role::Equal),
        Message::FlowMod(_)
        | Message::GroupMod(_)
        | Message::MeterMod(_)
        | Message::PacketOut(_) => true,
        _ => false,
    }
}

/// The macro decodes the frame only if the level is on.
fn trace_message(direction: &str, header: Header, frame: &[u8]) {
    trace!(
        xid = header.xid,
        "{direction} {}",
        match Message::decode(frame) {
            Ok(message) => format!("{message:?}"),
            Err(code) => format!("a malformed message of type {}: {code}", header.kind),
        }
    );
}

/// Messages are logged when they leave the queue, which is in the span of their own connection.
fn trace_sent(batch: &[u8]) {
    if enabled!(Level::TRACE) {
        let mut batch = BytesMut::from(batch);
        while let Ok(Some((header, frame))) = openflow::split_frame(&mut batch) {
            trace_message("sent", header, &frame);
        }
    }
}

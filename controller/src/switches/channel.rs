//! One OpenFlow connection: its state, and the messages that we send on it.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use openflow::{
    Field, FlowCommand, FlowFlags, FlowMod, Hello, Match, Message, PacketIn, Role,
    multipart::{FlowFilter, Id, Part, Request},
    tidegate::{self, SetLiveness},
};
use tracing::{Span, debug, debug_span, field::Empty};

use super::{
    description::Description,
    findings,
    outbox::Outbox,
    read_back::{ReadBack, ReadBudget},
    role::{NextStep, RoleState},
    table::{Inventory, Table},
};
use crate::{
    Time,
    address::Dpid,
    command::{Command, Commands},
    config::GUARD_PREFIX,
    delay::Delay,
    messages::{
        findings::Findings,
        switch::{Barrier, SwitchCommand, SwitchEvent, WantedRole},
    },
    rules::{Owner, PUNT},
    state::RouteId,
};

/// The room for packet-ins that wait until the switch has a master that can handle them.
const MAX_HELD_BYTES: usize = 8 << 20;
/// A port that has not taken a setting of its echoes is asked again after this.
const LIVENESS_RETRY_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stage {
    /// We wait for its hello.
    Hello,
    /// We wait for its features and descriptions.
    Handshake,
    /// Another connection has the same datapath id, and was sent an echo request at this time.
    Duplicate(Time),
    Open,
}

/// Rules are sent only once we know what the switch has. Packet-ins wait until then.
pub(super) enum TableState {
    /// We are not its master.
    None,
    /// We have become its master, and are reading what it has.
    Reading(Inventory),
    Serving(Box<Table>),
}

/// The channel outlives our mastership: a slave stays connected, so that it can take over without a
/// handshake.
pub struct Channel {
    /// The address that it connects from.
    pub(super) peer: String,
    pub(super) span: Span,
    pub(super) stage: Stage,
    pub(super) outbox: Outbox,
    /// The unanswered barrier requests, by their transaction ids.
    pub(super) barriers: BTreeMap<u32, Barrier>,
    pub(super) opened: Time,
    pub(super) last_heard: Time,
    pub(super) delay: Delay,
    pub(super) dpid: Option<Dpid>,
    pub(super) description: Description,
    pub(super) role: RoleState,
    pub(super) tables: TableState,
    pub(super) read_back: ReadBack,
    /// `None` unless we serve it.
    findings: Option<Findings>,
    /// The interval that each port was last asked to take, and when.
    pub(super) liveness_asked: BTreeMap<u32, (u32, Time)>,
    is_holding: bool,
    held: VecDeque<PacketIn>,
    held_bytes: usize,
}

impl Channel {
    pub fn description(&self) -> &Description {
        &self.description
    }

    /// The one-way delay between us and the switch, from echoes.
    pub fn delay(&self) -> &Delay {
        &self.delay
    }

    /// Whether we are its master, and have read its tables.
    pub fn is_serving(&self) -> bool {
        self.table().is_some()
    }

    /// Whether packet-ins are kept for whoever turns out to be master.
    pub fn is_holding(&self) -> bool {
        self.is_holding
    }

    /// Whether a controller that is not of our cluster has taken the switch from us.
    pub fn is_displaced(&self) -> bool {
        self.role.is_displaced()
    }

    pub fn is_role_pending(&self) -> bool {
        self.role.is_pending()
    }

    /// They can be a moment old, unless [`has_news`](Self::has_news) denies it.
    pub fn findings(&self) -> Option<&Findings> {
        self.findings.as_ref()
    }

    /// Whether there are faults that the findings do not show yet.
    pub fn has_news(&self) -> bool {
        self.table().is_some_and(Table::has_news)
    }

    /// Returns whether they have changed.
    pub(super) fn update_findings(&mut self, now: Time) -> bool {
        let TableState::Serving(table) = &mut self.tables else { return false };
        let is_new = self.findings.is_none();
        let is_unreadable = self.read_back.is_failing(now);
        findings::update(
            self.findings.get_or_insert_default(),
            &self.description,
            table,
            is_unreadable,
        ) || is_new
    }

    /// During a handover, nothing may follow our last barrier.
    pub(super) fn may_repair(&self) -> bool {
        self.is_serving() && !self.is_holding && !self.description.is_stopping
    }

    pub(super) fn begin_read_back(&mut self, budget: &mut ReadBudget, now: Time) {
        if let TableState::Serving(table) = &mut self.tables {
            self.read_back.begin(table, &self.description, budget, now, &mut self.outbox);
        }
    }

    pub(super) fn has_rule(&self, route: &RouteId, in_port: u32) -> bool {
        let owner = Owner::Route(route.clone());
        self.table().is_some_and(|table| table.actions(&owner, in_port).is_some())
    }

    pub(super) fn new(peer: String, now: Time) -> Self {
        let span = debug_span!("switch", %peer, dpid = Empty);
        let mut outbox = Outbox::default();
        span.in_scope(|| {
            debug!("connection accepted");
            outbox.send(&Message::Hello(Hello::OURS));
        });
        Self {
            peer,
            span,
            stage: Stage::Hello,
            outbox,
            barriers: BTreeMap::new(),
            opened: now,
            last_heard: now,
            delay: Delay::default(),
            dpid: None,
            description: Description::default(),
            role: RoleState::default(),
            tables: TableState::None,
            read_back: ReadBack::default(),
            findings: None,
            liveness_asked: BTreeMap::new(),
            is_holding: false,
            held: VecDeque::new(),
            held_bytes: 0,
        }
    }

    pub(super) fn table(&self) -> Option<&Table> {
        if let TableState::Serving(table) = &self.tables { Some(table) } else { None }
    }

    /// Its datapath id, once the handshake is done.
    pub(super) fn open_dpid(&self) -> Option<Dpid> {
        self.dpid.filter(|_| self.stage == Stage::Open)
    }

    /// Passes an event on to the components, which know only of open channels.
    pub(super) fn notify(&self, event: SwitchEvent, out: &mut Commands) {
        if let Some(dpid) = self.open_dpid() {
            out.push(Command::FromSwitch(dpid, event));
        }
    }

    pub(super) fn execute(&mut self, command: SwitchCommand, now: Time, out: &mut Commands) {
        let _span = self.span.clone().entered();
        let outbox = &mut self.outbox;
        match (command, &mut self.tables) {
            (SwitchCommand::Echo, _) => self.send_echo(now),
            (SwitchCommand::Barrier(purpose), _) => self.send_barrier(purpose),
            (SwitchCommand::PacketOut { in_port, actions, frame }, _) => {
                outbox.packet(in_port, actions, frame)
            }
            (SwitchCommand::KeepRole(wanted), _) => {
                self.role.want(wanted);
                self.negotiate_role(now, out);
            }
            (SwitchCommand::BecomeEqual, _) => {
                self.take_held();
                self.role.want(WantedRole::Equal);
                self.request_role(Role::Equal, 0);
            }
            (SwitchCommand::ReadMeters, _) => {
                if self.description.max_meter > 0 {
                    self.request(Request::Meter(Id { id: openflow::METER_ALL }));
                }
            }
            (SwitchCommand::HoldPacketIns, _) => self.is_holding = true,
            (SwitchCommand::ReleasePacketIns, _) => {
                for packet in self.take_held() {
                    self.notify(SwitchEvent::PacketIn { packet, was_held: true }, out);
                }
            }

            // Only a master may do the rest.
            (_, TableState::None | TableState::Reading(_)) => {}
            (SwitchCommand::Forward { route, in_port, frame }, TableState::Serving(table)) => {
                if let Some(actions) = table.actions(&Owner::Route(route), in_port) {
                    outbox.packet(in_port, actions, frame);
                }
            }
            // Its rules have to carry the frames until their routes have moved.
            (_, TableState::Serving(_)) if self.description.is_stopping => {}
            (SwitchCommand::SetLiveness { port, interval_us }, TableState::Serving(_)) => {
                let is_repeat = self.liveness_asked.get(&port).is_some_and(|&(asked, at)| {
                    asked == interval_us && now < at + LIVENESS_RETRY_INTERVAL
                });
                if !is_repeat {
                    self.liveness_asked.insert(port, (interval_us, now));
                    outbox.send(&Message::Experimenter(
                        SetLiveness { port, interval_us }.to_experimenter(),
                    ));
                }
            }
            (SwitchCommand::ReadCounts(stream), TableState::Serving(_)) => {
                let request =
                    tidegate::message(tidegate::STREAM_STATS, format!("{GUARD_PREFIX}{stream}"));
                self.request(Request::Experimenter(request));
            }
            (SwitchCommand::SetRules(owner, rules), TableState::Serving(table)) => {
                debug!(?owner, count = rules.len(), "setting rules");
                table.set(owner, rules, outbox)
            }
            (SwitchCommand::SetGuard(stream, guard), TableState::Serving(table)) => {
                table.set_guard(&stream, guard.map(|guard| *guard), outbox)
            }
            (SwitchCommand::EnsureMeter { id, packets_per_second }, TableState::Serving(table)) => {
                table.ensure_meter(id, packets_per_second, outbox)
            }
            (SwitchCommand::DeleteUnclaimed, TableState::Serving(table)) => table.purge(outbox),
            (SwitchCommand::SendMarker(cookie), TableState::Serving(_)) => self.send_marker(cookie),
        }
    }

    pub(super) fn request(&mut self, request: Request) {
        self.outbox.send(&Message::MultipartRequest(Part::last(request)));
    }

    fn send_barrier(&mut self, purpose: Barrier) {
        self.barriers.insert(self.outbox.send(&Message::BarrierRequest), purpose);
    }

    /// The request carries the time, and the reply returns it unchanged (OpenFlow 1.3.5, 7.5.3).
    /// That gives the round trip.
    pub(super) fn send_echo(&mut self, now: Time) {
        let sent = (now.as_nanos() as u64).to_be_bytes();
        self.outbox.send(&Message::EchoRequest(sent.to_vec().into()));
    }

    /// The flow-removed message goes to the master and to every equal controller, at the same place
    /// among their packet-ins (OpenFlow 1.3.5, 6.3.5).
    fn send_marker(&mut self, cookie: u64) {
        let marker = FlowMod {
            cookie,
            table_id: PUNT,
            flags: FlowFlags::SEND_FLOW_REM,
            // No frame has this metadata.
            fields: Match::default().with(Field::Metadata, u64::MAX),
            ..FlowMod::default()
        };
        self.outbox.send(&Message::FlowMod(marker.clone()));
        self.outbox.send(&Message::BarrierRequest);
        let deletion = FlowMod { command: FlowCommand::DeleteStrict, ..marker };
        self.outbox.send(&Message::FlowMod(deletion));
    }

    /// Sends all requests at once. The barrier's reply comes after their answers (OpenFlow 1.3.5,
    /// 7.3.8), even if the switch refuses some of them.
    pub(super) fn begin_handshake(&mut self, now: Time) {
        self.stage = Stage::Handshake;
        self.send_echo(now);
        self.outbox.send(&Message::FeaturesRequest);
        for request in [Request::Desc, Request::PortDesc, Request::MeterFeatures] {
            self.request(request);
        }
        self.request_role(Role::NoChange, 0);
        self.send_barrier(Barrier::Handshake);
    }

    pub(super) fn request_role(&mut self, role: Role, generation: u64) {
        debug!(?role, generation, "requesting a role");
        self.outbox.send(&Message::RoleRequest(self.role.request(role, generation)));
    }

    /// Asks for the role that we should have, unless we have it or wait for an answer.
    pub(super) fn negotiate_role(&mut self, now: Time, out: &mut Commands) {
        match self.role.next_step(!matches!(self.tables, TableState::None), now) {
            Some(NextStep::Request(role, generation)) => {
                if role == Role::Slave {
                    // They are the master's to handle.
                    self.take_held();
                }
                self.request_role(role, generation);
            }
            Some(NextStep::Outdated(seen)) => self.notify(SwitchEvent::NewerGeneration(seen), out),
            None => {}
        }
    }

    /// A new master reads what the switch has, so that it can leave alone what is right.
    pub(super) fn begin_reading(&mut self) {
        debug!("reading the tables as the new master");
        self.resign();
        self.tables = TableState::Reading(Inventory::default());
        self.request(Request::Flow(FlowFilter::default()));
        self.request(Request::GroupDesc);
        if self.description.max_meter > 0 {
            self.request(Request::MeterConfig(Id { id: openflow::METER_ALL }));
        }
        if self.description.has_guard {
            self.request(Request::Experimenter(tidegate::message(tidegate::LIST_STREAMS, "")));
        }
        self.send_barrier(Barrier::TablesRead);
    }

    /// Returns whether we were reading its tables.
    pub(super) fn begin_serving(&mut self) -> bool {
        let TableState::Reading(found) = &mut self.tables else { return false };
        let table = Table::adopting(std::mem::take(found), self.description.has_trunks);
        self.tables = TableState::Serving(table.into());
        self.update_findings(self.last_heard);
        true
    }

    /// Forgets its tables, which are now another master's.
    pub(super) fn resign(&mut self) {
        self.tables = TableState::None;
        self.read_back = ReadBack::default();
        self.findings = None;
        self.liveness_asked.clear();
        self.barriers.retain(|_, purpose| *purpose != Barrier::TablesRead);
    }

    /// Deletes unused groups, and asks for the counts of our streams.
    pub(super) fn maintain_tables(&mut self) {
        let _span = self.span.clone().entered();
        let TableState::Serving(table) = &mut self.tables else { return };
        if !self.description.is_stopping {
            table.sweep(&mut self.outbox);
        }
        if table.has_guards() {
            self.request(Request::Experimenter(tidegate::message(tidegate::STREAM_STATS, "")));
        }
    }

    /// Keeps a packet-in for later. Returns whether there was room.
    pub(super) fn hold(&mut self, packet: PacketIn) -> bool {
        let has_room = self.held_bytes < MAX_HELD_BYTES;
        if has_room {
            self.held_bytes += packet.data.len() + size_of::<PacketIn>();
            self.held.push_back(packet);
        }
        has_room
    }

    fn take_held(&mut self) -> VecDeque<PacketIn> {
        self.is_holding = false;
        self.held_bytes = 0;
        std::mem::take(&mut self.held)
    }
}

//! The switch's logic, without I/O.
//!
//! Events come in through the `handle_*` methods, after [`Switch::set_time`]. What is to be sent
//! goes out through the `poll_*` methods, and the kernel is reached only through a [`Datapath`].
//!
//! [`Switch`] passes events between components, each of which keeps its own state: [`sessions`],
//! [`ports`], the [`Pipeline`], [`streams`], [`losses`], [`blocking`], [`liveness`],
//! [`prp`] and [`health`].

mod adopt;
mod blocking;
mod features;
mod health;
mod liveness;
mod losses;
mod packet_in;
mod ports;
mod prp;
mod requests;
mod sessions;
mod status;
mod streams;
mod table_features;
#[cfg(test)]
mod tests;
mod trace;

use std::time::Duration;

use bytes::BytesMut;
use openflow::{
    ConfigFlags, Message, SwitchConfig,
    tidegate::{self, LossReport},
};
use switch_common::{
    maps::{Loss, Punt, Settings},
    redundancy::prp::member_of,
};
use tracing::{debug, debug_span, trace};

use self::{
    blocking::{LoopProtection, OutgoingProbe},
    health::Conditions,
    liveness::LinkLiveness,
    losses::LossReporter,
    ports::Ports,
    prp::RedBox,
    sessions::{Received, Sessions},
    streams::Streams,
    table_features::TableNames,
};
pub use self::{
    health::{Condition, SegmenterCondition},
    ports::{Link, LinkErrors, PortSpec, QueueCounts},
    sessions::{Peer, SessionId},
};
use crate::{
    config::{Config, FailMode, PortConfig, StreamConfig, units::Parsed},
    datapath::{Datapath, RedundancyWrite, Time, Write},
    liveness::{Report, State, Target},
    pipeline::{Pipeline, arena::Arena},
    refusals::Refusals,
    status::Status,
    trace::{Request as TraceRequest, Trace},
};

/// If the agent misses its ticks for this long, the programs stop giving it frames to release.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_millis(250);

pub struct Switch {
    config: Config,
    datapath_id: u64,
    arena: Arena,
    sessions: Sessions,
    ports: Ports,
    pipeline: Pipeline,
    streams: Streams,
    losses: LossReporter,
    loops: LoopProtection,
    liveness: LinkLiveness,
    red_box: RedBox,
    conditions: Conditions,
    table_names: TableNames,
    switch_config: SwitchConfig,
    next_id: u64,
    /// As the kernel has them. The fields below are what they are computed from.
    settings: Settings,
    tai_offset: u64,
    alive_until: Time,
    saves_dropped: bool,
    /// After an adoption, the switch does not turn standalone before this time.
    controlled_until: Time,
}

impl Switch {
    /// It has no streams until [`load_streams`](Self::load_streams). Add ports after that, so that
    /// no frame gets past the guard unchecked.
    pub fn new(config: Config, datapath_id: u64, datapath: Box<dyn Datapath>, now: Time) -> Self {
        let mut arena = Arena::new(datapath, config.limits, now);
        let mut switch = Self {
            sessions: Sessions::new(&config),
            ports: Ports::new(&config, datapath_id, now),
            pipeline: Pipeline::new(&config, datapath_id),
            streams: Streams::new(),
            losses: LossReporter::default(),
            loops: LoopProtection::new(&arena, datapath_id),
            liveness: LinkLiveness::new(&config.ports),
            red_box: RedBox::new(&mut arena, &config.prp),
            conditions: Conditions::default(),
            table_names: TableNames::default(),
            switch_config: SwitchConfig::default(),
            next_id: 0,
            settings: Settings::default(),
            tai_offset: 0,
            alive_until: Time::ZERO,
            saves_dropped: config.save_dropped.is_some(),
            controlled_until: Time::ZERO,
            config,
            datapath_id,
            arena,
        };
        switch.record_settings();
        switch
    }

    pub fn set_time(&mut self, now: Time) {
        self.arena.now = now;
    }

    /// A fault in the kernel's maps, after which they no longer say what controllers were told.
    pub fn take_failure(&mut self) -> Option<anyhow::Error> {
        self.arena.datapath.take_failure()
    }

    /// Does what is due. `tai_offset` is TAI minus UTC, which a time daemon may change at any time.
    pub fn handle_tick(&mut self, tai_offset: u64) {
        self.tai_offset = tai_offset;
        self.alive_until = self.arena.now + HEARTBEAT_TIMEOUT;
        self.sessions.check_liveness(self.arena.now);
        self.pipeline.expire(&mut self.arena);
        self.announce_removals();
        for loss in self.losses.handle_tick(&self.arena) {
            self.handle_loss(&loss);
        }
        self.streams.reclaim(&mut self.arena);
        self.streams.test_for_latent_errors(&self.arena);
        for supervision in self.red_box.handle_tick(&mut self.arena, &self.ports) {
            // One that cannot be sent is counted by its port, and the next follows.
            let _ = self.pipeline.packet_out(&mut self.arena, &supervision);
        }
        self.write_settings();
    }

    // Connections

    pub fn handle_connected(&mut self, peer: Peer) -> SessionId {
        let id = self.new_id();
        self.sessions.open(id, peer, self.arena.now);
        id
    }

    /// The peer has closed the connection, or reset it.
    pub fn handle_hang_up(&mut self, id: SessionId) {
        self.sessions.handle_hang_up(id, self.arena.now);
    }

    /// Ends a session, or a reader of events.
    pub fn handle_disconnected(&mut self, id: SessionId) {
        self.sessions.remove(id);
        self.losses.remove_reader(id);
        self.liveness.unsubscribe(id);
        self.write_settings();
    }

    /// Handles the first message of `input`, if it is whole and the session is ready for one.
    pub fn handle_input(&mut self, id: SessionId, input: &mut BytesMut) -> bool {
        match self.sessions.receive(id, input, self.arena.now) {
            None => return false,
            Some(Received::Hello(established)) => {
                if let Some(peer) = established {
                    self.sessions.resume_losses(id, self.losses.take_backlog((&peer).into()));
                }
                self.write_settings();
            }
            Some(Received::Message(header, frame)) => {
                let _span = debug_span!("request", xid = header.xid).entered();
                if let Err(code) = self.handle_request(id, header, &frame) {
                    self.sessions.refuse(id, header, &frame, code);
                }
            }
        }
        true
    }

    /// Whether to read from the session. A peer that does not read its replies has to wait.
    pub fn wants_input(&self, id: SessionId) -> bool {
        self.sessions.wants_input(id)
    }

    /// Appends what is next to be sent. Call it again only when all of that has been.
    pub fn poll_output(&mut self, id: SessionId, out: &mut BytesMut) {
        self.sessions.poll_output(id, out, self.arena.now);
    }

    /// Why the session has to end, if it does.
    pub fn poll_closed(&self, id: SessionId) -> Option<String> {
        self.sessions.poll_closed(id)
    }

    pub fn is_established(&self, id: SessionId) -> bool {
        self.sessions.is_established(id)
    }

    /// Sends a frame that the kernel has punted to the controllers.
    pub fn handle_punt(&mut self, punt: &Punt, frame: Vec<u8>, segment_len: usize) {
        for message in packet_in::from_punt(punt, frame, segment_len) {
            self.sessions.announce(&message);
        }
    }

    // Ports

    /// Adds a port, or describes one anew. `drops` are those of the interface's qdisc and driver.
    pub fn handle_port_added(&mut self, spec: PortSpec, link: Link, drops: u64) {
        let number = spec.number;
        if self.ports.exists(number) {
            if self.ports.get(number).is_some_and(|port| port.spec.shape != spec.shape) {
                self.liveness.handle_ports_changed();
            }
            self.ports.update(&mut self.arena, spec, link, drops);
        } else {
            let liveness = |name: &str, bits| self.liveness.begin(name, bits);
            self.ports.insert(&mut self.arena, spec, link, drops, liveness);
            if let Some(port) = self.ports.get(self.ports.prp_port_of(number).unwrap_or(number)) {
                self.loops.adopt(&self.arena, port);
            }
            // A flood has to cover the new slot by the time that the port receives.
            self.write_settings();
            self.ports.activate(&mut self.arena, number);
        }
        self.announce_port_changes();
    }

    pub fn handle_port_removed(&mut self, number: u32) {
        self.ports.remove(&mut self.arena, number);
        self.write_settings();
        self.announce_port_changes();
    }

    pub fn handle_link_changed(&mut self, number: u32, link: Link) {
        self.ports.handle_link_changed(&mut self.arena, number, link);
        self.announce_port_changes();
    }

    pub fn handle_carrier_lost(&mut self, ifindex: u32) {
        self.ports.handle_carrier_lost(&mut self.arena, ifindex);
        self.announce_port_changes();
    }

    /// The links that a port-mod wants up or down. Set them before the next message is handled.
    pub fn poll_admin_change(&mut self) -> Option<(u32, bool)> {
        self.ports.poll_admin_change()
    }

    pub fn has_admin_change(&self) -> bool {
        self.ports.has_admin_change()
    }

    pub fn handle_port_checked(&mut self, number: u32, condition: Condition) {
        self.conditions.record(self.arena.now, number, condition);
    }

    /// The port is deleted, and so no longer missing.
    pub fn forget_port(&mut self, number: u32) {
        self.conditions.forget_port(number);
    }

    /// Whether offloaded frames may have to be segmented and checksummed in the switch.
    pub fn needs_segmenter(&self) -> bool {
        !self.config.prp.is_empty() || self.streams.has_generator()
    }

    pub fn handle_segmenter_checked(&mut self, segmenter: SegmenterCondition) {
        self.arena.datapath.write(Write::Redundancy(RedundancyWrite::Segmenter(segmenter.ifindex)));
        self.conditions.handle_segmenter_checked(segmenter);
    }

    /// The loop probes to send. Call it with each tick.
    pub fn poll_probes(&mut self) -> Vec<OutgoingProbe> {
        let is_standalone = self.is_standalone();
        let probes = self.loops.poll_probes(&mut self.arena, &mut self.ports, is_standalone);
        self.announce_port_changes();
        probes
    }

    pub fn handle_probe(&mut self, ifindex: u32, frame: &[u8]) {
        if !self.is_standalone() {
            return;
        }
        if let Some(relay) = self.loops.handle_probe(&self.arena, &self.ports, ifindex, frame) {
            // A probe that is lost is sent again by its origin.
            let _ = self.pipeline.packet_out(&mut self.arena, &relay);
        }
        self.loops.apply(&mut self.arena, &mut self.ports);
        self.announce_port_changes();
    }

    /// Tells the controllers that the switch is about to stop forwarding. Returns whether one is
    /// connected, and so should be given the time to move its traffic away.
    pub fn announce_stop(&mut self) -> bool {
        let stopping = Message::Experimenter(tidegate::message(tidegate::STOPPING, ""));
        self.liveness.subscribers().for_each(|id| self.sessions.notify(id, &stopping));
        for status in ports::requests::withdraw(&mut self.ports) {
            self.sessions.announce(&Message::PortStatus(status));
        }
        self.sessions.is_controlled()
    }

    /// Takes on the `liveness` of the file's ports.
    pub fn load_liveness(&mut self, file: &[PortConfig]) {
        self.liveness.load(&mut self.arena, &mut self.ports, file);
        self.announce_port_changes();
    }

    /// The ports that are to send echoes, with their states, if they have changed.
    pub fn take_echo_targets(&mut self) -> Option<Vec<(Target, State)>> {
        self.liveness.take_targets(&self.ports)
    }

    pub fn handle_echo_reports(&mut self, reports: &[Report]) {
        self.liveness.handle_reports(&mut self.arena, &mut self.ports, reports);
        self.announce_port_changes();
    }

    // Streams and their losses

    /// Replaces the file's streams, all at once or not at all.
    pub fn load_streams(&mut self, file: Vec<StreamConfig>) -> Parsed<()> {
        self.streams.load(&mut self.arena, file).map(|()| self.write_settings())
    }

    pub fn stream_name(&self, id: u32) -> &str {
        self.streams.config(id).map_or("", |stream| &stream.name)
    }

    /// The file of dropped frames takes no more.
    pub fn stop_saving_dropped(&mut self) {
        self.saves_dropped = false;
        self.write_settings();
    }

    pub fn handle_loss(&mut self, loss: &Loss) {
        if let Some(report) = self.losses.report_of(&mut self.arena, &self.streams, loss) {
            self.publish(&report);
            self.streams.log_clock_trouble(&self.arena, loss.key.stream);
        }
    }

    /// Reports the silences and gaps that are due. Returns whether there were any, and when to
    /// look again.
    pub fn check_watchdogs(&mut self) -> (bool, Option<Time>) {
        let (reports, next) = self.streams.check_watchdogs(&mut self.arena, &self.ports);
        reports.iter().for_each(|report| self.publish(report));
        (!reports.is_empty(), next)
    }

    /// Starts to collect loss reports for [`poll_event`](Self::poll_event).
    pub fn subscribe_events(&mut self) -> SessionId {
        let id = self.new_id();
        self.losses.add_reader(id);
        id
    }

    pub fn poll_event(&mut self, id: SessionId) -> Option<LossReport> {
        self.losses.poll_reader(id)
    }

    /// Sends loss reports again to the peers that had refused them, and returns their names.
    pub fn resume_reports(&mut self) -> Vec<String> {
        self.sessions.resume_reports(self.arena.now)
    }

    pub fn refusals(&mut self) -> &mut Refusals {
        self.sessions.refusals()
    }

    // The operator's commands

    pub fn trace(&mut self, request: &TraceRequest) -> anyhow::Result<Trace> {
        trace::run(&mut self.arena, &self.ports, &self.streams, self.pipeline.flows(), request)
    }

    /// `releases_shed` counts the frames that found no room to wait for their timed release.
    pub fn status(&self, releases_shed: u64) -> Status {
        status::of_switch(self, releases_shed)
    }

    // Between the components

    fn new_id(&mut self) -> SessionId {
        self.next_id += 1;
        SessionId(self.next_id)
    }

    fn publish(&mut self, report: &LossReport) {
        trace!(stream = %report.stream, reason = ?report.reason, report.count, "loss reported");
        self.losses.publish(report);
        self.sessions.report(report);
    }

    /// Fails over first, and tells the controllers after.
    fn announce_port_changes(&mut self) {
        let changes = self.ports.take_changes();
        if !changes.is_empty() {
            self.pipeline.set_live_ports(&mut self.arena, self.ports.live_ports());
            self.liveness.handle_ports_changed();
        }
        let is_shown = |number| member_of(number).is_none() && !self.ports.is_withdrawn();
        for status in changes.into_iter().filter(|status| is_shown(status.desc.port_no)) {
            self.sessions.announce(&Message::PortStatus(status));
        }
        self.liveness.announce(&self.ports, &mut self.sessions);
    }

    fn announce_removals(&mut self) {
        for removed in self.pipeline.take_removed() {
            self.sessions.announce(&Message::FlowRemoved(removed));
        }
    }

    /// Whether the switch is on its own, and acts as a learning bridge.
    fn is_standalone(&self) -> bool {
        self.config.fail_mode() == FailMode::Standalone
            && !self.sessions.is_controlled()
            && self.arena.now >= self.controlled_until
    }

    /// Recomputes the switch-wide settings, and writes them to the kernel if they have changed.
    fn write_settings(&mut self) {
        if self.sessions.is_controlled() {
            self.controlled_until = Time::ZERO;
        }
        let standalone = self.is_standalone();
        let settings = Settings {
            tai_offset: self.tai_offset,
            agent_alive_until: self.alive_until.as_nanos() as u64,
            stream_table: self.streams.table().into(),
            save_dropped: self.saves_dropped.into(),
            guarded_priorities: self.streams.priorities(),
            port_slots: self.ports.slots_in_use(),
            learn_on_miss: standalone.into(),
            // A lost controller's flows would send new traffic to nobody. But a switch that never
            // had one gets its flows from an operator, and those hold.
            bypass_tables: (standalone && !self.config.controllers.is_empty()).into(),
            drop_fragments: self.switch_config.flags.contains(ConfigFlags::FRAG_DROP).into(),
        };
        if self.settings.learn_on_miss != settings.learn_on_miss {
            debug!(standalone, "forwarding mode changed");
            self.record_settings();
        }
        if std::mem::replace(&mut self.settings, settings) != settings {
            self.arena.datapath.write(Write::Settings(settings));
        }
    }
}

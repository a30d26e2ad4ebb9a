//! The controller without its I/O: it takes an [`Input`] and the time, and gives [`Output`]s.
//!
//! It decides nothing. It passes each input and each timer to the components that it concerns (this
//! file), carries out their [`commands`], and tells them of the [`changes`] to the state that follow.

mod changes;
mod commands;
pub mod problems;
pub mod reload;
pub mod views;

use std::{collections::VecDeque, net::SocketAddr, time::Duration};

use bytes::Bytes;

use crate::{
    Time,
    address::Name,
    cluster::Cluster,
    command::Commands,
    config::Config,
    context::Context,
    discovery::{Discovery, TopologySchedule},
    domains::Domains,
    failures::Failures,
    hosts::{self, Claims, HostSearches, declared::Declarations},
    install::{self, Installs},
    membership::Work,
    messages::{
        Input, Output,
        cluster::{self, Message, Record, Transaction},
        switch::ChannelId,
    },
    packet_in::PacketIns,
    problems::ProblemLog,
    routing::{REVIEWS_PER_TURN, Routing},
    state::Instance,
    storm_control::StormControl,
    streams::Streams,
    warnings::Warnings,
};

const TIMEOUT_CHECK_INTERVAL: Duration = Duration::from_millis(50);
const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(1);
/// If the deadline is missed by more than this, the process did not run. Heartbeats are so frequent
/// that a short stall matters to them.
const HEARTBEAT_STALL: Duration = Duration::from_millis(3);
const LONG_STALL: Duration = Duration::from_millis(100);

pub struct Controller {
    cx: Context,

    discovery: Discovery,
    topology_schedule: TopologySchedule,
    searches: HostSearches,
    claims: Claims,
    declared_hosts: Declarations,
    storm_control: StormControl,
    packet_ins: PacketIns,
    routing: Routing,
    installs: Installs,
    streams: Streams,
    cluster: Cluster,
    domains: Domains,
    warnings: Warnings,
    failures: Failures,
    problem_log: ProblemLog,

    outputs: VecDeque<Output>,
    /// Empty lists, for use again. One flow set-up would otherwise allocate five.
    spare_lists: Vec<Commands>,
    next_timeout_check: Time,
    next_maintenance: Time,
    deadline: Time,
}

impl Controller {
    /// `secret` has to be unguessable, and `seed` need only differ from run to run.
    pub fn new(config: Config, name: Name, secret: [u8; 32], seed: u64, now: Time) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let cx = Context::new(config, name, random.u64(..), now);
        Self {
            discovery: Discovery::new(&secret, random.fork()),
            topology_schedule: TopologySchedule::default(),
            searches: HostSearches::default(),
            claims: Claims::default(),
            declared_hosts: Declarations::default(),
            storm_control: StormControl::default(),
            packet_ins: PacketIns::default(),
            routing: Routing::new(&cx, random.fork()),
            installs: Installs::new(random.fork()),
            streams: Streams::default(),
            cluster: Cluster::new(&secret, random.fork()),
            domains: Domains::new(now, random.fork()),
            warnings: Warnings::default(),
            failures: Failures::default(),
            problem_log: ProblemLog::default(),
            outputs: VecDeque::new(),
            spare_lists: Vec::new(),
            next_timeout_check: now,
            next_maintenance: now,
            deadline: now,
            cx,
        }
    }

    pub fn context(&self) -> &Context {
        &self.cx
    }

    /// What the shell keeps in etcd under our name, if other instances reach us at `address`.
    pub fn registration(&self, address: SocketAddr) -> Instance {
        self.cluster.registration(&self.cx, address)
    }

    /// What the shell has to write to an etcd with these `records`, before it passes them on.
    pub fn repairs(&self, revision: i64, records: &[Record]) -> Vec<Transaction> {
        self.cluster.store().repairs(revision, records)
    }

    /// When it needs an [`Input::Tick`] at the latest.
    pub fn deadline(&self) -> Time {
        self.deadline
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Takes what is to be sent to a switch, after an [`Output::Wake`].
    pub fn transmit(&mut self, id: ChannelId) -> Bytes {
        self.cx.switches.transmit(id)
    }

    /// Does all that follows from `input`, and whatever else is due by `now`. The caller then
    /// drains [`poll_output`](Self::poll_output), and reads the new [`deadline`](Self::deadline).
    pub fn handle(&mut self, now: Time, input: Input) {
        self.cx.now = self.cx.now.max(now);
        let now = self.cx.now;
        self.discount_stall(now);
        match input {
            Input::Tick => {}
            Input::Connected(id, peer) => self.cx.switches.accept(id, peer, now),
            Input::Messages(id, messages) => {
                for message in messages {
                    self.run(|it, out| {
                        it.cx.switches.receive(id, &message, now, &it.cx.state, out)
                    });
                }
            }
            Input::Disconnected(id, why) => {
                self.run(|it, out| it.cx.switches.close(id, &why, &it.cx.state, out))
            }
            Input::Request(ticket, request) => self.run(|it, out| {
                it.routing.admission().handle_api_request(&it.cx, ticket, request, out)
            }),
            Input::Solved(id, segment) => self.routing.solved(id, segment),
            Input::Cluster(input) => {
                self.run(|it, out| it.handle_cluster_input(input, out));
                while self.run(|it, out| it.cluster.replication().load_next(out)) {}
            }
            Input::Reload(config) => self.run(|it, out| {
                if reload::apply(it, *config, out) {
                    it.rebuild_topology(out);
                }
            }),
            Input::Declare(flow) => self.run(|_, out| reload::declare(flow, out)),
            Input::Failure(subject, error) => self.failures.set(subject, error),
            Input::Domain(input) => self.run(|it, out| it.domains.handle(&it.cx, input, out)),
        }
        self.do_due_work(now);
    }

    fn handle_cluster_input(&mut self, input: cluster::Input, out: &mut Commands) {
        let cx = &mut self.cx;
        match input {
            cluster::Input::Message(from, message) => {
                cx.membership.note_message(&from, &message, cx.now, out);
                self.handle_peer_message(from, message, out);
            }
            cluster::Input::PeerGone(name) => cx.membership.suspect(&name, out),
            cluster::Input::Snapshot(revision, records) => {
                self.cluster.handle_snapshot(cx, revision, records, out)
            }
            cluster::Input::Changes(records) => self.cluster.replication().handle_changes(records),
            cluster::Input::Committed(revision, held) => {
                self.cluster.handle_answer(cx.now, Some((revision, held)), out)
            }
            cluster::Input::StoreLost(why) => {
                self.cluster.replication().handle_store_lost(&why, out);
                self.cluster.handle_answer(cx.now, None, out);
            }
            cluster::Input::Usage { cpu, memory } => cx.membership.set_usage(cpu, memory),
        }
    }

    fn handle_peer_message(&mut self, from: Name, message: Message, out: &mut Commands) {
        let cx = &mut self.cx;
        match message {
            Message::Heartbeat { .. } => {}
            Message::Report(report) => cx.membership.handle_report(&from, report, cx.now, out),
            Message::Hint { .. }
            | Message::Offer(..)
            | Message::Ready(..)
            | Message::Cancel(..) => self.cluster.handle_message(cx, from, message, out),
            Message::Confirm { route, serial, switch } => {
                install::request_barrier(cx, switch, route, serial, Some(from), out)
            }
            Message::Confirmed { route, serial, switch } => {
                self.installs.stage_confirmed(cx, switch, &route, serial, out)
            }
            Message::Loss(loss) => self.streams.handle_loss(cx, &loss, out),
            Message::Passed { stream, count, guard } => {
                self.streams.set_passed(cx, stream, count, guard)
            }
            Message::Search(address) => hosts::solicit(cx, address, out),
        }
    }

    /// Time for which we did not run is not held against those whom we did not hear.
    fn discount_stall(&mut self, now: Time) {
        let stall = now.saturating_sub(self.deadline);
        if stall > HEARTBEAT_STALL {
            self.cx.membership.discount_stall(stall, now);
        }
        if stall > LONG_STALL {
            self.cx.switches.discount_stall(stall, now);
            self.discovery.discount_stall(stall, now);
            self.domains.discount_stall(stall, now);
        }
    }

    /// The order matters: routes are chosen on the newest topology, and messages are flushed last,
    /// so that one write carries all of them.
    fn do_due_work(&mut self, now: Time) {
        if now >= self.next_timeout_check {
            self.next_timeout_check = now + TIMEOUT_CHECK_INTERVAL;
            self.check_timeouts(now);
        }
        if now >= self.next_maintenance {
            self.next_maintenance = now + MAINTENANCE_INTERVAL;
            self.maintain(now);
        }
        self.update_topology_if_due();
        self.run(|it, out| it.cx.membership.handle_timers(now, &it.cx.switches, out));
        self.run(|it, out| it.cluster.review_if_due(&it.cx, out));
        self.run(|it, out| it.domains.advance(&it.cx, out));
        while self.admit_next() {}
        for _ in 0..REVIEWS_PER_TURN {
            if !self.run(|it, out| {
                it.routing.review_next(&it.cx, |id| it.installs.is_installing(id), out)
            }) {
                break;
            }
        }
        while self.run(|it, out| it.installs.advance(&it.cx, out)) {}
        self.run(|it, out| it.cluster.replication().flush(out));
        while self.run(|it, out| it.cx.switches.flush(&it.cx.state, out)) {}

        let deadlines = [
            self.topology_schedule.deadline(),
            self.installs.deadline(),
            self.routing.has_work().then_some(now),
            self.cx.membership.deadline(),
            self.cluster.deadline(),
        ];
        self.deadline =
            deadlines.into_iter().flatten().fold(self.next_timeout_check, Time::min).max(now);
    }

    fn admit_next(&mut self) -> bool {
        if self.routing.admission().is_about_to_plan() {
            self.update_topology_now();
        }
        let revision = self.cluster.replication().revision();
        self.run(|it, out| it.routing.admit_next(&it.cx, revision, out))
    }

    fn check_timeouts(&mut self, now: Time) {
        self.run(|it, out| it.cx.switches.check_timeouts(now, &it.cx.state, out));
        self.update_unmanaged();
        if self.cx.switches.read_back(now) {
            self.cx.membership.channels_changed();
        }
        self.run(|it, out| it.streams.check_silences(&it.cx, out));
        self.run(|it, out| it.discovery.send_due_probes(&it.cx, out));
        while self.run(|it, out| it.claims.advance(&it.cx, out)) {}
        self.run(|it, out| {
            it.cluster.check_timeouts(&it.cx, |dpid| it.installs.holds_frames_of(dpid), out)
        });
        self.run(|it, out| it.cluster.review_all(&it.cx, out));
        if self.run(|it, out| it.domains.refresh(&it.cx, out)) {
            self.run(|it, out| it.domains.repair_routes(&it.cx, out));
        }
    }

    fn maintain(&mut self, now: Time) {
        self.cx.switches.maintain_tables();
        self.run(|it, out| install::liveness::program(&it.cx, out));
        self.run(|it, out| install::tables::program_trunks(&it.cx, out));
        self.run(|it, out| it.discovery.forget_lost_switches(&it.cx, out));
        self.run(|it, out| it.storm_control.poll(&it.cx, out));
        self.run(|it, out| it.claims.record_conflicts(&it.cx, out));
        self.run(|it, out| it.declared_hosts.review(&it.cx, out));
        while self.run(|it, out| it.declared_hosts.advance(&it.cx, out)) {}
        self.routing.retry_waiting();
        self.cluster.measure_traffic(now);
        let install::Counters { setups, setup_time } = self.installs.counters();
        let work = Work { packet_ins: self.packet_ins.take_counts_by_switch(), setups, setup_time };
        self.cx.membership.measure_load(work, &self.cx.switches, now);
        let mut found = problems::find_own(self);
        self.cx.membership.set_problems(found.sentences());
        self.cx.membership.find_problems(&mut found);
        self.problem_log.update(&found, now);
    }
}

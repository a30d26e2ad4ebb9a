//! Several instances as one controller. `docs/cluster.md` describes it for an operator.
//!
//! etcd decides who is master and keeps the state. The instances also talk to each other directly,
//! for what cannot wait for etcd: heartbeats, and the changes that are on their way to it.

mod balancing;
mod handover;
mod mastership;
mod planning;
mod replica;
mod replication;
mod restoration;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;

use self::{
    handover::Handovers,
    mastership::{Finding, Mastership, wanted_role},
    planning::MasterPlanner,
    replication::Replication,
};
use crate::{
    Time,
    address::{Dpid, Name},
    command::Commands,
    context::Context,
    frames::lldp,
    messages::{
        cluster::{Message, Record},
        event::Event,
        switch::{SwitchCommand, WantedRole},
    },
    problems::Problems,
    state::{Change, Instance, Master, Version},
};

/// It joins four parts: replication, the choice of masters, handovers, and the leader's plans.
pub struct Cluster {
    replication: Replication,
    mastership: Mastership,
    handovers: Handovers,
    planner: MasterPlanner,
    /// What another instance has to show when it connects to us.
    password: String,
    /// The secret for LLDP that the cluster gets if it has none.
    secret: String,
}

impl Cluster {
    pub fn new(secret: &[u8], random: fastrand::Rng) -> Self {
        let derive =
            |purpose: &str| hex::encode(ring::hmac::sign(&lldp::key(secret), purpose.as_bytes()));
        Self {
            replication: Replication::default(),
            mastership: Mastership::default(),
            handovers: Handovers::new(random),
            planner: MasterPlanner::default(),
            password: derive("password"),
            secret: derive("secret"),
        }
    }

    /// What is kept in etcd under our name, for as long as our lease lasts.
    pub fn registration(&self, cx: &Context, address: SocketAddr) -> Instance {
        Instance {
            incarnation: cx.membership.incarnation(),
            address,
            password: self.password.clone(),
        }
    }

    pub fn handovers(&self) -> u64 {
        self.handovers.committed()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.mastership.deadline()
    }

    /// Our copy of etcd, and the changes on their way to it.
    pub fn replication(&mut self) -> &mut Replication {
        &mut self.replication
    }

    /// The same, to read.
    pub fn store(&self) -> &Replication {
        &self.replication
    }

    pub fn find_problems(&self, cx: &Context, problems: &mut Problems) {
        if cx.membership.can_store() {
            return;
        }
        let name = cx.membership.name();
        let why = match (self.replication.error(), cx.state.instances.get(name)) {
            (Some(error), _) => format!("cannot use etcd: {error}"),
            (None, Some(other)) => {
                format!("the process at {} has this instance's name, {name}", other.address)
            }
            (None, None) => "this instance is not registered in etcd yet".into(),
        };
        problems.add(
            "etcd",
            format_args!(
                "{why}; meanwhile nothing can be declared, and a master that fails is not replaced"
            ),
        );
    }

    /// Has a change of ours stored, if there is a cluster.
    pub fn replicate(
        &mut self,
        cx: &Context,
        change: &Change,
        fence: Option<Dpid>,
        out: &mut Commands,
    ) {
        if cx.membership.is_clustered() {
            self.replication.write((change.key(), change.value()), fence, out);
        }
    }

    pub fn handle_snapshot(
        &mut self,
        cx: &Context,
        revision: i64,
        records: Vec<Record>,
        out: &mut Commands,
    ) {
        self.replication.handle_snapshot(cx, revision, records, &self.secret, out);
    }

    /// Takes etcd's answer to the last batch, or `None` if there will be none.
    pub fn handle_answer(
        &mut self,
        now: Time,
        answer: Option<(i64, Vec<bool>)>,
        out: &mut Commands,
    ) {
        for switch in self.replication.handle_answer(answer, out) {
            self.mastership.back_off(switch, now);
        }
    }

    /// Handles hints and the steps of handovers. The other messages are not the cluster's.
    pub fn handle_message(
        &mut self,
        cx: &Context,
        from: Name,
        message: Message,
        out: &mut Commands,
    ) {
        match message {
            Message::Hint { key, value, fence } => {
                self.replication.handle_hint(from, (key, value), fence, cx.now, out)
            }
            Message::Offer(switch, marker) => {
                self.handovers.handle_offer(cx, from, switch, marker, out)
            }
            Message::Ready(switch, marker) => self.handovers.handle_ready(switch, marker, out),
            Message::Cancel(switch, marker) => {
                self.handovers.handle_cancel(cx, switch, marker, out)
            }
            _ => {}
        }
    }

    /// A switch has connected to us, or disconnected.
    pub fn channel_changed(&mut self, cx: &Context, switch: Dpid, out: &mut Commands) {
        self.plan_soon();
        self.handovers.abort(cx, switch, out);
        self.review(cx, switch, out);
    }

    /// A switch's master record has changed, so our role there may have to.
    pub fn master_changed(&mut self, cx: &Context, switch: Dpid, out: &mut Commands) {
        self.plan_soon();
        self.mastership.master_changed(cx, switch);
        self.handovers.master_changed(switch);
        if let Some(master) = cx.state.masters.get(&switch) {
            let instance = master.instance.clone();
            out.publish(Event::Master { switch, instance, generation: master.generation() });
        }
        self.review(cx, switch, out);
    }

    /// Either we have a successor, and etcd refuses this; or a controller outside the cluster was
    /// the switch's master, and our generations have to begin above its.
    pub fn handle_newer_generation(&mut self, cx: &Context, switch: Dpid, seen: u64) {
        if cx.is_recorded_master(switch) {
            self.propose(
                cx,
                switch,
                Some(Master { base: seen, ..cx.state.masters[&switch].clone() }),
            );
        }
    }

    pub fn became_equal(&self, switch: Dpid, out: &mut Commands) {
        self.handovers.became_equal(switch, out);
    }

    /// `holds_frames` says whether frames from a switch wait for a route.
    pub fn flow_removed(
        &mut self,
        switch: Dpid,
        cookie: u64,
        holds_frames: impl Fn(Dpid) -> bool,
        out: &mut Commands,
    ) {
        let is_busy = |switch| holds_frames(switch) || self.replication.is_writing_for(switch);
        self.handovers.flow_removed(switch, cookie, is_busy, out);
    }

    pub fn handover_confirmed(&mut self, cx: &Context, switch: Dpid) {
        if let Some(master) = self.handovers.commit(cx, switch) {
            self.propose(cx, switch, Some(master));
        }
    }

    /// Counts a new route as load, for the leader's plans.
    pub fn route_added(&mut self, cx: &Context, version: &Version) {
        if cx.membership.is_clustered() {
            self.planner.count_route(version);
        }
    }

    /// To be called once a second.
    pub fn measure_traffic(&mut self, now: Time) {
        self.planner.measure_traffic(now);
    }

    pub fn plan_soon(&mut self) {
        self.planner.plan_soon();
    }

    pub fn check_timeouts(
        &mut self,
        cx: &Context,
        holds_frames: impl Fn(Dpid) -> bool,
        out: &mut Commands,
    ) {
        if cx.membership.is_clustered() {
            self.replication.expire_hints(cx, out);
            let is_busy = |switch| holds_frames(switch) || self.replication.is_writing_for(switch);
            self.handovers.check_progress(cx, is_busy, out);
            self.planner.plan_if_due(cx, out);
        }
    }

    pub fn review_if_due(&mut self, cx: &Context, out: &mut Commands) {
        if self.mastership.take_due_review(cx.now) {
            self.review_all(cx, out);
        }
    }

    /// Reviews the switches that are connected, and those that we are master of and have lost.
    pub fn review_all(&mut self, cx: &Context, out: &mut Commands) {
        let is_lost =
            |&switch: &Dpid| cx.switches.get(switch).is_none() && cx.is_recorded_master(switch);
        let lost = cx.state.masters.keys().copied().filter(is_lost);
        for switch in cx.switches.connected().map(|(switch, _)| switch).chain(lost) {
            self.review(cx, switch, out);
        }
    }

    fn review(&mut self, cx: &Context, switch: Dpid, out: &mut Commands) {
        let role = match wanted_role(cx, switch) {
            WantedRole::Slave if self.handovers.is_taking(switch) => WantedRole::Equal,
            role => role,
        };
        out.tell_switch(switch, SwitchCommand::KeepRole(role));
        if cx.membership.is_clustered() && cx.membership.can_store() {
            match self.mastership.review(cx, switch) {
                Finding::Occupied => self.handovers.offer_if_planned(cx, switch, out),
                Finding::Wait => {}
                Finding::Propose(master) => self.propose(cx, switch, master),
            }
        }
    }

    /// Asks etcd to put `master` in place of the record that we know.
    fn propose(&mut self, cx: &Context, switch: Dpid, master: Option<Master>) {
        if self.mastership.may_propose(cx, switch) {
            self.replication.submit_master(switch, master);
        }
    }
}

//! Moving a switch from one live master to another, so that each packet-in is handled exactly once.
//!
//! The target turns equal, and so hears all that the source does. The source adds a marker flow and
//! deletes it. Both see its removal at the same place among the packet-ins, and from there on both
//! keep them. The source finishes with a barrier and has etcd name the target. Whoever is master in
//! the end, the target or after a failure the source, handles what was kept.

use std::{collections::BTreeMap, time::Duration};

use tracing::debug;

use super::mastership::wanted_role;
use crate::{
    Time,
    address::{Dpid, Name},
    command::Commands,
    context::Context,
    messages::{
        cluster::Message,
        switch::{Barrier, SwitchCommand},
    },
    state::Master,
};

/// The source gives up first.
const SOURCE_TIMEOUT: Duration = Duration::from_secs(4);
const TARGET_TIMEOUT: Duration = Duration::from_secs(8);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    /// The source waits for the target to become equal.
    Offered,
    /// It waits for the marker's removal.
    Marking,
    /// The marker has passed, and what came before it is being finished.
    Finishing,
    /// It waits for the reply to its last barrier.
    Confirming,
    /// It waits for etcd to name the target.
    Committing,
    /// The only step of the target.
    Taking,
}

struct Handover {
    peer: Name,
    /// The marker flow's cookie.
    marker: u64,
    step: Step,
    timeout: Time,
}

pub struct Handovers {
    running: BTreeMap<Dpid, Handover>,
    random: fastrand::Rng,
    committed: u64,
}

impl Handovers {
    pub fn new(random: fastrand::Rng) -> Self {
        Self { running: BTreeMap::new(), random, committed: 0 }
    }

    /// How many switches we have handed to another instance.
    pub fn committed(&self) -> u64 {
        self.committed
    }

    pub fn is_taking(&self, switch: Dpid) -> bool {
        self.running.get(&switch).is_some_and(|handover| handover.step == Step::Taking)
    }

    /// A new record ends a handover, whoever it names.
    pub fn master_changed(&mut self, switch: Dpid) {
        self.running.remove(&switch);
    }

    /// As a switch's master, begins a handover if the leader has planned a successor.
    pub fn offer_if_planned(&mut self, cx: &Context, switch: Dpid, out: &mut Commands) {
        let Some(peer) = cx.state.successor(switch).filter(|&it| it != cx.membership.name()) else {
            return;
        };
        let candidates = cx.membership.candidates();
        let can_take = candidates.get(peer).is_some_and(|it| it.channels.contains_key(&switch));
        if can_take && cx.serves(switch) && !self.running.contains_key(&switch) {
            debug!(%switch, %peer, "offering a switch");
            let marker = 0x4d << 56 | self.random.u64(..) >> 8;
            out.tell_instance(peer.clone(), Message::Offer(switch, marker));
            let timeout = cx.now + SOURCE_TIMEOUT;
            self.running.insert(
                switch,
                Handover { peer: peer.clone(), marker, step: Step::Offered, timeout },
            );
        }
    }

    /// As the target, asks for the equal role, in which it gets packet-ins (OpenFlow 1.3.5, 6.3.5).
    pub fn handle_offer(
        &mut self,
        cx: &Context,
        peer: Name,
        switch: Dpid,
        marker: u64,
        out: &mut Commands,
    ) {
        let is_from_master = cx.state.masters.get(&switch).is_some_and(|it| it.instance == peer);
        if !is_from_master || cx.switches.get(switch).is_none_or(|it| it.is_role_pending()) {
            return out.tell_instance(peer, Message::Cancel(switch, marker));
        }
        out.tell_switch(switch, SwitchCommand::BecomeEqual);
        let timeout = cx.now + TARGET_TIMEOUT;
        self.running.insert(switch, Handover { peer, marker, step: Step::Taking, timeout });
    }

    pub fn became_equal(&self, switch: Dpid, out: &mut Commands) {
        if let Some(Handover { peer, marker, step: Step::Taking, .. }) = self.running.get(&switch) {
            out.tell_instance(peer.clone(), Message::Ready(switch, *marker));
        }
    }

    /// Goes on to the step `to`, if the handover is at `from`.
    fn step(&mut self, switch: Dpid, marker: Option<u64>, from: Step, to: Step) -> bool {
        let handover = self.running.get_mut(&switch).filter(|handover| {
            handover.step == from && marker.is_none_or(|marker| marker == handover.marker)
        });
        handover
            .map(|it| it.step = to)
            .inspect(|()| debug!(%switch, step = ?to, "handover"))
            .is_some()
    }

    pub fn handle_ready(&mut self, switch: Dpid, marker: u64, out: &mut Commands) {
        if self.step(switch, Some(marker), Step::Offered, Step::Marking) {
            out.tell_switch(switch, SwitchCommand::SendMarker(marker));
        }
    }

    /// `is_busy` says whether we still hold a frame of a switch, or have a change of it to store.
    pub fn flow_removed(
        &mut self,
        switch: Dpid,
        cookie: u64,
        is_busy: impl Fn(Dpid) -> bool,
        out: &mut Commands,
    ) {
        if self.step(switch, Some(cookie), Step::Marking, Step::Finishing)
            || self.step(switch, Some(cookie), Step::Taking, Step::Taking)
        {
            out.tell_switch(switch, SwitchCommand::HoldPacketIns);
            self.confirm_if_idle(switch, is_busy, out);
        }
    }

    fn confirm_if_idle(
        &mut self,
        switch: Dpid,
        is_busy: impl Fn(Dpid) -> bool,
        out: &mut Commands,
    ) {
        if !is_busy(switch) && self.step(switch, None, Step::Finishing, Step::Confirming) {
            out.tell_switch(switch, SwitchCommand::Barrier(Barrier::Handover));
        }
    }

    /// The switch has done all that we sent. Returns the record that names the target.
    pub fn commit(&mut self, cx: &Context, switch: Dpid) -> Option<Master> {
        if !self.step(switch, None, Step::Confirming, Step::Committing)
            || !cx.is_recorded_master(switch)
        {
            return None;
        }
        let instance = self.running[&switch].peer.clone();
        let incarnation = cx.membership.peer(&instance).map_or(0, |peer| peer.incarnation);
        self.committed += 1;
        Some(Master { instance, incarnation, ..cx.state.masters[&switch].clone() })
    }

    /// Once etcd has been asked, only its answer or the timeout ends a handover.
    pub fn handle_cancel(&mut self, cx: &Context, switch: Dpid, marker: u64, out: &mut Commands) {
        if self
            .running
            .get(&switch)
            .is_some_and(|it| it.marker == marker && it.step != Step::Committing)
        {
            self.abort(cx, switch, out);
        }
    }

    /// Leaves the switch with the master that it has.
    pub fn abort(&mut self, cx: &Context, switch: Dpid, out: &mut Commands) {
        let Some(Handover { peer, marker, step, .. }) = self.running.remove(&switch) else {
            return;
        };
        debug!(%switch, ?step, "handover aborted");
        out.tell_instance(peer, Message::Cancel(switch, marker));
        if cx.serves(switch) {
            out.tell_switch(switch, SwitchCommand::ReleasePacketIns);
        }
        out.tell_switch(switch, SwitchCommand::KeepRole(wanted_role(cx, switch)));
    }

    /// Aborts the handovers that are overdue or have lost their target, and takes the others
    /// further.
    pub fn check_progress(
        &mut self,
        cx: &Context,
        is_busy: impl Fn(Dpid) -> bool,
        out: &mut Commands,
    ) {
        for switch in self.running.keys().copied().collect::<Vec<_>>() {
            let Handover { peer, step, timeout, .. } = &self.running[&switch];
            let has_lost_target = !matches!(step, Step::Taking | Step::Committing)
                && !cx.membership.candidates().contains_key(peer);
            if cx.now > *timeout || has_lost_target {
                self.abort(cx, switch, out)
            } else {
                self.confirm_if_idle(switch, &is_busy, out)
            }
        }
    }
}

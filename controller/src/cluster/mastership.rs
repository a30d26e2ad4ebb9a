//! Who is a switch's master.
//!
//! It is whoever the switch's record names, and that changes only by a transaction on the record's
//! revision. The revision is the generation that the switch is given, so the switch itself refuses
//! an instance that has not heard of its successor yet (OpenFlow 1.3.5, 6.3.5).

use std::{collections::BTreeMap, time::Duration};

use crate::{
    Time,
    address::{Dpid, Name},
    context::Context,
    messages::switch::WantedRole,
    state::Master,
};

/// How long no new proposal is made after one, while its outcome is on its way to us.
const PROPOSAL_BACKOFF: Duration = Duration::from_millis(200);
/// A master that has lost its channel resigns after this, if nobody has taken the switch by then.
const RESIGN_TIMEOUT: Duration = Duration::from_secs(1);
/// The candidates for a switch claim it in turn, each so many heartbeats after the one before.
const HEARTBEATS_PER_TURN: u32 = 4;
/// How many turns a new switch waits for the leader's plan.
const TURNS_FOR_PLAN: u32 = 3;

/// The time during which a switch's record stays the same.
#[derive(Default)]
struct Term {
    /// When we learned of the record.
    seen: Time,
    vacant_since: Option<Time>,
    backoff_until: Time,
}

#[derive(Debug, PartialEq)]
pub enum Finding {
    /// It has a working master, or we could not be one.
    Occupied,
    /// It is vacant, and our turn has not come.
    Wait,
    /// Its record should become this.
    Propose(Option<Master>),
}

#[derive(Default)]
pub struct Mastership {
    terms: BTreeMap<Dpid, Term>,
    /// When our turn for a vacant switch comes.
    next_review: Option<Time>,
}

/// The role that we should have, outside of a handover to us.
pub fn wanted_role(cx: &Context, switch: Dpid) -> WantedRole {
    match cx.state.masters.get(&switch) {
        _ if !cx.membership.is_clustered() => WantedRole::SoleMaster,
        Some(master) if cx.is_recorded_master(switch) => WantedRole::Master(master.generation()),
        _ => WantedRole::Slave,
    }
}

impl Mastership {
    pub fn deadline(&self) -> Option<Time> {
        self.next_review
    }

    pub fn take_due_review(&mut self, now: Time) -> bool {
        self.next_review.take_if(|at| *at <= now).is_some()
    }

    pub fn master_changed(&mut self, cx: &Context, switch: Dpid) {
        self.terms.remove(&switch);
        if cx.state.masters.contains_key(&switch) {
            self.terms.insert(switch, Term { seen: cx.now, ..Term::default() });
        }
    }

    /// Makes no proposal for the switch until etcd's newer record has had time to arrive.
    pub fn back_off(&mut self, switch: Dpid, now: Time) {
        self.terms.entry(switch).or_default().backoff_until = now + PROPOSAL_BACKOFF;
    }

    pub fn may_propose(&self, cx: &Context, switch: Dpid) -> bool {
        cx.membership.can_store()
            && self.terms.get(&switch).is_none_or(|it| cx.now >= it.backoff_until)
    }

    /// Whether we should claim a switch that has no working master, or give up one that we have lost.
    pub fn review(&mut self, cx: &Context, switch: Dpid) -> Finding {
        let is_ours = cx.is_recorded_master(switch);
        let is_connected = cx.switches.get(switch).is_some();
        let is_vacant =
            if is_ours { !is_connected } else { is_connected && self.is_abandoned(cx, switch) };
        if !is_vacant {
            self.terms.entry(switch).and_modify(|term| term.vacant_since = None);
            return Finding::Occupied;
        }
        let wait = match is_ours {
            true => RESIGN_TIMEOUT,
            false => turns_ahead(cx, switch) * HEARTBEATS_PER_TURN * cx.config.cluster.heartbeat,
        };
        let due = *self.terms.entry(switch).or_default().vacant_since.get_or_insert(cx.now) + wait;
        if cx.now < due {
            self.next_review = Some(self.next_review.map_or(due, |other| other.min(due)));
            return Finding::Wait;
        }
        Finding::Propose((!is_ours).then(|| Master {
            instance: cx.membership.name().clone(),
            incarnation: cx.membership.incarnation(),
            base: cx.state.masters.get(&switch).map_or(0, |master| master.base),
            revision: 0,
        }))
    }

    /// Whether its master, which is another instance, is dead or has lost the switch.
    fn is_abandoned(&self, cx: &Context, switch: Dpid) -> bool {
        let Some(master) = cx.state.masters.get(&switch) else { return true };
        let seen = self.terms.get(&switch).map_or(Time::ZERO, |term| term.seen);
        let lease = cx.state.instances.get(&master.instance).map(|instance| instance.incarnation);
        match cx.membership.peer(&master.instance).filter(|it| it.incarnation == master.incarnation)
        {
            _ if lease.is_some_and(|incarnation| incarnation != master.incarnation) => true,
            Some(peer) if peer.is_alive => {
                peer.last_reported > seen && !peer.report.channels.contains_key(&switch)
            }
            // One that took the switch while we could not hear it is cut off from us, and not dead.
            // Taking it back would never end.
            peer => lease.is_none() || peer.is_some_and(|peer| peer.last_heard > seen),
        }
    }
}

/// How many others get their chance first: the planned successor, the backup, and the rest by name.
fn turns_ahead(cx: &Context, switch: Dpid) -> u32 {
    let master = cx.state.masters.get(&switch);
    let successor = cx.state.successor(switch);
    let backup = cx.state.plans.get(&switch).and_then(|plan| plan.backup.as_ref());
    let rank = |name: &Name| {
        let is_draining = cx.state.drains.contains_key(name);
        (is_draining, successor != Some(name), backup != Some(name), name.clone())
    };
    let rivals = cx.membership.candidates().into_iter().filter(|(name, report)| {
        report.channels.contains_key(&switch) && master.is_none_or(|it| it.instance != **name)
    });
    let ahead = rivals.filter(|(name, _)| rank(name) < rank(cx.membership.name())).count() as u32;
    ahead + if master.is_none() && successor.is_none() { TURNS_FOR_PLAN } else { 0 }
}

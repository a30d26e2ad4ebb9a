//! Puts a route's rules into the switches, in an order that loses no frame.
//!
//! A new route between hosts follows a [`Schedule`], if we serve all switches of its primary path.
//! Any other route goes through a transition. Its record names a stage, every master gives its
//! switches the rules of that stage, and the master of the first switch writes the next stage once
//! barriers have confirmed this one. Since the stage is in the record, a new master can go on
//! where the old one failed.

pub mod liveness;
pub mod problems;
mod schedule;
pub mod status;
pub mod tables;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use tracing::debug;

use self::schedule::Schedule;
use crate::{
    Time,
    address::{Dpid, Name},
    command::{Command, Commands, ReceivedFrame},
    context::Context,
    messages::{
        cluster::Message,
        switch::{Barrier, SwitchCommand},
    },
    rules::routes,
    state::{Change, Reroute, Route, RouteId, Transition, Version, switches_of},
};

/// How many frames are kept for one route while it is installed.
const MAX_HELD_FRAMES: usize = 64;
const CONFIRM_RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// A switch that has not confirmed by then is passed over. Its next master corrects its rules.
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(3);
/// The old path keeps its rules for this long, and three times its delay, for the frames on it.
const DRAIN_TIME: Duration = Duration::from_millis(250);

/// Since this instance started.
#[derive(Clone, Copy, Default)]
pub struct Counters {
    /// The routes that were installed or changed, and the time that they took together.
    pub setups: u64,
    pub setup_time: Duration,
}

enum Phase {
    Scheduled(Schedule),
    /// The stage with this serial waits for the barriers of these switches.
    Confirming {
        serial: u64,
        waiting: BTreeSet<Dpid>,
        timeout: Time,
    },
    /// The new path is in use, and the old one empties.
    Draining {
        serial: u64,
    },
}

/// One route's install. It is not stored: a new master begins again at the record's stage.
struct Job {
    phase: Phase,
    due: Time,
    began: Time,
    /// These are sent on once the route is open.
    frames: Vec<ReceivedFrame>,
}

#[derive(Default)]
pub struct Installs {
    jobs: BTreeMap<RouteId, Job>,
    /// Each job's `due`, in order, so that the next deadline is found without a search.
    timers: BTreeSet<(Time, RouteId)>,
    /// The routes whose record may call for the next step.
    to_resume: BTreeSet<RouteId>,
    random: fastrand::Rng,
    counters: Counters,
}

/// Sends a barrier for a stage of a route, on behalf of another instance or of ourselves. It does
/// nothing unless the switch has been sent this very stage; the `asker` will ask again.
pub fn request_barrier(
    cx: &Context,
    switch: Dpid,
    route: RouteId,
    serial: u64,
    asker: Option<Name>,
    out: &mut Commands,
) {
    if cx.serves(switch) && cx.state.routes.get(&route).is_some_and(|it| it.serial == serial) {
        let purpose = Barrier::RouteStage { route, serial, asker };
        out.tell_switch(switch, SwitchCommand::Barrier(purpose));
    }
}

impl Installs {
    pub fn new(random: fastrand::Rng) -> Self {
        Self { random, ..Self::default() }
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    pub fn deadline(&self) -> Option<Time> {
        self.timers.first().map(|(due, _)| *due)
    }

    pub fn is_installing(&self, id: &RouteId) -> bool {
        self.jobs.contains_key(id)
    }

    /// Whether some of a new route's rules are yet to be sent.
    pub fn is_scheduled(&self, id: &RouteId) -> bool {
        self.jobs.get(id).is_some_and(|job| matches!(job.phase, Phase::Scheduled(_)))
    }

    /// Whether frames from this switch wait for a route.
    pub fn holds_frames_of(&self, switch: Dpid) -> bool {
        self.jobs.values().flat_map(|job| &job.frames).any(|(at, _)| at.switch == switch)
    }

    fn is_in_transition(&self, id: &RouteId) -> bool {
        self.jobs.get(id).is_some_and(|job| !matches!(job.phase, Phase::Scheduled(_)))
    }

    /// Keeps a frame until its route is open. Gives it back if no install is in its way.
    pub fn hold(&mut self, id: &RouteId, frame: ReceivedFrame) -> Option<ReceivedFrame> {
        match self.jobs.get_mut(id) {
            None | Some(Job { phase: Phase::Draining { .. }, .. }) => return Some(frame),
            Some(job) if job.frames.len() < MAX_HELD_FRAMES => job.frames.push(frame),
            Some(_) => {}
        }
        None
    }

    /// Begins to put `version` in place. `frame` is the one that asked for the route.
    pub fn install(
        &mut self,
        cx: &Context,
        id: RouteId,
        version: Version,
        reroute: Option<Reroute>,
        frame: Option<ReceivedFrame>,
        out: &mut Commands,
    ) {
        let fence = Some(version.from.switch);
        let old = cx.state.routes.get(&id);
        let is_new = frame.is_some() && old.is_none();
        let Some(schedule) = is_new.then(|| Schedule::new(cx, &version)).flatten() else {
            let phase = Phase::Confirming { serial: 0, waiting: BTreeSet::new(), timeout: cx.now };
            self.set_phase(&id, phase, cx.now + CONFIRM_TIMEOUT, cx.now).frames.extend(frame);
            let route = Route::begin_transition(old, version, self.random.u64(..), reroute);
            return out.write(Change::Route(id, Some(route)), fence);
        };
        let route = Route { current: version, transition: None, serial: 0, reroute };
        out.write(Change::Route(id.clone(), Some(route.into())), fence);
        match schedule.next_wait() {
            Some(wait) => {
                let job = self.set_phase(&id, Phase::Scheduled(schedule), cx.now + wait, cx.now);
                job.frames.extend(frame);
            }
            None => self.open_route(&id, frame, Duration::ZERO, out),
        }
    }

    /// Gives our switches the rules of a route whose record has changed. Returns whether the
    /// route is in a transition.
    pub fn route_changed(
        &mut self,
        cx: &Context,
        id: &RouteId,
        old: Option<&Route>,
        new: Option<&Route>,
        out: &mut Commands,
    ) -> bool {
        let switches = switches_of(old.into_iter().chain(new).flat_map(Route::versions));
        self.program_route(cx, id, new, switches, out);
        let is_in_transition =
            new.is_some_and(|route| route.transition.is_some()) || self.is_in_transition(id);
        if is_in_transition {
            self.resume(id.clone());
        }
        is_in_transition
    }

    /// As a switch's new master, adds what it lacks, and deletes what it should not have.
    pub fn program_switch(&self, cx: &Context, dpid: Dpid, out: &mut Commands) {
        tables::program_ports(cx, dpid, &[], out);
        for mac in cx.index.hosts_of(dpid) {
            tables::program_host(cx, dpid, mac, out);
        }
        for id in cx.index.routes_at(dpid) {
            self.program_route(cx, id, cx.state.route(id), [dpid], out);
        }
        out.tell_switch(dpid, SwitchCommand::DeleteUnclaimed);
    }

    /// Leaves out the switches whose turn in the schedule has not come.
    fn program_route(
        &self,
        cx: &Context,
        id: &RouteId,
        route: Option<&Route>,
        switches: impl IntoIterator<Item = Dpid>,
        out: &mut Commands,
    ) {
        let phase = self.jobs.get(id).map(|job| &job.phase);
        let is_due =
            |&dpid: &Dpid| !matches!(phase, Some(Phase::Scheduled(it)) if it.contains(dpid));
        tables::program_route(cx, id, route, switches.into_iter().filter(is_due), out);
    }

    /// Has the next [`advance`](Self::advance) look at the route's record.
    pub fn resume(&mut self, id: RouteId) {
        self.to_resume.insert(id);
    }

    /// Does one step that is due. Returns whether there was one.
    pub fn advance(&mut self, cx: &Context, out: &mut Commands) -> bool {
        if self.deadline().is_some_and(|due| due <= cx.now)
            && let Some((_, id)) = self.timers.pop_first()
        {
            self.handle_timer(cx, &id, out);
        } else if let Some(id) = self.to_resume.pop_first() {
            self.confirm_present_stage(cx, &id, out);
        } else {
            return false;
        }
        true
    }

    /// A switch has the rules of the stage with this `serial`.
    pub fn stage_confirmed(
        &mut self,
        cx: &Context,
        switch: Dpid,
        id: &RouteId,
        serial: u64,
        out: &mut Commands,
    ) {
        if let Some(Phase::Confirming { serial: asked, waiting, .. }) =
            self.jobs.get_mut(id).map(|job| &mut job.phase)
            && *asked == serial
            && waiting.remove(&switch)
            && waiting.is_empty()
        {
            self.begin_next_stage(cx, id, serial, out);
        }
    }

    fn set_phase(&mut self, id: &RouteId, phase: Phase, due: Time, now: Time) -> &mut Job {
        let (began, frames) = self.remove(id).map_or((now, Vec::new()), |it| (it.began, it.frames));
        self.timers.insert((due, id.clone()));
        self.jobs.entry(id.clone()).or_insert(Job { phase, due, began, frames })
    }

    fn remove(&mut self, id: &RouteId) -> Option<Job> {
        self.jobs.remove(id).inspect(|job| _ = self.timers.remove(&(job.due, id.clone())))
    }

    /// Sends the frames that have waited on their way, and counts the set-up.
    fn open_route(
        &mut self,
        id: &RouteId,
        frames: impl IntoIterator<Item = ReceivedFrame>,
        took: Duration,
        out: &mut Commands,
    ) {
        debug!(route = %id, ?took, "route is open");
        frames.into_iter().for_each(|frame| out.forward(id.clone(), frame));
        self.counters.setups += 1;
        self.counters.setup_time += took;
    }

    fn finish(&mut self, id: &RouteId, now: Time, out: &mut Commands) {
        let Some(job) = self.remove(id) else { return };
        if !matches!(job.phase, Phase::Draining { .. }) {
            self.open_route(id, job.frames, now - job.began, out);
        }
        out.push(Command::InstallEnded(id.clone()));
    }

    fn handle_timer(&mut self, cx: &Context, id: &RouteId, out: &mut Commands) {
        match self.jobs.get_mut(id).map(|job| &mut job.phase) {
            Some(Phase::Scheduled(schedule)) => {
                tables::program_route(cx, id, cx.state.route(id), schedule.take_due(), out);
                let Some(wait) = schedule.next_wait() else { return self.finish(id, cx.now, out) };
                // Each wait counts from now, so that a late timer does not shorten the next.
                let rest = Phase::Scheduled(std::mem::take(schedule));
                self.set_phase(id, rest, cx.now + wait, cx.now);
            }
            Some(&mut Phase::Confirming { serial, ref mut waiting, timeout }) => {
                let mut waiting = std::mem::take(waiting);
                if cx.now >= timeout {
                    debug!(route = %id, ?waiting, "going on without these switches' barriers");
                    waiting.clear();
                }
                self.request_barriers(cx, id, serial, waiting, timeout, out);
            }
            Some(&mut Phase::Draining { serial }) => self.begin_next_stage(cx, id, serial, out),
            None => {}
        }
    }

    /// Has the stage in the route's record confirmed, if that is our job and is not under way.
    fn confirm_present_stage(&mut self, cx: &Context, id: &RouteId, out: &mut Commands) {
        let ours = cx.state.routes.get(id).filter(|route| cx.serves(route.current.from.switch));
        let Some((route, transition)) = ours.and_then(|it| Some((it, it.transition.as_ref()?)))
        else {
            if self.is_in_transition(id) {
                self.finish(id, cx.now, out);
            }
            return;
        };
        if let Some(Phase::Confirming { serial, .. } | Phase::Draining { serial }) =
            self.jobs.get(id).map(|job| &job.phase)
            && *serial == route.serial
        {
            return;
        }
        let waiting = match transition.switched.checked_sub(1) {
            None => BTreeSet::from_iter(switches_of([&route.current])),
            rank => {
                let just_switched = routes::of(route).into_iter().filter(|it| it.rank == rank);
                just_switched.map(|placed| placed.switch).collect()
            }
        };
        self.request_barriers(cx, id, route.serial, waiting, cx.now + CONFIRM_TIMEOUT, out);
    }

    fn request_barriers(
        &mut self,
        cx: &Context,
        id: &RouteId,
        serial: u64,
        mut waiting: BTreeSet<Dpid>,
        timeout: Time,
        out: &mut Commands,
    ) {
        waiting.retain(|&switch| cx.has_master(switch));
        for &switch in &waiting {
            let route = id.clone();
            match cx.state.masters.get(&switch).map(|master| &master.instance) {
                Some(master) if master != cx.membership.name() => {
                    out.tell_instance(master.clone(), Message::Confirm { route, serial, switch })
                }
                _ => request_barrier(cx, switch, route, serial, None, out),
            }
        }
        let is_confirmed = waiting.is_empty();
        let phase = Phase::Confirming { serial, waiting, timeout };
        self.set_phase(id, phase, cx.now + CONFIRM_RETRY_INTERVAL, cx.now);
        if is_confirmed {
            self.begin_next_stage(cx, id, serial, out);
        }
    }

    /// The stage with this `serial` is confirmed, or its old path has drained.
    fn begin_next_stage(&mut self, cx: &Context, id: &RouteId, serial: u64, out: &mut Commands) {
        let route = cx.state.routes.get(id);
        let Some(route) =
            route.filter(|it| it.serial == serial && cx.serves(it.current.from.switch))
        else {
            self.finish(id, cx.now, out);
            return self.resume(id.clone());
        };
        let previous = route.versions().nth(1).cloned();
        let has_drained =
            matches!(self.jobs.get(id), Some(Job { phase: Phase::Draining { .. }, .. }));
        let transition = match (routes::next_stage(route), previous) {
            // Its frames follow its first rule, so nobody needs to know when that is in.
            (_, None) if matches!(id, RouteId::Hosts(..)) => None,
            (Some(switched), previous) => Some(Transition { previous, switched }),
            (None, Some(previous)) if !has_drained => {
                let delay = cx.topology.graph.primary_delay(&previous.segments);
                let due = cx.now + DRAIN_TIME + Duration::from_secs_f64(3.0 * delay / 1e3);
                let job = self.set_phase(id, Phase::Draining { serial }, due, cx.now);
                let took = cx.now - job.began;
                let frames = std::mem::take(&mut job.frames);
                return self.open_route(id, frames, took, out);
            }
            (None, _) => None,
        };
        debug!(route = %id, stage = ?transition.as_ref().map(|it| it.switched), "next stage");
        let next = Route { transition, serial: self.random.u64(..), ..(**route).clone() };
        out.write(Change::Route(id.clone(), Some(next.into())), Some(route.current.from.switch));
    }
}

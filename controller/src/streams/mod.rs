//! The response to a stream's losses: count them, ask the sender to repeat, and move the stream to
//! its backup.
//!
//! Every instance hears of each loss, and does its own part. The master of the stream's first
//! switch moves it, and the master of the sender's switch asks for the retransmission.

mod guard;
mod moves;
mod silence;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, VecDeque},
    ops::RangeInclusive,
    time::Duration,
};

use openflow::{
    Field,
    tidegate::{LossFlags, LossReason, LossReport, StreamStats},
};
use schemars::JsonSchema;
use serde::Serialize;

use self::{guard::GuardWatch, silence::Silence};
use crate::{
    Time,
    address::{Dpid, Name},
    command::{Command, Commands},
    config::{Declaration, End, GUARD_PREFIX, Stream},
    context::Context,
    frames::retransmit,
    messages::{
        cluster::Message,
        event::{Event, Loss, Reason},
        findings::GuardState,
        switch::SwitchCommand,
    },
    problems::Problems,
    state::{Route, RouteId, Version},
};

/// So many silent streams have their senders checked at a time.
const MAX_POLLS: usize = 32;
/// A number is asked for this often within [`REQUEST_MEMORY`], after which it may have wrapped.
const MAX_REQUESTS: usize = 3;
const REQUEST_MEMORY: Duration = Duration::from_secs(1);

/// Since this instance started, except for `passed`, which is the last switch's count.
#[derive(Clone, Copy, Default, Serialize, JsonSchema)]
pub struct Counts {
    pub passed: u64,
    pub late: u64,
    pub early: u64,
    pub missing: u64,
    pub silences: u64,
    pub retransmit_requests: u64,
    /// Of the latest late frame, and of the worst.
    pub lateness_ns: i64,
    pub worst_lateness_ns: i64,
}

#[derive(Default)]
struct StreamState {
    counts: Counts,
    /// The losses that count towards a move.
    recent_losses: VecDeque<(Time, u64)>,
    /// Until then, a gap may have been there before the first switch, and is not the path's fault.
    sender_suspect_until: Time,
    /// The sequence numbers that were asked for lately, and when.
    requested: VecDeque<(Time, RangeInclusive<u64>)>,
    guard: GuardState,
    /// Of its last guard, if we are that switch's master.
    watch: Option<GuardWatch>,
    silence: Option<Silence>,
}

#[derive(Default)]
pub struct Streams(BTreeMap<Name, StreamState>);

/// The name of one of our streams, from its name at a switch.
fn stream_name(guard: &str) -> Option<Name> {
    guard.strip_prefix(GUARD_PREFIX)?.parse().ok()
}

impl Streams {
    pub fn counts(&self, stream: &Name) -> Counts {
        self.0.get(stream).map(|state| state.counts).unwrap_or_default()
    }

    pub fn all_counts(&self) -> impl Iterator<Item = (&Name, &Counts)> {
        self.0.iter().map(|(name, state)| (name, &state.counts))
    }

    /// Forgets the counts of a stream that was withdrawn.
    pub fn flow_changed(&mut self, cx: &Context, name: &Name) {
        if !cx.state.flows.contains_key(name) {
            self.0.remove(name);
        }
    }

    /// A loss report from one of our switches. The other instances get it too.
    pub fn handle_report(
        &mut self,
        cx: &Context,
        dpid: Dpid,
        report: &LossReport,
        out: &mut Commands,
    ) {
        let Some(stream) = stream_name(report.stream.as_str()).filter(|_| cx.serves(dpid)) else {
            return;
        };
        let loss = Loss {
            stream,
            at: dpid.port(report.port),
            reason: match report.reason {
                LossReason::Early => Reason::Early,
                LossReason::Hard => Reason::Hard,
                LossReason::Idle => Reason::Idle,
                LossReason::Missing => Reason::Missing,
                LossReason::Silence => Reason::Silence,
                LossReason::Resumed => Reason::Resumed,
                // The controller polices none of its streams.
                LossReason::Excess => return,
            },
            count: report.count,
            lateness_ns: report.lateness_ns,
            sequence: report.sequence(),
            forwarded: report.flags.contains(LossFlags::FORWARDED),
        };
        out.push(Command::Broadcast(Message::Loss(loss.clone())));
        self.handle_loss(cx, &loss, out);
    }

    /// Only the count of a stream's last switch says what was delivered.
    pub fn handle_switch_counts(
        &mut self,
        cx: &Context,
        dpid: Dpid,
        counts: Vec<StreamStats>,
        out: &mut Commands,
    ) {
        for stats in counts {
            let Some(stream) = stream_name(stats.stream.as_str()) else { continue };
            let route = cx.state.route(&RouteId::Flow(stream.clone()));
            let Some(route) = route.filter(|_| cx.state.flows.contains_key(&stream)) else {
                continue;
            };
            let version = &route.current;
            let state = self.0.entry(stream.clone()).or_default();
            if let Some(silence) = state.silence.as_mut().filter(|_| dpid == version.from.switch) {
                silence.note_sent(stats.passed.saturating_add(stats.untimed), cx.now);
            }
            if guard::last_guard(cx, version) == Some(dpid) {
                state.watch.take_if(|watch| watch.switch != dpid);
                let watch = state.watch.get_or_insert_with(|| GuardWatch::new(dpid, cx.now));
                let guard = watch.update(&stats, cx.now);
                let count = if dpid == version.to.switch { stats.passed } else { 0 };
                out.push(Command::Broadcast(Message::Passed {
                    stream: stream.clone(),
                    count,
                    guard,
                }));
                self.set_passed(cx, stream, count, guard);
            }
        }
    }

    pub fn set_passed(&mut self, cx: &Context, stream: Name, count: u64, guard: GuardState) {
        if cx.state.flows.contains_key(&stream) {
            let state = self.0.entry(stream).or_default();
            state.counts.passed = count;
            state.guard = guard;
            state.silence.take_if(|silence| silence.note_delivered(count));
        }
    }

    pub fn guard(&self, cx: &Context, stream: &Name) -> GuardState {
        let Some(route) = cx.state.route(&RouteId::Flow(stream.clone())) else {
            return GuardState::Unknown;
        };
        match (guard::last_guard(cx, &route.current), self.0.get(stream)) {
            (None, _) => GuardState::Absent,
            (Some(switch), Some(state)) if cx.has_master(switch) => match state.guard {
                // An earlier guard has dropped them all.
                GuardState::NoFrames if state.counts.late > 0 || state.counts.early > 0 => {
                    GuardState::Judging
                }
                other => other,
            },
            _ => GuardState::Unknown,
        }
    }

    pub fn is_silent(&self, stream: &Name) -> bool {
        self.0.get(stream).is_some_and(|state| state.silence.is_some())
    }

    /// The kind of what is wrong with a stream, and a sentence about it.
    pub fn problem(&self, cx: &Context, name: &Name) -> Option<(&'static str, String)> {
        cx.state.flows.get(name)?.stream.as_ref()?;
        let version = &cx.state.route(&RouteId::Flow(name.clone()))?.current;
        if self.is_silent(name) {
            let port = cx.state.port_name(version.to);
            return Some((
                "stream_silent",
                format!("the stream `{name}` no longer arrives at {port}"),
            ));
        }
        guard::problem(cx, name, version, self.guard(cx, name)).map(|it| ("stream_unjudged", it))
    }

    pub fn find_problems(&self, cx: &Context, problems: &mut Problems) {
        for (kind, sentence) in cx.state.flows.keys().filter_map(|name| self.problem(cx, name)) {
            problems.add(kind, sentence);
        }
    }

    /// Moves the silent streams whose senders still send.
    pub fn check_silences(&mut self, cx: &Context, out: &mut Commands) {
        let mut polls = 0;
        for (name, silence) in
            self.0.iter_mut().filter_map(|(name, it)| Some((name, it.silence.as_mut()?)))
        {
            let Some(stream) = cx.state.flows.get(name).and_then(|it| it.stream.as_ref()) else {
                continue;
            };
            let Some(route) = cx.state.route(&RouteId::Flow(name.clone())) else { continue };
            let first = route.current.from.switch;
            let Some(switch) = cx.state.switches.get(&first).filter(|_| cx.serves(first)) else {
                continue;
            };
            // A route that has lost a link is being repaired, and its new path starts afresh.
            if route.transition.is_some() || !cx.topology.graph.is_intact(&route.current) {
                *silence = Silence::since(cx.now);
                continue;
            }
            let is_counted = switch.has_guard;
            if is_counted && silence.wants_count(cx.now) && polls < MAX_POLLS {
                polls += 1;
                out.tell_switch(first, SwitchCommand::ReadCounts(name.clone()));
            }
            if silence.is_paths_fault(is_counted, stream.deadline, cx.now)
                && moves::is_allowed(cx, route)
                && let Some(version) = moves::onto_backup(cx, route)
                && let Some(left) = route
                    .current
                    .primary_steps()
                    .filter(|step| version.primary_steps().all(|it| it != *step))
                    .last()
            {
                moves::begin(cx, name, stream, route, version, left.to, out);
                *silence = Silence::since(cx.now);
            }
        }
    }

    /// A loss that one of our switches, or another instance, has reported.
    pub fn handle_loss(&mut self, cx: &Context, loss: &Loss, out: &mut Commands) {
        let Some(flow) = cx.state.flows.get(&loss.stream) else { return };
        let Some(route) = cx.state.routes.get(&RouteId::Flow(flow.name.clone())) else { return };
        let Some(stream) = &flow.stream else { return };
        let state = self.0.entry(flow.name.clone()).or_default();
        if loss.at == route.current.from {
            state.sender_suspect_until = cx.now + stream.window;
        }
        let is_late = matches!(loss.reason, Reason::Hard | Reason::Idle);
        let is_gap = loss.reason == Reason::Missing;
        // Each switch after a gap, or after a frame that is only reported, would tell of it again.
        if (loss.forwarded || is_gap) && loss.at.switch != route.current.to.switch {
            return;
        }
        state.counts.add(loss);
        match loss.reason {
            Reason::Silence => _ = state.silence.get_or_insert(Silence::since(cx.now)),
            Reason::Resumed => state.silence = None,
            _ => {}
        }
        out.publish(Event::Loss(loss.clone()));
        if is_late && !loss.forwarded || is_gap {
            state.request_retransmission(cx, flow, stream, loss, out);
        }
        let is_paths_fault = is_late || is_gap && cx.now >= state.sender_suspect_until;
        if is_paths_fault && route.current.primary_steps().any(|step| step.to == loss.at) {
            state.consider_moving(cx, route, stream, loss, out);
        }
    }
}

impl Counts {
    fn add(&mut self, loss: &Loss) {
        let total = match loss.reason {
            Reason::Hard | Reason::Idle => {
                self.lateness_ns = loss.lateness_ns;
                self.worst_lateness_ns = self.worst_lateness_ns.max(loss.lateness_ns);
                &mut self.late
            }
            Reason::Early => &mut self.early,
            Reason::Missing => &mut self.missing,
            Reason::Silence => &mut self.silences,
            Reason::Resumed => return,
        };
        *total = total.saturating_add(loss.count);
    }
}

impl StreamState {
    /// A frame that is sent again with its old time is late again, and would go round for ever.
    fn may_request(&mut self, loss: &Loss, now: Time) -> bool {
        let Some(sequence) = loss.sequence else { return true };
        let last = sequence.saturating_sub((loss.reason == Reason::Missing).into());
        while self.requested.pop_front_if(|(at, _)| now > *at + REQUEST_MEMORY).is_some() {}
        let before = self.requested.iter().filter(|(_, numbers)| numbers.contains(&last)).count();
        if before < MAX_REQUESTS {
            let first = last.saturating_sub(loss.count.saturating_sub(1));
            self.requested.push_back((now, first..=last));
        }
        before < MAX_REQUESTS
    }

    fn request_retransmission(
        &mut self,
        cx: &Context,
        flow: &Declaration,
        stream: &Stream,
        loss: &Loss,
        out: &mut Commands,
    ) {
        let Some(to) = stream.retransmit else { return };
        let Some((mac, sender)) = cx.host_with(to.ip()) else {
            return out.push(Command::Search(to.ip()));
        };
        if !self.may_request(loss, cx.now) {
            return;
        }
        self.counts.retransmit_requests += 1;
        if cx.serves(sender.at.switch) {
            let &Loss { count, sequence, lateness_ns, .. } = loss;
            let stream = flow.name.as_str();
            let request = retransmit::Request {
                stream,
                reason: loss.reason as u8,
                count,
                sequence,
                lateness_ns,
            };
            let receiver = if let End::Address(address) = flow.to { Some(address) } else { None };
            let vlan = flow.fields.exact(Field::VlanVid).map(|vid| vid as u16 & 0xfff);
            let frame = request.emit(receiver, to, mac, vlan.filter(|&vid| vid != 0));
            out.tell_switch(sender.at.switch, SwitchCommand::emit([sender.at.number], frame));
        }
    }

    fn consider_moving(
        &mut self,
        cx: &Context,
        route: &Route,
        stream: &Stream,
        loss: &Loss,
        out: &mut Commands,
    ) {
        if !moves::is_allowed(cx, route) {
            return;
        }
        let recent = &mut self.recent_losses;
        recent.push_back((cx.now, loss.count.clamp(1, stream.threshold)));
        while recent.pop_front_if(|(at, _)| cx.now > *at + stream.window).is_some() {}
        if recent.iter().map(|(_, count)| count).sum::<u64>() < stream.threshold {
            return;
        }
        recent.clear();
        let avoids_it = |version: &Version| version.primary_steps().all(|step| step.to != loss.at);
        let Some(version) = moves::onto_backup(cx, route).filter(avoids_it) else {
            let port = cx.state.port_name(loss.at);
            return out.warn(format!(
                "{} is late at {port}, and has no backup that avoids it",
                loss.stream
            ));
        };
        moves::begin(cx, &loss.stream, stream, route, version, loss.at, out);
    }
}

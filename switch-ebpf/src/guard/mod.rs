//! The guard stage: drops a real-time frame that is outside its windows, before any flow table is
//! read.
//!
//! [`inspect`] finds the frame's streams and judges it for each; [`account`] then records the
//! verdicts. The rules are in `switch_common::guard`, which `tidegate audit` runs too.
//!
//! The guard fails open. A frame without a stream or a valid time is forwarded and counted.

mod identify;
mod loss;
mod police;

use switch_common::{
    guard::{Arrival, Delays, MAX_CONTROL_BLOCKS, Stream, Timing, Verdict, Windows, wire_time},
    maps::{EventCounter, Functions, LossKey, Port, TRACE_DROPPED, TraceKind},
    redundancy::Outcome,
};

pub use self::{loss::save_dropped, police::police};
use crate::{
    clock::now,
    context::{Context, Finding, Subject},
    hook::Hook,
    kernel::{Verifier, expose, monotonic_ns},
    maps::{self, PORTS, WAKE_RING},
    shared::project,
    subprogram::{verified_alone, verified_on_each_hook},
    trace,
};

/// Fills in the context's subject and findings, and tells whether the frame may pass.
#[inline(always)]
pub fn inspect(hook: impl Hook, context: &mut Context) -> bool {
    identify::identify(hook, context);
    for_each_match(context, |context| read_and_judge(hook, context));
    // A recovered frame is about to lose its tag, and then the parse behind it is the right one.
    if !context.redundancy.has(Functions::RECOVERY) {
        identify::restore_parse(context);
    }
    !context.guard.is_dropped
}

/// Makes each of the frame's streams the current one in turn.
#[inline(always)]
fn for_each_match(context: &mut Context, visit: impl Fn(&mut Context)) {
    for index in 0..MAX_CONTROL_BLOCKS as u32 {
        if context.guard.subject != Subject::Stream || index >= context.guard.matches.count() {
            break;
        }
        context.guard.current = index;
        visit(context);
    }
}

verified_on_each_hook!(
    /// The two steps share a function, since with the mitigations for Spectre each call is costly.
    #[subprograms(read_and_judge_on_tc, read_and_judge_on_xdp)]
    fn read_and_judge(hook: impl Hook, context: &mut Context) {
        read_payload(hook, context);
        expose(context);
        judge(context);
    }
);

#[inline(always)]
fn read_payload(hook: impl Hook, context: &mut Context) {
    let found = *context.guard.matches.get(context.guard.current);
    let Some(stream) = maps::stream(found.entry) else {
        return context.guard.subject = Subject::Streamless;
    };
    let block = context.guard.blocks.get(found.block);
    let finding = &mut context.guard.findings[context.guard.current as usize % MAX_CONTROL_BLOCKS];
    finding.stream = *stream;
    let reading = &mut finding.arrival.reading;
    let payload = identify::payload(hook, &context.packet, context.ingress.hidden_len);
    finding.stream.read_block(&payload, block, reading);
    expose(reading);
    if reading.has_sequence {
        reading.origin = context.packet.origin(block, context.guard.is_behind_tag);
    }
}

/// The first stream also settles the frame's disposition, its stamp, and when it may leave.
#[inline(always)]
fn judge(context: &mut Context) {
    let port = PORTS.get(context.ingress.slot).filter(|_| context.guard.subject == Subject::Stream);
    let Some(port) = port else { return };
    let Finding { stream, arrival } =
        &mut context.guard.findings[context.guard.current as usize % MAX_CONTROL_BLOCKS];
    let now = now(stream.clock_of(&arrival.reading), context.settings.tai_offset);
    arrival.time = match stream.can_fall_silent() || stream.is_numbered() {
        true => context.guard.monotonic.convert(now, context.ingress.coarse_time),
        false => 0,
    };
    let age = match context.guard.has_given_age && !stream.is(Timing::Untimed) {
        true => Some(context.guard.given_age),
        false => stream.age(&arrival.reading, context.stamp.time, !port.has(Port::TRUNK), now),
    };
    arrival.port = context.packet.key.in_port;
    // Only the idle window is worth the division.
    let on_wire = match stream.windows.idle {
        Windows::UNLIMITED => 0,
        _ => wire_time(context.ingress.len, port.bits_per_second),
    };
    arrival.judgement = stream.judge(age, on_wire);
    context.guard.is_loss |= arrival.judgement.verdict.is_loss();
    if context.guard.current != 0 {
        return;
    }
    context.redundancy.functions |= stream.functions;
    context.guard.is_dropped =
        stream.drops(arrival.judgement.verdict) && !is_excused(stream, arrival);
    if stream.is(Timing::Stamped) && context.stamp.time == 0 {
        context.stamp.time = now;
    }
    if stream.release != 0
        && !matches!(arrival.judgement.verdict, Verdict::Early | Verdict::Untimed)
    {
        let sent = monotonic_ns().saturating_sub_signed(arrival.judgement.age);
        context.output.release_at = sent.wrapping_add(stream.release);
    }
}

/// The state is read without its lock: at worst, one frame more or less is let through.
#[inline(always)]
fn is_excused(stream: &Stream, arrival: &Arrival) -> bool {
    stream.forwards_on_clock_trouble != 0
        && maps::stream_state(stream.id)
            .is_some_and(|state| stream.excuses(&arrival.judgement, project!(state.failing).read()))
}

/// Counts the verdicts of [`inspect`], and reports the losses among them.
#[inline(always)]
pub fn account(context: &mut Context) {
    match context.guard.subject {
        Subject::Elastic => {}
        Subject::Ptp => maps::count_event(EventCounter::Ptp),
        Subject::Streamless => maps::count_event(EventCounter::NoStream),
        Subject::Stream => for_each_match(context, record_and_report),
    }
}

verified_alone!(
    fn record_and_report(context: &mut Context) {
        record(context);
        expose(context);
        if context.guard.finding().arrival.judgement.verdict.is_reported() {
            let mut key = context.guard.finding().loss_key();
            if context.redundancy.may_be_replaced() && context.guard.current == 0 {
                key.verdict |= LossKey::FIRST_COPY;
            }
            loss::count_loss(context, &key);
        }
    }
);

verified_alone!(
    /// As [`account`], for a copy of a frame that has been counted as failed.
    pub fn account_later_copy(context: &mut Context) {
        context.guard.current = 0;
        let own_key = context.guard.findings[0].loss_key();
        let verdict = context.guard.findings[0].arrival.judgement.verdict;
        let reception = &context.redundancy.reception;
        let mut key = LossKey {
            port: context.redundancy.failed_port,
            verdict: reception.failed_verdict.into(),
            ..own_key
        };
        if reception.outcome == Outcome::SecondFailure {
            key.verdict |= LossKey::BOTH_COPIES;
            return loss::count_loss(context, &key);
        }
        let Some(state) = maps::stream_state(key.stream) else { return };
        // SAFETY: the closure uses no other handle of the state.
        unsafe {
            state.locked(
                #[inline(always)]
                |state| state.replace_verdict(reception.failed_verdict, verdict),
            )
        };
        key.verdict |= LossKey::REPLACED;
        loss::count_loss(context, &key);
        if verdict.is_reported() {
            loss::count_loss(context, &own_key);
        }
    }
);

/// Updates the stream's state, and wakes the agent if it has something to report at once.
#[inline(always)]
fn record(context: &mut Context) {
    let arrival = &mut context.guard.finding().arrival;
    arrival.bucket = Delays::bucket(arrival.judgement.age);
    expose(context);
    let Finding { stream, arrival } =
        &context.guard.findings[context.guard.current as usize % MAX_CONTROL_BLOCKS];
    let scratch = &mut context.guard.scratch;
    let Some(state) = maps::stream_state(stream.id) else { return };
    let events = if stream.needs_continuity() {
        let Some(continuity) = maps::continuity(stream.id) else { return };
        // SAFETY: the closure uses no other handle of the state, whose lock guards `continuity` too.
        unsafe {
            state.locked(
                #[inline(always)]
                |state| {
                    state.record_in_steps::<Verifier>(
                        stream,
                        arrival,
                        &mut *continuity.as_ptr(),
                        scratch,
                    )
                },
            )
        }
    } else {
        // SAFETY: the closure uses no other handle of the state.
        unsafe {
            state.locked(
                #[inline(always)]
                |state| state.record_verdict::<Verifier>(stream, arrival, scratch),
            )
        }
    };
    if !events.gap && !stream.can_fall_silent() {
        return;
    }
    let Some(watchdog) = maps::watchdog(stream.id) else { return };
    project!(watchdog.deadline).write(project!(state.deadline).read());
    if events.gap || events.urgent {
        project!(watchdog.news).atomic_add(1);
    }
    if events.urgent {
        // If the ring is full, the agent is about to wake anyway.
        let _ = WAKE_RING.output(stream.id, 0);
    }
}

/// As [`account`], for a traced frame: it reports the verdicts, and counts nothing.
#[inline(always)]
pub fn trace(context: &mut Context) {
    match context.guard.subject {
        Subject::Elastic if context.ingress.admitted => {}
        Subject::Elastic => trace::step(context, TraceKind::NotReceived, 0, 0, 0),
        Subject::Ptp => trace::step(context, TraceKind::Unjudged, EventCounter::Ptp as u32, 0, 0),
        Subject::Streamless => {
            trace::step(context, TraceKind::Unjudged, EventCounter::NoStream as u32, 0, 0)
        }
        Subject::Stream => for_each_match(context, |context| {
            let Finding { stream, arrival } = context.guard.finding();
            let stream = stream.id;
            let judgement = arrival.judgement;
            let detail =
                judgement.verdict as u32 | if context.guard.is_dropped { TRACE_DROPPED } else { 0 };
            trace::step(context, TraceKind::Judged, stream, detail, judgement.lateness);
        }),
    }
}

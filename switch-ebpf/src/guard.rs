//! The guard: drops a real-time frame that is outside its windows, before any flow table is read.
//!
//! It fails open. A frame without a stream or a valid time is forwarded and counted.

use switch_common::{
    guard::{Clock, PayloadField, Verdict, is_ptp, priority_bit, wire_time},
    maps::{LossKey, Port, Tally, TraceKind},
};

use crate::{
    classifier,
    hook::Hook,
    kernel::{atomic_add, bounded, monotonic_ns, opaque, tai_ns},
    loss,
    machine::Machine,
    maps::{self, FROZEN_CLOCK, STREAM_COUNTS, STREAMS},
};

/// What a frame is to the guard.
#[repr(u8)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Elastic,
    Ptp,
    Streamless,
    Stream,
}

/// What the guard made of a frame. All but `subject` is about a frame of a stream.
#[repr(C)]
pub struct Finding {
    pub subject: Subject,
    verdict: Verdict,
    pub stream: u32,
    pub lateness: i64,
    pub has_sequence: bool,
    pub sequence: u64,
}

impl Finding {
    #[inline(always)]
    pub fn is_loss(&self) -> bool {
        self.subject == Subject::Stream && self.verdict.is_loss()
    }
}

/// Fills in the machine's finding, and tells whether the frame may pass.
///
/// A trace can give the frame an `age` in nanoseconds, in place of the time that it carries.
#[inline(always)]
pub fn inspect(hook: impl Hook, machine: &mut Machine, port: &Port, age: Option<i64>) -> bool {
    if machine.settings.guarded_priorities & priority_bit(&machine.packet.key) == 0 {
        return true;
    }
    if is_ptp(&machine.packet.key) {
        machine.finding.subject = Subject::Ptp;
        return true;
    }
    classifier::find_stream(machine);
    let Some(stream) = STREAMS.get(machine.best.entry).filter(|_| machine.best.rank != 0) else {
        machine.finding.subject = Subject::Streamless;
        return true;
    };

    let (verdict, lateness) = match read(hook, machine, &stream.sent) {
        Some(sent) => {
            const MID_RANGE: u64 = 1 << 63;
            let (sent, now) = match age {
                None => (sent, now(machine, Clock::from(stream.clock as u8))),
                Some(age) => (MID_RANGE, MID_RANGE.wrapping_add_signed(age)),
            };
            stream.windows.judge(sent, now, wire_time(machine.received_len, port.bits_per_second))
        }
        None => (Verdict::Untimed, 0),
    };
    let sequence = read(hook, machine, &stream.sequence);
    machine.finding = Finding {
        subject: Subject::Stream,
        verdict,
        stream: machine.best.entry,
        lateness,
        has_sequence: sequence.is_some(),
        sequence: sequence.unwrap_or(0),
    };
    !verdict.is_loss() || stream.report_only != 0
}

#[inline(always)]
pub fn account(machine: &Machine) {
    let Finding { subject, verdict, stream, .. } = machine.finding;
    match subject {
        Subject::Elastic => {}
        Subject::Ptp => maps::tally(Tally::Ptp),
        Subject::Streamless => maps::tally(Tally::NoStream),
        Subject::Stream => {
            let counts = maps::entry(STREAM_COUNTS.get_ptr_mut(stream));
            if let Some(count) = counts.and_then(|counts| counts.get_mut(opaque(verdict as usize)))
            {
                atomic_add(count, 1);
            }
            if verdict.is_loss() {
                loss::record(
                    machine,
                    &LossKey { stream, port: machine.packet.key.in_port, verdict: verdict as u64 },
                );
            }
        }
    }
}

#[inline(always)]
pub fn trace(machine: &mut Machine) {
    let Finding { subject, verdict, stream, lateness, .. } = machine.finding;
    match subject {
        Subject::Elastic if machine.admitted => {}
        Subject::Elastic => machine.trace(TraceKind::NotReceived, 0, 0, 0),
        Subject::Ptp => machine.trace(TraceKind::Unjudged, Tally::Ptp as u32, 0, 0),
        Subject::Streamless => machine.trace(TraceKind::Unjudged, Tally::NoStream as u32, 0, 0),
        Subject::Stream => machine.trace(TraceKind::Judged, stream, verdict as u32, lateness),
    }
}

/// Reads from the hook's frame, since the field may lie beyond the bytes that were copied.
#[inline(always)]
fn read(hook: impl Hook, machine: &Machine, field: &PayloadField) -> Option<u64> {
    field.read(&machine.packet, |offset, len| {
        let hidden_len = machine.packet.frame_len().wrapping_sub(hook.len());
        let mut bytes = [0; 8];
        hook.load(offset.wrapping_sub(hidden_len), &mut bytes, bounded(len, 8)?).then_some(bytes)
    })
}

#[inline(always)]
fn now(machine: &Machine, clock: Clock) -> u64 {
    match (FROZEN_CLOCK.load(), clock) {
        (0, Clock::Tai) => tai_ns(),
        (0, Clock::Utc) => tai_ns().wrapping_sub(machine.settings.tai_offset),
        (0, Clock::Monotonic) => monotonic_ns(),
        (frozen, _) => frozen,
    }
}

//! Reading the streams' state from the kernel: their status, silences, gaps and clock trouble.

use bytes::Bytes;
use openflow::tidegate::{LossFlags, LossReason, LossReport};
use switch_common::{guard::StreamState, maps::Functions};
use tracing::warn;

use super::{Entry, Streams, functions, monitor::Event};
use crate::{
    clock_trouble,
    datapath::Time,
    pipeline::arena::Arena,
    state::Record,
    status::{StreamStatus, how_to_part_publishers},
    switch::ports::Ports,
};

impl Streams {
    /// Warns once if a stream's losses look like a wrong clock.
    pub fn log_clock_trouble(&mut self, arena: &Arena, id: u32) {
        let Some(entry) =
            self.by_id.get_mut(&id).filter(|entry| !entry.monitor.clock_trouble_logged)
        else {
            return;
        };
        let failing = arena.datapath.stream_state(id).failing;
        if let Some(trouble) = clock_trouble::diagnose(&entry.config.guard, &failing) {
            warn!("stream {}: {trouble}", entry.config.name);
            entry.monitor.clock_trouble_logged = true;
        }
    }

    /// Returns the reports of the silences and gaps that are due, and when to look again.
    pub fn check_watchdogs(
        &mut self,
        arena: &mut Arena,
        ports: &Ports,
    ) -> (Vec<LossReport>, Option<Time>) {
        let Arena { now, ref datapath, ref mut records, .. } = *arena;
        let mut reports = Vec::new();
        let mut next = None;
        for (&id, entry) in &mut self.by_id {
            let watchdog = datapath.watchdog(id);
            let watches_silence = entry.config.guard.can_fall_silent();
            let mut due = entry.monitor.due(&watchdog, watches_silence);
            if due.is_some_and(|due| due <= now) {
                let state = datapath.stream_state(id);
                let before = entry.monitor.record(id);
                let continuity = datapath.continuity(id);
                let is_sent_twice = entry.config.guard.functions & Functions::RECOVERY != 0
                    || ports.member_numbers(state.port).is_some();
                let filled_late = is_sent_twice.then_some(continuity.filled_late);
                let events =
                    entry.monitor.examine(&watchdog, &state, watches_silence, filled_late, now);
                let reported = entry.monitor.accounted_for();
                reports.extend(events.into_iter().map(|event| {
                    let mut report = report_of(id, entry, &state, event);
                    // The frames that it stands for end at `reported`.
                    let beyond = reported.checked_sub(continuity.missing_after_unsized);
                    let is_unsized = beyond.is_some_and(|beyond| beyond < event.count);
                    report.flags.set(
                        LossFlags::AT_LEAST,
                        is_unsized && event.reason == LossReason::Missing,
                    );
                    report
                }));
                let is_shared = continuity.is_shared(&state);
                if !std::mem::replace(&mut entry.monitor.shared_logged, is_shared) && is_shared {
                    let name = &entry.config.name;
                    let remedy = how_to_part_publishers(&entry.config);
                    warn!(
                        "stream {name}: two or more publishers feed it, so its gaps are not counted; {remedy}"
                    );
                }
                records.extend(
                    (entry.monitor.record(id) != before)
                        .then(|| Record::Watch(entry.monitor.record(id))),
                );
                // A new stream's watchdog may be what an old one of its id has left.
                due = entry.monitor.due(&watchdog, watches_silence && state.deadline != 0);
            }
            next = due.into_iter().chain(next).min();
        }
        (reports, next)
    }

    pub fn status(&self, arena: &Arena, ports: &Ports, (id, entry): (u32, &Entry)) -> StreamStatus {
        let state = arena.datapath.stream_state(id);
        let continuity = arena.datapath.continuity(id);
        StreamStatus {
            silence: entry.monitor.silences,
            silent: entry.monitor.is_silent(),
            missing_reported: entry.monitor.missing,
            excess: functions::excess(arena, id, entry),
            frer: functions::frer(arena, ports, id, entry),
            ..StreamStatus::new(id, &entry.config, &state, &continuity)
        }
    }
}

fn report_of(id: u32, entry: &Entry, state: &StreamState, event: Event) -> LossReport {
    let is_gap = event.reason == LossReason::Missing;
    LossReport {
        stream_id: id,
        port: state.port,
        reason: event.reason,
        flags: if is_gap { LossFlags::HAS_SEQUENCE } else { LossFlags::empty() },
        frame_len: 0,
        count: event.count,
        lateness_ns: event.silent_ns as i64,
        sequence: if is_gap { state.sequence.after_gap } else { 0 },
        stream: entry.config.name.as_str().into(),
        headers: Bytes::new(),
    }
}

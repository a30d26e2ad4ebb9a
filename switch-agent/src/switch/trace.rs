//! Telling what would happen to a frame, by running it through the real programs.

use anyhow::{Context, Result, ensure};
use bytemuck::Zeroable;
use openflow::port;
use switch_common::{
    control::ECHO_ADDRESS,
    guard::Verdict,
    maps::{
        END, EventCounter, Injection, MAX_INJECTED_LEN, PuntReason, TRACE_DROPPED, TraceKind,
        TraceStep,
    },
    packet::Packet,
    protocol::ETH_HEADER_LEN,
};

use super::{ports::Ports, streams::Streams};
use crate::{
    pipeline::{FlowTables, arena::Arena},
    trace::{self, Rule, Step, Trace},
};

pub fn run(
    arena: &mut Arena,
    ports: &Ports,
    streams: &Streams,
    flows: &FlowTables,
    request: &trace::Request,
) -> Result<Trace> {
    let trace::Request { in_port, frame, age_ns } = request;
    ensure!(
        ports.get_visible(*in_port).is_some(),
        "the switch has no port {}",
        port::Name(*in_port)
    );
    ensure!(
        (ETH_HEADER_LEN..=MAX_INJECTED_LEN).contains(&frame.len()),
        "a frame has {ETH_HEADER_LEN} to {MAX_INJECTED_LEN} bytes, and this one has {}",
        frame.len()
    );
    let injection = Injection {
        in_port: *in_port,
        trace: 1,
        has_age: age_ns.is_some().into(),
        age: bytemuck::must_cast(age_ns.unwrap_or(0)),
        ..Injection::default()
    };
    let steps = arena.datapath.inject(injection, frame).context("the kernel refused the frame")?;
    Ok(Trace::new(steps.iter().map(|step| explain(arena, streams, flows, step)).collect()))
}

fn explain(arena: &Arena, streams: &Streams, flows: &FlowTables, step: &TraceStep) -> Step {
    let mut packet = Packet::zeroed();
    packet.restore(&step.frame);
    packet.parse();
    let frame = trace::describe(&packet);
    let TraceStep { id, detail, .. } = *step;
    match TraceKind::from(step.kind as u8) {
        TraceKind::Unjudged if id == EventCounter::Ptp as u32 => {
            Step::Unjudged { why: "it is PTP".into() }
        }
        TraceKind::Unjudged => Step::Unjudged { why: "no stream matches".into() },
        TraceKind::Judged => {
            let stream = streams.config(id);
            let verdict = Verdict::from(detail as u8);
            Step::Guard {
                stream: stream.map(|stream| stream.name.clone()).unwrap_or_default(),
                verdict: verdict.name().into(),
                lateness_ns: step.value,
                dropped: detail & TRACE_DROPPED != 0,
            }
        }
        TraceKind::Lookup => {
            let rule = flows.flow_stats(arena, detail).filter(|_| detail != END).map(|flow| Rule {
                priority: flow.priority,
                cookie: flow.cookie,
                fields: flow.fields.to_string(),
                instructions: flow.instructions.iter().map(ToString::to_string).collect(),
            });
            Step::Table { table: id, rule }
        }
        TraceKind::Meter => Step::Meter { meter: id },
        TraceKind::Group => Step::Group { group: id },
        TraceKind::Normal => Step::Normal,
        TraceKind::Output => Step::Output { port: id, frame },
        TraceKind::Controller => {
            let reason = match PuntReason::from(id as u8) {
                PuntReason::NoMatch => "no_match",
                PuntReason::Action => "action",
                PuntReason::InvalidTtl => "invalid_ttl",
            };
            Step::Controller { reason: reason.into(), frame }
        }
        TraceKind::Host if packet.key.eth_dst == ECHO_ADDRESS => Step::Echo,
        TraceKind::Host => Step::Host,
        TraceKind::Refused => Step::Refused { port: id },
        TraceKind::Hairpin => Step::Hairpin { port: id },
        TraceKind::NotReceived => Step::NotReceived,
    }
}

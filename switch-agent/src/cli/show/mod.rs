//! `tidegate show` and `tidegate events`.

mod redundancy;

use anyhow::Result;
use openflow::port;

use super::{print, print_table};
use crate::{
    config::units::{show_nanos, show_rate, show_signed_nanos},
    control::{Client, Request, ask},
    liveness::State,
    loss_text::{Loss, time_of_day},
    run_dir::Paths,
    status::{Event, Histogram, PortStatus, Status, StreamStatus},
};

pub fn status(paths: &Paths, json: bool) -> Result<()> {
    let status: Status = ask(paths, &Request::Show)?;
    if json {
        return print(serde_json::to_string_pretty(&status)?);
    }
    let Status { name, dpid, flows, groups, meters, .. } = &status;
    let mode = if status.standalone { "; switching on its own" } else { "" };
    print(format_args!(
        "{name}: dpid {dpid}, {flows} flows, {groups} groups, {meters} meters{mode}; {}",
        if status.healthy { "healthy" } else { "NOT HEALTHY" }
    ))?;
    print_problems(&status)?;
    print_table(
        ["PORT", "NAME", "HOOK", "LINK", "SPEED", "RX", "RX DROPPED", "TX", "TX DROPPED"],
        status.ports_and_members().map(|port| {
            [
                port::Name(port.number).to_string(),
                port.name.clone(),
                port.hook.to_string(),
                link_state(port).to_owned(),
                show_rate(port.speed_bps),
                port.rx_packets.to_string(),
                port.rx_dropped.to_string(),
                port.tx_packets.to_string(),
                port.tx_dropped.to_string(),
            ]
        }),
    )?;
    print_liveness(&status)?;
    redundancy::print_prp(&status.prp)?;
    print_table(
        ["CONTROLLER", "STATE", "LOSS REPORTS"],
        status.controllers.iter().map(|controller| {
            let state = match (controller.connected, controller.monitor) {
                (false, _) => "not connected",
                (true, true) => "monitor",
                (true, false) => &controller.role,
            };
            [controller.target.clone(), state.into(), controller.loss_reports.to_string()]
        }),
    )?;
    print_streams(&status.streams)?;
    let counters = status.counters.named().into_iter().filter(|&(_, count)| count != 0);
    print_table(["COUNTER", "VALUE"], counters.map(|(name, count)| [name, count.to_string()]))
}

fn link_state(port: &PortStatus) -> &'static str {
    match (port.up, port.live) {
        _ if port.blocked => "blocked",
        (false, _) => "down",
        (true, Some(false)) => "mute",
        (true, _) => "up",
    }
}

fn print_liveness(status: &Status) -> Result<()> {
    let row = |port: &PortStatus| {
        let session = port.liveness.as_ref()?;
        Some([
            port.name.clone(),
            match session.state {
                State::Unanswered => "never answered".into(),
                state => state.name().into(),
            },
            show_nanos(session.interval_ns),
            if session.set_by_controller { "controller" } else { "file" }.into(),
            session.counts.sent.to_string(),
            session.counts.missed.to_string(),
            session.counts.failures.to_string(),
        ])
    };
    print_table(
        ["LIVENESS", "STATE", "EVERY", "SET BY", "SENT", "MISSED", "FAILURES"],
        status.ports_and_members().filter_map(row),
    )
}

fn print_problems(status: &Status) -> Result<()> {
    status.problems.iter().try_for_each(|problem| print(format_args!("problem: {problem}")))?;
    for (name, condition) in status.port_conditions() {
        for warning in &condition.warnings {
            print(format_args!("warning: {name}: {warning}"))?;
        }
    }
    for controller in &status.controllers {
        if let Some(why) = &controller.loss_reports_stopped {
            print(format_args!(
                "warning: {} gets no loss reports, since {why}",
                controller.target
            ))?;
        }
    }
    let mut missing = status.missing_ports.iter().filter(|port| port.condition.problems.is_empty());
    missing.try_for_each(|port| print(format_args!("{} is optional, and not there", port.name)))
}

pub fn print_streams(streams: &[StreamStatus]) -> Result<()> {
    print_table(
        ["STREAM", "PASSED", "EARLY", "HARD", "IDLE", "UNTIMED", "MISSING", "SILENCE"],
        streams.iter().map(|stream| {
            let [passed, early, hard, idle, untimed, _] =
                stream.verdicts().map(|count| count.to_string());
            let silence = format!("{}{}", stream.silence, if stream.silent { ", now" } else { "" });
            [
                stream.name.clone(),
                passed,
                early,
                hard,
                idle,
                untimed,
                format!(
                    "{}{}",
                    stream.missing,
                    if stream.problems.is_empty() { "" } else { " or more" }
                ),
                silence,
            ]
        }),
    )?;
    let policed = streams.iter().filter(|stream| stream.excess != 0);
    print_table(
        ["STREAM", "EXCESS"],
        policed.map(|stream| [stream.name.clone(), stream.excess.to_string()]),
    )?;
    redundancy::print_frer(streams)?;
    for stream in streams {
        for problem in &stream.problems {
            print(format_args!("{}: {problem}", stream.name))?;
        }
    }
    for stream in streams {
        if let Some(histogram) = &stream.histogram {
            print_histogram(&stream.name, histogram)?;
        }
        if let Some(trouble) = &stream.clock_trouble {
            print(format_args!("  Clock trouble: {trouble}"))?;
        }
    }
    Ok(())
}

fn print_histogram(
    name: &str,
    Histogram { min_ns, mean_ns, max_ns, buckets, .. }: &Histogram,
) -> Result<()> {
    const LONGEST_BAR: u128 = 40;
    let [min, mean, max] = [*min_ns, *mean_ns, *max_ns].map(show_signed_nanos);
    print(format_args!("\n{name} arrives {min} to {max} after it is sent, {mean} on average"))?;
    let most = buckets.iter().map(|bucket| bucket.count).max().unwrap_or(1);
    buckets.iter().try_for_each(|bucket| {
        let bound = bucket
            .up_to_ns
            .map_or("longer".into(), |bound| format!("up to {}", show_signed_nanos(bound)));
        let bar = "#"
            .repeat((u128::from(bucket.count) * LONGEST_BAR).div_ceil(most.max(1).into()) as usize);
        print(format!("  {bound:<11} {:>10} {bar}", bucket.count).trim_end())
    })
}

pub fn events(paths: &Paths, json: bool) -> Result<()> {
    let mut client = Client::send(paths, &Request::Events)?;
    client.reply::<()>()?;
    eprintln!("watching {}", paths.name);
    while let Some(event) = client.wait::<Event>()? {
        print(if json { serde_json::to_string(&event)? } else { describe(&event) })?;
    }
    Ok(())
}

fn describe(event: &Event) -> String {
    let Event {
        ref stream,
        port,
        ref reason,
        count,
        at_least,
        lateness_ns,
        sequence,
        forwarded,
        ..
    } = *event;
    let loss = Loss { reason, count, at_least, lateness_ns, sequence, forwarded };
    let time = time_of_day((event.time * 1e9) as u64, 3);
    format!("{time} {stream} on port {}: {loss}", port::Name(port))
}

//! `tidegate show` and `tidegate events`.

use anyhow::Result;
use openflow::port;

use super::{print, print_table};
use crate::{
    config::units::{show_nanos, show_rate},
    control::{Client, Request, ask},
    run_dir::Paths,
    status::{Event, Status},
};

pub fn status(paths: &Paths, json: bool) -> Result<()> {
    let status: Status = ask(paths, &Request::Show)?;
    if json {
        return print(serde_json::to_string_pretty(&status)?);
    }
    let Status { name, dpid, flows, groups, meters, .. } = &status;
    let mode = if status.standalone { "; switching on its own" } else { "" };
    print(format_args!(
        "{name}: dpid {dpid}, {flows} flows, {groups} groups, {meters} meters{mode}"
    ))?;
    print_table(
        ["PORT", "NAME", "HOOK", "LINK", "SPEED", "RX", "RX DROPPED", "TX", "TX DROPPED"],
        status.ports.iter().map(|port| {
            [
                port::Name(port.number).to_string(),
                port.name.clone(),
                port.hook.to_string(),
                if port.up { "up" } else { "down" }.to_owned(),
                show_rate(port.speed_bps),
                port.rx_packets.to_string(),
                port.rx_dropped.to_string(),
                port.tx_packets.to_string(),
                port.tx_dropped.to_string(),
            ]
        }),
    )?;
    print_table(
        ["CONTROLLER", "STATE"],
        status.controllers.iter().map(|controller| {
            [
                controller.target.clone(),
                if controller.connected { controller.role.clone() } else { "not connected".into() },
            ]
        }),
    )?;
    print_table(
        ["STREAM", "PASSED", "EARLY", "HARD", "IDLE", "UNTIMED"],
        status.streams.iter().map(|stream| {
            let [passed, early, hard, idle, untimed] =
                [stream.passed, stream.early, stream.hard, stream.idle, stream.untimed]
                    .map(|count| count.to_string());
            [stream.name.clone(), passed, early, hard, idle, untimed]
        }),
    )?;
    let counters = serde_json::to_value(&status.counters)?;
    let counters =
        counters.as_object().into_iter().flatten().filter(|(_, count)| count.as_u64() != Some(0));
    print_table(
        ["COUNTER", "VALUE"],
        counters.map(|(name, count)| [name.clone(), count.to_string()]),
    )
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
    let Event { stream, port, reason, count, time, .. } = event;
    let (hour, minute, second) = (*time as u64 / 3600 % 24, *time as u64 / 60 % 60, time % 60.0);
    format!(
        "{hour:02}:{minute:02}:{second:06.3}Z {stream} on port {}: {count} {} ({reason}), {} by {}{}",
        port::Name(*port),
        if event.forwarded { "forwarded" } else { "dropped" },
        if event.lateness_ns < 0 { "early" } else { "late" },
        show_nanos(event.lateness_ns.unsigned_abs()),
        event.sequence.map(|sequence| format!(", sequence {sequence}")).unwrap_or_default(),
    )
}

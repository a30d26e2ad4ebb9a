//! `tidegate check`: validates a configuration file, and prints what it means.

use std::path::Path;

use anyhow::Result;
use notation::text::printable;
use switch_common::{
    guard::{Contract, UNTAGGED, Windows},
    maps::Functions,
};

use super::{print, print_table};
use crate::config::{
    Config, StreamConfig,
    port::Ptp,
    units::{show_nanos, show_rate},
};

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn execute(file: &Path) -> Result<()> {
    let config = Config::load(file)?;
    print(format_args!(
        "valid: {}, {}, {}",
        counted(config.ports.len() - config.prp.len(), "port"),
        counted(config.streams.len(), "stream"),
        counted(config.controllers.len(), "controller")
    ))?;
    print_table(
        ["CONTROLLER", "LOSS REPORTS"],
        config.controllers.iter().map(|controller| {
            let form = controller.loss_form.unwrap_or(config.loss_form);
            [controller.target.to_string(), form.to_string()]
        }),
    )?;
    print_table(
        ["PORT", "SPEED", "SHAPE", "TRUNK", "PTP", "OPTIONAL", "LIVENESS"],
        config.ports.iter().map(|port| {
            let rate =
                |rate: Option<u64>, otherwise: &str| rate.map_or(otherwise.into(), show_rate);
            [
                port.name.clone(),
                rate(port.bits_per_second, "the link's"),
                rate(port.shape, "-"),
                if port.trunk { "yes" } else { "no" }.into(),
                if port.ptp == Ptp::Host { "host" } else { "forward" }.into(),
                if port.optional { "yes" } else { "no" }.into(),
                port.liveness.map_or("-".into(), |every| show_nanos(every.as_nanos() as u64)),
            ]
        }),
    )?;
    print_table(
        ["PRP PORT", "LAN A", "LAN B"],
        config.prp.iter().map(|prp| {
            let [lan_a, lan_b] = prp.interfaces.clone();
            [prp.name.clone(), lan_a, lan_b]
        }),
    )?;
    print_table(
        ["STREAM", "PRIORITY", "HARD", "IDLE", "SKEW", "SILENCE", "RELEASE", "ACTION"],
        config.streams.iter().map(row),
    )?;
    let policed =
        config.streams.iter().filter(|stream| stream.guard.functions & Functions::POLICING != 0);
    print_table(
        ["POLICED", "RATE", "BURST"],
        policed.map(|StreamConfig { name, functions, .. }| {
            let Contract { bits_per_second, burst, .. } = functions.contract;
            [name.clone(), show_rate(bits_per_second), format!("{burst} bytes")]
        }),
    )?;
    config.streams.iter().try_for_each(|StreamConfig { definition, .. }| {
        let lines: Vec<_> = definition.lines().map(printable).collect();
        print(format_args!("\n[[stream]]\n{}", lines.join("\n")))
    })
}

fn row(StreamConfig { name, selector, guard, .. }: &StreamConfig) -> [String; 8] {
    let shown = |nanos, none| if nanos == none { "-".into() } else { show_nanos(nanos) };
    let Windows { hard, idle, skew } = guard.windows;
    let [hard, idle, skew] = [hard, idle, skew].map(|window| shown(window, Windows::UNLIMITED));
    let listed: Vec<_> = (0..8)
        .filter(|priority| selector.priorities & 1 << priority != 0)
        .map(|priority| priority.to_string())
        .collect();
    let priorities = match selector.priorities & UNTAGGED {
        0 => listed.join(","),
        _ if selector.is_of_untagged_frames() => "untagged".into(),
        _ => "any".into(),
    };
    let action = if guard.report_only == 0 { "drop" } else { "report" };
    [
        name.clone(),
        priorities,
        hard,
        idle,
        skew,
        shown(guard.silence, 0),
        shown(guard.release, 0),
        action.into(),
    ]
}

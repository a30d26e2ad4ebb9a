//! `tidegate check`.

use std::path::Path;

use anyhow::Result;
use switch_common::guard::{UNTAGGED, Windows};

use super::{print, print_table};
use crate::config::{
    Config, StreamConfig,
    units::{show_nanos, show_rate},
};

pub fn execute(file: &Path) -> Result<()> {
    let config = Config::load(file)?;
    print(format_args!(
        "valid: {} ports, {} streams, {} controllers",
        config.ports.len(),
        config.streams.len(),
        config.controllers.len()
    ))?;
    print_table(
        ["PORT", "SPEED"],
        config.ports.iter().map(|port| {
            [port.name.clone(), port.bits_per_second.map_or("the link's".into(), show_rate)]
        }),
    )?;
    print_table(
        ["STREAM", "PRIORITY", "HARD", "IDLE", "SKEW", "ACTION", "MATCH"],
        config.streams.iter().map(row),
    )
}

fn row(stream: &StreamConfig) -> [String; 7] {
    let Windows { hard, idle, skew } = stream.guard.windows;
    let [hard, idle, skew] = [hard, idle, skew]
        .map(|window| if window == Windows::UNLIMITED { "-".into() } else { show_nanos(window) });
    let listed: Vec<_> = (0..8)
        .filter(|priority| stream.priorities & 1 << priority != 0)
        .map(|priority| priority.to_string())
        .collect();
    let priorities =
        if stream.priorities & UNTAGGED == 0 { listed.join(",") } else { "any".into() };
    let action = if stream.guard.report_only == 0 { "drop" } else { "report" };
    [stream.name.clone(), priorities, hard, idle, skew, action.into(), stream.fields.to_string()]
}

//! What the commands' answers have in common.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use notation::{command::print, text::excerpt};
use planner::{Network, Path, Quality};
use serde_json::Value;

use crate::map::Map;

#[derive(Args)]
#[command(next_help_heading = "The answer")]
pub struct Output {
    /// Print JSON in place of tables
    #[arg(long)]
    json: bool,
    /// Draw a map too
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

impl Output {
    /// The map and the answer are each given even if the other fails, since a search may have been long.
    pub fn give(
        &self,
        network: &Network,
        json: Value,
        map: &Map,
        tables: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let printed = if self.json { print(format_args!("{json:#}")) } else { tables() };
        if let Some(file) = &self.svg {
            fs::write(file, map.draw(network))
                .with_context(|| format!("cannot write {}", file.display()))?;
        }
        printed
    }
}

/// A node's id: a number if it is written as one, as in GML.
pub fn id(network: &Network, node: usize) -> Value {
    let id = &network.node(node).id;
    let number = id.parse::<i64>().ok().filter(|number| number.to_string() == *id);
    number.map_or_else(|| id.as_str().into(), Into::into)
}

pub fn ids(network: &Network, nodes: impl IntoIterator<Item = usize>) -> Value {
    nodes.into_iter().map(|node| id(network, node)).collect()
}

/// The nodes' ids, with `separator` between them.
pub fn joined(
    network: &Network,
    nodes: impl IntoIterator<Item = usize>,
    separator: &str,
) -> String {
    nodes
        .into_iter()
        .map(|node| excerpt(&network.node(node).id))
        .collect::<Vec<_>>()
        .join(separator)
}

pub fn chain(network: &Network, path: &Path) -> String {
    path.nodes().map(|node| network.node(node).name()).collect::<Vec<_>>().join(" > ")
}

/// To six decimals, or to four figures if those are more.
pub fn figure(value: f64) -> String {
    let decimals =
        if value == 0.0 { 0.0 } else { (3.0 - value.abs().log10().floor()).clamp(6.0, 18.0) };
    let text = format!("{value:.*}", decimals as usize);
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').into() } else { text }
}

pub fn verdict(quality: Quality) -> String {
    match quality.optimal {
        true => "optimal".into(),
        false => format!(
            "not proven optimal: none is below {}, a gap of {} %",
            figure(quality.bound),
            figure((quality.gap * 1e5).ceil() / 1e3)
        ),
    }
}

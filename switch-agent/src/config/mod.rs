//! The configuration file. `docs/configuration.md` is its reference.

pub mod port;
pub mod prp;
mod stream;
mod target;
#[cfg(test)]
mod tests;

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    str::FromStr,
};

use anyhow::anyhow;
use clap::ValueEnum;
use notation::{
    reader::{self, Result, Value},
    text,
};
use serde::{Deserialize, Serialize};

use self::units::Parsed;
pub use mutual_tls::Files as TlsConfig;
pub use stream_config::{StreamConfig, selector, source, units};

pub use self::{
    port::PortConfig,
    prp::PrpConfig,
    stream::{Room, patterns},
    target::{Listener, Target, http_address},
};
use crate::limits::Limits;

pub const DEFAULT_NAME: &str = "sw0";
pub const DEFAULT_RUN_DIR: &str = "/run/tidegate";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Hook {
    /// XDP on a NIC whose driver has it, and else TC
    #[default]
    Auto,
    /// Native XDP
    Xdp,
    /// TC ingress
    Tc,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FailMode {
    /// Without a controller, keep to the installed flows
    Secure,
    /// Without a controller, act as a learning switch
    Standalone,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LossForm {
    /// Tidegate's own message
    #[default]
    Experimenter,
    /// A packet-in with a reserved cookie
    PacketIn,
    /// One of each
    Both,
    /// No reports
    None,
}

impl LossForm {
    pub fn has_experimenter(self) -> bool {
        matches!(self, Self::Experimenter | Self::Both)
    }

    pub fn has_packet_in(self) -> bool {
        matches!(self, Self::PacketIn | Self::Both)
    }
}

/// A controller or a listener, and what is set for it alone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint<T> {
    pub target: T,
    pub loss_form: Option<LossForm>,
}

impl<T: FromStr<Err = String>> Endpoint<T> {
    /// It is a target in quotes, or a table that has one.
    fn read(value: &Value<'_>, example: &str) -> Result<Self> {
        if !value.is_table() {
            return Ok(Self { target: value.parse(str::parse)?, loss_form: None });
        }
        let table = value.table(&["target", "loss_reports"])?;
        Ok(Self {
            target: table.require("target", example)?.parse(str::parse)?,
            loss_form: table.read("loss_reports", Value::choice)?,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// The file that it was read from.
    pub path: Option<PathBuf>,
    pub name: String,
    pub run_dir: PathBuf,
    pub dpid: Option<u64>,
    pub hook: Hook,
    pub fail_mode: Option<FailMode>,
    pub loss_form: LossForm,
    pub controllers: Vec<Endpoint<Target>>,
    pub listeners: Vec<Endpoint<Listener>>,
    pub metrics: Option<SocketAddr>,
    /// Where the frames that the guard drops are saved, and how long that file may grow.
    pub save_dropped: Option<PathBuf>,
    pub save_dropped_limit: u64,
    pub tls: TlsConfig,
    pub limits: Limits,
    pub transport_port_masks: bool,
    pub ports: Vec<PortConfig>,
    pub prp: Vec<PrpConfig>,
    pub streams: Vec<StreamConfig>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            path: None,
            name: DEFAULT_NAME.into(),
            run_dir: DEFAULT_RUN_DIR.into(),
            dpid: None,
            hook: Hook::default(),
            fail_mode: None,
            loss_form: LossForm::default(),
            controllers: Vec::new(),
            listeners: Vec::new(),
            metrics: None,
            save_dropped: None,
            save_dropped_limit: 100_000_000,
            tls: TlsConfig::default(),
            limits: Limits::default(),
            transport_port_masks: false,
            ports: Vec::new(),
            prp: Vec::new(),
            streams: Vec::new(),
        }
    }
}

impl Config {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        Ok(Self {
            path: Some(path.into()),
            ..Self::parse(&text::read(path, "a configuration")?, path)?
        })
    }

    fn parse(source: &str, path: &Path) -> anyhow::Result<Self> {
        reader::document(source, |root| Self::read(root, path.parent().unwrap_or(path)))
            .map_err(|fault| anyhow!("{}:{}", path.display(), fault.locate(source)))
    }

    /// Paths in the file count from `base`, its directory.
    fn read(root: &Value<'_>, base: &Path) -> Result<Self> {
        let table = root.table(&[
            "name",
            "run_dir",
            "dpid",
            "hook",
            "fail_mode",
            "loss_reports",
            "controller",
            "listen",
            "metrics",
            "save_dropped",
            "save_dropped_limit",
            "tls",
            "limits",
            "transport_port_masks",
            "port",
            "prp",
            "stream",
        ])?;
        let path = |text: &str| Ok(base.join(text));
        let tls = table.read("tls", |value| TlsConfig::read(value, base))?;
        // A bare 10 could be meant as decimal or as hexadecimal.
        let dpid = table.read("dpid", |value| match value.is_text() {
            true => value.parse(units::datapath_id),
            false => {
                Err(value.fault("write its hexadecimal digits in double quotes, such as \"1a\""))
            }
        })?;
        let mut ports = port::read_all(&table.items("port"))?;
        let prp = prp::read_all(&table.items("prp"), &mut ports)?;
        let defaults = Self::default();
        Ok(Self {
            path: None,
            name: table.parse("name", switch_name)?.unwrap_or(defaults.name),
            run_dir: table.parse("run_dir", path)?.unwrap_or(defaults.run_dir),
            dpid,
            hook: table.read("hook", Value::choice)?.unwrap_or_default(),
            fail_mode: table.read("fail_mode", Value::choice)?,
            loss_form: table.read("loss_reports", Value::choice)?.unwrap_or_default(),
            controllers: table
                .items("controller")
                .iter()
                .map(|item| Endpoint::read(item, "\"tcp:127.0.0.1:6653\""))
                .collect::<Result<_>>()?,
            listeners: table
                .items("listen")
                .iter()
                .map(|item| Endpoint::read(item, "\"ptcp:6654\""))
                .collect::<Result<_>>()?,
            metrics: table.parse("metrics", http_address)?,
            save_dropped: table.parse("save_dropped", path)?,
            save_dropped_limit: table
                .parse("save_dropped_limit", units::size)?
                .unwrap_or(defaults.save_dropped_limit),
            tls: tls.unwrap_or_default(),
            limits: table.read("limits", read_limits)?.unwrap_or_default(),
            transport_port_masks: table
                .read("transport_port_masks", Value::boolean)?
                .unwrap_or_default(),
            ports,
            prp,
            streams: stream::read_all(&table.items("stream"))?,
        })
    }

    /// Puts the ports of the command line before the file's, and gives every port its number.
    pub fn add_ports(&mut self, named: Vec<PortConfig>) -> anyhow::Result<()> {
        named.iter().try_for_each(|port| prp::check_not_member(&self.prp, &port.name))?;
        self.ports = port::merge(named, &self.ports, &prp::numbers(&self.prp))?;
        for index in 0..self.prp.len() {
            let free = port::free_number(&self.ports, &prp::numbers(&self.prp));
            self.prp[index].number.get_or_insert(free);
        }
        prp::check_ports(&self.prp, &self.ports)
    }

    /// Whether the two differ in anything that a reload does not change.
    pub fn needs_restart_for(&self, other: &Self) -> bool {
        let rest_of_port = |port: &PortConfig| PortConfig { liveness: None, ..port.clone() };
        let rest = |config: &Self| Self {
            streams: Vec::new(),
            ports: config.ports.iter().map(rest_of_port).collect(),
            ..config.clone()
        };
        rest(self) != rest(other)
    }

    pub fn fail_mode(&self) -> FailMode {
        self.fail_mode.unwrap_or(if self.controllers.is_empty() {
            FailMode::Standalone
        } else {
            FailMode::Secure
        })
    }
}

fn read_limits(value: &Value<'_>) -> Result<Limits> {
    let table = value.table(&["flows", "actions"])?;
    let flows = table.read("flows", |value| value.integer(1..=Limits::MOST_FLOWS))?;
    let limits = Limits::for_flows(flows.unwrap_or(Limits::DEFAULT_FLOWS));
    let actions = table.read("actions", |value| value.integer(1..=Limits::MOST_ACTIONS))?;
    Ok(Limits { actions: actions.unwrap_or(limits.actions), ..limits })
}

/// A switch's name is part of its files' names.
pub fn switch_name(text: &str) -> Parsed<String> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if (1..=64).contains(&text.len()) && text.chars().all(allowed) && !text.starts_with(['.', '-'])
    {
        Ok(text.to_owned())
    } else {
        Err("a switch's name has up to 64 letters, digits, dashes, dots and underscores".into())
    }
}

impl std::fmt::Display for Hook {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.write_str(value.get_name()))
    }
}

impl std::fmt::Display for LossForm {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.write_str(value.get_name()))
    }
}

//! The configuration file. `docs/controller.md` is its reference.

mod cluster;
mod declaration;
mod domain;
mod hosts;
mod ports;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::anyhow;
use notation::{
    reader::{self, Result, Table, Value},
    text,
    units::{self, Parsed},
};
use planner::Metric;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::{
    cluster::{Cluster, Secret},
    declaration::{Declaration, End, GUARD_PREFIX, Stream, with_address},
    domain::{Domain, Peer},
    hosts::{DeclaredHost, DeclaredHosts},
    ports::PortConfig,
};
use crate::address::Name;

/// The single failures that the switches repair by themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Protection {
    None,
    Link,
    /// Those of links too.
    Node,
}

/// How the first frame of a new route is kept from outrunning its rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Install {
    /// Each rule is sent at a time that follows from the measured delays.
    Schedule,
    /// The first switch gets its rule once barriers have confirmed the others.
    Barrier,
    /// All rules are sent together, and a frame may outrun them.
    AtOnce,
}

/// What an instance can have too much of.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Measure {
    Switches,
    Flows,
    /// In a second.
    PacketIns,
    /// In ms.
    SetupDelay,
    /// In per cent of a core.
    Cpu,
    /// In bytes.
    Memory,
}

pub type Load = BTreeMap<Measure, f64>;

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub name: Option<Name>,
    pub listen: SocketAddr,
    pub api: SocketAddr,
    pub api_token: Option<String>,
    pub tls: Option<mutual_tls::Files>,
    /// Where a controller that runs alone keeps what the API has declared.
    pub state_dir: Option<PathBuf>,
    pub protection: Protection,
    pub metric: Metric,
    pub install: Install,
    /// Added to what the schedule asks for.
    pub margin: Duration,
    /// In seconds, after which an unused route between hosts goes.
    pub idle_timeout: u16,
    /// The mean time between probes.
    pub probe: Duration,
    /// How long a port is watched for LLDP before it is taken to lead to hosts.
    pub settle: Duration,
    /// The time between the BFD echoes on each link, unless there are none.
    pub liveness: Option<Duration>,
    /// From one port, in a second.
    pub packet_in_rate: u32,
    /// The most frames that are flooded for one host port in a second.
    pub broadcast_rate: u32,
    pub multicast_rate: u32,
    pub ports: Vec<PortConfig>,
    pub hosts: DeclaredHosts,
    pub flows: Vec<Declaration>,
    pub cluster: Cluster,
    pub domain: Option<Domain>,
}

impl Default for Config {
    fn default() -> Self {
        let loopback = |port| SocketAddr::from(([127, 0, 0, 1], port));
        Self {
            name: None,
            listen: loopback(6653),
            api: loopback(8080),
            api_token: None,
            tls: None,
            state_dir: None,
            protection: Protection::Link,
            metric: Metric::Hops,
            install: Install::Schedule,
            margin: Duration::from_millis(1),
            idle_timeout: 300,
            probe: Duration::from_secs(1),
            settle: Duration::from_millis(500),
            liveness: Some(Duration::from_millis(10)),
            packet_in_rate: 1000,
            broadcast_rate: 5000,
            multicast_rate: 100_000,
            ports: Vec::new(),
            hosts: DeclaredHosts::default(),
            flows: Vec::new(),
            cluster: Cluster::default(),
            domain: None,
        }
    }
}

pub fn socket_address(text: &str) -> Parsed<SocketAddr> {
    let text = text.replacen("localhost:", "127.0.0.1:", 1);
    text.parse().map_err(|_| "write IP:PORT, with an IPv6 address in brackets".into())
}

fn duration(text: &str) -> Parsed<Duration> {
    units::short_duration(text).map(Duration::from_nanos)
}

/// A period of a timer, which counts whole milliseconds.
fn period(text: &str) -> Parsed<Duration> {
    Some(duration(text)?)
        .filter(|period| period.as_millis() > 0)
        .ok_or_else(|| "it has to be at least 1ms".into())
}

fn echo_interval(text: &str) -> Parsed<Option<Duration>> {
    match duration(text) {
        _ if text == "off" => Ok(None),
        Ok(interval) if (1_000..=1_000_000).contains(&interval.as_micros()) => Ok(Some(interval)),
        _ => Err("write a time from 1ms to 1s, or \"off\"".into()),
    }
}

fn protection(value: &Value<'_>) -> Result<Protection> {
    value.word(&[
        ("link", Protection::Link),
        ("node", Protection::Node),
        ("path", Protection::Node),
        ("none", Protection::None),
    ])
}

fn set<T>(place: &mut T, value: Option<T>) {
    if let Some(value) = value {
        *place = value;
    }
}

/// A fault of syntax quotes its line, and would take a password on it to the log and the status.
fn without_secrets(mut fault: reader::Fault, source: &str) -> reader::Fault {
    let start =
        source[..source.floor_char_boundary(fault.offset)].rfind('\n').map_or(0, |at| at + 1);
    let line = source[start..].lines().next().unwrap_or_default().trim();
    if ["pass", "token", "@"].iter().any(|sign| line.to_lowercase().contains(sign))
        && let Some(rest) = fault.message.strip_prefix(&format!("`{}`: ", text::excerpt(line)))
    {
        fault.message = rest.into();
    }
    fault
}

impl Config {
    /// How long a switch may be silent before its connection is closed.
    pub fn echo_timeout(&self) -> Duration {
        (5 * self.probe).max(Duration::from_secs(2))
    }

    pub fn load(path: &Path) -> anyhow::Result<Self> {
        Self::parse(&text::read(path, "a configuration")?, path)
    }

    pub fn parse(source: &str, path: &Path) -> anyhow::Result<Self> {
        reader::document(source, |root| Self::read(root, path.parent().unwrap_or(path))).map_err(
            |fault| anyhow!("{}:{}", path.display(), without_secrets(fault, source).locate(source)),
        )
    }

    fn read(root: &Value<'_>, dir: &Path) -> Result<Self> {
        let table = root.table(&[
            "name",
            "listen",
            "api",
            "api_token",
            "tls",
            "state_dir",
            "routing",
            "discovery",
            "port",
            "host",
            "flow",
            "stream",
            "cluster",
            "domain",
        ])?;
        let mut config = Self {
            name: table.parse("name", str::parse)?,
            // A fault would show the value.
            api_token: table.read("api_token", |value| {
                value.parse(token).map_err(|fault| reader::Fault {
                    message: format!("api_token: {TOKEN_FORM}"),
                    ..fault
                })
            })?,
            tls: table.read("tls", |value| mutual_tls::Files::read(value, dir))?,
            state_dir: table.parse("state_dir", |text| match text {
                "" => Err("name a directory, or leave the key out".into()),
                _ => Ok(dir.join(text)),
            })?,
            domain: table.read("domain", |value| Domain::read(value, dir))?,
            ..Self::default()
        };
        set(&mut config.listen, table.parse("listen", socket_address)?);
        set(&mut config.api, table.parse("api", socket_address)?);
        table.read("routing", |value| config.read_routing(value))?;
        table.read("discovery", |value| config.read_discovery(value))?;
        table.read("cluster", |value| config.cluster.read(value, dir))?;
        config.ports = table.items("port").iter().map(PortConfig::read).collect::<Result<_>>()?;
        config.hosts = DeclaredHosts::read(&table)?;
        config.read_flows(&table)?;
        Ok(config)
    }

    fn read_routing(&mut self, value: &Value<'_>) -> Result<()> {
        let table = value.table(&["protection", "metric", "install", "margin", "idle_timeout"])?;
        let installs = [
            ("schedule", Install::Schedule),
            ("barrier", Install::Barrier),
            ("at-once", Install::AtOnce),
        ];
        let seconds = |text: &str| Ok(duration(text)?.as_secs_f64().ceil() as u16);
        set(&mut self.protection, table.read("protection", protection)?);
        set(&mut self.metric, table.read("metric", Value::choice)?);
        set(&mut self.install, table.read("install", |value| value.word(&installs))?);
        set(
            &mut self.margin,
            table.parse("margin", |text| {
                if units::duration(text)? == 0 { Ok(Duration::ZERO) } else { duration(text) }
            })?,
        );
        set(&mut self.idle_timeout, table.parse("idle_timeout", seconds)?);
        Ok(())
    }

    fn read_discovery(&mut self, value: &Value<'_>) -> Result<()> {
        let table = value.table(&[
            "probe",
            "settle",
            "liveness",
            "packet_in_rate",
            "broadcast_rate",
            "multicast_rate",
        ])?;
        set(&mut self.probe, table.parse("probe", period)?);
        set(&mut self.settle, table.parse("settle", period)?);
        set(&mut self.liveness, table.parse("liveness", echo_interval)?);
        let rate = |key| table.read(key, |value| value.integer(10..=10_000_000));
        set(&mut self.packet_in_rate, rate("packet_in_rate")?);
        set(&mut self.broadcast_rate, rate("broadcast_rate")?);
        set(&mut self.multicast_rate, rate("multicast_rate")?);
        Ok(())
    }

    fn read_flows(&mut self, table: &Table<'_>) -> Result<()> {
        for (key, is_stream) in [("flow", false), ("stream", true)] {
            for value in table.items(key) {
                let flow = Declaration::read(&value, is_stream, &self.hosts)?;
                flow.check_domain(self.domain.as_ref()).map_err(|why| value.fault(why))?;
                for other in &self.flows {
                    if other.name == flow.name {
                        return Err(value.fault(format!(
                            "another flow or stream is named `{}`; rename one",
                            flow.name
                        )));
                    }
                    flow.check_against(other).map_err(|why| value.fault(why))?;
                }
                self.flows.push(flow);
            }
        }
        Ok(())
    }
}

const TOKEN_FORM: &str = "a token has at least 16 ASCII characters, and no blanks";

pub fn token(text: &str) -> Parsed<String> {
    let is_fit = text.len() >= 16 && text.chars().all(|c| c.is_ascii_graphic());
    is_fit.then(|| text.into()).ok_or_else(|| TOKEN_FORM.into())
}

//! A port, from a `[[port]]` or from the command line.

use std::{str::FromStr, time::Duration};

use anyhow::{bail, ensure};
use clap::ValueEnum;
use openflow::port;
use serde::{Deserialize, Serialize};
use switch_common::{maps::MAX_PORTS, redundancy::prp::member_of};

use super::{
    Hook,
    reader::{Result, Value},
    units::{self, Parsed},
};
use crate::liveness;

/// For a link that does not tell its speed.
pub const DEFAULT_BITS_PER_SECOND: u64 = 1_000_000_000;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortConfig {
    pub name: String,
    pub number: Option<u32>,
    pub hook: Option<Hook>,
    pub bits_per_second: Option<u64>,
    /// The rate that egress is limited to, in bits a second.
    pub shape: Option<u64>,
    pub trunk: bool,
    pub ptp: Ptp,
    /// Whether the switch starts, and is healthy, without it.
    pub optional: bool,
    /// The time between its BFD echoes.
    pub liveness: Option<Duration>,
}

impl PortConfig {
    /// Whether it is one of the two interfaces of a PRP port.
    pub fn is_prp_member(&self) -> bool {
        self.number.and_then(member_of).is_some()
    }
}

/// What becomes of the PTP that arrives on a port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Ptp {
    /// It is switched like any other frame.
    #[default]
    Forward,
    /// It is left to a daemon of the host.
    Host,
}

pub fn interface_name(text: &str) -> Parsed<String> {
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || c == '/' || c == ':';
    if (1..libc::IFNAMSIZ).contains(&text.len()) && !text.contains(forbidden) {
        Ok(text.to_owned())
    } else {
        Err("an interface's name has 1 to 15 bytes, and no space, slash or colon".into())
    }
}

pub fn number(text: &str) -> Parsed<u32> {
    match units::integer(text).map(u32::try_from) {
        Ok(Ok(number @ 1..=port::MAX)) => Ok(number),
        _ if text.eq_ignore_ascii_case("local") => Ok(port::LOCAL),
        _ => Err(format!("a port's number is from 1 to {}, or \"local\"", port::MAX)),
    }
}

fn shaped_rate(text: &str) -> Parsed<u64> {
    match units::rate(text)? {
        rate @ 8_000..=1_000_000_000_000 => Ok(rate),
        _ => Err("a port is shaped to between 8kbit and 1Tbit".into()),
    }
}

/// Reads `IFACE` or `IFACE=NUMBER`.
impl FromStr for PortConfig {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        let (name, given) =
            text.split_once('=').map_or((text, None), |(name, number)| (name, Some(number)));
        Ok(Self {
            name: interface_name(name)?,
            number: given.map(number).transpose()?,
            ..Self::default()
        })
    }
}

pub fn read_all(values: &[Value<'_>]) -> Result<Vec<PortConfig>> {
    let mut ports: Vec<PortConfig> = Vec::new();
    for value in values {
        let table = value.table(&[
            "name", "number", "hook", "speed", "shape", "trunk", "ptp", "optional", "liveness",
        ])?;
        let name = table.require("name", "\"eth1\"")?;
        let shape = table.parse("shape", shaped_rate)?;
        let echo_interval = |text: &str| {
            liveness::check_interval(Duration::from_nanos(units::duration(text)?), shape)
        };
        let port = PortConfig {
            name: name.parse(interface_name)?,
            number: table.parse("number", number)?,
            hook: table.read("hook", Value::choice)?,
            bits_per_second: table.parse("speed", units::rate)?,
            shape,
            trunk: table.read("trunk", Value::boolean)?.unwrap_or(false),
            ptp: table.read("ptp", Value::choice)?.unwrap_or_default(),
            optional: table.read("optional", Value::boolean)?.unwrap_or(false),
            liveness: table.parse("liveness", echo_interval)?,
        };
        ports.push(port);
        check_last(&ports).map_err(|error| name.fault(error.to_string()))?;
    }
    Ok(ports)
}

/// Checks the last of `ports` against the others.
pub fn check_last(ports: &[PortConfig]) -> anyhow::Result<()> {
    let Some((last, earlier)) = ports.split_last() else { return Ok(()) };
    ensure!(ports.len() <= MAX_PORTS, "a switch has at most {MAX_PORTS} ports");
    for other in earlier {
        ensure!(other.name != last.name, "{} is a port already; name it once", last.name);
        if let Some(number) = last.number.filter(|&number| other.number == Some(number)) {
            bail!(
                "{} and {} both have number {}; change one",
                other.name,
                last.name,
                port::Name(number)
            );
        }
    }
    Ok(())
}

/// The ports of the command line, with their settings from the file; then the file's other ports.
pub(super) fn merge(
    named: Vec<PortConfig>,
    configured: &[PortConfig],
    reserved: &[u32],
) -> anyhow::Result<Vec<PortConfig>> {
    let others: Vec<_> = configured
        .iter()
        .filter(|port| named.iter().all(|named| named.name != port.name))
        .cloned()
        .collect();
    let mut ports = Vec::new();
    for port in named.into_iter().map(|port| with_settings(port, configured)).chain(others) {
        ports.push(port);
        check_last(&ports)?;
    }
    for index in 0..ports.len() {
        ports[index].number = ports[index].number.or_else(|| Some(free_number(&ports, reserved)));
    }
    Ok(ports)
}

pub fn with_settings(named: PortConfig, configured: &[PortConfig]) -> PortConfig {
    match configured.iter().find(|port| port.name == named.name) {
        Some(settings) => {
            PortConfig { number: named.number.or(settings.number), ..settings.clone() }
        }
        None => named,
    }
}

/// The lowest that is neither a port's nor `reserved`.
pub fn free_number(ports: &[PortConfig], reserved: &[u32]) -> u32 {
    let mut taken: Vec<_> = ports.iter().filter_map(|port| port.number).collect();
    taken.extend(reserved);
    taken.sort_unstable();
    1 + taken.iter().zip(1..).take_while(|&(&number, position)| number == position).count() as u32
}

//! A declared flow or stream. It is kept as its keys in TOML, wherever it came from.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    str::FromStr,
    time::Duration,
};

use notation::{
    reader::{self, Fault, Result, Table, Value},
    units::{self, Parsed},
};
use openflow::{Field, Match, Oxm, VLAN_PRESENT};
use serde::{Deserialize, Serialize};
use stream_config::{
    StreamConfig,
    selector::{IDENTITY_FIELDS, Selector},
};

use super::{DeclaredHosts, Domain, Protection, duration, protection, socket_address};
use crate::address::{Mac, Name, Port, split_port};

/// Marks those of a switch's streams that are ours.
pub const GUARD_PREFIX: &str = "route:";

const FLOW_KEYS: [&str; 7] = ["name", "from", "to", "match", "rate", "protection", "multipath"];
/// These go to each switch as they are.
const GUARD_KEYS: [&str; 4] = ["sent", "sequence", "skew", "on_clock_trouble"];
const STREAM_KEYS: [&str; 7] =
    ["deadline", "silence", "action", "retransmit", "threshold", "window", "hold"];
/// With the keys that are added, a guard's definition still fits a switch.
const MAX_DEFINITION_LEN: usize = 3072;

/// Where a route begins or ends.
#[derive(Clone, Debug, PartialEq)]
pub enum End {
    Address(IpAddr),
    Mac(Mac),
    /// A switch by its name or datapath id, and a port.
    Named(String, u32),
    Port(Port),
}

/// A flow or a stream, from the API or the configuration. It is stored as the text of its
/// `definition`, and parsed again by each instance.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Stored", into = "Stored")]
pub struct Declaration {
    pub name: Name,
    pub definition: String,
    pub from: End,
    pub to: End,
    /// With the ends' addresses.
    pub fields: Match,
    /// In bit/s.
    pub rate: f64,
    /// `None` for the configuration's default.
    pub protection: Option<Protection>,
    pub multipath: bool,
    pub stream: Option<Stream>,
}

/// What a stream has beyond a flow.
#[derive(Clone, Debug, PartialEq)]
pub struct Stream {
    pub deadline: Duration,
    /// What every guard on the way gets, in TOML.
    pub guard: String,
    /// What only the last one gets.
    pub last_guard: String,
    /// Whether its first switch gives each frame its time.
    pub is_stamped: bool,
    /// Where its sender takes requests to repeat a frame.
    pub retransmit: Option<SocketAddr>,
    /// So many losses within `window` move it to its backup.
    pub threshold: u64,
    pub window: Duration,
    /// The least time between two moves.
    pub hold: Duration,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    is_stream: bool,
    toml: String,
}

impl From<Declaration> for Stored {
    fn from(declaration: Declaration) -> Self {
        Self { is_stream: declaration.stream.is_some(), toml: declaration.definition }
    }
}

impl TryFrom<Stored> for Declaration {
    type Error = String;

    fn try_from(stored: Stored) -> Parsed<Self> {
        Self::parse(&stored.toml, stored.is_stream).map_err(|fault| fault.message)
    }
}

impl FromStr for End {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        if let Ok(address) = text.parse() {
            return Ok(Self::Address(address));
        }
        let port = || split_port(text).map(|(switch, number)| Self::Named(switch.into(), number));
        text.parse()
            .map(Self::Mac)
            .or_else(|_| port())
            .map_err(|_| "write a host's IP or Ethernet address, or SWITCH:PORT".into())
    }
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Mac(mac) => mac.fmt(f),
            Self::Named(switch, number) => write!(f, "{switch}:{number}"),
            Self::Port(port) => port.fmt(f),
        }
    }
}

/// The EtherType of `address`, and the field that has it as a source or as a destination.
fn address_field(address: IpAddr, is_source: bool) -> (u16, Oxm) {
    match address {
        IpAddr::V4(address) => (
            0x0800,
            Oxm::exact(if is_source { Field::Ipv4Src } else { Field::Ipv4Dst }, address.to_bits()),
        ),
        IpAddr::V6(address) => (
            0x86dd,
            Oxm::exact(if is_source { Field::Ipv6Src } else { Field::Ipv6Dst }, address.to_bits()),
        ),
    }
}

/// Matches the IP packets from one address to another of its family.
pub fn with_address(source: IpAddr, destination: IpAddr) -> Match {
    let [(eth_type, source), (_, destination)] =
        [address_field(source, true), address_field(destination, false)];
    Match(vec![Oxm::exact(Field::EthType, eth_type), source, destination])
}

impl Declaration {
    pub fn parse(definition: &str, is_stream: bool) -> std::result::Result<Self, Fault> {
        Self::parse_among(definition, is_stream, &DeclaredHosts::default())
    }

    /// Its ends may be names of `hosts`. The definition that is kept has their addresses instead, so
    /// that it means the same to every instance.
    pub fn parse_among(
        definition: &str,
        is_stream: bool,
        hosts: &DeclaredHosts,
    ) -> std::result::Result<Self, Fault> {
        reader::document(definition, |root| Self::read(root, is_stream, hosts))
    }

    /// The keys that a flow or a stream may have.
    pub fn keys(is_stream: bool) -> Vec<&'static str> {
        let stream_keys = [&GUARD_KEYS[..], &STREAM_KEYS].concat();
        [&FLOW_KEYS[..], if is_stream { &stream_keys } else { &[] }].concat()
    }

    pub(super) fn read(value: &Value<'_>, is_stream: bool, hosts: &DeclaredHosts) -> Result<Self> {
        let table = value.table(&Self::keys(is_stream))?;
        let name = table.require("name", "\"arm\"")?.parse(str::parse)?;
        let from = table.require("from", "\"10.0.0.1\"")?;
        let to = table.require("to", "\"10.0.0.2\"")?;
        let (ends, lines) = hosts.resolve_ends(&table, [&from, &to])?;
        if ends[0] == ends[1] {
            return Err(to.fault("it is the same as `from`"));
        }
        let selector = match is_stream {
            true => StreamConfig::from_table(value, &table, "deadline")?.selector,
            false => Selector::read(table.get("match"), None)?,
        };
        let mut guard_match = table
            .read("match", |value| Ok(value.table(&Selector::keys())?.lines()))?
            .unwrap_or_default();
        let fields =
            Self::fields(&table, selector, [(&from, &ends[0]), (&to, &ends[1])], &mut guard_match)?;
        // Its route takes frames of any priority, while a switch would judge only those of 7.
        if table.get("match").and_then(|value| value.peek("vlan_pcp")).is_none() {
            guard_match.push("vlan_pcp = \"any\"".into());
        }
        let definition = lines.join("\n") + "\n";
        if definition.len() > MAX_DEFINITION_LEN {
            return Err(value.fault(format!("its keys take at most {MAX_DEFINITION_LEN} bytes")));
        }
        let [from, to] = ends;
        Ok(Self {
            rate: table.parse("rate", units::rate)?.unwrap_or(0) as f64,
            protection: table.read("protection", protection)?,
            multipath: table.read("multipath", Value::boolean)?.unwrap_or(false),
            stream: is_stream.then(|| Stream::read(&table, &guard_match)).transpose()?,
            name,
            definition,
            from,
            to,
            fields,
        })
    }

    /// What its rules match. The ends' addresses are added to that, and to `guard_match`.
    fn fields(
        table: &Table<'_>,
        selector: Selector,
        ends: [(&Value<'_>, &End); 2],
        guard_match: &mut Vec<String>,
    ) -> Result<Match> {
        let given = |key| table.get("match").and_then(|value| value.peek(key));
        if let Some(port) = given("in_port") {
            return Err(
                port.fault("a route has many; name the first with `from = \"SWITCH:PORT\"`")
            );
        }
        let is_untagged = selector.is_of_untagged_frames();
        // A protocol's own stream identity is nothing that a flow table can match.
        let mut fields = Match(
            selector
                .fields
                .0
                .into_iter()
                .filter(|oxm| !IDENTITY_FIELDS.contains(&oxm.field))
                .collect(),
        );
        if is_untagged {
            fields = fields.with(Field::VlanVid, 0u16);
        } else if given("vlan_pcp").is_some() && selector.priorities.is_power_of_two() {
            if fields.get(Field::VlanVid).is_none() {
                fields = fields.with_masked(Field::VlanVid, VLAN_PRESENT, VLAN_PRESENT);
            }
            fields = fields.with(Field::VlanPcp, selector.priorities.ilog2());
        }
        for ((value, end), is_source) in ends.into_iter().zip([true, false]) {
            let implied = match *end {
                End::Mac(mac) => {
                    Oxm::exact(if is_source { Field::EthSrc } else { Field::EthDst }, mac)
                }
                End::Address(address) => {
                    let (eth_type, oxm) = address_field(address, is_source);
                    match fields.exact(Field::EthType) {
                        None => fields = fields.with(Field::EthType, eth_type),
                        Some(other) if other == eth_type.into() => {}
                        Some(0x0800 | 0x86dd) => {
                            return Err(value.fault("IPv4 and IPv6 do not mix in one flow"));
                        }
                        Some(_) => continue,
                    }
                    oxm
                }
                _ => continue,
            };
            if fields.get(implied.field).is_none() {
                guard_match.push(format!("{} = \"{end}\"", implied.field));
                fields.0.push(implied);
            }
        }
        let culprit = table.get("match").unwrap_or_else(|| ends[1].0.clone());
        if [Field::EthDst, Field::Ipv4Dst, Field::Ipv6Dst]
            .iter()
            .all(|&field| fields.get(field).is_none())
        {
            return Err(culprit.fault(
                "it would catch frames for other hosts; \
                 give `match` an eth_dst, ipv4_dst or ipv6_dst",
            ));
        }
        fields.validate().map_err(|_| {
            culprit.fault(
                "a UDP port needs an IP version; add eth_type, or give the ends by IP address",
            )
        })?;
        fields.0.sort_by_key(|oxm| oxm.field);
        Ok(fields)
    }

    /// The more it matches, the higher its rules' priority.
    pub fn matched_bits(&self) -> u16 {
        self.fields.0.iter().map(|oxm| oxm.effective_mask().count_ones() as u16).sum()
    }

    /// Two may match the same frame only if one is a part of the other.
    pub fn check_against(&self, other: &Self) -> Parsed<()> {
        let differs = |a: &Oxm| {
            other
                .fields
                .get(a.field)
                .is_some_and(|b| (a.value ^ b.value) & a.effective_mask() & b.effective_mask() != 0)
        };
        let is_within = |narrow: &Match, wide: &Match| {
            wide.0.iter().all(|wide| {
                narrow
                    .get(wide.field)
                    .is_some_and(|narrow| wide.effective_mask() & !narrow.effective_mask() == 0)
            })
        };
        match self.fields.0.iter().any(differs)
            || is_within(&self.fields, &other.fields) != is_within(&other.fields, &self.fields)
        {
            true => Ok(()),
            false => Err(format!(
                "match: some frames would belong to `{}` too; tell the two apart by an address, a port or a VLAN",
                other.name
            )),
        }
    }

    /// Its two addresses, if it leads to another domain.
    pub fn inter_domain_hosts(&self, domain: Option<&Domain>) -> Option<(IpAddr, IpAddr)> {
        match (&self.from, &self.to) {
            (&End::Address(from), &End::Address(to)) if domain?.peer_of(to).is_some() => {
                Some((from, to))
            }
            _ => None,
        }
    }

    pub fn check_domain(&self, domain: Option<&Domain>) -> Parsed<()> {
        let is_foreign = |end: &End| match (end, domain) {
            (&End::Address(address), Some(domain)) => domain.peer_of(address).is_some(),
            _ => false,
        };
        let is_plain = |(from, to)| {
            domain.is_some_and(|domain| domain.owns(from))
                && self.fields == with_address(from, to)
                && self.stream.is_none()
                && !self.multipath
                && self.protection.is_none()
        };
        if is_foreign(&self.from) {
            Err("from: it is in another domain; declare the flow there".into())
        } else if is_foreign(&self.to) && !self.inter_domain_hosts(domain).is_some_and(is_plain) {
            Err("to: a flow to another domain has only a name, a rate, and two IP addresses, \
                 of which the first is ours"
                .into())
        } else {
            Ok(())
        }
    }
}

impl Stream {
    fn read(table: &Table<'_>, guard_match: &[String]) -> Result<Self> {
        let lines = |keys: &[&str]| {
            let is_wanted =
                |line: &String| line.split(' ').next().is_some_and(|key| keys.contains(&key));
            table.lines().into_iter().filter(is_wanted).map(|line| line + "\n").collect::<String>()
        };
        let source = table.get("sent").and_then(|sent| sent.peek("from"));
        Ok(Self {
            deadline: table.require("deadline", "\"5ms\"")?.parse(duration)?,
            guard: format!(
                "match = {{ {} }}\n{}{}",
                guard_match.join(", "),
                lines(&GUARD_KEYS),
                lines(&["action"])
            ),
            last_guard: lines(&["silence"]),
            is_stamped: source.is_some_and(|from| from.verbatim().is_ok_and(|it| it == "stamp")),
            retransmit: table.parse("retransmit", socket_address)?,
            threshold: table
                .read("threshold", |value| value.integer(1..=1_000_000))?
                .unwrap_or(10)
                .into(),
            window: table.parse("window", duration)?.unwrap_or(Duration::from_secs(1)),
            hold: table.parse("hold", duration)?.unwrap_or(Duration::from_secs(5)),
        })
    }
}

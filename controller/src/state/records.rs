//! The records, but for routes. Delays are in ms, and rates in bit/s.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

use notation::units::Parsed;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::address::{Mac, Name, Port, as_text};

/// A field that has its default is left out, so that a record which needs none of the newer fields
/// is written as it always was.
pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Switch {
    pub name: String,
    pub has_guard: bool,
    /// From its master.
    pub control_delay: f64,
    /// Only those that are up.
    pub ports: BTreeMap<u32, PortInfo>,
    /// The ports that are in the flood tree. They stay so while the switch has no master. `None` if
    /// its master is of a version that does not tell, and sends no loop probes either.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tree_ports: Option<BTreeSet<u32>>,
    /// The ports that would close a loop, each with the port whose probes it hears. They are not
    /// settled, which keeps older instances from using them too.
    #[serde(default, skip_serializing_if = "is_default")]
    pub blocked: BTreeMap<u32, Port>,
    /// The ports whose flood meters are dropping frames.
    #[serde(default, skip_serializing_if = "is_default")]
    pub throttled: BTreeSet<u32>,
    /// Those whose rival is at this switch.
    #[serde(default, skip_serializing_if = "is_default")]
    pub conflicts: Vec<Conflict>,
}

/// A host, the rival, uses an address whose owner is still there.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Conflict {
    /// `None` if it is the Ethernet address that both have.
    pub address: Option<IpAddr>,
    pub vlan: u16,
    /// Either may be unknown for a declared host that has not been seen.
    pub owner: Option<Mac>,
    pub owner_at: Option<Port>,
    pub rival: Mac,
    pub rival_at: Port,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PortInfo {
    pub name: String,
    pub speed: f64,
    /// Whether it has been up for long enough that LLDP would have shown a link.
    pub is_settled: bool,
}

/// One direction of a link. It stays until its port goes down, so that a link whose LLDP is lost is
/// not taken for a way to hosts, and flooded.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub from: Port,
    /// That of `from`, if it is not ours.
    pub domain: Option<Name>,
    pub is_heard: bool,
    /// It includes the offset between two instances' clocks, which the other direction cancels.
    pub delay: f64,
    /// Higher for a link that was found later.
    pub order: u64,
}

/// The IP addresses of a source and a destination.
pub type HostPair = (IpAddr, IpAddr);

/// A route between domains, by the domain where it begins and a number of that one's choice.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DomainRouteId {
    pub origin: Name,
    pub number: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DomainRoute {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// The declared flow that it is for.
    pub flow: Option<Name>,
    /// The first is our own domain.
    #[serde(rename = "stops")]
    pub hops: Vec<DomainHop>,
    /// In seconds since the epoch.
    pub created: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct DomainHop {
    pub domain: Name,
    /// Border ports. The first hop has no entry, and the last no exit.
    pub entry: Option<Port>,
    pub exit: Option<Port>,
}

/// This domain's part of an inter-domain route. It has a route in each direction.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DomainSegment {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub entry: Option<Port>,
    pub exit: Option<Port>,
    /// From the source to the destination.
    pub rate: f64,
    /// Above that of older segments between the same addresses.
    pub rank: u16,
    /// Whether the inter-domain route ends once it is unused.
    pub idles: bool,
}

/// A switch's master. Only a transaction on this record's revision replaces it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Master {
    pub instance: Name,
    pub incarnation: u64,
    /// Added to the revision, for a switch that has seen higher generations from others.
    pub base: u64,
    /// etcd's, for this record.
    #[serde(skip)]
    pub revision: i64,
}

/// What the leader has decided for a switch.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub backup: Option<Name>,
    /// Who is to be the next master, and the revision of the one that it follows.
    pub successor: Option<(Name, i64)>,
}

/// A running instance of the cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Instance {
    /// Tells it from an earlier run under its name.
    pub incarnation: u64,
    pub address: SocketAddr,
    /// What another instance has to show when it connects.
    pub password: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Setting {
    Format,
    /// What LLDP is signed with.
    Secret,
    /// Changes with each admission, so that two cannot take the same capacity.
    Admission,
}

impl Master {
    /// The `generation_id` of its role request (OpenFlow 1.3.5, 6.3.5). etcd's revisions only rise,
    /// so each master's is above its predecessor's.
    pub fn generation(&self) -> u64 {
        self.base.wrapping_add(self.revision as u64)
    }
}

as_text!(DomainRouteId);

impl fmt::Display for DomainRouteId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:x}", self.origin, self.number)
    }
}

impl FromStr for DomainRouteId {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        let parts = text
            .rsplit_once('.')
            .and_then(|(origin, number)| Some((origin, u64::from_str_radix(number, 16).ok()?)));
        let (origin, number) = parts.ok_or("a journey's id is DOMAIN.HEX")?;
        Ok(Self { origin: origin.parse()?, number })
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["format", "secret", "admission"][*self as usize])
    }
}

impl FromStr for Setting {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        let all = [Self::Format, Self::Secret, Self::Admission];
        all.into_iter()
            .find(|setting| setting.to_string() == text)
            .ok_or_else(|| "there is no such setting".into())
    }
}

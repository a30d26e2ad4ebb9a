//! The names of things, which are text wherever they are stored or shown.

use std::{cmp::Ordering, fmt, str::FromStr, sync::Arc};

use notation::units::{self, Parsed};

/// Serialises types by their `Display` and `FromStr`.
macro_rules! as_text {
    ($($kind:ty),*) => {$(
        impl serde::Serialize for $kind {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $kind {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }

        impl schemars::JsonSchema for $kind {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($kind).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({"type": "string"})
            }
        }
    )*};
}
pub(crate) use as_text;

as_text!(Dpid, Port, Mac, Name);

/// A switch's datapath id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Dpid(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Port {
    pub switch: Dpid,
    pub number: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Mac(pub [u8; 6]);

/// The id in a frame's outermost VLAN tag, or `None` if it has no tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VlanTag(pub Option<u16>);

/// That of a flow, an instance or a domain.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Arc<str>);

impl Dpid {
    pub fn port(self, number: u32) -> Port {
        Port { switch: self, number }
    }

    /// All that it could have, for looking them up in a map.
    pub fn ports(self) -> std::ops::RangeInclusive<Port> {
        self.port(0)..=self.port(u32::MAX)
    }
}

impl Mac {
    /// The controller's own, and so the gateway's in every domain.
    pub const OURS: Self = Self([0x02, 0x54, 0x47, 0, 0, 1]);

    /// The source of loop probes. A controller that does not know it floods them like any broadcast.
    pub const PROBER: Self = Self([0x02, 0x54, 0x47, 0, 0, 2]);

    pub fn is_controllers(self) -> bool {
        self == Self::OURS || self == Self::PROBER
    }

    pub fn is_multicast(self) -> bool {
        self.0[0] & 1 == 1
    }

    fn number(self) -> u64 {
        let [a, b, c, d, e, f] = self.0;
        u64::from(u32::from_be_bytes([a, b, c, d])) << 16 | u64::from(u16::from_be_bytes([e, f]))
    }
}

/// The order of its bytes, in one comparison. Hosts and routes are looked up by it for each frame.
impl Ord for Mac {
    fn cmp(&self, other: &Self) -> Ordering {
        self.number().cmp(&other.number())
    }
}

impl PartialOrd for Mac {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl From<Mac> for u128 {
    fn from(mac: Mac) -> Self {
        mac.number().into()
    }
}

impl VlanTag {
    /// With which a frame is sent on a VLAN.
    pub fn of(vlan: u16) -> Self {
        Self(Some(vlan).filter(|&id| id != 0))
    }

    /// All with which a frame is on a VLAN. A tag with id 0 carries only a priority, so its frame
    /// belongs with the untagged ones (IEEE 802.1Q, 9.6).
    pub fn all_of(vlan: u16) -> impl Iterator<Item = Self> {
        (vlan == 0).then_some(Self(None)).into_iter().chain([Self(Some(vlan))])
    }

    /// Zero for untagged frames.
    pub fn vlan(self) -> u16 {
        self.0.unwrap_or(0)
    }

    /// The value of the `vlan_vid` field that matches it (OpenFlow 1.3.5, 7.2.3.8).
    pub fn vlan_vid(self) -> u16 {
        self.0.map_or(0, |id| id | openflow::VLAN_PRESENT)
    }
}

impl Name {
    /// It leaves room for a prefix in the name of a switch's stream.
    const MAX_LEN: usize = 48;

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Dpid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.switch, self.number)
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        pnet::util::MacAddr::from(self.0).fmt(f)
    }
}

impl fmt::Display for VlanTag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(id) => id.fmt(f),
            None => f.write_str("untagged"),
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl FromStr for Dpid {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        units::datapath_id(text).map(Self)
    }
}

impl FromStr for Port {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        let (switch, number) = split_port(text)?;
        Ok(Self { switch: switch.parse()?, number })
    }
}

pub fn split_port(text: &str) -> Parsed<(&str, u32)> {
    let parts =
        text.rsplit_once(':').and_then(|(switch, number)| Some((switch, number.parse().ok()?)));
    parts
        .filter(|(switch, _)| !switch.is_empty())
        .ok_or_else(|| "write SWITCH:PORT, such as \"s1:2\"".into())
}

impl FromStr for Mac {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        let bytes = stream_config::units::mac(text)?.to_be_bytes();
        Ok(Self(std::array::from_fn(|index| bytes[10 + index])))
    }
}

impl FromStr for VlanTag {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        match text.parse() {
            Ok(id @ 0..4096) => Ok(Self(Some(id))),
            _ if text == "untagged" => Ok(Self(None)),
            _ => Err("write a VLAN id, or `untagged`".into()),
        }
    }
}

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        if (1..=Self::MAX_LEN).contains(&text.len())
            && !text.contains(char::is_control)
            && text == text.trim()
        {
            Ok(Self(text.into()))
        } else {
            Err(format!(
                "a name has 1 to {} bytes, no control characters, and no blanks at its ends",
                Self::MAX_LEN
            ))
        }
    }
}

//! The records of the state file, which `postcard` encodes by position.
//!
//! They use no type from elsewhere, so that nothing changes the format unseen. A new kind of
//! record goes last. Any other change here, or in the layout of a map in `kernel::persistent_maps`,
//! takes a new [`VERSION`] and a way to read the old.

use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize};
use switch_common::{
    guard::{Continuity, Policer, StreamState},
    maps,
    redundancy::{Generator, frer, prp},
};

pub const VERSION: u32 = 1;

const _: () = assert!(
    size_of::<maps::Counter>() == 24
        && maps::PAGE_LEN == 32_768
        && size_of::<StreamState>() == 408
        && size_of::<Continuity>() == 288
        && size_of::<Policer>() == 32
        && size_of::<Generator>() == 16
        && size_of::<frer::Recovery>() == 3968
        && size_of::<prp::Node>() == 14_672
        && size_of::<prp::Alias>() == 16
        && size_of::<prp::PortCounts>() == 128
        && size_of::<maps::Loss>() == 184
        && size_of::<maps::PortCounts>() == 48
        && size_of::<maps::TableCounts>() == 16
        && size_of::<maps::FdbEntry>() == 16,
    "a running data plane has another layout"
);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    /// The records before this are in force. Those after the last one are a write that was cut off.
    Commit,
    Gone(Key),
    DataPlane(DataPlane),
    Settings(Settings),
    Attachment(Attachment),
    Port(Port),
    Flow(Flow),
    Group(Group),
    Meter(Meter),
    Stream(Stream),
    Watch(Watch),
    Reported(Reported),
    PrpPort(PrpPort),
}

/// A record replaces any earlier one with its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Key {
    DataPlane,
    Settings,
    Attachment(u32),
    Port(u32),
    Flow(u32),
    Group(u32),
    Meter(u32),
    Stream(u32),
    Watch(u32),
    Reported(u32, u32, u8),
    PrpPort(u32),
}

impl Record {
    pub fn key(&self) -> Option<Key> {
        Some(match self {
            Self::Commit => return None,
            Self::Gone(key) => *key,
            Self::DataPlane(_) => Key::DataPlane,
            Self::Settings(_) => Key::Settings,
            Self::Attachment(attachment) => Key::Attachment(attachment.number),
            Self::Port(port) => Key::Port(port.ifindex),
            Self::Flow(flow) => Key::Flow(flow.counter),
            Self::Group(group) => Key::Group(group.id),
            Self::Meter(meter) => Key::Meter(meter.id),
            Self::Stream(stream) => Key::Stream(stream.id),
            Self::Watch(watch) => Key::Watch(watch.stream),
            Self::Reported(loss) => Key::Reported(loss.stream, loss.port, loss.verdict),
            Self::PrpPort(port) => Key::PrpPort(port.index),
        })
    }
}

/// Where the data plane is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DataPlane {
    pub boot_id: String,
    /// The network namespace's cookie.
    pub namespace: u64,
    /// The names and ids of the maps that count.
    pub persistent_maps: Vec<(String, u32)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub datapath_id: u64,
    pub generation_id: Option<u64>,
    pub standalone: bool,
    /// Those of set-config.
    pub flags: u16,
    pub miss_send_len: u16,
    pub table_names: Vec<(u8, String)>,
}

/// A port's hold on its interface.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attachment {
    pub number: u32,
    pub name: String,
    /// By `tidegate port add`, so that no later command line or file need name it.
    pub added_later: bool,
    /// `None` while there is no interface of its name.
    pub changes: Option<Changes>,
}

/// What may have been done to an interface. It is stored first, and can be undone either way.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Changes {
    pub ifindex: u32,
    /// The ids of our programs. No other is ever removed.
    pub programs: Vec<u32>,
    pub added_clsact: bool,
    pub made_promiscuous: bool,
    pub turned_off: Vec<String>,
    /// How it was before a controller first brought it up or down.
    pub was_up: Option<bool>,
    /// Its MTU before that was raised for PRP's trailer. The first agents' records end before this.
    #[serde(deserialize_with = "none_at_end", skip_serializing_if = "Option::is_none")]
    pub mtu_before: Option<u32>,
}

fn none_at_end<'de, D: Deserializer<'de>>(record: D) -> Result<Option<u32>, D::Error> {
    Ok(Option::deserialize(record).unwrap_or_default())
}

/// A `[[prp]]`, for an agent that is started without the file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PrpPort {
    pub index: u32,
    pub name: String,
    pub number: u32,
    pub interfaces: [String; 2],
}

/// A port as controllers know it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Port {
    pub ifindex: u32,
    pub slot: u32,
    /// The bits of port-mod, and the constants below. OpenFlow does not use those.
    pub config: u32,
    pub added: Duration,
    /// The counts in the slot, and the interface's own transmit drops, when it was added.
    pub baseline: [u64; 6],
    pub drops_before: u64,
}

impl Port {
    /// The port closes a loop.
    pub const BLOCKED: u32 = 1 << 31;
    /// Its neighbour has stopped answering BFD echoes.
    pub const MUTE: u32 = 1 << 30;
    /// Its neighbour has answered them.
    pub const ANSWERED: u32 = 1 << 29;
    /// A controller has set the time between them, which is in the next field.
    pub const ECHO_INTERVAL_SET: u32 = 1 << 28;
    /// That time in microseconds, or zero for no echoes.
    pub const ECHO_INTERVAL: u32 = 0xf_ffff << 8;
    /// A controller has made it a trunk.
    pub const TRUNK: u32 = 1 << 7;
    pub const PORT_MOD: u32 = 0x7f;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flow {
    pub counter: u32,
    /// The flow-mod that would add it.
    pub message: Vec<u8>,
    pub created: Duration,
    /// Its counter's packets and bytes when it was last reset.
    pub baseline: [u64; 2],
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    pub id: u32,
    /// The group-mod that would add it.
    pub message: Vec<u8>,
    pub created: Duration,
    pub counter: u32,
    pub bucket_counters: Vec<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Meter {
    pub id: u32,
    /// The meter-mod that would add it.
    pub message: Vec<u8>,
    pub created: Duration,
    pub counter: u32,
    pub band_counters: Vec<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stream {
    pub id: u32,
    /// The highest is tried first.
    pub rank: u32,
    pub from_controller: bool,
    /// Its keys in TOML.
    pub definition: String,
}

/// What has been reported of a stream's silences and gaps.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watch {
    pub stream: u32,
    pub missed_deadline: Option<u64>,
    pub outages_seen: u64,
    pub silences: u64,
    pub missing: u64,
}

/// How many losses of a kind have been reported.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reported {
    pub stream: u32,
    pub port: u32,
    pub verdict: u8,
    pub total: u64,
}

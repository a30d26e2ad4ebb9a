//! What the instances of a cluster tell each other, and what they exchange with etcd.

use std::{collections::BTreeMap, net::IpAddr};

use serde::{Deserialize, Serialize};

use super::{
    event::Loss,
    findings::{Findings, GuardState},
};
use crate::{
    address::{Dpid, Name},
    config::Load,
    state::{Instance, RouteId},
};

/// A message from one instance to another. Instances of different releases exchange these.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    #[serde(rename = "beat")]
    Heartbeat {
        incarnation: u64,
        /// Whether the sender reaches etcd, and so could become a master.
        has_store: bool,
    },
    Report(Report),
    /// A change that is on its way to etcd.
    Hint {
        key: String,
        value: Option<String>,
        fence: Option<Fence>,
    },
    /// Asks a switch's master to confirm a stage of a route with a barrier.
    Confirm {
        route: RouteId,
        serial: u64,
        switch: Dpid,
    },
    Confirmed {
        route: RouteId,
        serial: u64,
        switch: Dpid,
    },
    /// The steps of a handover, each with the cookie of its marker flow.
    Offer(Dpid, u64),
    Ready(Dpid, u64),
    Cancel(Dpid, u64),
    Loss(Loss),
    /// How many of a stream's frames its last switch has passed.
    Passed {
        stream: Name,
        count: u64,
        #[serde(default)]
        guard: GuardState,
    },
    /// Asks the receiver to look for this address among the hosts of its switches.
    Search(IpAddr),
}

/// What an instance tells the others of itself, about once a second.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// The switches that are connected to it.
    pub channels: BTreeMap<Dpid, ChannelReport>,
    pub load: Load,
    pub limits: Load,
    /// Of the switches that it serves. `None` from a release that reads nothing back.
    #[serde(default)]
    pub findings: Option<BTreeMap<Dpid, Findings>>,
    /// What it has found wrong. Older releases send none.
    #[serde(default)]
    pub problems: Vec<String>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ChannelReport {
    /// The one-way delay to the switch, in ms.
    pub delay: f64,
    /// How many of the switch's packet-ins the instance handles in a second.
    pub packet_ins: f64,
}

/// A switch, and the revision of its master's record. A fenced write is stored only while that
/// record is unchanged, so a master that has been replaced cannot overwrite its successor's work.
pub type Fence = (Dpid, i64);
/// A key, and its value unless it is deleted.
pub type Entry = (String, Option<String>);

/// A key as etcd has it.
#[derive(Clone, Debug)]
pub struct Record {
    pub key: String,
    pub value: Option<String>,
    pub revision: i64,
}

#[derive(Clone, Debug)]
pub struct Transaction {
    /// A key, and the revision that it has to have: zero if it must not exist.
    pub guard: Option<(String, i64)>,
    pub writes: Vec<Entry>,
}

/// What has become of a [`Transaction`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    /// At this revision.
    Stored(i64),
    /// Its guard did not hold, since another instance came first.
    Conflict,
    /// etcd did not answer, so it may or may not be stored.
    Unknown,
}

pub enum Input {
    Message(Name, Message),
    /// The connection to this instance has ended.
    PeerGone(Name),
    /// All that etcd has, as of a revision. Changes follow.
    Snapshot(i64, Vec<Record>),
    Changes(Vec<Record>),
    /// The revision after the last transactions, and for each of them whether its guard held.
    Committed(i64, Vec<bool>),
    /// etcd cannot be reached or takes no writes, for this reason.
    StoreLost(String),
    /// What this process uses, in per cent of a core and in bytes.
    Usage {
        cpu: f64,
        memory: f64,
    },
}

pub enum Output {
    /// No more follow until these are answered, or the store is lost.
    Commit(Vec<Transaction>),
    /// The other instances, whenever they change.
    Peers(BTreeMap<Name, Instance>),
    Send(Name, Message),
}

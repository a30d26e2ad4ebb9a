//! What a switch's master has found out about it. Masters tell the other instances in their reports.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::state::RouteId;

/// Each text completes the sentence "The switch ...".
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Findings {
    /// Whether it sends and answers BFD echoes.
    pub has_liveness: bool,
    /// Whether a controller can make its ports trunks.
    pub has_trunks: bool,
    /// The ports whose echoes return.
    pub watched_ports: BTreeSet<u32>,
    /// The ports that have a carrier, and are not live.
    pub mute_ports: BTreeSet<u32>,

    /// Whether it fails to list what it has.
    pub is_unreadable: bool,
    /// How many of its rules, groups, meters, guards and trunks are not as they should be.
    pub faults: usize,
    pub first_fault: Option<String>,
    /// The routes that these faults affect.
    pub routes: BTreeMap<RouteId, String>,
    /// The ports whose frames it may not let in.
    pub ports: BTreeMap<u32, String>,
    /// Whether the faults may affect more routes than are listed.
    pub is_incomplete: bool,
}

/// What a stream's last guard has seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum GuardState {
    Judging,
    /// It has matched frames, but none lately.
    Idle,
    NoFrames,
    /// The latest frames carried no valid time.
    Untimed,
    /// No switch of the primary path has a guard.
    Absent,
    #[default]
    #[serde(other)]
    Unknown,
}

//! What `tidegate show --json` and `tidegate events --json` print. Scripts rely on these names.

use std::time::{SystemTime, UNIX_EPOCH};

use openflow::tidegate::{LossFlags, LossReason, LossReport};
use serde::{Deserialize, Serialize};

use crate::config::{FailMode, Hook};

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub dpid: String,
    pub fail_mode: FailMode,
    /// Whether it acts as a learning switch at this moment.
    pub standalone: bool,
    pub generation_id: Option<u64>,
    pub flows: usize,
    pub groups: usize,
    pub meters: usize,
    pub ports: Vec<PortStatus>,
    pub controllers: Vec<ControllerStatus>,
    pub streams: Vec<StreamStatus>,
    pub counters: Counters,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PortStatus {
    pub number: u32,
    pub name: String,
    pub hook: Hook,
    pub up: bool,
    pub speed_bps: u64,
    pub rx_packets: u64,
    pub rx_bytes: u64,
    pub rx_dropped: u64,
    pub tx_packets: u64,
    pub tx_bytes: u64,
    pub tx_dropped: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ControllerStatus {
    pub target: String,
    pub connected: bool,
    pub role: String,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct StreamStatus {
    pub name: String,
    pub id: u32,
    pub passed: u64,
    pub early: u64,
    pub hard: u64,
    pub idle: u64,
    pub untimed: u64,
    pub silence: u64,
    pub missing: u64,
}

/// `docs/commands.md` says what each of these counts.
#[derive(Debug, Serialize, Deserialize)]
pub struct Counters {
    pub no_stream: u64,
    pub ptp: u64,
    pub handed_to_tc: u64,
    pub no_such_port: u64,
    pub edit_failed: u64,
    pub out_of_steps: u64,
    pub packet_ins_shed: u64,
    pub messages_shed: u64,
    pub losses_unreported: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Event {
    /// When the agent passed it on, in seconds since 1970.
    pub time: f64,
    pub stream: String,
    pub stream_id: u32,
    pub port: u32,
    pub reason: String,
    pub count: u64,
    pub lateness_ns: i64,
    pub sequence: Option<u64>,
    pub forwarded: bool,
    pub frame_len: u32,
    /// In hexadecimal.
    pub headers: String,
}

impl Event {
    pub fn new(report: &LossReport, time: SystemTime) -> Self {
        let reason = match report.reason {
            LossReason::Early => "early",
            LossReason::Hard => "hard",
            LossReason::Idle => "idle",
        };
        Self {
            time: time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64(),
            stream: report.stream.to_string(),
            stream_id: report.stream_id,
            port: report.port,
            reason: reason.to_owned(),
            count: report.count,
            lateness_ns: report.lateness_ns,
            sequence: report.sequence(),
            forwarded: report.flags.contains(LossFlags::FORWARDED),
            frame_len: report.frame_len,
            headers: hex::encode(&report.headers),
        }
    }
}

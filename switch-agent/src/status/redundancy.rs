//! The parts of the status for PRP and IEEE 802.1CB. `docs/redundancy.md` says what each counts.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::PortStatus;

#[derive(Debug, Serialize, Deserialize)]
pub struct PrpStatus {
    pub name: String,
    pub number: u32,
    pub duplicates: u64,
    pub unchecked: u64,
    pub returned: u64,
    /// What its nodes show. The port has these too, among its own.
    pub problems: Vec<String>,
    pub lan_a: LanStatus,
    pub lan_b: LanStatus,
    pub nodes: Vec<NodeStatus>,
    /// The hosts behind the switch, for which it sends supervision frames.
    pub proxied: Vec<String>,
}

impl PrpStatus {
    pub fn lans(&self) -> [&LanStatus; 2] {
        [&self.lan_a, &self.lan_b]
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LanStatus {
    pub interface: String,
    pub received: u64,
    pub missing: u64,
    pub late: u64,
    pub wrong_lan: u64,
    pub singly_attached: u64,
    /// The interface's own state, under the PRP port's number; `None` while it is not there.
    pub port: Option<PortStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub address: String,
    /// The RedBox that it is behind, or that it is itself.
    pub red_box: Option<String>,
    pub lan_a: NodeLanStatus,
    pub lan_b: NodeLanStatus,
}

impl NodeStatus {
    pub fn lans(&self) -> [&NodeLanStatus; 2] {
        [&self.lan_a, &self.lan_b]
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NodeLanStatus {
    pub received: u64,
    pub missing: u64,
    pub late: u64,
    pub wrong_lan: u64,
    /// Whether its latest frames have come only on the other LAN.
    pub quiet: bool,
    /// Whether `late` and `wrong_lan` have risen lately.
    #[serde(skip)]
    pub is_late: bool,
    #[serde(skip)]
    pub is_wrong_lan: bool,
    pub heard_ms_ago: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "function", rename_all = "lowercase")]
pub enum FrerStatus {
    Generate { generated: u64 },
    Recover(RecoveryStatus),
}

/// The counters of IEEE 802.1CB, 10.8, without their prefix `frerCpsSeqRcvy`.
#[derive(Debug, Serialize, Deserialize)]
pub struct RecoveryStatus {
    pub passed: u64,
    pub discarded: u64,
    pub rogue: u64,
    pub out_of_order: u64,
    pub lost: u64,
    pub tagless: u64,
    pub resets: u64,
    pub latent_error_resets: u64,
    pub latent_error: bool,
    pub problems: Vec<String>,
    pub paths: Vec<PathStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PathStatus {
    pub port: u32,
    /// 'A' or 'B', if that is a PRP port.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lan: Option<char>,
    pub vlan: u32,
    pub received: u64,
    pub missing: u64,
    pub late: u64,
}

impl fmt::Display for PathStatus {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "port {}", openflow::port::Name(self.port))?;
        if let Some(lan) = self.lan {
            write!(out, " LAN {lan}")?;
        }
        if self.vlan == 0 { Ok(()) } else { write!(out, " VLAN {}", self.vlan) }
    }
}

pub fn show_address(address: [u8; 6]) -> String {
    pnet::util::MacAddr::from(address).to_string()
}

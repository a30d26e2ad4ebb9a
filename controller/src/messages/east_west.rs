//! The east-west protocol, between the controllers of two domains. `docs/domains.md` describes it.
//!
//! On the wire an inter-domain route is called a `journey`.

use std::{collections::BTreeMap, net::IpAddr};

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    address::{Dpid, Name, Port},
    config::Peer,
};

pub const VERSION: u32 = 1;
pub const MAX_MESSAGE_LEN: usize = 1 << 20;
const MAX_PREFIXES: usize = 256;
pub const MAX_BORDERS: usize = 64;
const MAX_CROSSINGS: usize = MAX_BORDERS * MAX_BORDERS;

/// The shell's number for one connection to a peer.
pub type ConnectionId = u64;

pub enum Input {
    /// Both sides have said hello, and shown who they are.
    Opened {
        id: ConnectionId,
        peer: Name,
        is_dialled: bool,
    },
    Message(ConnectionId, Message),
    Closed(ConnectionId),
    /// A peer, or an address if it is not known who that was; and why it was refused.
    Refused(String, String),
}

pub enum Output {
    Send(ConnectionId, Message),
    /// With the reason, which the peer is told.
    Close(ConnectionId, String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Message {
    /// The first in each direction.
    Hello {
        version: u32,
        domain: Name,
    },
    /// The last.
    Goodbye {
        reason: String,
    },

    // From the side that has dialled.
    /// Asks the owner of an address what it costs to reach that host from its borders.
    Locate {
        address: IpAddr,
    },
    /// Asks for the receiver's segment of a route. `Reserved` means that its rules are in place.
    Reserve(Reservation),
    Release {
        journey: u64,
    },
    /// All of the sender's routes through the receiver, unless it is not sure of them.
    Keep {
        journeys: Option<Vec<u64>>,
    },

    // From the side that has accepted.
    Summary(Summary),
    /// From each border switch to the host; none if there is no such host.
    Located {
        address: IpAddr,
        costs: BTreeMap<Dpid, f64>,
    },
    Reserved {
        journey: u64,
    },
    Refused {
        journey: u64,
        reason: String,
    },
    /// Those that it was asked to keep, and does not have.
    Unknown {
        journeys: Vec<u64>,
    },

    /// From a later release.
    #[serde(other)]
    Other,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reservation {
    pub journey: u64,
    pub source: IpAddr,
    pub destination: IpAddr,
    /// In bit/s, from the source to the destination.
    pub rate: f64,
    /// The receiver's border ports. The last domain has no exit.
    pub entry: Port,
    pub exit: Option<Port>,
    /// The route whose capacity this one may take.
    pub replaces: Option<u64>,
}

/// All that a domain tells of itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Summary {
    #[schemars(with = "Vec<String>")]
    pub prefixes: Vec<IpNet>,
    pub borders: Vec<Border>,
    pub crossings: Vec<Crossing>,
}

/// A link to another domain, as one side sees it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Border {
    pub port: Port,
    pub peer: Name,
    pub peer_port: Port,
    pub cost: f64,
    /// What is not reserved, outwards, in bit/s.
    pub bandwidth: f64,
}

/// From one border switch to another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Crossing {
    pub from: Dpid,
    pub to: Dpid,
    pub cost: f64,
    pub delay_ms: f64,
    pub bandwidth: f64,
}

/// Whether a peer's cost, delay or rate can be added to others without overflow or a NaN.
pub fn is_figure(value: f64) -> bool {
    (0.0..=1e18).contains(&value)
}

impl Summary {
    /// Says what `peer` must not announce.
    pub fn check(&self, peer: &Peer) -> Result<(), String> {
        for (what, count, most) in [
            ("prefixes", self.prefixes.len(), MAX_PREFIXES),
            ("borders", self.borders.len(), MAX_BORDERS),
            ("crossings", self.crossings.len(), MAX_CROSSINGS),
        ] {
            if count > most {
                return Err(format!(
                    "its summary is oversized: it has {count} {what}, and {most} are allowed"
                ));
            }
        }
        if let Some(prefix) = self
            .prefixes
            .iter()
            .find(|prefix| !peer.prefixes.iter().any(|allowed| allowed.contains(*prefix)))
        {
            return Err(format!(
                "it announces {prefix}, which is not within its configured prefixes"
            ));
        }
        let mut figures =
            self.borders.iter().flat_map(|border| [border.cost, border.bandwidth]).chain(
                self.crossings
                    .iter()
                    .flat_map(|crossing| [crossing.cost, crossing.delay_ms, crossing.bandwidth]),
            );
        figures
            .all(is_figure)
            .then_some(())
            .ok_or_else(|| "its summary has a figure that is negative or huge".into())
    }
}

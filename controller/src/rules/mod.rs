//! The rules that a switch should have, derived from the state.
//!
//! | Table | Does |
//! |---|---|
//! | 0 | Lets in what comes from a link or from a known host |
//! | 1 | Routes, or meters what is to be flooded |
//! | 2 | Floods by VLAN, and copies the hosts' ARP and neighbour discovery |
//! | 3 | Sends to the controller, through a meter for each port |

pub mod fabric;
pub mod meters;
pub mod routes;
#[cfg(test)]
mod tests;
pub mod vlans;

use crate::{
    address::Mac,
    state::{Fields, RouteId},
};

/// The ids of the four tables.
pub const ADMIT: u8 = 0;
pub const ROUTE: u8 = 1;
pub const SNOOP: u8 = 2;
pub const PUNT: u8 = 3;

/// In the metadata: the frame is from a known host, is only a copy, or is to be flooded.
pub const FROM_HOST: u64 = 1;
pub const COPY: u64 = 2;
pub const FLOODED: u64 = 4;

/// The priorities in the table of routes.
pub mod priority {
    pub const FLOOD: u16 = 10;
    pub const BLOCK: u16 = 20;
    pub const HOSTS: u16 = 100;
    /// A segment of an inter-domain route adds its rank.
    pub const DOMAIN_SEGMENT: u16 = 200;
    /// A declared flow adds the bits that it matches.
    pub const FLOW: u16 = 1000;
}

/// What a set of rules is for. An owner's rules in a switch are replaced together.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Owner {
    Pipeline,
    Port(u32),
    Host(Mac),
    Route(RouteId),
}

/// A flow entry, in a form that can be compared and hashed. It names its next hop and no group id,
/// since each switch's table chooses those.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Rule {
    pub table: u8,
    pub priority: u16,
    pub in_port: Option<u32>,
    pub fields: Fields,
    /// In seconds; zero for none.
    pub idle_timeout: u16,
    pub effect: Effect,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Effect {
    Drop,
    /// Goes on in a table, with this metadata unless it is zero.
    Goto(u8, u64),
    /// To the controller, through the meter if there is one.
    Punt(Option<u32>),
    /// Goes on in a table with this metadata, if the meter lets it.
    Meter {
        meter: u32,
        table: u8,
        metadata: u64,
    },
    /// Out of these ports, and perhaps as a copy to the controller.
    Flood {
        ports: Vec<u32>,
        is_copied: bool,
    },
    Forward {
        next_hop: NextHop,
        /// Rewrites the Ethernet addresses, as from the gateway to this host.
        gateway_to: Option<Mac>,
        /// Whether the frame then goes on to the table that snoops.
        snoops: bool,
    },
}

/// Where a frame goes. The last two are groups.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum NextHop {
    Port(u32),
    /// Out of this port, by which it came in. That takes `IN_PORT` (OpenFlow 1.3.5, 4.5).
    Back(u32),
    /// A select group: ports, and their weights (OpenFlow 1.3.5, 5.6.1).
    Split(Vec<(u32, u16)>),
    /// A fast-failover group, which takes the first that is up.
    Failover(Box<[NextHop; 2]>),
}

impl Rule {
    fn new(
        table: u8,
        priority: u16,
        in_port: Option<u32>,
        fields: impl Into<Fields>,
        effect: Effect,
    ) -> Self {
        Self { table, priority, in_port, fields: fields.into(), idle_timeout: 0, effect }
    }

    /// Whether a switch can hold only one of the two: adding an entry replaces one with the same
    /// match and priority (OpenFlow 1.3.5, 6.4).
    pub fn displaces(&self, other: &Self) -> bool {
        (self.table, self.priority, self.in_port) == (other.table, other.priority, other.in_port)
            && self.fields == other.fields
    }
}

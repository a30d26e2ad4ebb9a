//! How much a switch holds. `docs/openflow.md` lists these for users.

use switch_common::maps::{
    MAX_BANDS, MAX_FLOW_MASKS, MAX_GROUPS, MAX_MASKS_PER_TABLE, MAX_METERS, MAX_STREAMS,
    STREAM_TABLES, TABLES,
};

/// The most actions in a flow, group or packet-out. Its statistics still fit one message.
pub const MAX_ACTIONS: usize = 1024;
/// The most buckets in a group.
pub const MAX_BUCKETS: usize = 512;
/// The most buckets in all groups together.
pub const MAX_TOTAL_BUCKETS: usize = 32_768;
/// The highest queue that has a qdisc class.
pub const MAX_QUEUE: u32 = 0xfffe;
/// A stream needs a rule for each priority that it lists.
pub const MAX_STREAM_RULES: usize = 2 * MAX_STREAMS;

/// The limits that the configuration can change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub flows: u32,
    /// The ops that all flows and groups compile to.
    pub actions: u32,
}

impl Limits {
    pub const DEFAULT_FLOWS: u32 = 100_000;
    pub const MOST_FLOWS: u32 = 4_000_000;
    pub const MOST_ACTIONS: u32 = 64_000_000;

    /// Room for every flow to route: rewrite two addresses, decrement the TTL, and output.
    pub fn for_flows(flows: u32) -> Self {
        Self { flows, actions: 4 * flows + MAX_TOTAL_BUCKETS as u32 }
    }

    /// Beyond `actions`, ops are kept free for a packet-out and for a failover.
    pub const SPARE_OPS: usize = 2 * MAX_ACTIONS;

    pub fn ops_len(self) -> u32 {
        1 + self.actions + Self::SPARE_OPS as u32
    }

    /// It is the same for all limits, so that they can change over a restart. A group or meter is
    /// replaced by building the new one first.
    pub const COUNTERS_LEN: u32 = 1
        + Self::MOST_FLOWS
        + (MAX_GROUPS + MAX_TOTAL_BUCKETS + MAX_METERS * (1 + MAX_BANDS) + MAX_BUCKETS) as u32;
    pub const FLOW_MASKS_LEN: u32 = (TABLES + MAX_FLOW_MASKS) as u32;
    pub const STREAM_MASKS_LEN: u32 = (STREAM_TABLES * (1 + MAX_MASKS_PER_TABLE)) as u32;
}

impl Default for Limits {
    fn default() -> Self {
        Self::for_flows(Self::DEFAULT_FLOWS)
    }
}

//! Tuple space search, for flow tables and for streams.
//!
//! The rules of a table that share a mask form a subtable, in which a lookup is one hash probe.
//! A table is a linked list of its subtables, and a lookup probes each one that could beat the
//! best match so far. Since the agent changes the list by writing one link at a time, and a rule
//! by one hash update, a frame always walks a whole table and needs no lock.

use bytemuck::{Pod, Zeroable};

use crate::FlowKey;

/// The number of flow tables.
pub const TABLES: usize = 254;
/// The most subtables in one table.
pub const MAX_MASKS_PER_TABLE: usize = 256;
/// The most subtables in all flow tables together: 64 each for 64 tables, twice over.
pub const MAX_FLOW_MASKS: usize = 8192;

/// A link in a table's list. The first links of the array head the tables, and have no rules.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Subtable {
    /// The next subtable, or [`END`](super::END).
    pub next: u32,
    /// No rule in it ranks higher.
    pub top_rank: u32,
    /// The bits that its rules match.
    pub mask: FlowKey,
}

/// What a rule is stored under.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct RuleKey {
    /// The index of the rule's subtable.
    pub subtable: u64,
    /// The values that it matches, zero outside the subtable's mask.
    pub masked: FlowKey,
}

/// The highest-ranking rule with a given key.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Rule {
    /// The highest wins. It starts at one, so that zero can stand for no match.
    pub rank: u32,
    /// A flow's [`Counter`](super::Counter), or a stream's [`stream_entry`](super::stream_entry).
    pub entry: u32,
    /// A flow's first [`Op`](super::Op).
    pub program: u32,
}

/// How a flow table was used, on one CPU.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct TableCounts {
    /// Frames looked up.
    pub lookups: u64,
    /// Frames that matched an entry.
    pub matches: u64,
}

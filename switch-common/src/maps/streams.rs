//! How streams are stored. What is stored is in [`guard`](crate::guard).

use bytemuck::{Pod, Zeroable};

use crate::{
    guard::{Contract, Stream},
    redundancy::frer::RecoverySettings,
};

/// The most streams.
pub const MAX_STREAMS: usize = 16_384;
/// The table in force, and the one that is being built to replace it.
pub const STREAM_TABLES: usize = 2;
/// The streams' ids are below this. A reload may replace every stream by another.
pub const STREAM_IDS: usize = STREAM_TABLES * MAX_STREAMS;

/// The most streams that are policed, generated or recovered.
pub const MAX_STREAMS_WITH_FUNCTIONS: usize = 4096;

/// The settings of what few streams have: the functions of IEEE 802.1Qci and 802.1CB.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Functions {
    /// For [`POLICING`](Self::POLICING).
    pub contract: Contract,
    /// For [`RECOVERY`](Self::RECOVERY).
    pub recovery: RecoverySettings,
}

impl Functions {
    /// Its frames are held to a rate.
    pub const POLICING: u8 = 1 << 0;
    /// They leave with an R-TAG.
    pub const GENERATION: u8 = 1 << 1;
    /// They arrive with one, and their duplicates are eliminated.
    pub const RECOVERY: u8 = 1 << 2;
}

/// All settings of a stream. Each frame copies only the first part.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct StoredStream {
    /// How its frames are judged.
    pub guard: Stream,
    /// Those that [`Stream::functions`] names are in force.
    pub functions: Functions,
}

/// What a stream's settings are stored under. It has one state, but settings for each table.
pub const fn stream_entry(id: u32, table: u8) -> u32 {
    id * STREAM_TABLES as u32 + table as u32
}

/// The part of a stream that the agent has mapped into its memory, to watch it without a call.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Watchdog {
    /// A copy of [`StreamState::deadline`](crate::guard::StreamState::deadline).
    pub deadline: u64,
    /// Counts the frames that raised [events](crate::guard::StreamEvents) for the agent to report.
    pub news: u64,
    /// How many of its frames wait for their release. The agent counts it down.
    pub held: u64,
}

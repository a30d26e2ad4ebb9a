//! The interface between the switch's logic and the data path.
//!
//! The logic does no I/O of its own, but reads and writes the maps through [`Datapath`].
//! `kernel::Maps` is the eBPF data path, and `memory::Memory` stands in for it in unit tests.

#[cfg(test)]
pub mod memory;
mod redundancy;

use std::time::Duration;

use switch_common::{
    guard::{Continuity, StreamState},
    maps::{
        Counter, EventCounter, Group, Injection, Loss, LossKey, Meter, NarrowKey, Op, Port,
        PortCounts, Rule, Settings, StoredStream, Subtable, TableCounts, TraceStep, Watchdog,
        WideKey,
    },
};

pub use self::redundancy::{RedundancyMaps, RedundancyWrite};

/// A reading of `CLOCK_MONOTONIC`, which the kernel programs share.
pub type Time = Duration;

/// The two users of tuple space search.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ruleset {
    Flows,
    Streams,
}

/// One update of a map, which frames see whole or not at all. `None` removes an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Write {
    Settings(Settings),
    AddPort(Port),
    ChangePort(Port),
    RemovePort(Port),
    /// Empties the table of learned addresses. This is one update for each.
    FlushFdb,
    Subtable(Ruleset, u32, Subtable),
    NarrowRule(Ruleset, NarrowKey, Option<Rule>),
    WideRule(Ruleset, WideKey, Option<Rule>),
    Op(u32, Op),
    ClearCounter(u32),
    Group(u32, Option<Group>),
    Meter(u32, Option<Meter>),
    /// A stream's settings, by their entry.
    Stream(u32, Option<StoredStream>),
    /// Gives the stream with this id an empty state.
    AddStreamState(u32),
    /// Gives an adopted stream the [`Continuity`] that the earlier programs may not have kept.
    CompleteStreamState(u32),
    RemoveStreamState(u32),
    /// Tells an adopted stream's watchdog its deadline.
    SeedWatchdog(u32, u64),
    Redundancy(RedundancyWrite),
}

/// The maps and programs of one switch.
///
/// The logic checks every capacity before it writes, so a failure here is the kernel's. It is not
/// returned but kept for [`take_failure`](Self::take_failure), and ends the agent.
pub trait Datapath {
    fn write(&mut self, write: Write);
    /// Whether what was unlinked at `time` is unused by `now`, since every frame of then has ended.
    fn have_frames_ended(&self, time: Time, now: Time) -> bool;
    /// Returns when the frames of this moment have ended.
    fn wait_for_frames(&mut self);
    /// Runs a frame through the programs. If it is traced, returns the steps.
    fn inject(&mut self, injection: Injection, frame: &[u8]) -> std::io::Result<Vec<TraceStep>>;

    fn counter(&self, index: u32) -> Counter;
    fn table_counts(&self, table: u8) -> TableCounts;
    fn port_counts(&self, slot: u32) -> PortCounts;
    fn stream_state(&self, id: u32) -> StreamState;
    /// It is read without the lock, so it may be a frame ahead of the state.
    fn continuity(&self, id: u32) -> Continuity;
    /// Much cheaper than [`stream_state`](Self::stream_state).
    fn watchdog(&self, id: u32) -> Watchdog;
    fn event_count(&self, event: EventCounter) -> u64;
    fn loss(&self, key: &LossKey) -> Option<Loss>;
    fn all_losses(&self) -> Vec<Loss>;
    fn redundancy(&self) -> &dyn RedundancyMaps;

    fn take_failure(&mut self) -> Option<anyhow::Error>;
}

//! Seamless redundancy: numbering frames that are sent twice, and eliminating the second copy.
//!
//! One [`History`] of sequence numbers serves both wire formats. [`prp`] keeps one for each node of
//! a PRP network (IEC 62439-3, clause 4), and [`frer`] one for each stream that is recovered (IEEE
//! 802.1CB).
//!
//! The guard judges each copy first. A copy that it drops is remembered as failed, and so cannot
//! take the place of a timely one.

pub mod frer;
mod history;
pub mod prp;
#[cfg(test)]
mod tests;

use bytemuck::{Pod, Zeroable};
pub use history::{Block, History, MAX_PATHS, PathCounts, Unsettled};

use crate::guard::Verdict;

/// How long a frame's copies may lie apart: `EntryForgetTime` in IEC 62439-3. After this, one that
/// has not come is missing.
pub const ENTRY_FORGET_TIME_NS: u64 = 400_000_000;

/// What a copy is, in view of those that came before it.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The first of its frame. Its verdict is the frame's, unless it failed and another passes.
    First,
    /// It passes, after copies that failed. Its verdict replaces theirs.
    Replacement,
    /// It fails like the first copy, which came by another path. So the frame is lost.
    SecondFailure,
    /// It adds nothing to what is known of its frame, and is discarded.
    Duplicate,
    /// It lacks a sequence number, or has one outside the history, and is discarded.
    Rejected,
}

/// One copy of a frame, and what a [`History`] makes of it.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Reception {
    /// When it came, on a monotonic clock.
    pub time: u64,
    /// Its sequence number, extended so that it does not wrap.
    position: u64,
    /// The LAN or path that it came by, below [`MAX_PATHS`].
    pub path: u32,
    /// The path of the copy that failed, after a `Replacement` or a `SecondFailure`.
    pub failed_path: u32,
    /// Its sequence number.
    pub sequence: u16,
    /// What the guard made of it.
    pub verdict: Verdict,
    /// Whether the guard drops it.
    pub is_dropped: bool,
    /// The result.
    pub outcome: Outcome,
    /// The [`Verdict`] of the copy that failed, as with `failed_path`.
    pub failed_verdict: u8,
    /// Whether it is the first copy of its frame, and later frames have come before it.
    pub is_overtaken: bool,
}

impl Reception {
    /// A copy that the guard has judged.
    pub fn new(time: u64, sequence: u16, verdict: Verdict, is_dropped: bool) -> Self {
        Self {
            time,
            position: 0,
            path: 0,
            failed_path: 0,
            sequence,
            verdict,
            is_dropped,
            outcome: Outcome::First,
            failed_verdict: 0,
            is_overtaken: false,
        }
    }

    /// Whether this is the copy that is forwarded.
    #[inline(always)]
    pub fn passes(&self) -> bool {
        !self.is_dropped && matches!(self.outcome, Outcome::First | Outcome::Replacement)
    }

    /// How far its number lies after `position`, taking the nearer way round.
    #[inline(always)]
    fn distance_from(&self, position: u64) -> i64 {
        (self.sequence.wrapping_sub(position as u16) as i16).into()
    }
}

/// The source of sequence numbers for a stream, or for a host behind a RedBox.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Generator {
    /// The low 16 bits are the next number.
    pub next: u64,
    /// When a host last sent a frame, on the coarse monotonic clock.
    pub time: u64,
}

//! The guard's state: the streams that a frame belongs to, and each one's verdict.

use switch_common::{
    guard::{Arrival, ControlBlocks, MAX_CONTROL_BLOCKS, Match, Matches, Scratch, Stream},
    maps::LossKey,
};

use crate::clock::MonotonicOffset;

/// A frame of sampled values can hold several control blocks, and so belong to several streams.
#[repr(C)]
pub struct Guard {
    /// A trace can give the frame an age, in place of the time that it carries.
    pub given_age: i64,
    pub has_given_age: bool,
    pub subject: Subject,
    pub blocks: ControlBlocks,
    pub matches: Matches,
    /// A stream that names the EtherType of the frame's HSR tag or R-TAG, unless its rank is zero.
    pub tag_match: Match,
    /// Whether the packet is parsed as if it had no such tag.
    pub is_behind_tag: bool,
    /// One for each of `matches`.
    pub findings: [Finding; MAX_CONTROL_BLOCKS],
    /// The index of the match that is being worked on.
    pub current: u32,
    pub scratch: Scratch,
    /// Whether the frame has failed any stream's check.
    pub is_loss: bool,
    /// Whether the guard drops it, which the first stream decides.
    pub is_dropped: bool,
    /// It lasts from one frame to the next.
    pub monotonic: MonotonicOffset,
}

impl Guard {
    /// The finding of the current stream.
    #[inline(always)]
    pub fn finding(&mut self) -> &mut Finding {
        &mut self.findings[self.current as usize % MAX_CONTROL_BLOCKS]
    }
}

/// What a frame is to the guard.
#[repr(u8)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Elastic,
    Ptp,
    Streamless,
    Stream,
}

/// What one stream made of a frame.
#[repr(C)]
pub struct Finding {
    pub stream: Stream,
    pub arrival: Arrival,
}

impl Finding {
    #[inline(always)]
    pub fn loss_key(&self) -> LossKey {
        let verdict = self.arrival.judgement.verdict as u64;
        LossKey { stream: self.stream.id, port: self.arrival.port, verdict }
    }
}

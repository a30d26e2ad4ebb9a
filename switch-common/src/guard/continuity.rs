//! What it takes to size a stream's outages, and to notice a second publisher or a drifting clock.

use bytemuck::{Pod, Zeroable};

use super::{
    Spread,
    jump::Jump,
    publishers::Publishers,
    rate::{RateEstimator, SendClock},
};

/// It goes with a [`StreamState`](super::StreamState), under that one's lock. They are apart since
/// a running data plane's states keep their layout; a stream that has only a state begins with all
/// zeros here.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Continuity {
    /// How many outages were of unknown size. The least that each can have been counts as missing.
    pub unsized_outages: u64,
    /// How many frames were missing just after the latest of them.
    pub missing_after_unsized: u64,
    /// How many frames were not checked for gaps, since several publishers fed the stream.
    pub unchecked: u64,
    /// How many gaps were filled from a slower path, long after the frames around them.
    pub filled_late: u64,
    pub(super) rate: RateEstimator,
    pub(super) send_clock: SendClock,
    pub(super) publishers: Publishers,
    /// The longest wait before the rate was known, and how many frames it has counted for.
    pub(super) early_jump: Jump,
    pub(super) early_jump_frames: u64,
    /// The latest of [`StreamState::failing`](super::StreamState::failing).
    pub(super) recent_failures: Spread,
}

impl Continuity {
    #[inline(always)]
    pub(super) fn note_unsized_outage(&mut self, missing: u64) {
        self.unsized_outages += 1;
        self.missing_after_unsized = missing;
    }
}

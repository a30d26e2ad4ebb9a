//! Frame replication and elimination for reliability (IEEE 802.1CB): the R-TAG, and vector recovery.

use bytemuck::{Pod, Zeroable};

use super::{
    Block, ENTRY_FORGET_TIME_NS, History, MAX_PATHS, Outcome, PathCounts, Reception, Unsettled,
};
use crate::{
    guard::{Barrier, NoBarrier, bpf_spin_lock},
    protocol::eth_type,
};

/// That of an R-TAG, with its EtherType.
pub const R_TAG_LEN: usize = 6;
/// The longest history. A ring of `BLOCKS` holds this many numbers, wherever they begin.
pub const MAX_HISTORY_LEN: u32 = 4000;
const BLOCKS: usize = 64;

/// The R-TAG for a sequence number (IEEE 802.1CB, 7.8).
#[inline(always)]
pub fn r_tag(sequence: u16) -> [u8; R_TAG_LEN] {
    bytemuck::must_cast([eth_type::R_TAG.to_be(), 0, sequence.to_be()])
}

/// The managed objects of a sequence recovery function (IEEE 802.1CB, 10.4.1).
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct RecoverySettings {
    /// `frerSeqRcvyResetMSec`, in nanoseconds.
    pub reset_timeout: u64,
    /// `frerSeqRcvyHistoryLength`.
    pub history_len: u32,
    /// `frerSeqRcvyLatentErrorDifference`.
    pub latent_error_difference: u16,
    /// `frerSeqRcvyLatentErrorPaths`.
    pub paths: u8,
    /// `frerSeqRcvyTakeNoSequence`: non-zero to pass the frames that have no R-TAG.
    pub takes_tagless: u8,
}

/// Where a member stream arrives. All zeros stands for none.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Path {
    /// The number of the ingress port.
    pub port: u32,
    /// The VLAN id; zero if it has none.
    pub vlan: u32,
}

/// The state of one stream's sequence recovery (IEEE 802.1CB, 7.4.3).
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Recovery {
    /// Held while a copy is recorded, and while the agent reads.
    pub lock: bpf_spin_lock,
    padding: u32,
    /// The position of `RecovSeqNum`, and the first since the last reset.
    highest: u64,
    first: u64,
    /// When a copy last passed.
    passed_at: u64,
    /// How many numbers `highest` has moved over, and how many of those have come.
    expected: u64,
    arrived: u64,
    /// How often a number was taken afresh: at the start, and after each timeout.
    starts: u64,
    /// `frerCpsSeqRcvyPassedPackets`.
    pub passed: u64,
    /// `frerCpsSeqRcvyOutOfOrderPackets`.
    pub out_of_order: u64,
    /// `frerCpsSeqRcvyRoguePackets`.
    pub rogue: u64,
    /// `frerCpsSeqRcvyTaglessPackets`.
    pub tagless: u64,
    /// In the order of [`History::paths`].
    pub paths: [Path; MAX_PATHS],
    /// Its duplicates are `frerCpsSeqRcvyDiscardedPackets`.
    pub history: History,
    blocks: [Block; BLOCKS],
}

impl Recovery {
    /// Runs the vector recovery algorithm (IEEE 802.1CB, 7.4.3.4) on a copy that came by `path`.
    pub fn receive(&mut self, settings: &RecoverySettings, path: &Path, reception: &mut Reception) {
        self.receive_in_steps::<NoBarrier>(settings, path, reception);
    }

    /// [`receive`](Self::receive) for the kernel.
    #[inline(always)]
    pub fn receive_in_steps<B: Barrier>(
        &mut self,
        settings: &RecoverySettings,
        path: &Path,
        reception: &mut Reception,
    ) {
        self.find_path::<B>(settings, path, reception);
        B::expose(reception);
        self.locate(settings, reception);
        B::expose(reception);
        if reception.outcome != Outcome::Rejected {
            History::prepare_block(&mut self.blocks, reception, false);
            B::expose(self);
            self.history.record::<B, BLOCKS>(&mut self.blocks, reception);
            B::expose(self);
            self.advance(reception);
        }
        B::expose(self);
        self.history.count_copy(reception);
    }

    /// A new path takes the place of the one that has been quiet for longest.
    #[inline(always)]
    fn find_path<B: Barrier>(
        &mut self,
        settings: &RecoverySettings,
        path: &Path,
        reception: &mut Reception,
    ) {
        if let Some(index) = self.paths.iter().position(|known| known == path) {
            return reception.path = index as u32;
        }
        let heard_at = |index: u32| self.history.paths[index as usize % MAX_PATHS].heard_at;
        reception.path = 0;
        for index in 1..MAX_PATHS as u32 {
            if heard_at(index) < heard_at(reception.path) {
                reception.path = index;
            }
            B::expose(reception);
        }
        // A path that was expected from the start has missed all frames so far.
        let was_expected = heard_at(reception.path) == 0 && reception.path < settings.paths.into();
        let frames = if was_expected { 0 } else { self.history.frames };
        let index = reception.path as usize % MAX_PATHS;
        self.paths[index] = *path;
        self.history.paths[index] = PathCounts { frames, ..PathCounts::default() };
    }

    /// Gives the copy its position, or rejects it as rogue.
    #[inline(always)]
    fn locate(&mut self, settings: &RecoverySettings, reception: &mut Reception) {
        let distance = reception.distance_from(self.highest);
        let is_outside = distance.unsigned_abs() >= settings.history_len.into();
        // Copies that the guard drops keep the history going, but cannot hold it against a timely one.
        let since = if is_outside && !reception.is_dropped {
            self.passed_at
        } else {
            self.history.latest_at
        };
        reception.outcome = Outcome::First;
        if since == 0 || reception.time > since + settings.reset_timeout {
            // `TakeAny`. No block holds a position this far ahead, so the history is empty.
            self.first = (self.highest | 0xffff) + 0x1_0001 + u64::from(reception.sequence);
            self.highest = self.first - 1;
            self.starts += 1;
            reception.position = self.first;
        } else if is_outside {
            self.rogue += u64::from(!reception.is_dropped);
            reception.outcome = Outcome::Rejected;
        } else {
            reception.position = self.highest.wrapping_add_signed(distance);
        }
    }

    #[inline(always)]
    fn advance(&mut self, reception: &Reception) {
        if reception.outcome == Outcome::First {
            self.out_of_order += u64::from(reception.position != self.highest + 1);
            self.arrived += u64::from(reception.position >= self.first);
            self.expected += reception.position.saturating_sub(self.highest);
            self.highest = self.highest.max(reception.position);
        }
        let path = &mut self.history.paths[reception.path as usize % MAX_PATHS];
        if path.received == 0 && path.frames > 1 {
            // A path that was not expected answers for the frames from its first copy on.
            path.frames = self.history.frames.saturating_sub(self.highest - reception.position);
        }
        if reception.passes() {
            self.passed += 1;
            self.passed_at = reception.time;
        }
    }

    /// The frames that are too recent for a copy to be missing.
    pub fn unsettled(&self, now: u64) -> Unsettled {
        self.history.unsettled(&self.blocks, now)
    }

    /// `frerCpsSeqRcvyLostPackets`: the frames that came by no path. One counts when it leaves the
    /// history or has had `EntryForgetTime` to come, whichever is sooner.
    pub fn lost(&self, settings: &RecoverySettings, now: u64) -> u64 {
        let mut awaited = 0;
        if now <= self.history.latest_at + ENTRY_FORGET_TIME_NS {
            let too_old = self.highest.saturating_sub(settings.history_len.into());
            let settled = self.history.settled_position(now).max(too_old).max(self.first);
            let is_awaited = |position: &u64| !History::has(&self.blocks, *position);
            awaited = (settled + 1..self.highest).filter(is_awaited).count() as u64;
        }
        self.expected.saturating_sub(self.arrived + awaited)
    }

    /// `frerCpsSeqRcvyResets`: how often the reset timeout has passed.
    pub fn resets(&self, settings: &RecoverySettings, now: u64) -> u64 {
        let is_timed_out = now > self.history.latest_at + settings.reset_timeout;
        self.starts.saturating_sub((!is_timed_out).into())
    }

    /// What latent error detection watches (IEEE 802.1CB, 7.4.4): it stays the same while all paths
    /// work. Copies that may still come are left out, so a path's delay does not move it.
    pub fn imbalance(&self, settings: &RecoverySettings, now: u64) -> i64 {
        let unsettled = self.unsettled(now);
        let paths = u64::from(settings.paths);
        let awaited = (unsettled.frames * paths).wrapping_sub(unsettled.copies.iter().sum());
        let duplicates_due = self.passed.wrapping_mul(paths.saturating_sub(1));
        duplicates_due.wrapping_sub(self.history.duplicates).wrapping_sub(awaited) as i64
    }
}

//! The record of which frames have come, and by which paths.
//!
//! A bit vector that is shifted with each frame would have to be short, since a program may neither
//! loop for long nor call anything while it holds a lock. So the bits lie in a ring of [`Block`]s,
//! each for 64 consecutive numbers. A block says which numbers it stands for, and is cleared when
//! others need its place. Every copy then costs the same few steps, however far the numbers jump.
//!
//! Nothing has to expire at a set time either. A copy counts as missing from the moment that its
//! frame first comes, and a reader takes off those that may [still arrive](Unsettled).

use bytemuck::{Pod, Zeroable};

use super::{ENTRY_FORGET_TIME_NS, Outcome, Reception};
use crate::guard::Barrier;

/// The most paths that are told apart.
pub const MAX_PATHS: usize = 4;

const BLOCK_LEN: u64 = u64::BITS as u64;

/// One bit for each of 64 frames.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Block {
    /// The first position, divided by the block's length.
    number: u32,
    /// When a frame was last added, in [`ticks`].
    time: u32,
    /// The two bits of the first copy's verdict, for as long as no copy has passed; else zero.
    failure: [u64; 2],
    /// For each path, whether its copy has come.
    seen: [u64; MAX_PATHS],
}

/// About a millisecond each.
#[inline(always)]
const fn ticks(time: u64) -> u32 {
    (time >> 20) as u32
}

impl Block {
    /// The frames of which any copy has come.
    #[inline(always)]
    fn frames(&self) -> u64 {
        self.seen[0] | self.seen[1] | self.seen[2] | self.seen[3]
    }

    /// The test also holds for a time that another CPU has read just after `now`.
    #[inline(always)]
    fn is_recent(&self, now: u64) -> bool {
        (ticks(now).wrapping_sub(self.time) as i32).unsigned_abs() <= ticks(ENTRY_FORGET_TIME_NS)
    }
}

/// What one LAN or path has delivered.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct PathCounts {
    /// All its copies.
    pub received: u64,
    /// The frames of which it has brought a copy, or from before it was in use.
    pub(super) frames: u64,
    /// Its copies that failed the guard.
    pub late: u64,
    /// When its latest copy came, or zero.
    pub heard_at: u64,
    /// When its latest late one came, or zero.
    pub late_at: u64,
    /// [`History::frames`] as of its latest copy.
    pub(super) frames_when_heard: u64,
}

/// The counts of one sender's frames. Its [`Block`]s lie beside it, since their number varies.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct History {
    /// How many frames have come, each counted once.
    pub frames: u64,
    /// How many copies were timely, but came after one that had passed.
    pub duplicates: u64,
    /// The position of the latest frame, and when its first copy came.
    pub(super) latest: u64,
    pub(super) latest_at: u64,
    /// The highest position, and when it came. After `EntryForgetTime` any other replaces it.
    highest: u64,
    highest_at: u64,
    /// `latest` is noted once in each `EntryForgetTime`. The note before is `settled`.
    noted: u64,
    noted_at: u64,
    settled: u64,
    /// By [`Reception::path`].
    pub paths: [PathCounts; MAX_PATHS],
}

/// The recent frames, whose other copies may still be on their way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unsettled {
    /// How many they are.
    pub frames: u64,
    /// Of how many each path has brought a copy.
    pub copies: [u64; MAX_PATHS],
}

impl History {
    /// Empties the block for `reception`, if it holds other numbers or `forgets` old ones.
    #[inline(always)]
    pub(super) fn prepare_block<const N: usize>(
        blocks: &mut [Block; N],
        reception: &Reception,
        forgets: bool,
    ) {
        let number = (reception.position / BLOCK_LEN) as u32;
        let block = &mut blocks[number as usize % N];
        if block.number != number || forgets && !block.is_recent(reception.time) {
            *block = Block { number, ..Block::zeroed() };
        }
    }

    /// Records a copy in its [prepared](Self::prepare_block) block, and fills in its outcome.
    #[inline(always)]
    pub(super) fn record<B: Barrier, const N: usize>(
        &mut self,
        blocks: &mut [Block; N],
        reception: &mut Reception,
    ) {
        let block = &mut blocks[(reception.position / BLOCK_LEN) as usize % N];
        classify(block, reception);
        B::expose(reception);
        let index = reception.position % BLOCK_LEN;
        if reception.outcome == Outcome::First {
            block.time = ticks(reception.time);
            self.add_frame(reception);
            B::expose(self);
            self.note_order(reception);
        } else if reception.outcome == Outcome::Duplicate {
            self.duplicates += u64::from(!reception.is_dropped);
        }
        B::expose(self);
        let path = reception.path as usize % MAX_PATHS;
        self.paths[path].frames += !block.seen[path] >> index & 1;
        block.seen[path] |= 1 << index;
    }

    /// Counts a copy for its path, whatever has become of it.
    #[inline(always)]
    pub(super) fn count_copy(&mut self, reception: &Reception) {
        let path = &mut self.paths[reception.path as usize % MAX_PATHS];
        path.received += 1;
        path.heard_at = reception.time;
        path.frames_when_heard = self.frames;
        if reception.verdict.is_loss() {
            path.late += 1;
            path.late_at = reception.time;
        }
    }

    #[inline(always)]
    fn add_frame(&mut self, reception: &Reception) {
        if reception.time > self.latest_at + ENTRY_FORGET_TIME_NS {
            // All earlier frames are settled, whatever their numbers were.
            self.latest = reception.position.wrapping_sub(1);
            self.noted = self.latest;
        }
        if reception.time > self.noted_at + ENTRY_FORGET_TIME_NS {
            self.settled = core::mem::replace(&mut self.noted, self.latest);
            self.noted_at = reception.time;
        }
        self.latest = reception.position;
        self.latest_at = reception.time;
        self.frames += 1;
    }

    #[inline(always)]
    fn note_order(&mut self, reception: &mut Reception) {
        reception.is_overtaken = (reception.position.wrapping_sub(self.highest) as i64) < 0
            && reception.time <= self.highest_at + ENTRY_FORGET_TIME_NS;
        if !reception.is_overtaken {
            self.highest = reception.position;
            self.highest_at = reception.time;
        }
    }

    /// A position whose frame came longer than `EntryForgetTime` ago, and at most twice that.
    pub(super) fn settled_position(&self, now: u64) -> u64 {
        if now > self.noted_at + ENTRY_FORGET_TIME_NS { self.noted } else { self.settled }
    }

    /// Counts the frames that are too recent for a copy to be missing.
    pub(super) fn unsettled(&self, blocks: &[Block], now: u64) -> Unsettled {
        let settled = self.settled_position(now);
        let mut unsettled = Unsettled::default();
        for block in blocks.iter().filter(|block| block.is_recent(now)) {
            let recent = match block.number.wrapping_sub((settled / BLOCK_LEN) as u32) as i32 {
                ..0 => 0,
                0 => u64::MAX << (settled % BLOCK_LEN) << 1,
                1.. => u64::MAX,
            };
            unsettled.frames += u64::from((block.frames() & recent).count_ones());
            for (copies, seen) in unsettled.copies.iter_mut().zip(block.seen) {
                *copies += u64::from((seen & recent).count_ones());
            }
        }
        unsettled
    }

    /// How many frames came by other paths, and not by this one.
    pub fn missing(&self, path: usize, unsettled: &Unsettled) -> u64 {
        let awaited = unsettled.frames - unsettled.copies[path];
        self.frames.saturating_sub(self.paths[path].frames + awaited)
    }

    /// How many of the latest frames in a row are missing on this path.
    pub fn missing_in_a_row(&self, path: usize, unsettled: &Unsettled) -> u64 {
        self.frames.saturating_sub(self.paths[path].frames_when_heard + unsettled.frames)
    }

    /// Whether any copy of the frame at `position` has come.
    pub(super) fn has(blocks: &[Block], position: u64) -> bool {
        let block = &blocks[(position / BLOCK_LEN) as usize % blocks.len()];
        block.number == (position / BLOCK_LEN) as u32
            && block.frames() >> (position % BLOCK_LEN) & 1 != 0
    }
}

/// Finds a copy's outcome, and keeps the frame's failure up to date.
#[inline(always)]
fn classify(block: &mut Block, reception: &mut Reception) {
    let index = reception.position % BLOCK_LEN;
    let bit = |bits: u64| bits >> index & 1;
    let failure = bit(block.failure[0]) | bit(block.failure[1]) << 1;
    reception.outcome = if bit(block.frames()) == 0 {
        if reception.is_dropped {
            block.failure[0] |= (reception.verdict as u64 & 1) << index;
            block.failure[1] |= (reception.verdict as u64 >> 1 & 1) << index;
        }
        Outcome::First
    } else if failure == 0 {
        Outcome::Duplicate
    } else {
        let seen = block.seen.map(bit);
        reception.failed_verdict = failure as u8;
        reception.failed_path = (seen[1] | (2 * seen[2]) | (3 * seen[3])) as u32;
        let is_second = seen[0] + seen[1] + seen[2] + seen[3] == 1;
        if !reception.is_dropped {
            block.failure[0] &= !(1 << index);
            block.failure[1] &= !(1 << index);
            Outcome::Replacement
        } else if is_second && reception.failed_path != reception.path {
            Outcome::SecondFailure
        } else {
            Outcome::Duplicate
        }
    };
}

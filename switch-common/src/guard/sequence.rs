//! Counting the frames that never came.
//!
//! A skipped number counts as missing at once, and no longer if its frame turns up among the next
//! 63. A number that fits nowhere is a stray; if the frame after it follows on from it, the sender
//! has restarted, or sends old frames again: then it soon leaps back to where it was. So wraps,
//! duplicates, reordering, restarts and retransmissions leave the count as it was.

use bytemuck::{Pod, Zeroable};

use super::{Protocol, Reading, Stream};

/// How far back a frame can still fill its gap.
const REORDER_WINDOW: i64 = u64::BITS as i64;
/// A longer leap is taken for a sender that begins at a random number.
const LONGEST_GAP: i64 = 1 << 20;
/// A longer leap that lands on the first number is taken for a restart, and not for a wrap.
const LONGEST_GAP_OVER_WRAP: i64 = 16;
/// In place of a distance, between numbers that have nothing to do with each other.
const UNRELATED: i64 = i64::MIN;

/// Where a stream's numbers stand.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Sequence {
    /// How many frames are missing.
    pub missing: u64,
    /// How many there have been, missing or not. Zero until the first.
    pub position: u64,
    /// The number of the frame after the latest gap.
    pub after_gap: u64,
    /// The number at `position`.
    newest: u64,
    /// Bit `n` is set if the frame `n` before the newest is missing.
    holes: u64,
    /// The number of the frame before, whether or not it was the newest.
    previous: u64,
    /// By how much that was above the one before it. Only numbers of 16 bits learn their step.
    previous_rise: u16,
    /// How many frames after the newest were seen before the numbers went back.
    seen_ahead: u16,
    /// The smallest rise that came twice in a row; zero until one has.
    learned_step: u32,
}

impl Sequence {
    /// How many frames are missing up to an earlier `position`.
    pub fn missing_up_to(&self, position: u64) -> u64 {
        let later = self.position.saturating_sub(position).min(64) as u32;
        let later_holes = self.holes & !u64::MAX.unbounded_shl(later);
        self.missing.saturating_sub(later_holes.count_ones().into())
    }

    /// Takes note of a frame, and tells whether some were skipped before it.
    #[inline(always)]
    pub(super) fn follow(&mut self, stream: &Stream, reading: &Reading, renumbered: bool) -> bool {
        let number = reading.sequence;
        let previous = core::mem::replace(&mut self.previous, number);
        if renumbered || self.position == 0 {
            self.restart(number, UNRELATED);
            return false;
        }
        if reading.step == 0 && self.relearns_step(rise(stream, previous, number)) {
            (self.newest, self.holes) = (number, 0);
            return false;
        }
        let step = if reading.step == 0 { self.learned_step } else { reading.step };
        match distance(stream, step, self.newest, number) {
            ahead @ 1..=LONGEST_GAP if ahead <= LONGEST_GAP_OVER_WRAP || number > step.into() => {
                let ahead = self.unseen_of(ahead);
                let kept = if ahead < REORDER_WINDOW { self.holes << ahead } else { 0 };
                self.holes = kept | (u64::MAX >> (REORDER_WINDOW - ahead).max(0)) & !1;
                self.missing += ahead as u64 - 1;
                (self.newest, self.position) = (number, self.position + ahead as u64);
                if ahead > 1 {
                    self.after_gap = number;
                }
                return ahead > 1;
            }
            behind
                if (1 - REORDER_WINDOW..0).contains(&behind) && self.holes >> -behind & 1 != 0 =>
            {
                self.holes &= !(1 << -behind);
                self.missing -= 1;
                // It is no stray, so the next frame cannot restart from it.
                self.previous = self.newest;
            }
            leap if previous != self.newest && distance(stream, step, previous, number) == 1 => {
                self.restart(number, leap);
            }
            _ => {}
        }
        false
    }

    #[inline(always)]
    fn restart(&mut self, number: u64, leap: i64) {
        self.seen_ahead = i64::from(self.seen_ahead).saturating_sub(leap).try_into().unwrap_or(0);
        (self.newest, self.holes, self.position) = (number, 0, self.position + 1);
        (self.previous_rise, self.learned_step) = (0, 0);
    }

    /// How many frames a leap of `ahead` goes beyond those that came before a retransmission.
    #[inline(always)]
    fn unseen_of(&mut self, ahead: i64) -> i64 {
        let beyond = ahead - i64::from(self.seen_ahead);
        self.seen_ahead = (-beyond).max(0) as u16;
        if (1..REORDER_WINDOW).contains(&beyond) { beyond } else { ahead }
    }

    /// Learns the step, and tells whether it had been another.
    #[inline(always)]
    fn relearns_step(&mut self, rise: i64) -> bool {
        let rise = rise.max(0) as u16;
        let repeated = core::mem::replace(&mut self.previous_rise, rise) == rise;
        let rise = u32::from(rise);
        let is_new = repeated && rise.checked_rem(self.learned_step) != Some(0);
        is_new && core::mem::replace(&mut self.learned_step, rise) != 0
    }
}

/// `to - from`, the shorter way round.
#[inline(always)]
fn rise(stream: &Stream, from: u64, to: u64) -> i64 {
    let half = stream.modulus / 2;
    let turned = to.wrapping_sub(from).wrapping_add(stream.modulus + half);
    turned.checked_rem(stream.modulus).unwrap_or(turned).wrapping_sub(half) as i64
}

/// How many frames `to` comes after `from`.
#[inline(always)]
fn distance(stream: &Stream, step: u32, from: u64, to: u64) -> i64 {
    if stream.protocol == Protocol::Goose as u8 {
        // Each new state sends at least one frame, and counts its repeats from zero.
        let states = i64::from(((to >> 32) as u32).wrapping_sub((from >> 32) as u32) as i32);
        return match states {
            0 => i64::from(to as u32) - i64::from(from as u32),
            1.. => states + i64::from(to as u32),
            _ if to as u32 == 0 => states - i64::from(from as u32),
            _ => UNRELATED,
        };
    }
    let rise = rise(stream, from, to);
    // Before Linux 6.6, eBPF has no signed division.
    match rise.unsigned_abs().checked_div(step.into()) {
        None => rise.signum(),
        Some(frames) if frames.wrapping_mul(step.into()) != rise.unsigned_abs() => UNRELATED,
        Some(frames) => (frames as i64).wrapping_mul(rise.signum()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn follow(
        protocol: Protocol,
        modulus: u64,
        step: u32,
        numbers: impl IntoIterator<Item = u64>,
    ) -> Sequence {
        let stream = Stream { modulus, protocol: protocol as u8, ..Zeroable::zeroed() };
        let mut sequence = Sequence::default();
        for number in numbers {
            sequence.follow(
                &stream,
                &Reading { sequence: number, step, ..Reading::default() },
                false,
            );
        }
        sequence
    }

    fn missing(modulus: u64, numbers: impl IntoIterator<Item = u64>) -> u64 {
        follow(Protocol::Plain, modulus, 1, numbers).missing
    }

    #[test]
    fn gaps_count_across_a_wrap_too() {
        assert_eq!(missing(1 << 32, [5, 6, 9, 10, 100_011]), 100_002);
        assert_eq!(missing(256, [253, 254, 255, 0, 1]), 0);
        assert_eq!(missing(256, [253, 254, 1, 2]), 2);
        assert_eq!(missing(4000, [3998, 0]), 1);
        assert_eq!(missing(0, [u64::MAX - 1, 0]), 1);
    }

    #[test]
    fn reordering_and_duplicates_are_no_loss() {
        assert_eq!(missing(256, [254, 1, 255, 0, 2]), 0);
        assert_eq!(missing(1 << 32, [1, 1, 2, 3, 2, 3, 4, 5, 4, 5]), 0);
        assert_eq!(missing(1 << 32, [1, 2, 3, 4, 5, 1, 2, 6, 3, 4, 5, 6, 7]), 0);
        assert_eq!(missing(1 << 32, (0..=64).filter(|&n| n != 1).chain([1, 65])), 0);
        assert_eq!(missing(1 << 32, (0..=200).filter(|&n| n != 9).chain([9, 201])), 1, "too late");
    }

    #[test]
    fn a_restart_is_no_loss_and_counting_goes_on_after_it() {
        assert_eq!(missing(1 << 32, (0..500).chain([0, 1, 2, 5])), 2);
        assert_eq!(missing(256, (0..200).chain(0..200)), 0);
        assert_eq!(missing(1 << 32, [7, 8, 1 << 30, (1 << 30) + 1, (1 << 30) + 3]), 1);
        assert_eq!(
            missing(1 << 32, [1, 2, 3, 5, 6].into_iter().chain(1..7)),
            1,
            "the old gap stays"
        );
    }

    #[test]
    fn frames_that_are_sent_again_are_no_loss_nor_is_the_leap_back_from_them() {
        let after_500 = |more: &[u64]| missing(1 << 32, (0..=500).chain(more.iter().copied()));
        assert_eq!(after_500(&[400, 401, 402, 403, 501, 502]), 0);
        assert_eq!(after_500(&[400, 401, 501, 402, 403, 502, 404, 503]), 0, "among new ones");
        assert_eq!(after_500(&[400, 401, 402, 300, 301, 501]), 0, "ever further back");
        assert_eq!(after_500(&[400, 401, 402, 504, 506]), 4);
        assert_eq!(after_500(&[0, 1, 1000]), 998, "a restart, and then an outage");
        assert_eq!(missing(256, (0..=255).chain([0, 1, 250, 251, 252, 2])), 0);
    }

    #[test]
    fn a_step_is_learned_once_it_has_come_twice() {
        let missing = |numbers: &[u64]| {
            follow(Protocol::Profinet, 1 << 16, 0, numbers.iter().copied()).missing
        };
        assert_eq!(missing(&[62_464, 63_488, 64_512, 0, 3072, 2048]), 1);
        assert_eq!(missing(&[0, 1024, 2048, 2080, 3104, 4128, 5152, 6176]), 0, "a new phase");
        assert_eq!(missing(&[0, 64, 128, 160, 192, 224, 288]), 1, "a new step");
    }

    #[test]
    fn goose_counts_states_and_repeats() {
        let missing = |numbers: &[(u64, u64)]| {
            follow(Protocol::Goose, 0, 1, numbers.iter().map(|(st, sq)| st << 32 | sq)).missing
        };
        assert_eq!(missing(&[(5, 8), (5, 9), (6, 0), (6, 1)]), 0);
        assert_eq!(missing(&[(5, 9), (6, 1), (6, 3), (8, 0)]), 3);
        assert_eq!(missing(&[(5, 9), (7, 0), (6, 0), (7, 2), (7, 1)]), 0);
        assert_eq!(missing(&[(90, 9), (1, 0), (1, 1), (1, 2), (2, 0)]), 0, "a restart");
    }

    #[test]
    fn a_gap_after_a_position_does_not_count_up_to_it() {
        let sequence = follow(Protocol::Plain, 256, 1, [10, 12, 13, 15]);
        assert_eq!([1, 4, 6].map(|position| sequence.missing_up_to(position)), [0, 1, 2]);
    }
}

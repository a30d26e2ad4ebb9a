//! Policing: holding a stream to its rate and burst, as the flow meter of IEEE 802.1Qci does.

use bytemuck::{Pod, Zeroable};

use super::{NANOS_PER_SECOND, bpf_spin_lock};

/// A token is a billionth of a bit, so that a nanosecond adds a whole number of them at any rate.
const TOKENS_PER_BYTE: u64 = 8 * NANOS_PER_SECOND;

/// A stream's rate and burst.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Contract {
    /// The committed information rate.
    pub bits_per_second: u64,
    /// The committed burst size, in bytes.
    pub burst: u64,
    /// A longer wait would overflow when it is turned into tokens, and fills any bucket.
    longest_wait: u64,
}

impl Contract {
    /// The largest burst, in bytes.
    pub const MAX_BURST: u64 = 1 << 30;

    /// The burst is at most [`MAX_BURST`](Self::MAX_BURST).
    pub fn new(bits_per_second: u64, burst: u64) -> Self {
        Self { bits_per_second, burst, longest_wait: u64::MAX / bits_per_second.max(1) }
    }
}

/// A token bucket. All zeros is a full one.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Policer {
    /// Held while a frame is charged.
    pub lock: bpf_spin_lock,
    padding: u32,
    /// How many tokens it lacked at `time`.
    taken: u64,
    time: u64,
    /// How many frames were over the contract.
    pub excess: u64,
}

impl Policer {
    /// Whether a frame of `len` bytes keeps to the contract. Only one that `is_forwarded` takes
    /// tokens, so that late frames cannot crowd out timely ones.
    #[inline(always)]
    pub fn admits(&mut self, contract: &Contract, len: u32, now: u64, is_forwarded: bool) -> bool {
        let wait = now.saturating_sub(self.time).min(contract.longest_wait);
        self.time = self.time.max(now);
        self.taken = self.taken.saturating_sub(wait.wrapping_mul(contract.bits_per_second));
        let taken = self.taken.wrapping_add(u64::from(len).wrapping_mul(TOKENS_PER_BYTE));
        // A full bucket lends the rest, so that a frame larger than the burst can pass.
        let is_within = self.taken == 0 || taken <= contract.burst.wrapping_mul(TOKENS_PER_BYTE);
        if !is_within {
            self.excess += 1;
        } else if is_forwarded {
            self.taken = taken;
        }
        is_within
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admitted(contract: Contract, len: u32, times: impl Iterator<Item = u64>) -> usize {
        let mut policer = Policer::zeroed();
        times.filter(|&time| policer.admits(&contract, len, time, true)).count()
    }

    #[test]
    fn a_burst_passes_whole_and_then_the_rate_holds() {
        let contract = Contract::new(80_000, 10_000);
        assert_eq!(admitted(contract, 1000, (0..500).map(|_| 5)), 10);
        // Ten seconds of frames, a millisecond apart.
        assert_eq!(admitted(contract, 1000, (0..=10_000).map(|n| n * 1_000_000)), 110);
    }

    #[test]
    fn a_sender_at_exactly_its_rate_loses_nothing_even_if_a_frame_is_no_whole_nanosecond() {
        let contract = Contract::new(100_000_000_000, 128);
        let times = (0..100_000).map(|n| n * 512 / 100);
        assert_eq!(admitted(contract, 64, times), 100_000);
    }

    #[test]
    fn a_frame_larger_than_the_burst_passes_at_the_rate() {
        let times = (0..100).map(|n| n * NANOS_PER_SECOND / 10);
        assert_eq!(admitted(Contract::new(8000, 10), 1000, times), 10);
    }

    #[test]
    fn a_long_pause_fills_the_bucket_and_no_more() {
        let times = [1, 1, 1, u64::MAX / 2, u64::MAX / 2, u64::MAX / 2, 7];
        assert_eq!(admitted(Contract::new(1 << 40, 200), 100, times.into_iter()), 4);
    }

    #[test]
    fn a_frame_that_is_dropped_anyway_takes_no_tokens() {
        let contract = Contract::new(8, 100);
        let mut policer = Policer::zeroed();
        let found = [false, false, true, false].map(|sent| policer.admits(&contract, 100, 1, sent));
        assert_eq!((found, policer.excess), ([true, true, true, false], 1));
    }
}

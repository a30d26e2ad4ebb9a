//! Frames with their times: from pcap and pcapng files or a live interface, and to a file.
//!
//! A file goes through [`input`], [`blocks`], [`merge`] and [`reader`], which gives each frame once,
//! as it was on the wire.

mod blocks;
mod cooked;
mod fcs;
mod headers;
mod input;
mod live;
mod merge;
mod mirror;
mod points;
mod prp;
mod reader;
mod recorder;
#[cfg(test)]
mod tests;

pub use input::{Spool, is_stdin, name};
pub use live::record_interface;
pub use reader::{Outcome, read_file};
pub use recorder::Recorder;
use switch_common::guard::Clock;

/// An Ethernet frame of a capture, without its FCS and without a mirror's encapsulation.
#[derive(Clone, Copy)]
pub struct Captured<'a> {
    /// Its place in the file, from 1, as Wireshark counts.
    pub number: u64,
    /// When it arrived, in nanoseconds of UTC.
    pub time: u64,
    /// As much of it as was kept.
    pub bytes: &'a [u8],
    /// Its length on the wire.
    pub len: usize,
    /// A Linux cooked capture has none, and zeros stand in its place.
    pub has_destination: bool,
}

impl Captured<'_> {
    /// Whether the snap length, or a mirror, has cut off its end.
    pub fn is_truncated(&self) -> bool {
        self.bytes.len() < self.len
    }

    /// Up to eight bytes, if they were kept, for a [`Payload`](switch_common::guard::Payload).
    #[inline]
    pub fn load(&self, offset: usize, len: usize) -> Option<[u8; 8]> {
        let rest = self.bytes.get(offset..).filter(|rest| rest.len() >= len)?;
        let mut bytes = [0; 8];
        match rest.first_chunk() {
            // This spares a call for each field.
            Some(word) => {
                bytes = (u64::from_le_bytes(*word) & u64::MAX >> (64 - 8 * len)).to_le_bytes()
            }
            None => bytes[..len].copy_from_slice(&rest[..len]),
        }
        Some(bytes)
    }
}

/// How the guard's other clocks stood to UTC where the frames were captured.
#[derive(Clone, Copy, Debug)]
pub struct Clocks {
    pub tai_offset: i64,
    /// When the monotonic clock was zero.
    pub boot_time: u64,
}

impl Clocks {
    /// What `clock` showed at the time `utc`.
    pub fn read(&self, clock: Clock, utc: u64) -> u64 {
        match clock {
            Clock::Tai => utc.saturating_add_signed(self.tai_offset),
            Clock::Utc => utc,
            // Before this boot the clock is unknown, but it still has to run.
            Clock::Monotonic => utc.checked_sub(self.boot_time).unwrap_or(utc),
        }
    }
}

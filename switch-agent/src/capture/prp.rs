//! Discarding the second copy of a frame, in a capture of both LANs of PRP (IEC 62439-3, clause 4).

use std::{collections::VecDeque, hash::BuildHasher};

use foldhash::{HashMap, fast::FixedState};
use switch_common::packet::PrpTrailer;

use super::{Captured, headers::Headers};

/// The standard's default for EntryForgetTime, in nanoseconds.
const ENTRY_FORGET_TIME: u64 = 400_000_000;
const MAX_ENTRIES: usize = 65_536;
const MAX_ALIASES: usize = 4096;

type Mac = [u8; 6];

#[derive(Clone, Copy)]
struct Entry {
    time: u64,
    source: Mac,
    is_lan_b: bool,
    point: usize,
}

/// The standard goes by source address and number. This goes by the contents too, since a node of
/// Linux's may send from one address on each LAN.
#[derive(Default)]
pub struct DuplicateDiscard {
    /// By a hash of the number and the contents: once with the source address, and once without.
    entries: HashMap<u64, Entry>,
    /// Their keys and times, oldest first.
    expiry_queue: VecDeque<(u64, u64)>,
    /// For each address that a second copy has had, that of the first copy.
    aliases: HashMap<Mac, Mac>,
    pub discarded: u64,
}

pub enum Copy {
    /// Its node is known by this source address.
    First(Mac),
    Second,
}

impl DuplicateDiscard {
    /// `None` if the frame has no trailer. It was seen at the capture point `point`.
    pub fn check(
        &mut self,
        frame: &Captured<'_>,
        headers: &Headers<'_>,
        point: usize,
    ) -> Option<Copy> {
        let (data, &end) = headers.payload.split_last_chunk().filter(|_| !frame.is_truncated())?;
        let PrpTrailer { sequence, is_lan_b } = PrpTrailer::parse(end, headers.payload.len())?;
        let (destination, rest) = frame.bytes.split_first_chunk::<6>()?;
        let address = rest.first_chunk()?;
        let known_as = self.aliases.get(address).copied();
        let source = known_as.unwrap_or(*address);
        let hasher = FixedState::default();
        let content_key = hasher.hash_one((sequence, destination, headers.eth_type, data));
        let source_key = hasher.hash_one((content_key, source));

        let recent = |key| {
            self.entries
                .get(&key)
                .copied()
                .filter(|first| first.time.abs_diff(frame.time) <= ENTRY_FORGET_TIME)
        };
        let of_same_source =
            recent(source_key).filter(|first| first.is_lan_b != is_lan_b || first.point != point);
        let of_other_address =
            || recent(content_key).filter(|first| first.is_lan_b != is_lan_b && known_as.is_none());
        let Some(first) = of_same_source.or_else(of_other_address) else {
            let entry = Entry { time: frame.time, source, is_lan_b, point };
            self.remember(content_key, entry);
            self.remember(source_key, entry);
            return Some(Copy::First(source));
        };
        // The pair is complete, and no other node's frame can be a part of it.
        self.entries.remove(&content_key);
        if known_as.is_none() && self.aliases.len() < MAX_ALIASES {
            self.aliases.insert(*address, first.source);
        }
        self.discarded += 1;
        Some(Copy::Second)
    }

    fn remember(&mut self, key: u64, entry: Entry) {
        while let Some(&(oldest, time)) = self.expiry_queue.front()
            && (self.expiry_queue.len() >= MAX_ENTRIES || time + ENTRY_FORGET_TIME < entry.time)
        {
            if self.entries.get(&oldest).is_some_and(|kept| kept.time == time) {
                self.entries.remove(&oldest);
            }
            self.expiry_queue.pop_front();
        }
        self.entries.insert(key, entry);
        self.expiry_queue.push_back((key, entry.time));
    }
}

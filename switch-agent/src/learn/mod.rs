//! Finding the streams among some frames, and writing a configuration for them.

mod guess;
mod suggest;

use std::collections::HashMap;

use switch_common::{
    FlowKey,
    guard::{self, REAL_TIME_PRIORITY, Spread},
    maps::MAX_STREAMS,
    packet::Packet,
    protocol::{eth_type, ip_proto},
};

use self::guess::{Catalogue, Guesses};
use crate::capture::{Captured, Clocks};

/// Fewer frames than this say too little of a stream's timing.
const MIN_FRAMES: u64 = 5;
/// The most senders that are followed at once.
const MAX_CANDIDATES: usize = 2 * MAX_STREAMS;

/// Frames that have the same addresses, and may be a stream.
struct Candidate {
    key: FlowKey,
    /// The [`priority_bit`](guard::priority_bit)s of its frames.
    priorities: u32,
    first_seen: u64,
    last_seen: u64,
    /// The times between its frames.
    gaps: Spread,
    guesses: Guesses,
}

pub struct Learner {
    clocks: Clocks,
    catalogue: Catalogue,
    candidates: Vec<Candidate>,
    indexes: HashMap<FlowKey, usize>,
    frames: u64,
    /// Frames of senders past [`MAX_CANDIDATES`].
    ignored: u64,
}

impl Candidate {
    fn frames(&self) -> u64 {
        self.gaps.count + 1
    }

    fn period(&self) -> u64 {
        (self.last_seen - self.first_seen) / self.gaps.count.max(1)
    }

    fn is_stream(&self) -> bool {
        let is_steady = self.gaps.count >= 4 * MIN_FRAMES && self.gaps.width() < self.period();
        let is_marked = self.priorities & 1 << REAL_TIME_PRIORITY != 0;
        let speaks = self.guesses.best().is_some();
        // GOOSE is slow while nothing happens, and says itself how slow.
        self.key.eth_type == eth_type::GOOSE && speaks
            || self.frames() >= MIN_FRAMES && (speaks || is_marked || is_steady)
    }
}

/// What tells one sender's frames from another's, if they can be a stream at all.
fn sender(packet: &Packet) -> Option<FlowKey> {
    let FlowKey { eth_type, eth_src, eth_dst, vlan_vid, nw_src, nw_dst, ip_proto, tp_dst, .. } =
        packet.key;
    let (metadata, common) =
        (guard::stream_identity(packet), FlowKey { eth_type, vlan_vid, ..FlowKey::default() });
    match eth_type {
        _ if guard::is_ptp(&packet.key) || packet.payload().is_empty() => None,
        // The source port is left out, since senders choose a new one for each run.
        eth_type::IPV4 | eth_type::IPV6 => (ip_proto == ip_proto::UDP).then_some(FlowKey {
            nw_src,
            nw_dst,
            ip_proto,
            tp_dst,
            ..common
        }),
        eth_type::ARP | eth_type::NONE | eth_type::VLAN | eth_type::SERVICE_VLAN => None,
        _ if matches!(eth_dst, [0x01, 0x80, 0xc2, 0, 0, _]) => None,
        _ => Some(FlowKey { eth_src, eth_dst, metadata, ..common }),
    }
}

impl Learner {
    pub fn new(clocks: Clocks) -> Self {
        Self {
            clocks,
            catalogue: Catalogue::new(),
            candidates: Vec::new(),
            indexes: HashMap::new(),
            frames: 0,
            ignored: 0,
        }
    }

    pub fn add(&mut self, frame: &Captured<'_>) {
        self.frames += 1;
        let packet = Packet::from_start(frame.bytes, frame.len);
        let Some(key) = sender(&packet) else { return };
        let candidate = match self.indexes.get(&key) {
            Some(&index) => {
                let known = &mut self.candidates[index];
                known.gaps.add(frame.time.saturating_sub(known.last_seen) as i64);
                known
            }
            None if self.candidates.len() >= MAX_CANDIDATES => return self.ignored += 1,
            None => {
                self.indexes.insert(key, self.candidates.len());
                let (gaps, guesses) = Default::default();
                self.candidates.push_mut(Candidate {
                    key,
                    priorities: 0,
                    first_seen: frame.time,
                    last_seen: 0,
                    gaps,
                    guesses,
                })
            }
        };
        candidate.last_seen = candidate.last_seen.max(frame.time);
        candidate.priorities |= guard::priority_bit(&packet.key);
        candidate.guesses.test(&self.catalogue, &packet, frame, &self.clocks);
    }

    /// The configuration, and how many streams it has.
    pub fn configuration(&self) -> (String, usize) {
        let streams: Vec<_> = self
            .candidates
            .iter()
            .filter(|candidate| candidate.is_stream())
            .take(MAX_STREAMS)
            .collect();
        let mut text = format!(
            "# Learned from {} frames. Each window leaves room above the worst that was seen there;\n\
             # tighten it to what the application needs.\n",
            self.frames
        );
        if self.ignored != 0 {
            text += &format!(
                "# {} frames were ignored, of senders past the first {MAX_CANDIDATES}.\n",
                self.ignored
            );
        }
        for (number, stream) in (1..).zip(&streams) {
            text += &suggest::stream(number, stream, &self.clocks);
        }
        (text, streams.len())
    }
}

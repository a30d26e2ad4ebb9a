//! Finding the streams of a captured frame, by the steps that the kernel takes.

use foldhash::HashMap;
use switch_common::{
    FlowKey,
    guard::{self, ControlBlocks, Match, Matches, Payload, REAL_TIME_PRIORITY},
    packet::Packet,
    protocol::eth_type,
};

use crate::config::{StreamConfig, patterns};

/// What a frame is to the guard.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    /// Of a priority that no stream names.
    Elastic,
    Ptp,
    /// Of a stream's priority, but it matches none.
    NoStream,
    Stream,
}

type Words = [u64; size_of::<FlowKey>() / 8];

/// For each mask, the first stream with each value. This is a tuple space search: a frame costs one
/// hash lookup for each mask, however many streams there are.
type Rules = Vec<(FlowKey, HashMap<Words, u32>)>;

pub struct Classifier {
    /// Those for frames whose destination address is unknown, and those for all others.
    rules: [Rules; 2],
    /// The set of VLAN priorities that are looked up at all.
    priorities: u32,
    names_redundancy_tag: Vec<bool>,
    /// Those of the latest frame. A match's `entry` is its stream's index.
    pub blocks: ControlBlocks,
    pub matches: Matches,
    pub is_behind_tag: bool,
}

impl Classifier {
    pub fn new(streams: &[StreamConfig]) -> Self {
        let priorities = streams.iter().map(|stream| stream.selector.priorities);
        Self {
            rules: [false, true].map(|has_destination| rules(streams, has_destination)),
            priorities: priorities.fold(1 << REAL_TIME_PRIORITY, |set, more| set | more),
            names_redundancy_tag: streams
                .iter()
                .map(|stream| stream.guard.names_redundancy_tag != 0)
                .collect(),
            blocks: ControlBlocks::default(),
            matches: Matches::default(),
            is_behind_tag: false,
        }
    }

    /// Leaves `packet` parsed as its streams see it. `load` is that of a [`Payload`].
    pub fn identify(
        &mut self,
        packet: &mut Packet,
        has_destination: bool,
        load: impl Fn(usize, usize) -> Option<[u8; 8]>,
    ) -> Class {
        self.blocks.clear();
        self.matches.clear();
        let mut tag_match = None;
        self.is_behind_tag = eth_type::is_redundancy_tag(packet.key.eth_type);
        if self.is_behind_tag {
            tag_match = self
                .find(packet, has_destination, 0)
                .filter(|found| self.names_redundancy_tag[found.entry as usize]);
            packet.parse_behind_redundancy_tags();
        }
        if self.priorities & guard::priority_bit(&packet.key) == 0 {
            return Class::Elastic;
        }
        if guard::is_ptp(&packet.key) {
            return Class::Ptp;
        }
        self.blocks.read(packet.key.eth_type, &Payload::new(packet, load));
        for block in 0..self.blocks.count() {
            if let Some(found) = self.find(packet, has_destination, block) {
                self.matches.add(found);
            }
        }
        if let Some(found) = tag_match.filter(|found| found.rank > self.matches.get(0).rank) {
            self.matches.clear();
            self.matches.add(found);
            self.is_behind_tag = false;
            packet.parse();
        }
        if self.matches.count() == 0 { Class::NoStream } else { Class::Stream }
    }

    fn find(&self, packet: &mut Packet, has_destination: bool, block: u32) -> Option<Match> {
        packet.set_stream_identity(self.blocks.get(block));
        let matching =
            self.rules[usize::from(has_destination)].iter().filter_map(|(mask, values)| {
                let mut masked = FlowKey::default();
                masked.set_masked(&packet.key, mask);
                values.get(masked.words()).copied()
            });
        matching.min().map(|entry| Match { rank: u32::MAX - entry, entry, block })
    }
}

fn rules(streams: &[StreamConfig], has_destination: bool) -> Rules {
    let mut rules = HashMap::<_, HashMap<_, _>>::default();
    for (index, stream) in (0..).zip(streams) {
        for mut pattern in patterns(stream) {
            if !has_destination {
                pattern.mask.eth_dst = [0; 6];
                pattern.value.eth_dst = [0; 6];
            }
            rules.entry(pattern.mask).or_default().entry(*pattern.value.words()).or_insert(index);
        }
    }
    rules.into_iter().collect()
}

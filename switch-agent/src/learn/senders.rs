//! The second pass: each sender's period and protocol, and where its timestamp and its sequence
//! number are.

use foldhash::{HashMap, HashSet};
use switch_common::{
    FlowKey,
    guard::{
        self, ControlBlock, ControlBlocks, Payload, Protocol, REAL_TIME_PRIORITY, SIMULATED,
        UdpIdentity,
    },
    protocol::eth_type,
};

use super::{
    MIN_FRAMES,
    draft::{Draft, Source},
    flows::{Flow, Flows, MAX_TRACKED, Parsed},
    guess::{Guesses, Templates},
    interarrival::Interarrival,
    rates::{MediaClock, ReportingRate, SampleRate},
    selector::Selector,
    sequence::SequenceSearch,
};
use crate::capture::{Captured, Clocks};

/// How a sender's `sent` is found. A known protocol lacks at most its rate; for any other, the
/// payload is searched.
enum Estimator {
    SampledValues(SampleRate),
    Rtp(MediaClock),
    Synchrophasor(ReportingRate),
    EtherNetIp,
    Unknown(Guesses, SequenceSearch),
}

/// Frames that may be a stream.
struct Sender {
    selector: Selector,
    arrivals: Interarrival,
    estimator: Estimator,
    is_truncated: bool,
}

/// What the first pass has found of a flow that has enough frames.
#[derive(Clone, Copy)]
struct FlowProfile<'a> {
    flow: &'a Flow,
    identity: Option<UdpIdentity>,
    needs_source_port: bool,
}

/// Each frame goes by its flow's profile to a sender.
pub struct Senders<'a> {
    flows: &'a Flows,
    profiles: HashMap<FlowKey, FlowProfile<'a>>,
    clocks: Clocks,
    templates: Templates,
    parsed: Parsed,
    /// In the order of their first frames, so that the output does not depend on a hash.
    all: Vec<Sender>,
    indexes: HashMap<FlowKey, usize>,
    /// Frames of senders past [`MAX_TRACKED`].
    pub ignored: u64,
}

/// Whether one frame proves a stream. GOOSE is slow while nothing happens, and says itself how slow.
fn is_unmistakable(eth_type: u16, identity: Option<UdpIdentity>) -> bool {
    eth_type == eth_type::GOOSE || identity == Some(UdpIdentity::CONNECTION_ID)
}

impl<'a> Senders<'a> {
    pub fn new(flows: &'a Flows, clocks: Clocks) -> Self {
        let profiles = flows.all.iter().filter_map(|(key, flow)| {
            let identity = flow.identity();
            (flow.frames >= MIN_FRAMES || is_unmistakable(key.eth_type, identity)).then(|| {
                (*key, FlowProfile { flow, identity, needs_source_port: flow.needs_source_port() })
            })
        });
        Self {
            flows,
            profiles: profiles.collect(),
            clocks,
            templates: Templates::new(),
            parsed: Parsed::default(),
            all: Vec::new(),
            indexes: HashMap::default(),
            ignored: 0,
        }
    }

    pub fn add(&mut self, frame: &Captured<'_>) {
        let Some(flow) = self.parsed.load(frame) else { return };
        let Some(&profile) = self.profiles.get(&flow) else { return };
        let mut blocks = ControlBlocks::default();
        let load = |offset, len| frame.load(offset, len);
        blocks.read(flow.eth_type, &Payload::new(&self.parsed.packet, load));
        for block in (0..blocks.count()).map(|index| blocks.get(index)) {
            if let Some(index) = self.find(frame, flow, profile, block) {
                self.observe(index, frame, block);
            }
        }
    }

    /// The index of the sender of `block`, which is added if it is new.
    fn find(
        &mut self,
        frame: &Captured<'_>,
        flow: FlowKey,
        profile: FlowProfile<'_>,
        block: &ControlBlock,
    ) -> Option<usize> {
        self.parsed.packet.set_stream_identity(block);
        let seen = &self.parsed.packet.key;
        let mut key =
            FlowKey { tp_src: if profile.needs_source_port { seen.tp_src } else { 0 }, ..flow };
        if let Some(identity) = profile.identity {
            key.metadata = identity.read(seen)?.into();
        } else if eth_type::is_iec61850(flow.eth_type) {
            key.tunnel_id = seen.tunnel_id;
        }
        if let Some(&index) = self.indexes.get(&key) {
            return Some(index);
        }
        if self.all.len() >= MAX_TRACKED {
            self.ignored += 1;
            return None;
        }

        let payload = Payload::new(&self.parsed.packet, |offset, len| frame.load(offset, len));
        let name =
            block.name_range(&payload).and_then(|range| self.parsed.payload(frame).get(range));
        let selector = Selector {
            key,
            has_destination: frame.has_destination,
            has_source_port: profile.needs_source_port,
            identity: profile.identity,
            name: name.and_then(Selector::name_as_text),
            ..Selector::default()
        };
        let estimator = match profile.identity.map(|identity| identity.protocol) {
            Some(Protocol::Rtp) => Estimator::Rtp(MediaClock::default()),
            Some(Protocol::Synchrophasor) => Estimator::Synchrophasor(ReportingRate::new(
                profile.flow.time_bases.get(&(key.metadata as u32)).copied(),
            )),
            Some(_) => Estimator::EtherNetIp,
            None if flow.eth_type == eth_type::SAMPLED_VALUES => {
                Estimator::SampledValues(SampleRate::default())
            }
            None => Estimator::Unknown(Guesses::default(), SequenceSearch::default()),
        };
        self.indexes.insert(key, self.all.len());
        self.all.push(Sender {
            selector,
            arrivals: Interarrival::default(),
            estimator,
            is_truncated: false,
        });
        Some(self.all.len() - 1)
    }

    fn observe(&mut self, index: usize, frame: &Captured<'_>, block: &ControlBlock) {
        let Sender { selector, arrivals, estimator, is_truncated } = &mut self.all[index];
        let Parsed { packet, is_behind_tag } = &self.parsed;
        let payload = self.parsed.payload(frame);
        selector.priorities |= guard::priority_bit(&packet.key);
        *is_truncated |= frame.is_truncated();
        match estimator {
            Estimator::SampledValues(rate) => {
                rate.add(
                    frame.time,
                    &Payload::new(packet, |offset, len| frame.load(offset, len)),
                    block,
                );
            }
            Estimator::Rtp(clock) => clock.add(frame.time, payload),
            Estimator::Synchrophasor(rate) => rate.add(frame.time, payload),
            Estimator::EtherNetIp => {}
            Estimator::Unknown(guesses, sequences) => {
                guesses.test(&self.templates, packet, frame, &self.clocks);
                sequences.test(payload, frame.time, arrivals, *is_behind_tag);
            }
        }
        arrivals.add(frame.time);
    }

    /// One for each sender that is a stream. A frame takes the first stream that matches, so the
    /// less specific ones come last.
    pub fn drafts(self) -> Vec<Draft> {
        let tagged: HashSet<_> = (self.flows.all.keys())
            .filter(|flow| flow.vlan_vid != 0)
            .map(|&flow| FlowKey { vlan_vid: 0, ..flow })
            .collect();
        let mut streams = Vec::new();
        for mut sender in self.all {
            let key = sender.selector.key;
            sender.selector.is_also_tagged = tagged.contains(&sender.selector.flow());
            sender.selector.is_also_simulated =
                self.indexes.contains_key(&FlowKey { tunnel_id: key.tunnel_id | SIMULATED, ..key });
            let source = sender.source();
            if sender.is_stream(source.is_some()) {
                streams.push((sender, source));
            }
        }
        streams.sort_by_key(|(sender, _)| sender.selector.lacks_name());
        let draft = |(number, (sender, source)): (usize, (Sender, Option<Source>))| {
            let field = match &sender.estimator {
                Estimator::Unknown(guesses, sequences)
                    if source.as_ref().is_none_or(Source::is_payload) =>
                {
                    sequences.best(guesses.best().map(|time| time.stream.guard.sent))
                }
                _ => None,
            };
            let mut draft = Draft::new(number, sender.selector.to_string(), source, field);
            draft.note_arrivals(&sender.arrivals, self.flows.end, sender.is_truncated);
            draft
        };
        (1..).zip(streams).map(draft).collect()
    }
}

impl Sender {
    fn source(&self) -> Option<Source> {
        let (kind, more) = match &self.estimator {
            Estimator::SampledValues(rate) => ("sv", rate.keys(self.arrivals.frames)?),
            Estimator::Rtp(clock) => ("rtp", clock.keys()?),
            Estimator::Synchrophasor(rate) => ("c37.118", rate.keys()?),
            Estimator::EtherNetIp => ("enip", String::new()),
            Estimator::Unknown(guesses, _) => {
                return guesses.best().map(|best| best.source.clone());
            }
        };
        Some(Source::new(kind, &more))
    }

    fn is_stream(&self, has_source: bool) -> bool {
        let Selector { key, identity, priorities, .. } = self.selector;
        let is_marked = priorities & 1 << REAL_TIME_PRIORITY != 0;
        has_source && is_unmistakable(key.eth_type, identity)
            || self.arrivals.frames >= MIN_FRAMES
                && (has_source || is_marked || self.arrivals.is_periodic())
    }
}

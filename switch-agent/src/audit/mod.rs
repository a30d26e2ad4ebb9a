//! `tidegate audit`: the guard's own code, run over a capture.
//!
//! Parsing and verdicts come from `switch_common`, as in the kernel, so both count alike. Only the
//! lookup of a frame's stream is written again, in [`classifier`], since the kernel's uses BPF maps.

mod chart;
mod classifier;
mod distribution;
mod events;
mod functions;
mod timeline;

use std::cell::Cell;

use bytemuck::Zeroable;
use serde::Serialize;
use switch_common::{
    guard::{
        self, Arrival, Continuity, Delays, IDENTITY_LEN, Payload, Reading, Stamp, Stream,
        StreamState, Timing,
    },
    packet::Packet,
    protocol::eth_type,
};

pub use self::events::Event;
use self::{
    classifier::{Class, Classifier},
    distribution::Distribution,
    events::{Events, StateBefore},
    functions::FunctionStates,
    timeline::Timeline,
};
use crate::{
    capture::{Captured, Clocks},
    config::{PortConfig, StreamConfig, port::DEFAULT_BITS_PER_SECOND},
    status::StreamStatus,
};

/// What `audit --json` prints.
#[derive(Default, Serialize)]
pub struct Findings {
    pub frames: u64,
    pub no_stream: u64,
    pub ptp: u64,
    /// Those of priorities that no stream names.
    pub elastic: u64,
    /// What the user has to know to trust the counts, in sentences.
    pub notes: Vec<String>,
    pub streams: Vec<StreamStatus>,
}

/// The state that the kernel would keep for a stream, and what only the charts and events need.
struct AuditedStream {
    config: StreamConfig,
    state: StreamState,
    continuity: Continuity,
    functions: FunctionStates,
    /// The number of its latest frame in the file.
    last_frame: u64,
    truncation: Truncation,
    distribution: Distribution,
    timeline: Timeline,
}

/// Frames that the snap length has cut before a field that the guard reads.
#[derive(Clone, Copy, Default)]
struct Truncation {
    frames: u64,
    /// The most that was kept of one.
    snap_len: usize,
}

impl Truncation {
    fn add(&mut self, frame: &Captured<'_>) {
        self.frames += 1;
        self.snap_len = self.snap_len.max(frame.bytes.len());
    }

    fn describe(&self, lost: &str) -> Option<String> {
        let Self { frames, snap_len } = *self;
        (frames != 0).then(|| {
            format!("the snap length of {snap_len} bytes has cut {frames} frames before {lost}; capture whole frames")
        })
    }
}

/// Takes a capture's frames one by one. Its memory does not grow with the capture.
pub struct Audit {
    /// The port that the frames are taken to arrive on.
    port: PortConfig,
    clocks: Clocks,
    streams: Vec<AuditedStream>,
    classifier: Classifier,
    packet: Packet,
    /// The time of the latest frame.
    now: u64,
    /// Truncated frames that matched no stream, and might have if they were whole.
    unidentified: Truncation,
    findings: Findings,
    has_chart: bool,
    events: Option<Events>,
}

impl Audit {
    pub fn new(streams: Vec<StreamConfig>, port: PortConfig, clocks: Clocks) -> Self {
        let audited = |config| AuditedStream {
            functions: FunctionStates::new(&config),
            config,
            state: StreamState::zeroed(),
            continuity: Continuity::zeroed(),
            last_frame: 0,
            truncation: Truncation::default(),
            distribution: Distribution::default(),
            timeline: Timeline::default(),
        };
        Self {
            port,
            clocks,
            classifier: Classifier::new(&streams),
            packet: Packet::zeroed(),
            streams: streams.into_iter().map(audited).collect(),
            now: 0,
            unidentified: Truncation::default(),
            findings: Findings::default(),
            has_chart: false,
            events: None,
        }
    }

    /// Keeps what [`chart`](Self::chart) needs.
    pub fn enable_chart(&mut self) {
        self.has_chart = true;
    }

    /// Keeps each loss for [`next_event`](Self::next_event).
    pub fn enable_events(&mut self) {
        self.events = Some(Events::default());
    }

    /// Takes one frame through the kernel's steps: parse, classify, read its time, judge, count.
    pub fn add(&mut self, frame: &Captured<'_>) {
        self.findings.frames += 1;
        self.now = self.now.max(frame.time);
        let stamp = frame.bytes.last_chunk().filter(|_| self.port.trunk && !frame.is_truncated());
        let stamp = stamp.and_then(|&trailer| Stamp::parse(trailer, frame.len));
        let len = frame.len - stamp.map_or(0, |stamp| stamp.added_len());
        let read_past_end = Cell::new(false);
        let load = |offset, len| {
            frame.load(offset, len).or_else(|| {
                read_past_end.set(true);
                None
            })
        };
        self.packet.load(frame.bytes, len);
        self.packet.key.in_port = self.port.number.unwrap_or(1);
        let class = self.classifier.identify(&mut self.packet, frame.has_destination, load);
        let has_truncated_headers =
            frame.is_truncated() && has_truncated_headers(&self.packet, frame.bytes.len());
        match class {
            Class::Ptp => self.findings.ptp += 1,
            Class::Elastic => self.findings.elastic += 1,
            Class::NoStream => {
                self.findings.no_stream += 1;
                if has_truncated_headers || read_past_end.get() {
                    self.unidentified.add(frame);
                }
            }
            Class::Stream => {}
        }

        let Classifier { blocks, matches, is_behind_tag, .. } = &self.classifier;
        let speed = self.port.bits_per_second.unwrap_or(DEFAULT_BITS_PER_SECOND);
        let mut is_dropped = None;
        for index in 0..matches.count() {
            let found = matches.get(index);
            let audited = &mut self.streams[found.entry as usize];
            let stream = &audited.config.guard;
            let block = blocks.get(found.block);
            let origin = self.packet.origin(block, *is_behind_tag);
            let mut reading = Reading { origin, ..Reading::default() };
            stream.read_block(&Payload::new(&self.packet, load), block, &mut reading);
            let lost_stamp = frame.is_truncated() && self.port.trunk && stream.is(Timing::Stamped);
            if (has_truncated_headers || read_past_end.get()) && lacks_field(stream, &reading)
                || lost_stamp
            {
                audited.truncation.add(frame);
            }

            let now = self.clocks.read(stream.clock_of(&reading), frame.time);
            let age =
                stream.age(&reading, stamp.map_or(0, |stamp| stamp.time), !self.port.trunk, now);
            let judgement = stream.judge(age, guard::wire_time(len as u32, speed));
            // Captures from several queues can run backwards a little.
            let time = frame.time.max(audited.state.last_seen);
            let mut arrival = Arrival {
                time,
                port: 0,
                bucket: Delays::bucket(judgement.age),
                reading,
                judgement,
            };
            if index == 0
                && stream.functions != 0
                && !audited.functions.apply(
                    &audited.config,
                    &mut audited.state,
                    &self.packet,
                    &mut arrival,
                )
            {
                break;
            }
            if let Some(events) = &mut self.events {
                let judgement = arrival.judgement;
                let is_dropped = *is_dropped.get_or_insert_with(|| {
                    stream.drops(judgement.verdict)
                        && !(judgement.verdict.is_loss()
                            && stream.excuses(&judgement, audited.state.failing))
                });
                let before = StateBefore::of(audited);
                audited.record(frame, &arrival, self.has_chart);
                events.add(found.entry, audited, &before, &arrival, is_dropped);
            } else {
                audited.record(frame, &arrival, self.has_chart);
            }
        }
    }

    /// The earliest loss that no later frame can take back.
    pub fn next_event(&mut self) -> Option<Event> {
        self.events.as_mut()?.next(&self.streams)
    }

    /// Makes all losses final, since the capture has ended.
    pub fn end_events(&mut self) {
        if let Some(events) = &mut self.events {
            events.end(&self.streams, self.now);
        }
    }

    /// An SVG document.
    pub fn chart(&self) -> String {
        chart::draw(&self.streams)
    }

    /// `notes` are those of the file.
    pub fn finish(self, mut notes: Vec<String>) -> Findings {
        notes.extend(self.unidentified.describe("what tells their stream"));
        let streams = (0..).zip(&self.streams).map(|(id, stream)| stream.status(id, self.now));
        Findings { streams: streams.collect(), notes, ..self.findings }
    }
}

impl AuditedStream {
    #[inline]
    fn record(&mut self, frame: &Captured<'_>, arrival: &Arrival, has_chart: bool) {
        let missing = self.state.sequence.missing;
        if self.functions.is_overtaken {
            self.state.record_overtaken(&self.config.guard, arrival, &mut self.continuity);
        } else {
            self.state.record_with(&self.config.guard, arrival, &mut self.continuity);
        }
        self.last_frame = frame.number;
        if has_chart {
            let judgement = &arrival.judgement;
            let more_missing = self.state.sequence.missing.wrapping_sub(missing) as i64;
            self.timeline.add(arrival.time, judgement, more_missing);
            if judgement.verdict.has_age() {
                self.distribution.add(judgement.age, judgement.verdict.is_loss());
            }
        }
    }

    fn status(&self, id: u32, now: u64) -> StreamStatus {
        let mut status = StreamStatus::new(id, &self.config, &self.state, &self.continuity);
        status.excess = self.functions.policer.excess;
        status.silent = self.state.is_silent(now);
        status.silence += u64::from(status.silent);
        status.problems.extend(self.truncation.describe("their time or their number"));
        status
    }
}

/// Whether `kept` bytes end before all that a stream can match.
fn has_truncated_headers(packet: &Packet, kept: usize) -> bool {
    let payload = packet.payload();
    if eth_type::is_ip(packet.key.eth_type) && payload.is_empty() {
        return packet.transport_offset().is_none() && !packet.is_fragment();
    }
    payload.is_empty() || kept < payload.end.min(payload.start + IDENTITY_LEN)
}

fn lacks_field(stream: &Stream, reading: &Reading) -> bool {
    stream.is(Timing::Carried) && !reading.has_time || stream.is_numbered() && !reading.has_sequence
}

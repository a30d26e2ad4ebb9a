//! The streams that the guard knows.

use bytes::Bytes;
use openflow::tidegate::{LossFlags, LossReason, LossReport};
use switch_common::{
    guard::{REAL_TIME_PRIORITY, Verdict},
    maps::{END, Loss, Rule},
};

use crate::{
    config::StreamConfig,
    datapath::{Ruleset, Write},
    limits::{Limits, STREAM_TABLES},
    pipeline::{arena::Arena, classifier::Classifier},
};

pub struct Streams {
    /// By index in the kernel's maps.
    all: Vec<StreamConfig>,
}

impl Streams {
    /// The configuration has been checked against the limits.
    pub fn new(arena: &mut Arena, streams: &[StreamConfig]) -> Self {
        let mut classifier =
            Classifier::new(Ruleset::Streams, STREAM_TABLES, Limits::STREAM_MASKS_LEN);
        for (stream, entry) in streams.iter().zip(0..) {
            arena.datapath.write(Write::Stream(entry, stream.guard));
            for pattern in stream.patterns() {
                // The first stream that matches judges the frame.
                classifier.insert(
                    arena,
                    0,
                    &pattern,
                    Rule { rank: u32::MAX - entry, entry, program: END },
                );
            }
        }
        Self { all: streams.to_vec() }
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &StreamConfig)> {
        (0..).zip(&self.all)
    }

    pub fn get(&self, index: u32) -> Option<&StreamConfig> {
        self.all.get(index as usize)
    }

    /// The priorities that the guard looks at. Frames of all others skip it.
    pub fn priorities(&self) -> u32 {
        self.all.iter().fold(1 << REAL_TIME_PRIORITY, |set, stream| set | stream.priorities)
    }

    pub fn report(&self, loss: &Loss, count: u64) -> Option<LossReport> {
        let stream = self.get(loss.key.stream)?;
        let reason = match Verdict::from(loss.key.verdict as u8) {
            Verdict::Early => LossReason::Early,
            Verdict::Hard => LossReason::Hard,
            Verdict::Idle => LossReason::Idle,
            Verdict::Passed | Verdict::Untimed => return None,
        };
        let mut flags = LossFlags::empty();
        flags.set(LossFlags::HAS_SEQUENCE, loss.has_sequence != 0);
        flags.set(LossFlags::FORWARDED, stream.guard.report_only != 0);
        let headers: &[u8] = bytemuck::bytes_of(&loss.headers);
        Some(LossReport {
            stream_id: loss.key.stream,
            port: loss.key.port,
            reason,
            flags,
            frame_len: loss.frame_len,
            count,
            lateness_ns: loss.lateness,
            sequence: loss.sequence,
            stream: stream.name.as_str().into(),
            headers: Bytes::copy_from_slice(&headers[..headers.len().min(loss.frame_len as usize)]),
        })
    }
}

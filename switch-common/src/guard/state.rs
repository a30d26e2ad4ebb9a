//! What is kept of a stream from one frame to the next.

use bytemuck::{Pod, Zeroable};

use super::{
    Arrival, Barrier, Continuity, Delays, Judgement, NoBarrier, Scratch, Sequence, Spread, Stream,
    Verdict, tracker::SequenceTracker,
};

/// The kernel knows its lock by this name.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct bpf_spin_lock {
    val: u32,
}

/// What a frame has shown that the agent may have to report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamEvents {
    /// The count of missing frames has changed, or a second publisher has turned up.
    pub gap: bool,
    /// The stream has begun or resumed, or can fall silent sooner than was known.
    pub urgent: bool,
}

/// A stream's counts, and where its sequence and its silence stand.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct StreamState {
    /// Held while a frame is recorded, and while the agent reads.
    pub lock: bpf_spin_lock,
    /// The ingress port of the latest frame.
    pub port: u32,
    /// The [`Stream::numbering`] that `sequence` has followed.
    numbering: u64,
    /// How many frames got each [`Verdict`].
    pub verdicts: [u64; Verdict::COUNT],
    /// When the latest came.
    pub last_seen: u64,
    /// After this the stream is silent, unless it is zero.
    pub deadline: u64,
    /// How many times it was silent and has resumed.
    pub outages: u64,
    /// The time between the frames around the latest of those.
    pub last_outage: u64,
    /// Which frames are missing.
    pub sequence: Sequence,
    /// The delays of the latest frames that have failed since one last passed.
    pub failing: Spread,
    /// The delays of all frames.
    pub delays: Delays,
}

impl StreamState {
    /// Whether the stream has been silent for longer than it may.
    #[inline(always)]
    pub fn is_silent(&self, now: u64) -> bool {
        self.deadline != 0 && now > self.deadline
    }

    /// As [`record_with`](Self::record_with), but it counts gaps by their numbers alone.
    pub fn record(&mut self, stream: &Stream, arrival: &Arrival) -> StreamEvents {
        self.record_with(stream, arrival, &mut Continuity::zeroed())
    }

    /// Takes a frame into account, whether or not it is dropped.
    #[inline]
    pub fn record_with(
        &mut self,
        stream: &Stream,
        arrival: &Arrival,
        continuity: &mut Continuity,
    ) -> StreamEvents {
        self.record_in_steps::<NoBarrier>(stream, arrival, continuity, &mut Scratch::default())
    }

    /// The same for a frame that [was overtaken](crate::redundancy::Reception::is_overtaken).
    pub fn record_overtaken(
        &mut self,
        stream: &Stream,
        arrival: &Arrival,
        continuity: &mut Continuity,
    ) -> StreamEvents {
        let mut scratch = Scratch::default();
        scratch.is_overtaken = true;
        self.record_in_steps::<NoBarrier>(stream, arrival, continuity, &mut scratch)
    }

    /// The same for a stream that has no [use](Stream::needs_continuity) for a [`Continuity`].
    #[inline(always)]
    pub fn record_verdict<B: Barrier>(
        &mut self,
        stream: &Stream,
        arrival: &Arrival,
        scratch: &mut Scratch,
    ) -> StreamEvents {
        let judgement = &arrival.judgement;
        self.port = arrival.port;
        self.count(judgement, arrival.bucket);
        B::expose(self);
        if judgement.verdict.is_loss() {
            stream.add_failure(&mut self.failing, judgement.age);
        } else if judgement.verdict == Verdict::Passed {
            self.failing.count = 0;
        }
        B::expose(self);
        self.watch_silence(stream, arrival, scratch);
        StreamEvents { gap: false, urgent: scratch.is_urgent }
    }

    /// [`record_with`](Self::record_with) for the kernel.
    #[inline(always)]
    pub fn record_in_steps<B: Barrier>(
        &mut self,
        stream: &Stream,
        arrival: &Arrival,
        continuity: &mut Continuity,
        scratch: &mut Scratch,
    ) -> StreamEvents {
        let Arrival { judgement, reading, .. } = arrival;
        self.record_verdict::<B>(stream, arrival, scratch);
        B::expose(self);
        if judgement.verdict.is_loss() && stream.forwards_on_clock_trouble != 0 {
            self.failing.keep_recent(&mut continuity.recent_failures, judgement.age);
        }
        B::expose(self);
        scratch.missing_before = self.sequence.missing;
        scratch.was_shared = continuity.is_shared(self);
        B::expose(scratch);
        if reading.has_sequence {
            let numbering = core::mem::replace(&mut self.numbering, stream.numbering.into());
            let is_first = numbering != self.numbering || self.sequence.position == 0;
            let sequence = &mut self.sequence;
            SequenceTracker { stream, arrival, sequence, continuity, scratch }.track::<B>(is_first);
        }
        B::expose(self);
        StreamEvents {
            gap: self.sequence.missing != scratch.missing_before
                || continuity.is_shared(self) != scratch.was_shared,
            urgent: scratch.is_urgent,
        }
    }

    /// Corrects the count of a frame whose first copy has `failed`, when another is forwarded.
    #[inline(always)]
    pub fn replace_verdict(&mut self, failed: u8, verdict: Verdict) {
        for (index, count) in self.verdicts.iter_mut().enumerate() {
            let is = |verdict: u8| 1 << (verdict % 8) >> index & 1;
            // Another CPU may be yet to count the first copy, so this can go below zero.
            *count = count.wrapping_add(is(verdict as u8)).wrapping_sub(is(failed));
        }
        if verdict == Verdict::Passed {
            self.failing.count = 0;
        }
    }

    #[inline(always)]
    fn watch_silence(&mut self, stream: &Stream, arrival: &Arrival, scratch: &mut Scratch) {
        let time = arrival.time;
        let resumed = self.is_silent(arrival.time);
        if resumed {
            self.outages += 1;
            self.last_outage = time - self.last_seen;
        }
        // A frame that does not say how long the next may take keeps the limit of the one before.
        let limit = match arrival.reading.silence {
            0 if self.deadline != 0 && stream.has_own_limit() => self.deadline - self.last_seen,
            limit => limit,
        };
        let deadline = if limit == 0 { 0 } else { time.wrapping_add(limit) };
        let sooner = deadline != 0 && (self.deadline == 0 || deadline < self.deadline);
        self.last_seen = time;
        self.deadline = deadline;
        scratch.ends_silence = resumed;
        scratch.is_urgent = resumed || sooner;
    }

    #[inline(always)]
    fn count(&mut self, judgement: &Judgement, bucket: u32) {
        // The verifier cannot know that a verdict is in range, so each has its own addition.
        for (index, count) in self.verdicts.iter_mut().enumerate() {
            *count += 1 << judgement.verdict as u8 >> index & 1;
        }
        if judgement.verdict.has_age() {
            self.delays.add(judgement.age, bucket);
        }
    }
}

impl Continuity {
    /// Whether several publishers were feeding the stream when its latest frame came.
    #[inline(always)]
    pub fn is_shared(&self, state: &StreamState) -> bool {
        self.publishers.is_shared(state.last_seen)
    }
}

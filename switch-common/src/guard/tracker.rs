//! Classifying a frame by its sequence number: in order, after a gap, reordered, from a restarted
//! sender, or from another publisher.
//!
//! If the elapsed time [explains a jump](super::jump) in the numbers, it also gives the size of the
//! gap. Any other number that fits nowhere is an outlier. If the next frame continues from the
//! outlier, the sender has restarted or is retransmitting; in the second case it soon jumps back.
//! So wraps, duplicates, reordering, restarts and retransmissions do not count as missing frames.

use super::{
    Arrival, Barrier, Continuity, Protocol, REORDER_WINDOW, Sequence, Stream,
    jump::{Cause, Explanation, Jump, SHORT_JUMP},
    rate::RateEstimator,
    sequence::{UNRELATED, distance, goose_rise, rise},
};

/// A longer jump that no time explains is taken for a sender that begins at a random number.
const LONGEST_GAP: i64 = 1 << 20;

/// What one step of tracking a frame leaves for the next. It does not fit on the kernel's stack.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Scratch {
    /// The number of the frame before.
    previous: u64,
    /// When the frame was sent, as far as can be told.
    time: u64,
    /// How many frames it comes after the newest, by its number.
    ahead: i64,
    jump: Jump,
    explanation: Explanation,
    /// Zero while it is yet to be learned.
    step: u32,
    /// Whether elimination has shown that the frame is a new one, which later frames have overtaken.
    pub is_overtaken: bool,
    /// Whether the stream was silent until the frame came.
    pub(super) ends_silence: bool,
    /// For the frame's [`StreamEvents`](super::StreamEvents).
    pub(super) is_urgent: bool,
    pub(super) was_shared: bool,
    pub(super) missing_before: u64,
    is_other_publisher: bool,
    /// Whether `jump` is [`Continuity::early_jump`], and the frame itself needs no explanation.
    is_review: bool,
    is_done: bool,
}

/// One frame that has a sequence number, and all the state that it can change.
///
/// The work is cut into steps that talk through [`Scratch`], with a [`Barrier`] between them, so
/// that the verifier checks each step once.
pub(super) struct SequenceTracker<'a> {
    pub stream: &'a Stream,
    pub arrival: &'a Arrival,
    pub sequence: &'a mut Sequence,
    pub continuity: &'a mut Continuity,
    pub scratch: &'a mut Scratch,
}

/// Whether reordering cannot account for a jump.
#[inline(always)]
fn is_far(ahead: i64) -> bool {
    ahead.unsigned_abs() > REORDER_WINDOW as u64
}

#[inline(always)]
fn is_short(ahead: i64) -> bool {
    (1..=SHORT_JUMP as i64).contains(&ahead)
}

impl SequenceTracker<'_> {
    /// The frame `is_first` if its number has nothing to do with any before.
    #[inline(always)]
    pub fn track<B: Barrier>(&mut self, is_first: bool) {
        let stream = self.stream;
        let arrival = self.arrival;
        if self.scratch.is_overtaken && !is_first && self.fill_from_slower_path() {
            return;
        }
        self.expose::<B>();
        self.scratch.previous =
            core::mem::replace(&mut self.sequence.previous, arrival.reading.sequence);
        if is_first {
            self.continuity.publishers.observe(arrival.reading.publisher(), true, arrival.time);
            self.forget_publisher();
            self.scratch.previous = !self.number();
        }
        self.scratch.is_done = is_first;
        self.expose::<B>();
        let is_repeat = self.number() == self.scratch.previous;
        self.scratch.time = self.continuity.send_clock.read(stream, arrival, is_repeat);
        if !is_first && self.is_in_sequence() {
            self.expose::<B>();
            return self.accept_next();
        }

        macro_rules! steps {
            ($($step:expr),*) => {$(
                self.expose::<B>();
                if !self.scratch.is_done {
                    $step;
                }
            )*};
        }
        steps!(
            self.learn_step(),
            self.locate(),
            self.observe_publisher(),
            self.skip_other_publisher(),
            self.restart_from_outlier(),
            self.choose_jump(),
            self.explain::<B>(),
            self.settle_review(),
            self.count_jump()
        );
        self.expose::<B>();
        let Scratch { time, step, is_done, .. } = *self.scratch;
        if !is_done {
            self.continuity.rate.measure(time, step.into());
        } else if self.sequence.newest == self.number() {
            self.continuity.rate.resume(time);
        }
    }

    /// A frame that one path has lost may come by the other any number of frames later. Tells whether
    /// this is one, and so no sign of a restart or of another publisher.
    #[inline(always)]
    fn fill_from_slower_path(&mut self) -> bool {
        let step = match self.arrival.reading.step {
            0 => self.sequence.learned_step,
            step => step,
        };
        let ahead = distance(self.stream, step, self.sequence.newest, self.number());
        // What lies before the stream's first frame was never missed.
        let is_far_gap = ahead <= -REORDER_WINDOW && ahead.unsigned_abs() < self.sequence.position;
        if self.sequence.has_hole(ahead) {
            self.sequence.fill_hole(ahead);
        } else if is_far_gap && self.sequence.missing != 0 {
            self.sequence.missing -= 1;
            self.continuity.filled_late += 1;
        }
        ahead < 0
    }

    /// Whether this is the usual frame: the next number, from the same publisher, at a known rate
    /// and without a pause. None of the steps would find anything in it.
    #[inline(always)]
    fn is_in_sequence(&self) -> bool {
        let Arrival { reading, time, .. } = self.arrival;
        let Continuity { rate, publishers, early_jump, .. } = &*self.continuity;
        reading.step != 0
            && self.stream.protocol != Protocol::Goose as u8
            && self.number().wrapping_sub(self.sequence.newest) == reading.step.into()
            && publishers.is_only(reading.publisher(), *time)
            && early_jump.wait == 0
            && rate.has_measured(1)
            && !rate.is_pause(rate.wait(self.scratch.time))
    }

    /// What the steps come to for a frame that [is in sequence](Self::is_in_sequence).
    #[inline(always)]
    fn accept_next(&mut self) {
        self.continuity.publishers.count_frame();
        self.advance(self.sequence.newest, 1, false);
        self.continuity.rate.measure(self.scratch.time, self.arrival.reading.step.into());
    }

    /// Goes on to the frame's number, which is so many `frames` after the number `from`.
    #[inline(always)]
    fn advance(&mut self, from: u64, frames: u64, is_far: bool) {
        let frames = self.sequence.unseen_of(frames);
        self.sequence.advance(self.number(), frames);
        let publishers = &mut self.continuity.publishers;
        if is_far || publishers.has_just_changed() {
            publishers.other_series = from;
            publishers.suspect(frames - 1);
        }
    }

    #[inline(always)]
    fn expose<B: Barrier>(&mut self) {
        B::expose(self.scratch);
        B::expose(self.sequence);
        B::expose(self.continuity);
    }

    #[inline(always)]
    fn number(&self) -> u64 {
        self.arrival.reading.sequence
    }

    #[inline(always)]
    fn distance_from(&self, number: u64) -> i64 {
        distance(self.stream, self.scratch.step, number, self.number())
    }

    #[inline(always)]
    fn forget_publisher(&mut self) {
        self.sequence.restart(self.number(), UNRELATED);
        self.continuity.rate = RateEstimator::default();
        self.continuity.early_jump.wait = 0;
    }

    #[inline(always)]
    fn learn_step(&mut self) {
        self.scratch.step = self.arrival.reading.step;
        if self.scratch.step == 0 {
            if self.sequence.relearns_step(rise(self.stream, self.scratch.previous, self.number()))
            {
                self.sequence.newest = self.number();
                self.sequence.holes = 0;
                self.scratch.is_done = true;
            }
            self.scratch.step = self.sequence.learned_step;
        }
    }

    #[inline(always)]
    fn locate(&mut self) {
        let from = self.sequence.newest;
        let wait = self.continuity.rate.wait(self.scratch.time);
        self.scratch.jump = Jump { from, to: self.number(), wait };
        self.scratch.ahead = self.distance_from(from);
    }

    #[inline(always)]
    fn is_next(&self) -> bool {
        self.scratch.ahead == 1 && self.scratch.step != 0
    }

    #[inline(always)]
    fn observe_publisher(&mut self) {
        let publisher = self.arrival.reading.publisher();
        let now = self.arrival.time;
        let is_next = self.is_next();
        self.scratch.is_other_publisher =
            self.continuity.publishers.observe(publisher, is_next, now);
        if is_far(self.scratch.ahead) && !self.scratch.is_other_publisher {
            let goes_on = is_short(self.distance_from(self.continuity.publishers.other_series));
            self.continuity.publishers.observe_far_number(goes_on, now);
        }
    }

    /// The number of another publisher cannot be held against the newest.
    #[inline(always)]
    fn skip_other_publisher(&mut self) {
        let publishers = &mut self.continuity.publishers;
        if publishers.is_shared(self.arrival.time) {
            self.sequence.missing = self.sequence.missing.saturating_sub(publishers.take_suspect());
            self.continuity.unchecked += 1;
        } else if !self.scratch.is_other_publisher {
            return;
        }
        if is_far(self.scratch.ahead) {
            publishers.other_series = self.sequence.newest;
        }
        self.forget_publisher();
        self.scratch.is_done = true;
    }

    #[inline(always)]
    fn restart_from_outlier(&mut self) {
        let Scratch { previous, ahead, jump, step, .. } = *self.scratch;
        if ahead == 1 || previous == jump.from || self.sequence.has_hole(ahead) {
            return;
        }
        let after_outlier = self.distance_from(previous);
        let outlier_was_first = previous <= step.into();
        let is_after_pause = || self.continuity.rate.is_pause(jump.wait);
        let is_restart = if (-REORDER_WINDOW..=SHORT_JUMP as i64).contains(&ahead) {
            // Copies that lag behind follow on from each other too, but among new frames.
            let is_young = self.sequence.position <= REORDER_WINDOW as u64;
            after_outlier == 1 && (is_after_pause() || outlier_was_first && is_young)
        } else {
            after_outlier == 1 || outlier_was_first && is_short(after_outlier)
        };
        if is_restart {
            // Nothing is sent again from the first number after a pause.
            let is_unrelated = outlier_was_first && is_far(ahead) && is_after_pause();
            self.sequence.restart(jump.to, if is_unrelated { UNRELATED } else { ahead });
            self.sequence.advance(jump.to, after_outlier as u64);
            self.continuity.publishers.other_series = jump.from;
            self.scratch.is_done = true;
        }
    }

    /// A frame that needs no explanation leaves time for a jump that came before the rate was
    /// known.
    #[inline(always)]
    fn choose_jump(&mut self) {
        let Continuity { rate, early_jump, .. } = &*self.continuity;
        self.scratch.is_review = early_jump.wait != 0
            && self.is_next()
            && !rate.is_pause(self.scratch.jump.wait)
            && (self.stream.count_interval != 0 || rate.has_measured(2));
        if self.scratch.is_review {
            self.scratch.jump = *early_jump;
        }
    }

    #[inline(always)]
    fn explain<B: Barrier>(&mut self) {
        let is_next = self.is_next();
        let rate = &self.continuity.rate;
        let Scratch { jump, explanation, ahead, step, is_review, ends_silence, .. } =
            &mut *self.scratch;
        explanation.cause = Cause::Unexplained;
        if self.stream.protocol == Protocol::Goose as u8 {
            // GOOSE has no rate, and a new state does not tell how often the old ones were repeated.
            let states = goose_rise((jump.from >> 32) as u32, (jump.to >> 32) as u32);
            if (1..=LONGEST_GAP).contains(ahead) && states + i64::from(*ends_silence) > 1 {
                explanation.cause = Cause::UnsizedOutage;
                explanation.frames = *ahead as u64;
            }
        } else if *is_review || *step != 0 && (!is_next || rate.is_pause(jump.wait)) {
            explanation.find::<B>(jump, self.stream, *step, rate, self.arrival.reading.has_time);
        }
    }

    #[inline(always)]
    fn settle_review(&mut self) {
        if !self.scratch.is_review {
            return;
        }
        let Explanation { cause, frames, .. } = self.scratch.explanation;
        let more = frames.saturating_sub(self.continuity.early_jump_frames);
        if matches!(cause, Cause::Outage | Cause::UnsizedOutage) && more != 0 {
            self.sequence.missing = self.sequence.missing.wrapping_add(more);
            self.sequence.after_gap = self.scratch.jump.to;
        }
        if cause == Cause::UnsizedOutage {
            self.continuity.note_unsized_outage(self.sequence.missing);
        }
        self.continuity.early_jump.wait = 0;
        self.scratch.jump.wait = 0;
        self.scratch.explanation.cause = Cause::Unexplained;
    }

    /// Leaves it undone if the frame is the next in sequence, whose gap is to be measured.
    #[inline(always)]
    fn count_jump(&mut self) {
        let Scratch { ahead, jump, step, .. } = *self.scratch;
        let number = self.number();
        let cause = self.scratch.explanation.cause;
        // By the numbers alone, a long jump onto the first of them is a restart.
        let is_gap =
            || is_short(ahead) || (1..=LONGEST_GAP).contains(&ahead) && number > step.into();
        let frames = match cause {
            Cause::Outage | Cause::UnsizedOutage => self.scratch.explanation.frames,
            Cause::Unexplained if is_gap() => ahead as u64,
            _ => 0,
        };
        let has_rate = self.stream.count_interval != 0 || self.continuity.rate.has_measured(1);
        if (step == 0 || !has_rate) && jump.wait > self.continuity.early_jump.wait {
            self.continuity.early_jump = jump;
            self.continuity.early_jump_frames = frames.max(1);
        }
        self.scratch.is_done = frames != 1 || !self.is_next();
        let publishers = &mut self.continuity.publishers;
        if frames == 0 {
            if self.sequence.has_hole(ahead) {
                self.sequence.fill_hole(ahead);
            } else if is_far(ahead) {
                publishers.other_series = number;
            }
            return;
        }
        self.advance(jump.from, frames, is_far(ahead));
        if cause == Cause::UnsizedOutage {
            self.continuity.note_unsized_outage(self.sequence.missing);
        }
    }
}

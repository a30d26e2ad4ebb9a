//! How long a method may search, and how good its answer then is.

use std::time::{Duration, Instant};

use serde::Serialize;

/// Values nearer than this share count as equal: sums of the same delays differ by their order.
const TOLERANCE: f64 = 1e-9;

/// Whether `a` is less than `b` by more than rounding.
pub(crate) fn is_below(a: f64, b: f64) -> bool {
    a < b * (1.0 - TOLERANCE.copysign(b))
}

/// A deadline, and who is told of progress.
#[derive(Clone, Copy, Default)]
pub struct Budget<'a> {
    deadline: Option<Instant>,
    observer: Option<&'a dyn Fn(Progress)>,
}

/// How far a search has come.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    /// The value of the best answer so far.
    pub best: f64,
    /// No answer is better than this.
    pub bound: f64,
}

impl<'a> Budget<'a> {
    /// Search until the optimum is proven.
    pub fn unlimited() -> Self {
        Self::default()
    }

    /// Search for `limit` from now. With zero, the answer is that of the quick methods.
    pub fn within(limit: Duration) -> Self {
        Self { deadline: Instant::now().checked_add(limit), observer: None }
    }

    /// Has `observer` told whenever the answer or its bound may have improved.
    pub fn observed(self, observer: &'a dyn Fn(Progress)) -> Self {
        Self { observer: Some(observer), ..self }
    }

    pub(crate) fn left(&self) -> Option<Duration> {
        self.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()))
    }

    pub(crate) fn is_spent(&self) -> bool {
        self.left() == Some(Duration::ZERO)
    }

    /// One of so many `parts` of what is left.
    pub(crate) fn share(&self, parts: u32) -> Self {
        Self { deadline: self.left().map(|left| Instant::now() + left / parts), ..*self }
    }

    pub(crate) fn report(&self, best: f64, bound: f64) {
        if let Some(observer) = self.observer {
            observer(Progress { best, bound });
        }
    }
}

/// What is proven about an answer.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Quality {
    /// No answer is better.
    pub optimal: bool,
    /// No answer's value is below this.
    pub bound: f64,
    /// The share of the answer's value that lies above the bound.
    pub gap: f64,
}

impl Quality {
    pub(crate) fn new(value: f64, bound: f64) -> Self {
        let bound = bound.max(0.0);
        match is_below(bound, value) {
            true => Self { optimal: false, bound, gap: 1.0 - bound / value },
            false => Self { optimal: true, bound: value, gap: 0.0 },
        }
    }
}

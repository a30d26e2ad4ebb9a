//! How long a method may search, and how good its answer then is.

use std::{
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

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
    /// That of the whole search, of which this may be a share.
    end: Option<Instant>,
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
        let end = Instant::now().checked_add(limit);
        Self { deadline: end, end, observer: None }
    }

    /// Has `observer` told whenever the answer or its bound may have improved.
    pub fn observed(self, observer: &'a dyn Fn(Progress)) -> Self {
        Self { observer: Some(observer), ..self }
    }

    pub(crate) fn left(&self) -> Option<Duration> {
        self.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()))
    }

    /// Runs `work`, which cannot be interrupted. At the end of the search it is left to finish alone.
    pub(crate) fn wait_for<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let Some(end) = self.end else { return Some(work()) };
        let (sender, outcome) = mpsc::channel();
        thread::spawn(move || sender.send(work()));
        outcome.recv_timeout(end.saturating_duration_since(Instant::now())).ok()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_may_outlast_its_share_but_not_the_whole_search() {
        let share = Budget::within(Duration::from_secs(3600)).share(u32::MAX);
        assert_eq!(share.wait_for(|| thread::sleep(Duration::from_millis(5))), Some(()));
        let (_never, endless) = mpsc::channel::<()>();
        assert_eq!(Budget::within(Duration::from_millis(5)).wait_for(move || endless.recv()), None);
    }
}

//! Telling a path that has failed from a sender that has stopped.
//!
//! The last switch reports a silence either way. It is the path's fault if the first switch goes on
//! passing frames.

use std::time::Duration;

use crate::Time;

/// After the first switch has passed a frame, the last has this long to report the silence over.
const RESUME_TIME: Duration = Duration::from_millis(40);
/// For this long the first switch is asked at every chance. After that, its count comes once a second.
const POLL_TIME: Duration = Duration::from_secs(2);
/// A sender whose count has not risen for this long has stopped.
const SENDER_TIMEOUT: Duration = Duration::from_millis(1500);

/// One outage of a stream at its last switch.
pub struct Silence {
    since: Time,
    /// The latest counts of the first switch and of the last.
    sent: Option<u64>,
    delivered: Option<u64>,
    /// When the first switch's count was first and last seen to rise.
    rises: Option<(Time, Time)>,
}

impl Silence {
    pub fn since(since: Time) -> Self {
        Self { since, sent: None, delivered: None, rises: None }
    }

    pub fn note_sent(&mut self, count: u64, now: Time) {
        if self.sent.replace(count).is_some_and(|before| count > before) {
            let earlier = self.rises.filter(|&(_, last)| now <= last + SENDER_TIMEOUT);
            self.rises = Some((earlier.map_or(now, |(first, _)| first), now));
        }
    }

    /// Returns whether the silence is over. The report of that may have been lost with a master.
    pub fn note_delivered(&mut self, count: u64) -> bool {
        self.delivered.replace(count).is_some_and(|before| count > before)
    }

    pub fn wants_count(&self, now: Time) -> bool {
        self.rises.is_none() && now < self.since + POLL_TIME
    }

    /// If the first switch does not count frames, the path is all that can be changed.
    pub fn is_paths_fault(&self, is_counted: bool, deadline: Duration, now: Time) -> bool {
        match self.rises {
            Some((first, last)) => {
                now >= first + deadline + RESUME_TIME && now <= last + SENDER_TIMEOUT
            }
            None => !is_counted && now >= self.since + RESUME_TIME && now < self.since + POLL_TIME,
        }
    }
}

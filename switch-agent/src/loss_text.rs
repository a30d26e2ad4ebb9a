//! A loss in words, as `tidegate events` and `tidegate audit --events` print it.

use std::fmt;

use switch_common::guard::NANOS_PER_SECOND;

use crate::config::units::show_nanos;

/// The fields of an event that say what has happened.
pub struct Loss<'a> {
    pub reason: &'a str,
    pub count: u64,
    pub at_least: bool,
    pub lateness_ns: i64,
    pub sequence: Option<u64>,
    pub forwarded: bool,
}

impl fmt::Display for Loss<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { reason, count, .. } = *self;
        let amount = show_nanos(self.lateness_ns.unsigned_abs());
        let times = if count > 1 { format!(" ({count} times)") } else { String::new() };
        let next = self.sequence.unwrap_or(0);
        match reason {
            "missing" if self.at_least => write!(
                out,
                "an outage of unknown size: {count} or more missing, before sequence {next}"
            ),
            "missing" => write!(out, "{count} missing, before sequence {next}"),
            "silence" => write!(out, "silent for {amount}{times}"),
            "resumed" => write!(out, "resumed after {amount}{times}"),
            "excess" => write!(
                out,
                "{count} {} (excess), over the stream's rate",
                if self.forwarded { "forwarded" } else { "dropped" },
            ),
            _ => write!(
                out,
                "{count} {} ({reason}), {} by {amount}{}",
                if self.forwarded { "forwarded" } else { "dropped" },
                if self.lateness_ns < 0 { "early" } else { "late" },
                self.sequence.map(|sequence| format!(", sequence {sequence}")).unwrap_or_default(),
            ),
        }
    }
}

/// The time of day at `nanos` of UTC, with one to nine decimal `places`.
pub fn time_of_day(nanos: u64, places: usize) -> String {
    let seconds = nanos / NANOS_PER_SECOND;
    let fraction = format!("{:09}", nanos % NANOS_PER_SECOND);
    let [hour, minute, second] = [seconds / 3600 % 24, seconds / 60 % 60, seconds % 60];
    format!("{hour:02}:{minute:02}:{second:02}.{fraction:.places$}Z")
}

//! Finding a link that fails with its carrier up, by unaffiliated BFD echo (RFC 9747).
//!
//! A port sends echoes, and its neighbour's data path loops them back. This module has the rules,
//! without I/O. The switch says which ports have a session, as [`Target`]s. A thread of the agent
//! runs each [`Session`], and answers with [`Report`]s.

mod frame;
mod session;
#[cfg(test)]
mod tests;

use std::{ops::RangeInclusive, time::Duration};

use notation::units::{Parsed, round_up, show_nanos, show_rate};
use serde::{Deserialize, Serialize};
use switch_common::control::echo::Echo;

pub use self::session::{DETECT_MULTIPLIER, Session};

const INTERVALS: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(1);

/// What a port's echoes have shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// The neighbour has never answered. It may not know how, so the port is left alone.
    #[default]
    Unanswered,
    Up,
    /// The neighbour has stopped answering, and the port is not live.
    Mute,
}

impl State {
    pub const ALL: [Self; 3] = [Self::Unanswered, Self::Up, Self::Mute];

    pub fn name(self) -> &'static str {
        ["unanswered", "up", "mute"][self as usize]
    }
}

/// Since the session began, or the agent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub sent: u64,
    /// Echoes after which none returned before the next was due.
    pub missed: u64,
    /// How often the port has turned mute.
    pub failures: u64,
}

/// A port that is to send echoes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    /// No other session of this agent has had it, so a late report cannot be taken for a new one's.
    pub session: u64,
    pub slot: u32,
    pub ifindex: u32,
    pub address: [u8; 6],
    pub is_shaped: bool,
    pub interval: Duration,
}

/// How a session stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    pub session: u64,
    pub state: State,
    pub counts: Counts,
}

/// Checks the time between the echoes of a port, which may be shaped to `shape` bits a second.
pub fn check_interval(interval: Duration, shape: Option<u64>) -> Parsed<Duration> {
    if !INTERVALS.contains(&interval) {
        return Err("the time between echoes is from 1ms to 1s".into());
    }
    // The port's own echoes and those of its neighbour go ahead of everything else.
    let least_nanos = |rate: u64| (10 * 2 * 8 * Echo::LEN as u64 * 1_000_000_000).div_ceil(rate);
    match shape.filter(|&rate| interval < Duration::from_nanos(least_nanos(rate))) {
        Some(rate) => {
            let enough = round_up(least_nanos(rate));
            let remedy = match INTERVALS.contains(&Duration::from_nanos(enough)) {
                true => format!("send one every {}", show_nanos(enough)),
                false => "raise `shape`".into(),
            };
            let rate = show_rate(rate);
            Err(format!("echoes would take over a tenth of the port's {rate}; {remedy}"))
        }
        None => Ok(interval),
    }
}

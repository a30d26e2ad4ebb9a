//! Windows that every frame seen would have passed, and what its delays say of the clocks.

use switch_common::guard::{Clock, LEAP_SECONDS, NANOS_PER_SECOND, Protocol, Stream};

use crate::{
    capture::Clocks,
    clock_trouble::exactly,
    config::{
        source::DEFAULT_TRANSIT,
        units::{round_up, show_nanos, show_signed_nanos},
    },
};

const MILLI: i64 = 1_000_000;
/// No network that carries deadlines takes this long at its quickest: the clocks must differ.
const LONGEST_PATH: i64 = 20 * MILLI;
/// A PMU filters its measurement for up to several periods before it sends it.
const LONGEST_PMU_LATENCY: i64 = 500 * MILLI;
/// That of AVB's class B, and the longest that is suggested.
const CLASS_B_TRANSIT: i64 = 50 * MILLI;
const LONGEST_TRANSIT: i64 = 100 * MILLI;
/// A frame that is no earlier than this calls for a skew, and not for a longer transit time.
const LARGEST_SKEW: i64 = MILLI / 5;
pub const SHORTEST_WINDOW: u64 = 100_000;

/// A stream's `hard` and `skew` in nanoseconds, with the clock correction that they assume.
pub struct FittedWindows {
    /// What is to follow the source's own keys in `sent`.
    pub sent_keys: String,
    /// By how much those keys shorten each delay.
    pub shift: i64,
    pub hard: u64,
    pub skew: u64,
    pub comments: Vec<String>,
}

impl FittedWindows {
    /// `min` and `max` are the delays that `stream` gives with no offset, and the default transit.
    pub fn new(stream: &Stream, min: i64, max: i64, clocks: &Clocks) -> Self {
        let show = if min.unsigned_abs() < NANOS_PER_SECOND { show_signed_nanos } else { exactly };
        let seen = format!("They arrived {} to {} after their send time.", show(min), show(max));
        let mut fit =
            Self { sent_keys: String::new(), shift: 0, hard: 0, skew: 0, comments: vec![seen] };
        let has_offset = !is_plausible(stream, min);
        if has_offset {
            fit.add_offset(stream, min, clocks);
        }
        let earliest = min.saturating_sub(fit.shift);
        if stream.protocol == Protocol::Avtp as u8 && earliest < -LARGEST_SKEW {
            fit.add_transit(DEFAULT_TRANSIT as i64 - earliest);
        }

        let with_margin =
            |worst: u64| round_up(worst.saturating_add(worst / 2).max(SHORTEST_WINDOW));
        fit.hard = with_margin(max.saturating_sub(fit.shift).max(0) as u64);
        let early = min.saturating_sub(fit.shift).min(0).unsigned_abs();
        fit.skew = with_margin(early.max(if has_offset { fit.hard / 4 } else { 0 }));
        fit
    }

    fn add_offset(&mut self, stream: &Stream, min: i64, clocks: &Clocks) {
        // A timestamp that wraps shows the offset only modulo its period.
        let as_seen = |leap: i64| match stream.period as i64 {
            0 => leap,
            period => min - ((min - leap + period / 2).rem_euclid(period) - period / 2),
        };
        let leap = [LEAP_SECONDS, -LEAP_SECONDS]
            .into_iter()
            .find(|&leap| is_plausible(stream, min.saturating_sub(as_seen(leap))));
        self.shift = leap.map_or(min - min.rem_euclid(1000), as_seen);
        let is_tai = stream.clock == Clock::Tai as u8;
        let comment = match leap {
            Some(LEAP_SECONDS) if is_tai && clocks.tai_offset == LEAP_SECONDS => {
                self.sent_keys += ", clock = \"utc\"";
                return self
                    .comments
                    .push("That is TAI against UTC: the sender's time is UTC.".into());
            }
            Some(..0) if clocks.tai_offset == 0 => {
                "That is TAI against UTC. If the switch knows the TAI offset, learn with --tai-offset 37s."
            }
            Some(_) => {
                "That is TAI against UTC. Remove the offset if the switch's clock agrees with the sender's."
            }
            None => {
                "So the clocks differ. Remove the offset if the switch's clock agrees with the sender's."
            }
        };
        self.sent_keys += &format!(", clock_offset = \"{}\"", exactly(leap.unwrap_or(self.shift)));
        self.comments.push(comment.into());
    }

    /// `lead` is the most by which a frame came before its presentation time.
    fn add_transit(&mut self, lead: i64) {
        let transit = match (lead - LARGEST_SKEW + MILLI - 1) / MILLI * MILLI {
            transit if (CLASS_B_TRANSIT - LONGEST_PATH..=CLASS_B_TRANSIT).contains(&transit) => {
                CLASS_B_TRANSIT
            }
            transit => transit,
        };
        self.shift -= transit - DEFAULT_TRANSIT as i64;
        self.sent_keys += &format!(", transit = \"{}\"", exactly(transit));
        self.comments.push(format!(
            "They came up to {} before their presentation time, which points to a longer transit time.",
            show_nanos(lead as u64)
        ));
    }
}

/// Whether the quickest frame can have this delay while the clocks agree.
fn is_plausible(stream: &Stream, delay: i64) -> bool {
    let range = match Protocol::from(stream.protocol) {
        Protocol::Avtp => -LONGEST_TRANSIT..=LONGEST_PATH,
        Protocol::Synchrophasor => -LONGEST_PATH..=LONGEST_PMU_LATENCY,
        _ => -LONGEST_PATH..=LONGEST_PATH,
    };
    range.contains(&delay)
}

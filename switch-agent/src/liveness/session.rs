//! One port's session: when it turns mute, and when it is believed again.
//!
//! It reads no clock. It counts echoes that were sent and then given their time, so an agent that
//! does not run for a while misses nothing. On a long link several echoes are under way at once,
//! and only those beyond the usual number are overdue.

use std::time::Duration;

use switch_common::control::echo::Echo;

use super::{
    Counts, State,
    frame::{self, BfdState, Fields},
};

/// This many misses in a row make a port mute, and it takes as many answers to be up.
pub const DETECT_MULTIPLIER: u8 = 3;
/// The least time between echoes, once none has returned for [`SLOW_AFTER`]. RFC 5880's second
/// would keep a link that has come back unused for that long.
const SLOW_INTERVAL: Duration = Duration::from_millis(100);
const SLOW_AFTER: Duration = Duration::from_secs(1);
/// The round trip that a port which is up is allowed, until an answer has shown the real one.
const UNKNOWN_ROUND_TRIP: Duration = Duration::from_millis(250);
/// For how many answers the longest round trip is remembered, at least.
const WINDOW: u32 = 256;
/// How long a mute port has to answer before it is up. Each failure in a series doubles this.
const FIRST_HOLD: Duration = Duration::from_millis(250);
const LONGEST_HOLD: Duration = Duration::from_secs(8);
/// Being up for this long ends a series of failures.
const STABLE_TIME: Duration = Duration::from_secs(30);

pub struct Session {
    state: State,
    counts: Counts,
    interval: Duration,
    discriminator: u32,
    /// The sequence numbers of the latest echo, and of the latest that has returned.
    sent: u64,
    returned: u64,
    /// Whether the latest echo is yet to be judged.
    is_waiting: bool,
    in_flight: InFlight,
    /// The answers since the link last failed or the state changed.
    answers: u32,
    hold: Duration,
}

/// How many later echoes are under way when one returns. After a stall there are none, though the
/// link is as long as before, so this is the most of two windows.
#[derive(Default)]
struct InFlight {
    earlier: Option<u64>,
    current: Option<u64>,
    samples: u32,
}

impl InFlight {
    fn note(&mut self, echoes: u64) {
        if self.samples == WINDOW {
            *self = Self { earlier: self.current, ..Self::default() };
        }
        self.samples += 1;
        self.current = self.current.max(Some(echoes));
    }

    fn most(&self) -> Option<u64> {
        self.earlier.max(self.current)
    }
}

impl Session {
    /// Nobody off the link may be able to guess `random`, or they could answer in its place.
    pub fn new(state: State, interval: Duration, random: [u64; 2]) -> Self {
        let sequence = random[1] >> 1;
        Self {
            state,
            counts: Counts::default(),
            interval,
            discriminator: (random[0] as u32).max(1),
            sent: sequence,
            returned: sequence,
            is_waiting: false,
            in_flight: InFlight::default(),
            answers: 0,
            hold: if state == State::Mute { FIRST_HOLD } else { Duration::ZERO },
        }
    }

    pub fn set_interval(&mut self, interval: Duration) {
        if std::mem::replace(&mut self.interval, interval) != interval {
            self.in_flight = InFlight::default();
        }
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    pub fn discriminator(&self) -> u32 {
        self.discriminator
    }

    /// The sequence number of the latest echo.
    pub fn sequence(&self) -> u64 {
        self.sent
    }

    /// The echo after that one, from the Ethernet address `source`.
    pub fn next_echo(&self, source: [u8; 6]) -> Echo {
        frame::emit(&Fields {
            source,
            state: match self.state {
                State::Up => BfdState::Up,
                _ if self.answers > 0 => BfdState::Init,
                _ => BfdState::Down,
            },
            has_failed: self.state == State::Mute,
            detect_multiplier: DETECT_MULTIPLIER,
            discriminator: self.discriminator,
            sequence: self.sent + 1,
        })
    }

    /// The interface has been given the next echo. Only such an echo can be missed.
    pub fn handle_sent(&mut self) {
        self.sent += 1;
        self.counts.sent += 1;
        self.is_waiting = true;
    }

    /// How long to wait after sending, before [`judge`](Self::judge) and the next echo.
    pub fn wait(&self) -> Duration {
        let is_slow = self.state != State::Up && self.overdue() > self.echoes_in(SLOW_AFTER);
        if is_slow { self.interval.max(SLOW_INTERVAL) } else { self.interval }
    }

    /// `returned` is the highest sequence number that has come back.
    pub fn judge(&mut self, returned: u64) {
        let was_waiting = std::mem::take(&mut self.is_waiting);
        if returned > self.returned && returned <= self.sent {
            self.returned = returned;
            self.handle_answer();
        } else if was_waiting && self.overdue() > 0 {
            self.handle_miss();
        }
    }

    fn echoes_in(&self, time: Duration) -> u64 {
        (time.as_nanos() / self.interval.as_nanos()) as u64
    }

    /// How many echoes in a row should have returned by now, and have not.
    fn overdue(&self) -> u64 {
        let unknown = if self.state == State::Up { self.echoes_in(UNKNOWN_ROUND_TRIP) } else { 0 };
        (self.sent - self.returned).saturating_sub(self.in_flight.most().unwrap_or(unknown))
    }

    fn handle_answer(&mut self) {
        self.in_flight.note(self.sent - self.returned);
        self.answers = self.answers.saturating_add(1);
        let answered_for = self.interval * self.answers;
        if self.state == State::Up {
            if answered_for >= STABLE_TIME {
                self.hold = Duration::ZERO;
            }
        } else if self.answers >= DETECT_MULTIPLIER.into() && answered_for >= self.hold {
            self.state = State::Up;
            self.answers = 0;
        }
    }

    fn handle_miss(&mut self) {
        self.counts.missed += 1;
        if self.overdue() < DETECT_MULTIPLIER.into() {
            return;
        }
        self.answers = 0;
        if self.state == State::Up {
            self.state = State::Mute;
            self.counts.failures += 1;
            self.hold = (2 * self.hold).clamp(FIRST_HOLD, LONGEST_HOLD);
        }
    }
}

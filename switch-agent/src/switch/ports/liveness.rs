//! A port's BFD echoes: who has asked for them, and what they have shown.

use std::time::Duration;

use openflow::tidegate::{LivenessFlags, LivenessState, PortLiveness};

use crate::{
    config::units::show_nanos,
    liveness::{Counts, DETECT_MULTIPLIER, State},
    state::Port as Stored,
    status::LivenessStatus,
};

const INTERVAL_SHIFT: u32 = Stored::ECHO_INTERVAL.trailing_zeros();

/// What a controller has asked for. It goes before the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Requested {
    AsConfigured,
    Off,
    Every(Duration),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Liveness {
    pub configured: Option<Duration>,
    pub requested: Requested,
    pub state: State,
    pub counts: Counts,
    /// See [`Target::session`](crate::liveness::Target::session).
    pub session: u64,
}

fn micros(interval: Option<Duration>) -> u32 {
    interval.map_or(0, |interval| interval.as_micros() as u32)
}

impl Liveness {
    /// Goes on from the `bits` that an earlier agent has stored, which are zero for a new port.
    pub fn new(configured: Option<Duration>, bits: u32, session: u64) -> Self {
        let requested = match (bits & Stored::ECHO_INTERVAL) >> INTERVAL_SHIFT {
            _ if bits & Stored::ECHO_INTERVAL_SET == 0 => Requested::AsConfigured,
            0 => Requested::Off,
            micros => Requested::Every(Duration::from_micros(micros.into())),
        };
        let counts = Counts::default();
        let mut liveness =
            Self { configured, requested, state: State::Unanswered, counts, session };
        if liveness.interval().is_some() && bits & Stored::ANSWERED != 0 {
            liveness.state = if bits & Stored::MUTE == 0 { State::Up } else { State::Mute };
        }
        liveness
    }

    /// Its part of the port's record.
    pub fn bits(&self) -> u32 {
        let requested = match self.requested {
            Requested::AsConfigured => 0,
            _ => Stored::ECHO_INTERVAL_SET | micros(self.interval()) << INTERVAL_SHIFT,
        };
        requested
            | match self.state {
                State::Unanswered => 0,
                State::Up => Stored::ANSWERED,
                State::Mute => Stored::ANSWERED | Stored::MUTE,
            }
    }

    /// The time between echoes, if the port sends any.
    pub fn interval(&self) -> Option<Duration> {
        match self.requested {
            Requested::AsConfigured => self.configured,
            Requested::Off => None,
            Requested::Every(interval) => Some(interval),
        }
    }

    pub fn is_mute(&self) -> bool {
        self.state == State::Mute
    }

    /// What the operator should know, if the neighbour does not answer.
    pub fn complaint(&self) -> Option<String> {
        let interval = show_nanos(self.interval()?.as_nanos() as u64);
        match self.state {
            State::Up => None,
            State::Mute => Some(format!(
                "it is not live, since {DETECT_MULTIPLIER} echoes in a row, {interval} apart, did \
                 not return; remedy: check the link in both directions, and the neighbour"
            )),
            State::Unanswered => Some(
                "its neighbour has never answered an echo, so only a lost carrier is noticed; \
                 remedy: have the neighbour loop echoes back, or turn `liveness` off"
                    .into(),
            ),
        }
    }

    pub fn status(&self) -> Option<LivenessStatus> {
        Some(LivenessStatus {
            state: self.state,
            interval_ns: self.interval()?.as_nanos() as u64,
            set_by_controller: self.requested != Requested::AsConfigured,
            counts: self.counts,
        })
    }

    /// As controllers are told of it.
    pub fn description(&self, port: u32) -> PortLiveness {
        let Counts { sent, missed, failures } = self.counts;
        let mut flags = LivenessFlags::empty();
        flags.set(LivenessFlags::SET_BY_CONTROLLER, self.requested != Requested::AsConfigured);
        PortLiveness {
            port,
            state: match self.state {
                _ if self.interval().is_none() => LivenessState::Off,
                State::Unanswered => LivenessState::Unanswered,
                State::Up => LivenessState::Up,
                State::Mute => LivenessState::Mute,
            },
            flags,
            interval_us: micros(self.interval()),
            configured_us: micros(self.configured),
            sent,
            missed,
            failures,
        }
    }
}

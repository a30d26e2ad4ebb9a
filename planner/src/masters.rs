//! Giving each switch a master among controllers that are in place.

use clap::ValueEnum;
use serde::Serialize;

use crate::{
    Error, Network, Result,
    budget::is_below,
    transport::{self, Seating},
};

/// Which delay is made least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Objective {
    /// The average over all switches
    Avg,
    /// That of the farthest switch
    Worst,
}

/// The delays from switches to their controllers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Score {
    /// Their average.
    pub avg: f64,
    /// The greatest.
    pub worst: f64,
}

/// A controller that is in place.
#[derive(Clone, Debug)]
pub struct Controller {
    /// To each switch; infinite where it has no channel.
    pub delays: Vec<f64>,
    /// The most switches that it may be master of.
    pub capacity: usize,
}

/// A controller for each switch.
#[derive(Clone, Debug, PartialEq)]
pub struct Assignment {
    /// For each switch, an index into the controllers.
    pub controllers: Vec<usize>,
    /// The delays that this gives.
    pub score: Score,
}

impl Controller {
    /// One that stands at `node`, and reaches the switches over the network's own links.
    pub fn at(network: &Network, node: usize, capacity: Option<usize>) -> Self {
        Self { delays: network.delays_from(node), capacity: capacity.unwrap_or(network.size()) }
    }
}

impl Score {
    pub(crate) fn of(delays: impl Iterator<Item = f64>) -> Self {
        let add = |(count, sum, worst): (usize, f64, f64), delay| {
            (count + 1, sum + delay, worst.max(delay))
        };
        let (count, sum, worst) = delays.fold((0, 0.0, 0.0), add);
        Self { avg: sum / count.max(1) as f64, worst }
    }

    /// The delay that `objective` is about.
    pub fn value(self, objective: Objective) -> f64 {
        match objective {
            Objective::Avg => self.avg,
            Objective::Worst => self.worst,
        }
    }

    /// A tie in the worst delay goes to the lower average.
    pub(crate) fn beats(self, other: Self, objective: Objective) -> bool {
        match objective {
            Objective::Worst if self.worst != other.worst => self.worst < other.worst,
            _ => is_below(self.avg, other.avg),
        }
    }
}

impl Assignment {
    pub(crate) fn new(controllers: Vec<usize>, delay: impl Fn(usize, usize) -> f64) -> Self {
        let score = Score::of(
            controllers.iter().enumerate().map(|(switch, &controller)| delay(switch, controller)),
        );
        Self { controllers, score }
    }
}

impl Objective {
    pub(crate) fn seat(
        self,
        switches: usize,
        room: &[usize],
        delay: impl Fn(usize, usize) -> f64,
    ) -> Option<Seating> {
        match self {
            Self::Avg => transport::seat(switches, room, delay),
            Self::Worst => transport::seat_fairly(switches, room, delay),
        }
    }
}

/// The best masters. Among those with the least worst delay, they have the least average.
pub fn assign(controllers: &[Controller], objective: Objective) -> Result<Assignment> {
    let places = seat(controllers, objective)?.places;
    Ok(Assignment::new(places, |switch, controller| controllers[controller].delays[switch]))
}

pub(crate) fn seat(controllers: &[Controller], objective: Objective) -> Result<Seating> {
    let switches = controllers.first().ok_or(Error::Unreachable)?.delays.len();
    let room: Vec<_> =
        controllers.iter().map(|controller| controller.capacity.min(switches)).collect();
    if room.iter().sum::<usize>() < switches {
        return Err(Error::Room { room: room.iter().sum(), switches });
    }
    objective
        .seat(switches, &room, |switch, controller| controllers[controller].delays[switch])
        .ok_or(Error::Unreachable)
}

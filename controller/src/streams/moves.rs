//! Moving a stream to its backup path.
//!
//! A stream never moves back by itself. While both its paths are bad, the hold-down between two
//! moves doubles each time.

use crate::{
    address::{Name, Port},
    command::{Command, Commands},
    config::Stream,
    context::Context,
    state::{Reroute, Route, RouteId, Version},
};

/// In seconds. However often a stream is moved, it waits no longer than this before the next move.
const MAX_HOLD_DOWN: f64 = 300.0;

/// Whether it is for us to move the route, and the time has come when we may.
pub fn is_allowed(cx: &Context, route: &Route) -> bool {
    let seconds = cx.now.as_secs_f64();
    let is_held_down = route.reroute.as_ref().is_some_and(|last| seconds < last.at + last.hold);
    !is_held_down && route.transition.is_none() && cx.serves(route.current.from.switch)
}

/// The route with its backup for its primary, if that is a path to move to.
pub fn onto_backup(cx: &Context, route: &Route) -> Option<Version> {
    route.current.swapped().filter(|version| {
        let mut transit = version.primary_steps().map(|step| step.from.switch);
        !transit.any(|switch| cx.topology.unmanaged.contains(switch))
    })
}

/// `congested` is the port that later routes of the stream keep away from.
pub fn begin(
    cx: &Context,
    name: &Name,
    stream: &Stream,
    route: &Route,
    version: Version,
    congested: Port,
    out: &mut Commands,
) {
    let seconds = cx.now.as_secs_f64();
    let last = route.reroute.as_ref();
    let least = stream.hold.as_secs_f64();
    let recent_move = last.filter(|reroute| seconds < reroute.at + 4.0 * reroute.hold);
    let reroute = Reroute {
        moves: last.map_or(0, |reroute| reroute.moves).saturating_add(1),
        congested,
        at: seconds,
        hold: recent_move.map_or(least, |it| (2.0 * it.hold).min(MAX_HOLD_DOWN).max(least)),
    };
    let id = RouteId::Flow(name.clone());
    out.push(Command::Install { id, version: version.into(), reroute: Some(reroute), frame: None });
}

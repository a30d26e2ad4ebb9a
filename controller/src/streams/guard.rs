//! Whether a stream's frames are judged at all, by the counts of its last guard.

use std::time::Duration;

use openflow::tidegate::StreamStats;

use crate::{
    Time,
    address::{Dpid, Name},
    context::Context,
    install::tables,
    messages::findings::GuardState,
    state::Version,
};

/// A guard is given this long to match a frame.
const MATCH_TIMEOUT: Duration = Duration::from_secs(3);

/// Follows the counts of one guard.
pub struct GuardWatch {
    pub switch: Dpid,
    judged: u64,
    untimed: u64,
    /// When the counts last changed, or were first read.
    changed: Time,
    state: GuardState,
}

/// The last switch of the primary path that has a guard.
pub fn last_guard(cx: &Context, version: &Version) -> Option<Dpid> {
    let switches =
        [version.from.switch].into_iter().chain(version.primary_steps().map(|it| it.to.switch));
    switches.filter(|dpid| cx.state.switches.get(dpid).is_some_and(|it| it.has_guard)).last()
}

impl GuardWatch {
    pub fn new(switch: Dpid, now: Time) -> Self {
        Self { switch, judged: 0, untimed: 0, changed: now, state: GuardState::Unknown }
    }

    pub fn update(&mut self, stats: &StreamStats, now: Time) -> GuardState {
        let judged = [stats.early, stats.hard, stats.idle]
            .into_iter()
            .fold(stats.passed, u64::saturating_add);
        if (judged, stats.untimed) != (self.judged, self.untimed) {
            self.changed = now;
            self.state = match (judged, stats.untimed) {
                (0, 0) => GuardState::Unknown,
                _ if judged == self.judged || judged == 0 => GuardState::Untimed,
                _ => GuardState::Judging,
            };
        } else if now >= self.changed + MATCH_TIMEOUT {
            self.state = match self.state {
                GuardState::Unknown => GuardState::NoFrames,
                GuardState::Judging => GuardState::Idle,
                other => other,
            };
        }
        self.judged = judged;
        self.untimed = stats.untimed;
        self.state
    }
}

/// Why the stream's deadline is not checked from end to end.
pub fn problem(cx: &Context, name: &Name, version: &Version, state: GuardState) -> Option<String> {
    let without_trunks = [version.from.switch, version.to.switch].into_iter().find(|&dpid| {
        !version.segments.is_empty()
            && tables::is_stamped(cx, name)
            && tables::lacks_trunks(cx, dpid)
    });
    Some(match state {
        GuardState::Absent => {
            format!("the stream `{name}` is not judged: no switch on its path has a guard")
        }
        GuardState::NoFrames => format!(
            "the guard of the stream `{name}` has matched no frame; check its `match`, and that its sender runs"
        ),
        GuardState::Untimed => format!(
            "the stream `{name}` is not judged: its frames carry no valid time; check its `sent`, \
             and for stamps the MTU of the links"
        ),
        _ => format!(
            "the stream `{name}` is not judged from end to end: the controller cannot set up trunks on switch {}",
            cx.state.switch_name(without_trunks?)
        ),
    })
}

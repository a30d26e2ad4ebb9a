//! Keeping the [`Findings`] about one switch up to date.

use openflow::tidegate::LivenessState;

use super::{description::Description, table::Table};
use crate::messages::findings::Findings;

/// Returns whether they have changed.
pub fn update(
    findings: &mut Findings,
    switch: &Description,
    table: &mut Table,
    is_unreadable: bool,
) -> bool {
    let liveness = switch.liveness.iter().flatten();
    let watched = liveness.filter(|(_, it)| it.state == LivenessState::Up).map(|(&port, _)| port);
    let mute = switch.ports.keys().copied().filter(|&port| switch.is_mute(port));
    let is_same = !table.has_news()
        && findings.has_liveness == switch.liveness.is_some()
        && findings.has_trunks == switch.has_trunks
        && findings.is_unreadable == is_unreadable
        && watched.clone().eq(findings.watched_ports.iter().copied())
        && mute.clone().eq(findings.mute_ports.iter().copied());
    if is_same {
        return false;
    }
    findings.has_liveness = switch.liveness.is_some();
    findings.has_trunks = switch.has_trunks;
    findings.is_unreadable = is_unreadable;
    findings.watched_ports = watched.collect();
    findings.mute_ports = mute.collect();
    if table.has_news() {
        table.describe_faults(findings);
    }
    true
}

//! Asking the components what is wrong. It is done once a second, and for each request of the status.

use super::Controller;
use crate::{install, problems::Problems};

/// What is wrong in the whole cluster, as far as this instance hears of it.
pub fn find(controller: &Controller) -> Problems {
    let mut problems = find_own(controller);
    controller.cx.membership.find_problems(&mut problems);
    problems
}

/// What this instance finds wrong, the gravest first.
pub(super) fn find_own(controller: &Controller) -> Problems {
    let cx = &controller.cx;
    let mut problems = Problems::default();
    // Loops, flooding and hosts.
    crate::discovery::loops::find_problems(cx, &mut problems);
    crate::storm_control::find_problems(cx, &mut problems);
    crate::hosts::find_problems(cx, &mut problems);

    // Switches, their rules, flows and streams.
    install::problems::of_switches(cx, &mut problems);
    install::problems::of_flows(cx, |id| controller.routing.problem(id), &mut problems);
    controller.streams.find_problems(cx, &mut problems);

    // The controller itself.
    controller.cluster.find_problems(cx, &mut problems);
    controller.failures.find_problems(&mut problems);
    problems
}

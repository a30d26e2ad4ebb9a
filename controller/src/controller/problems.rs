//! Asking the components what is wrong. It is done once a second, and for each request of the status.

use super::Controller;
use crate::problems::Problems;

/// What this instance finds wrong, the gravest first.
pub fn find(controller: &Controller) -> Problems {
    let cx = &controller.cx;
    let mut problems = Problems::default();
    // Loops, flooding and hosts.

    // Switches, their rules, flows and streams.

    // The controller itself.
    cx.membership.find_problems(&mut problems);
    problems
}

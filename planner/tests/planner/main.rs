//! The planner against known answers, against brute force, and as a command.

mod bad_input;
mod brute_force;
mod commands;
mod formats;
mod known_answers;
mod rig;

//! `tidegate-controller`: protected routes, consistent installs, and a response to early loss.
//!
//! The code has four layers, and each imports only those below it.
//!
//! | Layer | Modules | Job |
//! |---|---|---|
//! | I/O | [`cli`], [`shell`] | Sockets, etcd, timers and the HTTP API |
//! | Wiring | [`controller`] | Passes events to the components, and carries out their commands |
//! | Components | [`discovery`], [`hosts`], [`packet_in`], [`routing`], [`install`], [`streams`], [`cluster`], [`domains`]; and [`switches`] and [`membership`], which the others may read | Each decides one matter, with private state and without I/O |
//! | Data | [`state`], [`rules`], [`topology`], [`messages`], [`frames`], [`config`] | Records, what follows from them, and formats |
//!
//! A component reads a [`Context`](context::Context), and answers with
//! [`Command`](command::Command)s. It never changes another component.

mod address;
mod cli;
mod cluster;
mod command;
mod config;
mod context;
mod controller;
mod delay;
mod discovery;
mod domains;
mod failures;
#[cfg(test)]
mod fixture;
mod frames;
mod hosts;
mod install;
mod membership;
mod messages;
mod packet_in;
mod problems;
mod routing;
mod rules;
mod shell;
#[cfg(test)]
mod simulation;
mod state;
mod storm_control;
mod streams;
mod switches;
mod topology;
mod warnings;

/// The time since the Unix epoch. The clock is read once at the start, and then runs steadily.
type Time = std::time::Duration;

fn main() -> std::process::ExitCode {
    notation::command::run(cli::Command::execute)
}

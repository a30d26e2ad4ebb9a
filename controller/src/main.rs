//! `tidegate-controller`: protected routes, consistent installs, and a response to early loss.
//!
//! [`state`] says what the network is and should do, and each switch's [`rules`] follow from that
//! alone. [`control`] keeps both up to date, with [`cluster`] and [`domains`] where there are
//! others to talk to. None of those does I/O: [`shell`] does.

mod address;
mod channel;
mod cli;
mod cluster;
mod config;
mod control;
mod domains;
mod frames;
mod rules;
mod shell;
mod state;
mod topology;

/// Since the Unix epoch. It is read once at the start, and then runs steadily.
type Time = std::time::Duration;

fn main() -> std::process::ExitCode {
    notation::command::run(cli::Command::execute)
}

//! The controller on networks of real switches, in namespaces. These tests need root.

#[macro_use]
extern crate testbed_macros;

mod api;
mod channels;
mod cluster;
mod delays;
mod discovery;
mod domains;
mod faults;
mod hosts;
mod installs;
mod migration;
mod protection;
mod rig;
mod storms;
mod streams;

fn main() -> std::process::ExitCode {
    testbed::harness::main()
}

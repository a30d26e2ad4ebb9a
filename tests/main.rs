//! End-to-end tests: the real binary, the real kernel, real frames over veth. They need root.

#[macro_use]
extern crate testbed_macros;

#[macro_use]
mod rig;

mod abuse;
mod channels;
mod commands;
mod controllers;
mod doctor;
mod edits;
mod flow_mods;
mod flows;
mod groups;
mod guard;
mod hosts;
mod installed;
mod leaks;
mod liveness;
mod logging;
mod loops;
mod losses;
mod meters;
mod model;
mod neighbours;
mod nics;
mod offloads;
mod peers;
mod policing;
mod ports;
mod preemption;
mod programs;
mod redundancy;
mod restarts;
mod roles;
mod scale;
mod streams;
mod tls;
mod trace;

fn main() -> std::process::ExitCode {
    testbed::harness::main()
}

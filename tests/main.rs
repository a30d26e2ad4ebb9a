//! End-to-end tests: the real binary, the real kernel, real frames over veth. They need root.

#[macro_use]
mod rig;

mod channels;
mod commands;
mod flows;
mod guard;
mod hosts;
mod losses;
mod roles;

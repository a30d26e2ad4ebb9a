//! End-to-end tests: the real binary, the real kernel, real frames over veth. They need root.

#[macro_use]
mod rig;

mod channels;
mod commands;
mod edits;
mod flow_mods;
mod flows;
mod groups;
mod guard;
mod hosts;
mod losses;
mod meters;
mod model;
mod peers;
mod ports;
mod roles;
mod scale;
mod streams;
mod tls;
mod trace;

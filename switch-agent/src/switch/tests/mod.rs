//! Whole OpenFlow conversations with a switch, in memory and on virtual time.

mod connections;
mod flows;
mod groups;
mod losses;
mod meters;
mod ports;
mod prp;
mod restarts;
mod rig;
mod roles;
mod timeouts;

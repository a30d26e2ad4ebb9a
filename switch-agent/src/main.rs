//! `tidegate`: an OpenFlow 1.3 switch in eBPF that drops late real-time frames at ingress.
//!
//! From the inside out: [`pipeline`] keeps the flows and [`switch`] speaks the protocol, both
//! without I/O; [`kernel`] and [`link`] reach the maps and the interfaces; [`agent`] joins them up.

mod agent;
mod audit;
mod capture;
mod cli;
mod clock_trouble;
mod config;
mod control;
mod datapath;
mod doctor;
mod kernel;
mod learn;
mod limits;
mod link;
mod liveness;
mod loops;
mod loss_text;
mod metrics;
mod offload;
mod pipeline;
mod refusals;
mod run_dir;
mod state;
mod status;
mod switch;
mod trace;

fn main() -> std::process::ExitCode {
    notation::command::run(cli::Command::execute)
}

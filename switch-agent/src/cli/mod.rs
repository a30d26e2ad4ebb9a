//! The command line.

mod captures;
mod check;
mod doctor;
mod findings;
mod manual;
mod run;
mod show;
mod trace;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};
use notation::command::{print, print_table};
use openflow::port;

use crate::{
    config::{self, DEFAULT_NAME, DEFAULT_RUN_DIR},
    control::{Reloaded, Request, ask, is_orphaned},
    run_dir::Paths,
};

/// An OpenFlow 1.3 switch in eBPF that drops late real-time frames at ingress
#[derive(Parser)]
#[command(
    name = "tidegate",
    version,
    after_help = "Example:\n  tidegate run --controller tcp:127.0.0.1 eth1 eth2"
)]
pub enum Command {
    /// Run a switch in the foreground
    #[command(
        after_help = "Example:\n  tidegate run --config switch.toml --controller tcp:127.0.0.1:6653 eth1 eth2=7"
    )]
    Run(Box<run::Run>),
    /// Show a running switch's ports, controllers and streams
    #[command(after_help = "Example:\n  tidegate show --name sw0 --json")]
    Show(Report),
    /// Print a running switch's loss reports as they happen
    #[command(after_help = "Example:\n  tidegate events --json")]
    Events(Report),
    /// Stop a switch, with or without an agent, and wait until its interfaces are restored
    #[command(after_help = "Example:\n  tidegate stop --name sw0")]
    Stop {
        #[command(flatten)]
        which: Which,
        /// End only the agent, and leave the data plane running for the next one to adopt
        #[arg(long)]
        keep: bool,
    },
    /// Have a running switch read the streams and the ports' liveness from its file again
    #[command(after_help = "Example:\n  tidegate reload --name sw0")]
    Reload(Which),
    /// Send loss reports again to the controllers that did not tolerate one
    #[command(after_help = "Example:\n  tidegate resume-reports --name sw0")]
    ResumeReports(Which),
    /// Judge the frames of a capture as the guard would; needs no privileges
    #[command(
        after_help = "Example:\n  tidegate audit --config switch.toml bus.pcapng --svg delays.svg"
    )]
    Audit(captures::Audit),
    /// Find the streams in a capture or on an interface, and print a configuration for them
    #[command(after_help = "Example:\n  tidegate learn eth1 --duration 30s > switch.toml")]
    Learn(captures::Learn),
    /// Check a configuration file, and print what it means
    #[command(after_help = "Example:\n  tidegate check switch.toml")]
    Check {
        /// The TOML file
        file: PathBuf,
    },
    /// Add a port to a running switch, or delete one
    #[command(after_help = "Example:\n  tidegate port add eth3")]
    Port {
        #[command(subcommand)]
        change: PortChange,
        #[command(flatten)]
        which: Which,
    },
    /// Tell what a running switch would do with a frame, without sending it
    #[command(
        after_help = "Example:\n  tidegate trace in_port=1,vlan_pcp=7,udp_dst=5001 --age 3ms"
    )]
    Trace(trace::Trace),
    /// Check the kernel, the privileges, the interfaces and the clock, and tell how to fix them
    #[command(after_help = "Example:\n  tidegate doctor eth1 eth2")]
    Doctor(doctor::Doctor),
    /// Print a script that completes these commands in a shell
    #[command(
        after_help = "Example:\n  tidegate completions bash > /etc/bash_completion.d/tidegate"
    )]
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a directory
    #[command(hide = true)]
    Manual { dir: PathBuf },
}

#[derive(Subcommand)]
pub enum PortChange {
    /// Make an interface a port
    #[command(after_help = "Example:\n  tidegate port add eth3=7")]
    Add {
        /// The interface; by default it gets the lowest free number
        #[arg(value_name = "IFACE[=NUMBER]")]
        port: String,
    },
    /// Give an interface back to the host
    #[command(after_help = "Example:\n  tidegate port del eth3")]
    Del {
        /// The interface
        #[arg(value_name = "IFACE")]
        interface: String,
    },
}

/// Says which switch is meant.
#[derive(Args)]
pub struct Which {
    /// The switch's name [default: sw0]
    #[arg(long, global = true, value_parser = config::switch_name)]
    name: Option<String>,
    /// Where its sockets are [default: /run/tidegate]
    #[arg(long, global = true, value_name = "DIR")]
    run_dir: Option<PathBuf>,
}

impl Which {
    fn paths(self) -> Paths {
        Paths {
            dir: self.run_dir.unwrap_or(DEFAULT_RUN_DIR.into()),
            name: self.name.unwrap_or(DEFAULT_NAME.into()),
        }
    }
}

#[derive(Args)]
pub struct Report {
    #[command(flatten)]
    which: Which,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Command {
    pub fn execute(self) -> Result<()> {
        match self {
            Self::Run(run) => run.execute(),
            Self::Show(report) => show::status(&report.which.paths(), report.json),
            Self::Events(report) => show::events(&report.which.paths(), report.json),
            Self::Stop { which, keep } => match which.paths() {
                paths if keep => ask(&paths, &Request::StopAgent),
                paths if is_orphaned(&paths) => crate::agent::clean_up(paths),
                paths => ask(&paths, &Request::Stop),
            },
            Self::Reload(which) => print(ask::<Reloaded>(&which.paths(), &Request::Reload)?),
            Self::ResumeReports(which) => {
                let names: Vec<String> = ask(&which.paths(), &Request::ResumeReports)?;
                match names.is_empty() {
                    true => print("no controller had refused its loss reports"),
                    false => print(format_args!("loss reports go again to {}", names.join(", "))),
                }
            }
            Self::Audit(audit) => audit.execute(),
            Self::Learn(learn) => learn.execute(),
            Self::Check { file } => check::execute(&file),
            Self::Port { change: PortChange::Add { port }, which } => {
                let number = ask(&which.paths(), &Request::AddPort { port })?;
                print(format_args!("added as port {}", port::Name(number)))
            }
            Self::Port { change: PortChange::Del { interface }, which } => {
                ask(&which.paths(), &Request::DeletePort { name: interface })
            }
            Self::Trace(trace) => trace.execute(),
            Self::Doctor(doctor) => doctor.execute(),
            Self::Completions { shell } => manual::completions(shell),
            Self::Manual { dir } => manual::write_pages(&dir),
        }
    }
}

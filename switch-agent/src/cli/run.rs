//! `tidegate run`: its flags, and how they combine with the file.

use std::{net::SocketAddr, path::PathBuf};

use anyhow::Result;
use clap::{ArgAction, Args};

use super::Which;
use crate::{
    agent,
    config::{
        Config, Endpoint, FailMode, Hook, Listener, LossForm, PortConfig, Target, TlsConfig,
        http_address, units,
    },
};

#[derive(Args)]
pub struct Run {
    /// The interfaces to switch between; they are numbered from 1 in the order given
    #[arg(value_name = "IFACE[=NUMBER]")]
    ports: Vec<PortConfig>,
    /// A TOML file with streams and settings; flags add to it, and win over it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    which: Which,
    /// Connect to a controller at tcp:HOST[:PORT] or ssl:HOST[:PORT]; repeatable
    #[arg(long, value_name = "TARGET")]
    controller: Vec<Target>,
    /// Accept controllers on ptcp:PORT[:IP] or pssl:PORT[:IP], by default on 127.0.0.1; repeatable
    #[arg(long, value_name = "ADDRESS")]
    listen: Vec<Listener>,
    /// The datapath id [default: the first port's Ethernet address]
    #[arg(long, value_name = "HEX", value_parser = units::datapath_id)]
    dpid: Option<u64>,
    /// Where the programs attach [default: auto]
    #[arg(long)]
    hook: Option<Hook>,
    /// What to do without a controller [default: secure where one is given, else standalone]
    #[arg(long, value_name = "MODE")]
    fail_mode: Option<FailMode>,
    /// How controllers are told of losses [default: experimenter]
    #[arg(long, value_name = "FORM")]
    loss_reports: Option<LossForm>,
    /// Serve Prometheus metrics here; a bare port is on 127.0.0.1
    #[arg(long, value_name = "IP:PORT", value_parser = http_address)]
    metrics: Option<SocketAddr>,
    /// Append the frames that the guard drops to this pcapng file
    #[arg(long, value_name = "FILE")]
    save_dropped: Option<PathBuf>,
    /// Stop saving them when the file has this size [default: 100MB]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    save_dropped_limit: Option<u64>,
    /// The switch's private key for TLS, in PEM
    #[arg(long, value_name = "FILE")]
    private_key: Option<PathBuf>,
    /// The switch's certificate, in PEM
    #[arg(long, value_name = "FILE")]
    certificate: Option<PathBuf>,
    /// The authority that signs controllers' certificates, in PEM
    #[arg(long, value_name = "FILE")]
    ca_cert: Option<PathBuf>,
    /// On SIGINT and SIGTERM, leave the data plane running for the next agent to adopt
    #[arg(long)]
    keep: bool,
    /// Also log connections, refused messages, and changes to flows, groups, meters, roles and
    /// ports; given twice, every OpenFlow message. TIDEGATE_LOG=MODULE=LEVEL,... sets single
    /// modules
    #[arg(long, short, action = ArgAction::Count)]
    verbose: u8,
    /// Have the guard take this many nanoseconds for the time, so that a test can hit a bound
    #[arg(long, hide = true, default_value_t = 0)]
    frozen_clock: u64,
}

impl Run {
    pub fn execute(self) -> Result<()> {
        notation::logging::start(&["tidegate", "tidegate_ebpf"], self.verbose)?;
        let Self { keep, frozen_clock, .. } = self;
        let file = self.config.as_deref().map(Config::load).transpose()?;
        let settings = file.as_ref().map(|file| Config { streams: Vec::new(), ..file.clone() });
        agent::run(
            self.added_to(file.unwrap_or_default())?,
            agent::Options { file: settings, keep, frozen_clock },
        )
    }

    fn added_to(self, mut file: Config) -> Result<Config> {
        file.add_ports(self.ports)?;
        file.ports.iter_mut().for_each(|port| port.hook = self.hook.or(port.hook));
        Ok(Config {
            name: self.which.name.unwrap_or(file.name),
            run_dir: self.which.run_dir.unwrap_or(file.run_dir),
            dpid: self.dpid.or(file.dpid),
            hook: self.hook.unwrap_or(file.hook),
            fail_mode: self.fail_mode.or(file.fail_mode),
            loss_form: self.loss_reports.unwrap_or(file.loss_form),
            controllers: union(file.controllers, self.controller),
            listeners: union(file.listeners, self.listen),
            metrics: self.metrics.or(file.metrics),
            save_dropped: self.save_dropped.or(file.save_dropped),
            save_dropped_limit: self.save_dropped_limit.unwrap_or(file.save_dropped_limit),
            tls: TlsConfig {
                private_key: self.private_key.or(file.tls.private_key),
                certificate: self.certificate.or(file.tls.certificate),
                ca_cert: self.ca_cert.or(file.tls.ca_cert),
            },
            ..file
        })
    }
}

/// A flag that repeats a target of the file leaves that target its settings.
fn union<T: PartialEq>(file: Vec<Endpoint<T>>, flags: Vec<T>) -> Vec<Endpoint<T>> {
    let flags = flags.into_iter().map(|target| Endpoint { target, loss_form: None });
    let mut all: Vec<Endpoint<T>> = Vec::new();
    for endpoint in file.into_iter().chain(flags) {
        if all.iter().all(|other| other.target != endpoint.target) {
            all.push(endpoint);
        }
    }
    all
}

//! The command line.

mod certificates;
mod client;
mod drain;
mod reload;

use std::{net::SocketAddr, path::PathBuf};

use anyhow::{Context, Result, anyhow};
use clap::{ArgAction, Args, CommandFactory, Parser};
use notation::command::print;

use crate::{
    address::Name,
    config::{self, Config, Secret, socket_address},
    shell,
};

/// An OpenFlow 1.3 controller with protected routes, for traffic with deadlines
#[derive(Parser)]
#[command(
    name = "tidegate-controller",
    version,
    after_help = "Example:\n  tidegate-controller run"
)]
pub enum Command {
    /// Run in the foreground
    #[command(
        after_help = "Examples:\n  tidegate-controller run --config controller.toml\n  tidegate-controller run --name a --etcd http://192.0.2.9:2379 --peer-listen 192.0.2.1:6654"
    )]
    Run(Run),
    /// Say whether a configuration is valid
    #[command(after_help = "Example:\n  tidegate-controller check controller.toml")]
    Check { file: PathBuf },
    /// Have a running controller read its configuration again, as SIGHUP does
    #[command(after_help = "Example:\n  tidegate-controller reload --api 127.0.0.1:8080")]
    Reload(reload::Reload),
    /// Move all switches off an instance of a cluster, and keep them off
    #[command(
        after_help = "Examples:\n  tidegate-controller drain b\n  tidegate-controller drain b --undo"
    )]
    Drain(drain::Drain),
    /// Make certificates for domains, controllers and switches, and their authority
    #[command(
        after_help = "Example:\n  tidegate-controller certificates --dir certs D1 D2 192.0.2.1"
    )]
    Certificates(certificates::Certificates),
    /// Write the manual pages into a directory
    #[command(
        hide = true,
        after_help = "Example:\n  tidegate-controller manual /usr/local/share/man/man1"
    )]
    Manual { dir: PathBuf },
}

#[derive(Args)]
pub struct Run {
    /// Flags win over this file. SIGHUP reads it again
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Unique in a cluster [default: the host's name and the port for switches]
    #[arg(long)]
    name: Option<Name>,
    /// For switches [default: 127.0.0.1:6653]
    #[arg(long, value_name = "IP:PORT", value_parser = socket_address)]
    listen: Option<SocketAddr>,
    /// For the API and the page; off loopback it needs TIDEGATE_API_TOKEN [default: 127.0.0.1:8080]
    #[arg(long, value_name = "IP:PORT", value_parser = socket_address)]
    api: Option<SocketAddr>,
    /// Form a cluster with all who use this etcd; repeat it for each of etcd's members. The password of a USER@ in the URL is taken from TIDEGATE_ETCD_PASSWORD
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    etcd: Vec<String>,
    /// For the other instances [default: any port of 127.0.0.1]
    #[arg(long, value_name = "IP:PORT", value_parser = socket_address)]
    peer_listen: Option<SocketAddr>,
    /// Log connections, port changes and routing decisions; given twice, every OpenFlow message
    #[arg(short, long, action = ArgAction::Count)]
    verbose: u8,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// A command line would show it to other users.
fn token_from_environment() -> Result<Option<String>> {
    variable("TIDEGATE_API_TOKEN")
        .map(|token| config::token(&token).map_err(|why| anyhow!("TIDEGATE_API_TOKEN: {why}")))
        .transpose()
}

impl Command {
    pub fn execute(self) -> Result<()> {
        match self {
            Self::Run(run) => run.execute(),
            Self::Check { file } => {
                let config = Config::load(&file)?;
                let names: Vec<_> = config
                    .flows
                    .iter()
                    .map(|flow| {
                        format!(
                            "\n{} matches {}",
                            flow.name,
                            crate::state::Fields::from(flow.fields.clone())
                        )
                    })
                    .collect();
                print(format_args!(
                    "It is valid: switches connect to {}, and the API is on {}.{}",
                    config.listen,
                    config.api,
                    names.concat()
                ))
            }
            Self::Reload(reload) => reload.execute(token_from_environment()?),
            Self::Manual { dir } => clap_mangen::generate_to(Self::command(), &dir)
                .with_context(|| format!("cannot write into {}", dir.display())),
            Self::Drain(drain) => drain.execute(token_from_environment()?),
            Self::Certificates(certificates) => certificates.execute(),
        }
    }
}

impl Run {
    fn execute(self) -> Result<()> {
        notation::logging::start(&["tidegate_controller"], self.verbose)?;
        let config = self.read_config()?;
        let has_file = self.config.is_some();
        let read_config: shell::ReadConfig = Box::new(move || self.read_config());
        shell::run(config, has_file.then_some(read_config))
    }

    fn read_config(&self) -> Result<Config> {
        let mut config = self.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
        config.name = self.name.clone().or(config.name);
        config.listen = self.listen.unwrap_or(config.listen);
        config.api = self.api.unwrap_or(config.api);
        config.api_token = token_from_environment()?.or(config.api_token);
        config.cluster.peer_listen = self.peer_listen.unwrap_or(config.cluster.peer_listen);
        if !self.etcd.is_empty() {
            config.cluster.etcd.clear();
        }
        // Not by clap, whose errors quote the value.
        for url in &self.etcd {
            config.cluster.add_member(url).map_err(|why| anyhow!("--etcd: {why}"))?;
        }
        if let Some(password) = variable("TIDEGATE_ETCD_PASSWORD") {
            config.cluster.etcd_password = Some(Secret(password));
        }
        config.cluster.check().map_err(anyhow::Error::msg)?;
        Ok(config)
    }
}

//! `tidegate doctor`: prints what the machine and its interfaces lack for a switch.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;

use super::print;
use crate::{
    config::{Config, Hook, PortConfig},
    doctor::{self, Finding, Level},
};

#[derive(Args)]
pub struct Doctor {
    /// The interfaces to examine [default: those of the file, else every NIC and every port]
    #[arg(value_name = "IFACE")]
    ports: Vec<PortConfig>,
    /// The TOML file that the switch is to run with
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The hook that it is to run with [default: auto]
    #[arg(long)]
    hook: Option<Hook>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Doctor {
    pub fn execute(self) -> Result<()> {
        let mut config = self.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
        config.add_ports(self.ports)?;
        config.ports.iter_mut().for_each(|port| port.hook = self.hook.or(port.hook));
        config.hook = self.hook.unwrap_or(config.hook);
        let findings = doctor::examine(&config)?;
        if self.json {
            print(serde_json::to_string_pretty(&findings)?)?;
        } else {
            findings.iter().try_for_each(print_finding)?;
        }
        let faults = findings.iter().filter(|finding| finding.level == Level::Fault).count();
        ensure!(faults == 0, "{faults} of these would keep the switch from running");
        Ok(())
    }
}

fn print_finding(Finding { level, subject, finding, remedy }: &Finding) -> Result<()> {
    let level = match level {
        Level::Ok => "ok",
        Level::Warning => "WARNING",
        Level::Fault => "FAULT",
    };
    print(format_args!("{level:8}{subject}: {finding}"))?;
    remedy.iter().try_for_each(|remedy| print(format_args!("{:8}  remedy: {remedy}", "")))
}

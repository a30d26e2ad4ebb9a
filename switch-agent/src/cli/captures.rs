//! `tidegate audit` and `tidegate learn`.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;

use super::{findings::Printer, print};
use crate::{
    audit,
    capture::{self, Clocks, Outcome, Spool},
    config::{Config, PortConfig, port, prp, units},
    kernel,
    learn::{Learned, Learner},
};

#[derive(Args)]
pub struct Audit {
    /// A pcap or pcapng file, which may be in gzip; or - for standard input
    capture: PathBuf,
    /// The TOML file with the streams
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The port that the frames arrived on, by its name in the file or its number
    #[arg(long, value_name = "PORT", default_value = "1")]
    in_port: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// List each loss, with its time and the number of its frame
    #[arg(long)]
    events: bool,
    /// Draw each stream's delays into this file, as a histogram and over time
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    flags: CaptureFlags,
}

#[derive(Args)]
pub struct Learn {
    /// A capture, as for audit; or, if there is no such file, an interface to listen on
    #[arg(value_name = "CAPTURE|IFACE")]
    source: PathBuf,
    /// How long to listen on an interface
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = units::short_duration)]
    duration: u64,
    #[command(flatten)]
    flags: CaptureFlags,
}

#[derive(Args)]
struct CaptureFlags {
    /// Read only this interface of the capture; they count from 0
    #[arg(long, value_name = "NAME_OR_INDEX")]
    interface: Option<String>,
    /// TAI minus the capture's clock, such as 37s [default: as on this machine]
    #[arg(long, value_name = "DURATION", allow_hyphen_values = true, value_parser = units::signed_duration)]
    tai_offset: Option<i64>,
    /// When the senders' monotonic clock was zero, since 1970 [default: as on this machine]
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    boot_time: Option<u64>,
}

impl CaptureFlags {
    fn clocks(&self) -> Clocks {
        Clocks {
            tai_offset: self.tai_offset.unwrap_or_else(|| kernel::tai_offset() as i64),
            boot_time: self.boot_time.unwrap_or_else(|| kernel::boot_time().as_nanos() as u64),
        }
    }
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    fs::canonicalize(one).is_ok_and(|one| fs::canonicalize(other).is_ok_and(|other| one == other))
}

impl Audit {
    pub fn execute(self) -> Result<()> {
        let config = Config::load(&self.config)?;
        for input in [&self.capture, &self.config] {
            ensure!(
                !self.svg.iter().any(|svg| is_same_file(svg, input)),
                "--svg would overwrite {}",
                input.display()
            );
        }
        let port = self.port(&config)?;
        let mut audit = audit::Audit::new(config.streams, port, self.flags.clocks());
        if self.svg.is_some() {
            audit.enable_chart();
        }
        if self.events {
            audit.enable_events();
        }
        let mut printer = Printer::new(self.json, self.events);
        let interface = self.flags.interface.as_deref();
        let Outcome { notes, ended } = capture::read_file(&self.capture, interface, |frame| {
            audit.add(frame);
            printer.events(&mut audit)
        });
        let ended = ended.with_context(|| capture::name(&self.capture));
        audit.end_events();
        printer.events(&mut audit)?;
        let chart = self.svg.as_ref().map(|path| (path, audit.chart()));
        let findings = audit.finish(notes);
        if findings.frames == 0 && ended.is_err() {
            return ended;
        }
        printer.findings(&findings)?;
        print_notes(&findings.notes);
        if let Some((path, chart)) = chart {
            fs::write(path, chart).with_context(|| format!("cannot write {}", path.display()))?;
        }
        ended.context("the results are of the frames that could be read")
    }

    fn port(&self, config: &Config) -> Result<PortConfig> {
        let number = port::number(&self.in_port).ok();
        let mut config = Config { streams: Vec::new(), ..config.clone() };
        config.add_ports(Vec::new())?;
        // Frames on either interface of a PRP port arrive at that port.
        let as_seen = |port: PortConfig| match prp::membership(&config.prp, port.number?) {
            None => Some((port.name.clone(), port)),
            Some((prp, _)) => Some((prp.name.clone(), PortConfig { number: prp.number, ..port })),
        };
        let mut ports = config.ports.iter().cloned().filter_map(as_seen);
        let is_named = |(name, port): &(String, PortConfig)| {
            [name, &port.name].contains(&&self.in_port) || port.number == number
        };
        let configured = ports.find(is_named).map(|(_, port)| port);
        let bare = number.map(|_| PortConfig { number, ..PortConfig::default() });
        configured
            .or(bare)
            .with_context(|| format!("{} has no port {}", self.config.display(), self.in_port))
    }
}

impl Learn {
    pub fn execute(self) -> Result<()> {
        let spool = self.spool()?;
        let learner = Learner {
            path: spool.as_ref().map_or(&self.source, Spool::path),
            interface: self.flags.interface.as_deref(),
            clocks: self.flags.clocks(),
        };
        let Learned { configuration, outcome: Outcome { notes, ended } } = learner.learn()?;
        let ended = ended.with_context(|| capture::name(&self.source));
        print_notes(&notes);
        let Some(configuration) = configuration else {
            ended?;
            bail!(
                "found no stream: that takes at least five frames of a known protocol, with a time in them, of priority 7, or at a steady pace"
            );
        };
        print(configuration.trim_end())?;
        ended.context("the streams are those of the frames that could be read")
    }

    /// The frames of a source that cannot be read twice.
    fn spool(&self) -> Result<Option<Spool>> {
        let is_interface = |name: &&str| nix::net::if_::if_nametoindex(*name).is_ok();
        let spool = match fs::metadata(&self.source) {
            _ if capture::is_stdin(&self.source) => Spool::copy_of(&self.source),
            Ok(found) if found.is_file() => return Ok(None),
            Ok(_) => Spool::copy_of(&self.source),
            Err(_) => match self.source.to_str().filter(is_interface) {
                Some(name) => capture::record_interface(name, Duration::from_nanos(self.duration)),
                None => bail!("there is no file or interface named {}", self.source.display()),
            },
        };
        spool.map(Some)
    }
}

fn print_notes(notes: &[String]) {
    notes.iter().for_each(|note| eprintln!("note on the capture: {note}"));
}

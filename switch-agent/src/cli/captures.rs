//! `tidegate audit` and `tidegate learn`.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;

use super::{print, show::print_streams};
use crate::{
    audit,
    capture::{self, Clocks},
    config::{Config, PortConfig, port, units},
    kernel,
    learn::Learner,
};

#[derive(Args)]
pub struct Audit {
    /// A pcap or pcapng file of Ethernet frames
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
    /// Draw each stream's delays into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    clocks: ClockFlags,
}

#[derive(Args)]
pub struct Learn {
    /// A pcap or pcapng file; or, if there is no such file, an interface to listen on
    #[arg(value_name = "CAPTURE|IFACE")]
    source: PathBuf,
    /// How long to listen on an interface
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = units::short_duration)]
    duration: u64,
    #[command(flatten)]
    clocks: ClockFlags,
}

#[derive(Args)]
struct ClockFlags {
    /// TAI minus the capture's clock, such as 37s [default: as on this machine]
    #[arg(long, value_name = "DURATION", allow_hyphen_values = true, value_parser = units::signed_duration)]
    tai_offset: Option<i64>,
    /// When the senders' monotonic clock was zero, since 1970 [default: as on this machine]
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    boot_time: Option<u64>,
}

impl ClockFlags {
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
        let mut audit = audit::Audit::new(config.streams, port, self.clocks.clocks());
        let ended = capture::read_file(&self.capture, |frame| audit.add(frame));
        let (chart, findings) =
            (self.svg.as_ref().map(|path| (path, audit.chart())), audit.finish());
        if findings.frames == 0 && ended.is_err() {
            return ended;
        }
        if self.json {
            print(serde_json::to_string_pretty(&findings)?)?;
        } else {
            let audit::Findings { frames, no_stream, ptp, streams } = &findings;
            let judged: u64 = streams.iter().flat_map(|stream| stream.verdicts()).sum();
            let elastic = frames - judged - no_stream - ptp;
            print(format_args!(
                "{frames} frames: {judged} of streams, {no_stream} of no stream, {ptp} PTP, {elastic} of priorities that no stream names"
            ))?;
            print_streams(streams)?;
        }
        if let Some((path, chart)) = chart {
            fs::write(path, chart).with_context(|| format!("cannot write {}", path.display()))?;
        }
        ended.context("the results are of the frames that could be read")
    }

    fn port(&self, config: &Config) -> Result<PortConfig> {
        let number = port::number(&self.in_port).ok();
        let mut ports = port::merge(Vec::new(), &config.ports)?.into_iter();
        let configured = ports.find(|port| port.name == self.in_port || port.number == number);
        let bare = number.map(|_| PortConfig { number, ..PortConfig::default() });
        configured
            .or(bare)
            .with_context(|| format!("{} has no port {}", self.config.display(), self.in_port))
    }
}

impl Learn {
    pub fn execute(self) -> Result<()> {
        let mut learner = Learner::new(self.clocks.clocks());
        let is_live =
            |name: &&str| !self.source.exists() && nix::net::if_::if_nametoindex(*name).is_ok();
        let ended = match self.source.to_str().filter(is_live) {
            Some(name) => {
                capture::read_interface(name, Duration::from_nanos(self.duration), |frame| {
                    learner.add(frame)
                })
            }
            None if self.source.exists() => {
                capture::read_file(&self.source, |frame| learner.add(frame))
            }
            None => bail!("there is no file or interface named {}", self.source.display()),
        };
        let (configuration, streams) = learner.configuration();
        if streams == 0 {
            ended?;
            bail!(
                "found no stream: that takes at least five frames of a known protocol, with a time in them, of priority 7, or at a steady pace"
            );
        }
        print(configuration.trim_end())?;
        ended.context("the streams are those of the frames that could be read")
    }
}

//! The benchmarks, which `cargo xtask bench` builds and runs. `docs/performance.md` has the methods.
//!
//! Peers take turns within each round, so that a slow spell of the machine hits them alike.

mod audit;
mod baseline;
mod carrier;
mod chart;
mod cost;
mod egress;
mod emulation;
mod failover;
mod footprint;
mod forwarding;
mod liveness;
mod network;
mod paper;
mod pipelines;
mod placement;
mod probe;
mod redundancy;
mod report;
mod setups;

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};

use crate::report::Report;

/// What is measured, and how often.
#[derive(Parser)]
#[command(name = "cargo xtask bench", after_help = "Example:\n  cargo xtask bench cost egress")]
struct Setup {
    /// Run only these
    #[arg(value_name = "BENCHMARK")]
    only: Vec<Benchmark>,
    /// How often each peer takes its turn
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Put the figures and charts into docs/performance.md
    #[arg(long)]
    publish: bool,
    #[arg(long, hide = true)]
    tidegate: PathBuf,
    /// The build that judges a frame after the table walk.
    #[arg(long, hide = true)]
    classic: PathBuf,
    /// The build of an earlier release.
    #[arg(long, hide = true)]
    baseline: Option<PathBuf>,
    /// The object of a program that only redirects.
    #[arg(long, hide = true)]
    bare: PathBuf,
    #[arg(long, hide = true)]
    docs: PathBuf,
    /// One that has SciPy.
    #[arg(long, hide = true)]
    python: PathBuf,
    /// The directory of the public data.
    #[arg(long, hide = true)]
    samples: Option<PathBuf>,
    /// The words of the command that runs `linux-prp` in the virtual machine.
    #[arg(long, hide = true)]
    machine: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Benchmark {
    /// Rates and delays over veth, against the peers
    Forwarding,
    /// The time that a frame takes in the kernel
    Cost,
    /// That time, `tidegate audit`, fast failover and flow set-ups, against an earlier release
    Baseline,
    /// Installing flows, and memory
    Footprint,
    /// The experiment of the guard's paper
    Paper,
    /// Shaped ports and timed release
    Egress,
    /// Frames lost to failing cables with PRP and 802.1CB, and the cost of elimination
    Redundancy,
    /// Frames a second over PRP, against Linux's own in a virtual machine
    LinuxPrp,
    /// `tidegate audit` against tshark
    Audit,
    /// Exact placement against the textbook model, and against k-medians
    Placement,
    /// The controller's flow set-ups against os-ken's, and its memory
    Setups,
    /// How soon a cluster has a new master
    Failover,
    /// The frames that a mute link loses before BFD echoes find it
    Liveness,
    /// Ten minutes of BFD echoes on a busy machine. It runs only if it is named
    LivenessSoak,
}

impl Setup {
    fn controller(&self) -> PathBuf {
        self.tidegate.with_file_name("tidegate-controller")
    }
}

fn main() -> Result<()> {
    let setup = Setup::parse();
    let mut usual = Benchmark::value_variants().to_vec();
    usual.retain(|&benchmark| benchmark != Benchmark::LivenessSoak);
    for benchmark in if setup.only.is_empty() { &usual } else { &setup.only } {
        let name = benchmark.to_possible_value().context("no benchmark is hidden")?;
        let mut report = Report::default();
        // Their targets bound the worst case, which the median of several rounds would hide.
        let is_run_once = matches!(benchmark, Benchmark::Liveness | Benchmark::LivenessSoak);
        let rounds = if is_run_once { 1 } else { setup.rounds };
        for round in 1..=rounds {
            eprintln!("{}: round {round} of {rounds}", name.get_name());
            match benchmark {
                Benchmark::Forwarding => forwarding::round(&setup, &mut report),
                Benchmark::Cost => cost::round(&setup, &mut report),
                Benchmark::Baseline => baseline::round(&setup, &mut report),
                Benchmark::Footprint => footprint::round(&setup, &mut report),
                Benchmark::Paper => paper::round(&setup, &mut report),
                Benchmark::Egress => egress::round(&setup, &mut report),
                Benchmark::Redundancy => redundancy::round(&setup, &mut report),
                Benchmark::LinuxPrp => redundancy::linux::round(&setup, &mut report),
                Benchmark::Audit => audit::round(&setup, &mut report),
                Benchmark::Setups => setups::round(&setup, &mut report),
                Benchmark::Failover => failover::round(&setup, &mut report),
                Benchmark::Liveness => liveness::mute_link(&setup, &mut report),
                Benchmark::LivenessSoak => liveness::soak(&setup, &mut report),
                Benchmark::Placement => placement::round(&setup, &mut report),
            }?;
        }
        println!("{}", report.markdown());
        if setup.publish {
            publish(&setup.docs, name.get_name(), &report)?;
        }
    }
    Ok(())
}

/// Replaces what stands between the benchmark's two marks in the manual.
fn publish(docs: &Path, name: &str, report: &Report) -> Result<()> {
    let path = docs.join("performance.md");
    let chart = format!("charts/{name}.svg");
    let start = format!("<!-- {name} -->");
    let end = format!("<!-- /{name} -->");
    let page = fs::read_to_string(&path)?;
    let (before, _) = page.split_once(&start).with_context(|| format!("{start} is missing"))?;
    let (_, after) = page.split_once(&end).with_context(|| format!("{end} is missing"))?;
    let tables = report.markdown();
    fs::create_dir_all(docs.join("charts"))?;
    fs::write(docs.join(&chart), chart::draw(&report.figures))?;
    let block = format!("{start}\n{tables}![The same figures as bars]({chart})\n{end}");
    Ok(fs::write(path, format!("{before}{block}{after}"))?)
}

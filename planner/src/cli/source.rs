//! The files that a command reads.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use clap::Args;
use notation::text::{printable, read_bytes};
use planner::{
    Metric, Network,
    input::{
        self, Decimal, Disconnected, Distance, Fault, Noted, Preparation, Request, Topology,
        Unlocated,
    },
};

#[derive(Args)]
#[command(next_help_heading = "The network")]
pub struct Source {
    /// GML, GraphML, or CSV with the columns source and target, and optionally delay and capacity
    #[arg(help_heading = "Arguments")]
    file: PathBuf,
    /// CSV with the column id, and any of label, latitude, longitude, domain, master, control_delay
    #[arg(long, value_name = "FILE")]
    nodes: Option<PathBuf>,
    /// How long a link is
    #[arg(long, default_value = "km")]
    distance: Distance,
    /// What to do about nodes without coordinates
    #[arg(long, default_value = "error")]
    unlocated: Unlocated,
    /// What to do about a network in several parts
    #[arg(long, default_value = "error")]
    disconnected: Disconnected,
    /// The decimal mark of CSV files, where their numbers leave it open
    #[arg(long)]
    decimal: Option<Decimal>,
}

fn tell(file: &Path, notes: Vec<String>) {
    for note in notes {
        eprintln!("note: {}", printable(&format!("{}: {note}", file.display())));
    }
}

fn read<T>(file: &Path, parse: impl FnOnce(&[u8]) -> Result<Noted<T>, Fault>) -> Result<T> {
    let Noted { value, notes } = parse(&read_bytes(file, "a file")?)
        .map_err(|fault| anyhow!("{}:{fault}", file.display()))?;
    tell(file, notes);
    Ok(value)
}

impl Source {
    pub fn network(&self) -> Result<Network> {
        self.prepare(&self.topology()?, self.distance)
    }

    /// The network, and the metric for its routes: `wanted`, or else delay if the file tells of any.
    pub fn network_for(&self, wanted: Option<Metric>) -> Result<(Network, Metric)> {
        let topology = self.topology()?;

        let metric =
            wanted.unwrap_or(if topology.has_lengths() { Metric::Delay } else { Metric::Hops });
        // Coordinates that nothing needs may be missing.
        let distance = if metric == Metric::Delay { self.distance } else { Distance::Hops };
        Ok((self.prepare(&topology, distance)?, metric))
    }

    fn topology(&self) -> Result<Topology> {
        let mut topology = read(&self.file, |bytes| Topology::read(bytes, self.decimal))?;
        if let Some(file) = &self.nodes {
            read(file, |bytes| {
                Ok(Noted { value: (), notes: topology.annotate(bytes, self.decimal)? })
            })?;
        }
        Ok(topology)
    }

    fn prepare(&self, topology: &Topology, distance: Distance) -> Result<Network> {
        let how =
            Preparation { distance, unlocated: self.unlocated, disconnected: self.disconnected };
        let Noted { value, notes } =
            topology.prepare(how).with_context(|| self.file.display().to_string())?;
        tell(&self.file, notes);
        Ok(value)
    }

    pub fn demands(&self, file: &Path, network: &Network) -> Result<Vec<Request>> {
        read(file, |bytes| input::read_demands(bytes, network, self.decimal))
    }

    /// That of delays.
    pub fn unit(&self) -> &'static str {
        match self.distance {
            Distance::Km => "ms",
            Distance::Degrees => "degrees",
            Distance::Hops => "hops",
        }
    }

    /// For a map's title.
    pub fn name(&self) -> String {
        self.file.file_stem().unwrap_or_default().to_string_lossy().into()
    }
}

/// The node that `name`, given with `flag`, stands for.
pub fn node(network: &Network, flag: &str, name: &str) -> Result<usize> {
    input::find_node(network.nodes(), name.trim()).map_err(|problem| anyhow!("{flag}: {problem}"))
}

/// The nodes of a list, in which none may repeat.
pub fn nodes(network: &Network, flag: &str, names: &[String]) -> Result<Vec<usize>> {
    let mut nodes = Vec::new();
    for name in names {
        let node = node(network, flag, name)?;
        anyhow::ensure!(
            !nodes.contains(&node),
            "{flag}: node {} is named twice",
            network.node(node).name()
        );
        nodes.push(node);
    }
    Ok(nodes)
}

//! New flows a second, with emulated switches: our controller, and os-ken's learning switch.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use testbed::{Instance, Lab, TEST_TIMEOUT, command};

use crate::{
    Setup,
    emulation::{Grid, Host},
    report::{Bound, Report, Work, quantile},
};

const SWITCHES: usize = 16;
/// So many flows wait for the controller at a time.
const WINDOW: u64 = 1024;
const LONGEST: Duration = Duration::from_secs(5);
const MOST_FLOWS: usize = 60_000;
/// Builds that are compared take turns of so many flows.
const TURN_FLOWS: usize = 4096;
/// They are started so often, since one process can be faster than the next for all its life.
const STARTS: usize = 4;
const CONFIG: &str = "[discovery]\npacket_in_rate = 1000000";

/// Each with the width of its grid, and the hosts at a switch.
pub const WORKS: [(Work, Option<usize>, usize); 2] = [
    (("Both hosts at one of 16 switches", "set-ups/s"), None, 64),
    (("Across a grid of 16 switches", "set-ups/s"), Some(4), 16),
];

fn hosts(switches: usize, each: usize) -> Vec<Host> {
    (0..switches).flat_map(|switch| (0..each).map(move |host| (switch, host))).collect()
}

/// In a random order, and each once.
fn pairs(hosts: &[Host], is_local: bool, count: usize) -> Vec<(Host, Host)> {
    // Hosts on one port need no switch to talk.
    let is_fit = |(from, to): &(Host, Host)| {
        if is_local { from.0 == to.0 && from.1 % 4 != to.1 % 4 } else { from.0 != to.0 }
    };
    let mut pairs: Vec<_> = hosts
        .iter()
        .flat_map(|&from| hosts.iter().map(move |&to| (from, to)))
        .filter(is_fit)
        .collect();
    fastrand::Rng::with_seed(1).shuffle(&mut pairs);
    pairs.truncate(count);
    pairs
}

/// A set-up is over when its frame has been sent on and no switch on its way needs to ask again.
fn rate(grid: &mut Grid, pairs: &[(Host, Host)], longest: Duration) -> Result<f64> {
    let began = Instant::now();
    let additions = grid.additions();
    let earlier = grid.delivered;
    let mut sent = 0;
    let mut delivered = 0;
    while began.elapsed() < longest && delivered < pairs.len() as u64 {
        for &(from, to) in
            pairs.iter().skip(sent as usize).take((WINDOW + delivered - sent) as usize)
        {
            grid.send(from, to);
            sent += 1;
        }
        grid.turn()?;
        delivered = grid.delivered - earlier;
    }
    ensure!(
        delivered > 0 && grid.additions() - additions >= delivered,
        "frames were sent on without a rule for them"
    );
    Ok(delivered as f64 / began.elapsed().as_secs_f64())
}

/// A build of our controller with its switches, in a namespace of their own.
struct Network {
    controller: Instance,
    grid: Grid,
    links: usize,
    lab: Lab,
}

impl Network {
    fn start(binary: &Path, size: usize, width: Option<usize>) -> Result<Self> {
        let lab = Lab::enter();
        let controller = Instance::start(&lab, binary, 1, CONFIG, "");
        let grid = Grid::connect(6601, size, width, false)?;
        let links = width.map_or(0, |width| 2 * size - width - size / width);
        Ok(Self { controller, grid, links, lab })
    }

    /// The controller's count of `what`.
    fn count(&self, what: &str) -> u64 {
        self.lab.inside(|| self.controller.get("status"))[what].as_u64().unwrap_or_default()
    }

    fn check_routes(&self) -> Result<()> {
        ensure!(
            self.count("routes") >= self.grid.delivered,
            "it has fewer routes than were counted"
        );
        Ok(())
    }
}

/// Has each controller find its links and hosts. All at once, since the links of a grid that
/// waited would time out.
fn discover(networks: &mut [&mut Network], hosts: &[Host]) -> Result<()> {
    let began = Instant::now();
    while let Some(network) = networks
        .iter()
        .find(|it| it.count("hosts") != hosts.len() as u64 || it.count("links") != it.links as u64)
    {
        ensure!(
            began.elapsed() < TEST_TIMEOUT,
            "it finds only {} links and {} hosts",
            network.count("links"),
            network.count("hosts")
        );
        run_for_a_second(networks)?;
        for network in &mut *networks {
            hosts.iter().for_each(|&host| network.grid.introduce(host));
        }
        run_for_a_second(networks)?;
    }
    Ok(())
}

fn run_for_a_second(networks: &mut [&mut Network]) -> Result<()> {
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(1) {
        networks.iter_mut().try_for_each(|network| network.grid.turn())?;
    }
    Ok(())
}

/// The set-ups a second of this build of our controller, on a grid of that `width`.
fn controller_rate(binary: &Path, width: Option<usize>, hosts_at_each: usize) -> Result<f64> {
    let hosts = hosts(SWITCHES, hosts_at_each);
    let mut network = Network::start(binary, SWITCHES, width)?;
    discover(&mut [&mut network], &hosts)?;
    let rate = rate(&mut network.grid, &pairs(&hosts, width.is_none(), MOST_FLOWS), LONGEST)?;
    network.check_routes()?;
    Ok(rate)
}

/// The same for two builds, which take short turns at the same flows, and swap places in each
/// turn and at each start. Each has the median of its turns.
pub fn compared_rates(
    builds: [&Path; 2],
    width: Option<usize>,
    hosts_at_each: usize,
) -> Result<[f64; 2]> {
    let hosts = hosts(SWITCHES, hosts_at_each);
    let pairs = pairs(&hosts, width.is_none(), MOST_FLOWS);
    let mut rates = [Vec::new(), Vec::new()];
    for start in 0..STARTS {
        let order = [start % 2, 1 - start % 2];
        let mut first = Network::start(builds[order[0]], SWITCHES, width)?;
        // It is dropped first, since each lab returns to the namespace of the one before.
        let mut second = Network::start(builds[order[1]], SWITCHES, width)?;
        let mut networks = [&mut first, &mut second];
        discover(&mut networks, &hosts)?;
        for (turn, pairs) in pairs.chunks_exact(TURN_FLOWS).enumerate() {
            for place in [turn % 2, 1 - turn % 2] {
                rates[order[place]].push(rate(&mut networks[place].grid, pairs, LONGEST)?);
            }
        }
        networks.iter().try_for_each(|network| network.check_routes())?;
    }
    Ok(rates.map(|mut rates| quantile(&mut rates, 0.5)))
}

pub fn round(setup: &Setup, report: &mut Report) -> Result<()> {
    for (work, width, each) in WORKS {
        let our_rate =
            report.add(work, "Tidegate", controller_rate(&setup.controller(), width, each)?);

        let lab = Lab::enter();
        let hosts = hosts(SWITCHES, each);
        let pairs = pairs(&hosts, width.is_none(), MOST_FLOWS);
        lab.file("learning.py", include_str!("../../../tests/peers/learning.py"));
        let application =
            lab.file("learning_switch.py", include_str!("../../../tests/peers/learning_switch.py"));
        let _os_ken = lab.spawn(
            "os-ken",
            command("osken-manager")
                .args(["--ofp-listen-host=127.0.0.1", "--ofp-tcp-listen-port=6602"])
                .arg(application)
                .env("PYTHONPATH", lab.dir()),
        );
        let mut grid = Grid::connect(6602, SWITCHES, width, true)?;
        grid.run_for(Duration::from_secs(1))?;
        hosts.iter().for_each(|&host| grid.introduce(host));
        grid.run_for(Duration::from_secs(3))?;
        let their_rate = report.add(work, "os-ken", rate(&mut grid, &pairs, LONGEST)?);
        report.hold(
            &format!("{}, over os-ken's", work.0),
            Bound::AtLeast(10.0),
            our_rate / their_rate,
        );
    }
    scale(setup, report)
}

fn scale(setup: &Setup, report: &mut Report) -> Result<()> {
    const SIZE: usize = 500;
    const ROUTES: usize = 10_000;
    let hosts = hosts(SIZE, 4);
    let mut network = Network::start(&setup.controller(), SIZE, Some(25))?;
    discover(&mut [&mut network], &hosts)?;
    let Network { controller, grid, .. } = &mut network;
    let megabytes = || controller.process.memory_kib("VmHWM") as f64 * 1024.0 / 1e6;
    report.add(("Peak memory with 500 switches", "MB"), "Tidegate, no routes", megabytes());
    let rate = rate(grid, &pairs(&hosts, false, ROUTES), TEST_TIMEOUT)?;
    ensure!(grid.delivered == ROUTES as u64, "only {} flows were set up", grid.delivered);
    let peak =
        report.add(("Peak memory with 500 switches", "MB"), "Tidegate, 10,000 routes", megabytes());
    report.add(("Across a grid of 500 switches", "set-ups/s"), "Tidegate", rate);
    report.hold("500 switches and 10,000 routes, MB", Bound::AtMost(500.0), peak);
    Ok(())
}

//! What elimination adds to the time that a guarded frame spends in the TC program.
//!
//! The frames are real ones, timed by the kernel's statistics. A test run would have its VLAN tag in
//! the frame, which no frame at TC's ingress has, and so take another way through the program.

use anyhow::{Context, Result, ensure};
use aya::{
    programs::{SchedClassifier, loaded_programs},
    sys::{Stats, enable_stats},
};
use testbed::{Lab, Switch, Wire, redundancy::Format, tai_ns};

use crate::{
    Setup,
    pipelines::{self, stream_frame},
    report::{Bound, Report, Work, quantile},
};

const TURNS: u32 = 201;
/// A turn's second copies follow all its first, so the history has to be longer than this.
const FRAMES: u32 = 400;

const GUARDED: Work = ("A guarded frame without a number", "ns");
const PASSING: Work = ("The copy that passes", "ns");
const DISCARDED: Work = ("The copy that is discarded", "ns");

const PAIR: &str = "[[prp]]\nname = 'bus'\nports = ['s1', 's3']\nnumber = 1\n";

pub fn round(setup: &Setup, report: &mut Report) -> Result<()> {
    let _statistics = enable_stats(Stats::RunTime)?;
    for format in Format::ALL {
        let [guarded, passing, discarded] = times(setup, format)?;
        let series = format.name();
        report.add(GUARDED, series, guarded);
        for (work, time) in [(PASSING, passing), (DISCARDED, discarded)] {
            let what = format!(
                "{series}: added cost of {}, over a guarded frame's",
                work.0.to_lowercase()
            );
            let added = report.add(work, series, time) - guarded;
            report.hold(&what, Bound::AtMost(0.5), added / guarded);
        }
    }
    Ok(())
}

/// The median times of a guarded frame, a passing copy and a discarded copy.
fn times(setup: &Setup, format: Format) -> Result<[f64; 3]> {
    let plain = Receiver::new(setup, "", "s1 s2 s3")?;
    // It is dropped first, since each lab returns to the namespace of the one before.
    let redundant = match format {
        Format::Prp => Receiver::new(setup, PAIR, "s2=2"),
        Format::Frer => Receiver::new(setup, "frer = 'recover'", "s1 s2 s3"),
    }?;
    let mut times = [const { Vec::new() }; 3];
    for turn in 0..TURNS {
        let frame = stream_frame(0, tai_ns());
        let numbers = turn * FRAMES..(turn + 1) * FRAMES;
        times[0].push(plain.mean_time(0, numbers.clone().map(|_| frame.clone()).collect())?);
        for path in 0..2 {
            let copies = numbers.clone().map(|number| format.copy(&frame, number as u16, path));
            times[1 + path].push(redundant.mean_time(path, copies.collect())?);
        }
    }
    for receiver in [&plain, &redundant] {
        let status = receiver.switch.show();
        let mut ports = status["ports"].as_array().into_iter().flatten();
        let sent = &ports.find(|port| port["name"] == "s2").context("no port s2")?["tx_packets"];
        let passed = &status["streams"][0]["passed"];
        ensure!([sent, passed] == [TURNS * FRAMES; 2], "{passed} frames passed, {sent} were sent");
    }
    Ok(times.map(|mut times| quantile(&mut times, 0.5)))
}

/// A switch with two paths in, `s1` and `s3`, and their far ends.
struct Receiver {
    program: SchedClassifier,
    wires: [Wire; 2],
    switch: Switch,
    _lab: Lab,
}

impl Receiver {
    /// `keys` follow those of its one stream.
    fn new(setup: &Setup, keys: &str, ports: &str) -> Result<Self> {
        let lab = Lab::enter();
        (1..=3).for_each(|number| lab.link(&format!("s{number}"), &format!("h{number}")));
        let config = lab.file("switch.toml", pipelines::streams(1) + keys);
        let arguments =
            format!("--fail-mode secure --hook tc --config {} {ports}", config.display());
        let switch = Switch::start(&lab, &setup.tidegate, "sw0", &arguments);
        switch.manage().install(pipelines::connections(100));
        let ids = switch.bpf_ids("prog");
        let info = loaded_programs()
            .flatten()
            .find(|info| ids.contains(&info.id()) && info.name_as_str() == Some("tidegate_tc"))
            .context("the switch has no TC program")?;
        let program = SchedClassifier::from_program_info(info, "tidegate_tc".into())?;
        Ok(Self { program, wires: ["h1", "h3"].map(Wire::open), switch, _lab: lab })
    }

    /// A veth hands each frame to the program before the call that sends it returns.
    fn mean_time(&self, path: usize, frames: Vec<Vec<u8>>) -> Result<f64> {
        let before = self.program.info()?;
        frames.iter().for_each(|frame| self.wires[path].send(frame));
        let after = self.program.info()?;
        let runs = after.run_count() - before.run_count();
        Ok((after.run_time() - before.run_time()).as_nanos() as f64 / runs as f64)
    }
}

//! What elimination adds to the time that a guarded frame spends in the TC program.

use anyhow::{Context, Result, ensure};
use aya::{
    TestRun, TestRunOptions,
    programs::{SchedClassifier, loaded_programs},
};
use nix::net::if_::if_nametoindex;
use testbed::{Frame, Lab, Switch, redundancy::Format, tai_ns};

use crate::{
    Setup, pipelines,
    report::{Bound, Report, Work, quantile},
};

const TURNS: u32 = 201;
/// A turn's second copies follow all its first, so the history has to be longer than this.
const FRAMES: u32 = 400;

const GUARDED: Work = ("A guarded frame without a number", "ns");
const PASSING: Work = ("The copy that passes", "ns");
const DISCARDED: Work = ("The copy that is discarded", "ns");

const STREAM: &str = "[[stream]]\nname = 'guarded'\nmatch = { udp_dst = 7, vlan_pcp = 'any' }\n\
                      sent.from = 'payload'\nhard = '3600s'\n";
const PAIR: &str = "[[prp]]\nname = 'bus'\nports = ['s1', 's3']\nnumber = 1\n";

pub fn round(setup: &Setup, report: &mut Report) -> Result<()> {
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
        // The kernel takes a VLAN tag out of a real frame before the program runs, but not out of a
        // frame that it is given for a test run.
        let frame = Frame::udp(7, [&tai_ns().to_be_bytes()[..], &[0; 14]].concat()).bytes();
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

/// A switch with two paths in, `s1` and `s3`, and the means to run its program on a frame from either.
struct Receiver {
    program: SchedClassifier,
    switch: Switch,
    lab: Lab,
}

impl Receiver {
    /// `keys` follow those of its one stream.
    fn new(setup: &Setup, keys: &str, ports: &str) -> Result<Self> {
        let lab = Lab::enter();
        (1..=3).for_each(|number| lab.link(&format!("s{number}"), &format!("h{number}")));
        let config = lab.file("switch.toml", [STREAM, keys].concat());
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
        Ok(Self { program, switch, lab })
    }

    /// Each frame takes a call of its own, since each has its own number.
    fn mean_time(&self, path: usize, frames: Vec<Vec<u8>>) -> Result<f64> {
        self.lab.inside(|| {
            // A `__sk_buff`, as far as its `ifindex`.
            let context =
                [&[0; 40][..], &if_nametoindex(["s1", "s3"][path])?.to_ne_bytes()].concat();
            let mut times = Vec::with_capacity(frames.len());
            for frame in &frames {
                let data_in = Some(&frame[..]);
                let ctx_in = Some(&context[..]);
                let options =
                    TestRunOptions { data_in, ctx_in, repeat: 1, ..TestRunOptions::new() };
                times.push(self.program.test_run(options)?.duration.as_nanos() as f64);
            }
            // The slowest hundredth met an interrupt.
            let limit = quantile(&mut times, 0.99);
            times.retain(|&time| time <= limit);
            Ok(times.iter().sum::<f64>() / times.len() as f64)
        })
    }
}

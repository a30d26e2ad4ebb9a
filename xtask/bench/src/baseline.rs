//! This build against an earlier release: a frame's time in the kernel, `tidegate audit`, fast
//! failover, and the controller's flow set-ups.

use std::path::Path;

use anyhow::{Context, Result};
use testbed::{Frame, Lab, command, pcap, tai_ns};

use crate::{
    Setup, audit, carrier,
    pipelines::{self, VLAN, long_ago, stream_frame},
    probe::Probe,
    report::{Bound, Report, Work, quantile},
    setups,
};

const SERIES: [&str; 2] = ["This build", "Baseline"];
/// The builds take this many short turns in a round, and each has the median of its own.
const TURNS: u32 = 41;
const FRAMES: u32 = 2000;

const NUMBERED: &str = "[[stream]]\nname = 'numbered'\nmatch.udp_dst = 7\nsent.from = 'payload'\n\
                        sequence.offset = 8\nhard = '3600s'\n";
/// The samples' times are not the clock's, so the windows take in every age.
const SAMPLES: &str = "[[stream]]\nname = 'samples'\nsent = { from = 'sv', rate = 4000 }\n\
                       skew = '499.999999ms'\n";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Plain,
    Timely,
    Late,
    Numbered,
    Samples,
}

/// On TC and on XDP.
const KINDS: [(Kind, [Work; 2]); 5] = [
    (Kind::Plain, [("TC: a plain frame", "ns"), ("XDP: a plain frame", "ns")]),
    (Kind::Timely, [("TC: a timely frame", "ns"), ("XDP: a timely frame", "ns")]),
    (Kind::Late, [("TC: a late frame", "ns"), ("XDP: a late frame", "ns")]),
    (Kind::Numbered, [("TC: a numbered frame", "ns"), ("XDP: a numbered frame", "ns")]),
    (Kind::Samples, [("TC: sampled values", "ns"), ("XDP: sampled values", "ns")]),
];
const AUDIT: Work = ("Auditing a million frames", "s");
const FAILOVER: Work = ("Failover after a lost carrier", "ms");

impl Kind {
    fn config(self) -> String {
        match self {
            Self::Numbered => NUMBERED.into(),
            Self::Samples => SAMPLES.into(),
            _ => pipelines::streams(1),
        }
    }

    /// The mean time of the frames of one turn.
    fn turn(self, probe: &Probe, turn: u32) -> Result<f64> {
        let each = |make: fn(u32) -> Vec<u8>| {
            probe.run_each(&(turn * FRAMES..(turn + 1) * FRAMES).map(make).collect::<Vec<_>>())
        };
        match self {
            Self::Plain => probe.run(&pipelines::frame(1).tagged(0, VLAN).bytes(), FRAMES),
            Self::Timely => probe.run(&stream_frame(0, tai_ns()), FRAMES),
            Self::Late => probe.run(&stream_frame(0, long_ago()), FRAMES),
            Self::Numbered => each(|number| {
                let sent = tai_ns().to_be_bytes();
                let payload = [&sent[..], &number.to_be_bytes(), &[0; 6]].concat();
                Frame::udp(7, payload).tagged(7, VLAN).bytes()
            }),
            Self::Samples => each(|number| audit::sample(number.into()).1),
        }
    }
}

pub fn round(setup: &Setup, report: &mut Report) -> Result<()> {
    let builds = [&*setup.tidegate, setup.baseline.as_deref().context("no baseline was built")?];
    let mut compare = |work: Work, bound, [ours, theirs]: [f64; 2]| {
        let ratio = report.add(work, SERIES[0], ours) / report.add(work, SERIES[1], theirs);
        report.hold(&format!("{}, over the baseline", work.0), Bound::AtMost(bound), ratio);
    };
    for (index, hook) in ["tc", "xdp"].into_iter().enumerate() {
        for (kind, works) in KINDS {
            compare(works[index], 1.03, frame_times(builds, hook, kind)?);
        }
    }
    compare(AUDIT, 1.0, audit_times(builds)?);
    let ours = report.add(FAILOVER, SERIES[0], carrier::failover_time(builds[0])?);
    report.add(FAILOVER, SERIES[1], carrier::failover_time(builds[1])?);
    report.hold("Failover after a lost carrier, ms", Bound::AtMost(10.0), ours);
    let controllers = builds.map(|switch| switch.with_file_name("tidegate-controller"));
    for (work, width, hosts) in setups::WORKS {
        let [ours, theirs] =
            setups::compared_rates([&controllers[0], &controllers[1]], width, hosts)?;
        let ratio = report.add(work, SERIES[0], ours) / report.add(work, SERIES[1], theirs);
        report.hold(&format!("{}, over the baseline", work.0), Bound::AtLeast(0.97), ratio);
    }
    Ok(())
}

fn frame_times(builds: [&Path; 2], hook: &str, kind: Kind) -> Result<[f64; 2]> {
    let probe = |binary| Probe::new(binary, hook, &kind.config(), pipelines::connections(100));
    let ours = probe(builds[0])?;
    // It is dropped first, since each lab returns to the namespace of the one before.
    let theirs = probe(builds[1])?;
    let mut times = [Vec::new(), Vec::new()];
    for turn in 0..TURNS {
        for (probe, times) in [&ours, &theirs].into_iter().zip(&mut times) {
            times.push(probe.lab.inside(|| kind.turn(probe, turn))?);
        }
    }
    [&ours, &theirs]
        .into_iter()
        .try_for_each(|probe| probe.check(kind == Kind::Late, TURNS * FRAMES))?;
    Ok(times.map(|mut times| quantile(&mut times, 0.5)))
}

fn audit_times(builds: [&Path; 2]) -> Result<[f64; 2]> {
    let lab = Lab::enter();
    let config = lab.file("audit.toml", audit::CONFIG);
    let capture = lab.dir().join("bus.pcap");
    pcap::write(&capture, (0..1_000_000).map(audit::sample));
    let seconds = |binary| {
        let mut tidegate = command(binary);
        tidegate.args(["audit", "--config"]).args([&config, &capture]);
        audit::measure(&lab, &mut tidegate).map(|(seconds, ..)| seconds)
    };
    Ok([seconds(builds[0])?, seconds(builds[1])?])
}

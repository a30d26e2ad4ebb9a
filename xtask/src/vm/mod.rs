//! `cargo xtask vm-test`: the data path on the oldest kernel that we support, with and without
//! `PREEMPT_RT`, on NIC drivers, with the devices and qdiscs that other kernels may lack, and against
//! Linux's own PRP.

pub mod machine;

use std::{
    io::{BufRead, BufReader},
    process::Stdio,
};

use anyhow::{Context, Result, ensure};

use self::machine::Kernel;
use crate::{checks, shell::output};

const STANDARD: Kernel = Kernel {
    package: "linux-image-amd64",
    series: "6.1",
    preemption: "PREEMPT_DYNAMIC",
    modules: &[],
};
const REAL_TIME: Kernel =
    Kernel { package: "linux-image-rt-amd64", preemption: "PREEMPT_RT", ..STANDARD };
/// Debian builds the `hsr` driver, which also does PRP, only for its later kernels.
pub const WITH_PRP: Kernel =
    Kernel { package: "linux-image-6.12-amd64", series: "6.12", modules: &["hsr"], ..STANDARD };

/// Emulation is slow, so unless others are named, these stand for the rest.
const DATA_PATH: &[&str] = &[
    "nics::",
    "guard::each_verdict",
    "guard::the_bounds",
    "guard::a_dropped",
    "guard::a_truncated",
    "under_offload",
    "model::",
    "fast_failover",
    "each_protocol_has_exact_bounds",
    "a_stamped_stream_crosses",
    "a_frame_waits_for_its_release",
    "real_time_frames_and_higher_queues",
    "everything_is_adopted",
    "link_local_frames_reach",
    "preemption::frames",
    "the_place_of_a_timely_one::xdp",
    "a_true_trailer_passes_whole::tc",
    "dropped_counted_and_reported::tc",
];

/// Each kernel, with its tests.
const RUNS: [(Kernel, &[&[&str]]); 3] = [
    (
        STANDARD,
        &[
            DATA_PATH,
            &[
                "each_scenario_counts_alike",
                "in_the_vm",
                "mirrors::",
                "a_shaper_is_put_back",
                "hosts_with_offloads_talk_through_two_switches::tc",
            ],
        ],
    ),
    (
        REAL_TIME,
        &[DATA_PATH, &["preemption::", "groups::", "no_frame_is_misjudged", "on_two_cpus::tc"]],
    ),
    (WITH_PRP, &[&["redundancy::linux::"]]),
];

pub fn test(filters: &[String]) -> Result<()> {
    RUNS.iter().try_for_each(|(kernel, tests)| match filters {
        [] => test_on(kernel, &tests.concat().join(" ")),
        filters => test_on(kernel, &filters.join(" ")),
    })
}

fn test_on(kernel: &Kernel, filters: &str) -> Result<()> {
    let job = format!("'{}' --color=never --test-threads=2 {filters}", test_binary()?);
    let mut qemu = machine::command(kernel, &job)?;
    let mut machine = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    let mut passed = false;
    let mut ran_none = false;
    for line in BufReader::new(machine.stdout.take().context("no console")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
        println!("{line}");
        passed |= line == "job ended with 0";
        ran_none |= line == "running 0 tests";
    }
    ensure!(machine.wait()?.success() && passed, "the tests failed on {}", kernel.package);
    ensure!(!ran_none, "no test's name contains any of: {filters}");
    Ok(())
}

fn test_binary() -> Result<String> {
    let messages = output(
        checks::end_to_end()?.args(["--no-run", "--message-format=json-render-diagnostics"]),
    )?;
    let mut messages =
        messages.lines().filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok());
    let built = messages.find(|message| message["target"]["name"] == "end_to_end");
    Ok(built
        .as_ref()
        .and_then(|built| built["executable"].as_str())
        .context("cargo built no tests")?
        .into())
}

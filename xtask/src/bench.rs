//! `cargo xtask bench`: builds what the benchmarks compare, and hands over to them.

use std::{env, fs, path::PathBuf, process::Command};

use anyhow::Result;
use bpf_toolchain::{PROFILE, TARGET};

use crate::{
    setup::{self, NETWORK_TOOLS, Tool},
    shell::{as_root, cargo, exec, fresh_dir, run, target_dir, words, workspace},
    vm::{WITH_PRP, machine},
};

const PEERS: &[Tool] = &[
    ("etcd", "etcd-server"),
    ("iperf3", "iperf3"),
    ("osken-manager", "python3-os-ken"),
    ("ovs-vsctl", "openvswitch-switch"),
    ("ping", "iputils-ping"),
    ("trafgen", "netsniff-ng"),
    ("tshark", "tshark"),
];

/// The release that the `baseline` benchmark compares with.
const BASELINE: &str = "617bf13";

pub fn bench(arguments: &[String]) -> Result<()> {
    setup::ensure_tools(&[NETWORK_TOOLS, PEERS].concat())?;
    let dir = target_dir().join("bench");
    let toolchain = setup::ensure_compiler()?;
    run(toolchain.cargo("build", workspace(), &dir).args(["--example", "bare_redirect"]))?;

    // Cargo gives both builds one name. The real one comes last, so that it is the one to stay.
    let classic = dir.join("tidegate-classic");
    fs::copy(crate::build_switch(&["--features", "classic-order"])?, &classic)?;
    let tidegate = crate::build()?.join("tidegate");
    let scipy = setup::ensure_python("scipy", &["scipy==1.17.1"])?;
    run(cargo().args(["build", "--release", "--locked", "--package", "bench"]))?;

    let binary = target_dir().join("release/bench");
    let mut bench = Command::new(&binary);
    bench.arg("--tidegate").arg(tidegate).arg("--classic").arg(classic);
    bench.arg("--python").arg(scipy.join("python"));
    bench.arg("--bare").arg(dir.join(TARGET).join(PROFILE).join("examples/bare_redirect"));
    bench.arg("--docs").arg(workspace().join("docs"));
    let names = || arguments.iter().filter(|word| word.starts_with(char::is_alphabetic));
    let is_chosen = |wanted| names().next().is_none() || names().any(|name| name == wanted);
    if is_chosen("linux-prp") {
        let quoted: Vec<_> = words(&bench).map(|word| format!("'{word}'")).collect();
        let job = format!("{} --rounds 1 linux-prp", quoted.join(" "));
        let qemu = machine::command(&WITH_PRP, &job)?;
        bench.args(words(&qemu).map(|word| format!("--machine={word}")));
    }
    if is_chosen("baseline") {
        bench.arg("--baseline").arg(build_baseline()?);
    }
    if let Some(samples) = env::var_os("TIDEGATE_SAMPLES") {
        bench.arg("--samples").arg(samples);
    }
    exec(as_root(binary).args(bench.get_args()).args(arguments))
}

/// Builds its switch and its controller from the repository's history, once. Returns the switch.
fn build_baseline() -> Result<PathBuf> {
    let name = format!("baseline-{BASELINE}");
    let binary = target_dir().join(&name).join("target/release/tidegate");
    if !binary.with_file_name("tidegate-controller").exists() {
        let source = fresh_dir(&name)?;
        let archive = source.join("source.tar");
        let mut git = Command::new("git");
        run(git.args(["archive", BASELINE, "--output"]).arg(&archive).current_dir(workspace()))?;
        run(Command::new("tar").arg("-xf").arg(archive).current_dir(&source))?;
        for package in ["switch-agent", "controller"] {
            let build = "build --release --locked --target-dir target --package";
            run(cargo().args(build.split(' ')).arg(package).current_dir(&source))?;
        }
    }
    Ok(binary)
}

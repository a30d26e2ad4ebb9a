//! `cargo xtask bench`: builds what the benchmarks compare, and hands over to them.

use std::{env, fs};

use anyhow::Result;
use bpf_toolchain::{PROFILE, TARGET};

use crate::{
    setup::{self, NETWORK_TOOLS, Tool},
    shell::{as_root, cargo, exec, run, target_dir, workspace},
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

    let mut bench = as_root(target_dir().join("release/bench"));
    bench.arg("--tidegate").arg(tidegate).arg("--classic").arg(classic);
    bench.arg("--python").arg(scipy.join("python"));
    if let Some(samples) = env::var_os("TIDEGATE_SAMPLES") {
        bench.arg("--samples").arg(samples);
    }
    bench.arg("--bare").arg(dir.join(TARGET).join(PROFILE).join("examples/bare_redirect"));
    exec(bench.arg("--docs").arg(workspace().join("docs")).args(arguments))
}

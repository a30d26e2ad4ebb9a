//! `cargo xtask test` and `cargo xtask lint`.

use std::{path::PathBuf, process::Command};

use anyhow::Result;

use crate::{
    setup::{self, NETWORK_TOOLS, Tool},
    shell::{cargo, is_root, run, target_dir, workspace},
};

/// The real programs that the tests set against ours.
const PEERS: &[Tool] = &[
    ("chromium", "chromium"),
    ("etcd", "etcd-server"),
    ("etcdctl", "etcd-client"),
    ("iperf", "iperf"),
    ("iperf3", "iperf3"),
    ("mn", "mininet"),
    ("nft", "nftables"),
    ("openssl", "openssl"),
    ("osken-manager", "python3-os-ken"),
    ("ovs-ofctl", "openvswitch-common"),
    ("ovs-testcontroller", "openvswitch-testcontroller"),
    ("ovs-vsctl", "openvswitch-switch"),
    ("ping", "iputils-ping"),
    ("ptp4l", "linuxptp"),
    ("sysctl", "procps"),
    ("tshark", "tshark"),
];

/// Debian's os-ken lacks the cases of the switch suite.
pub fn python_tools() -> Result<PathBuf> {
    setup::ensure_python("tools", &["os-ken==2.5.0", "ruff==0.17.8", "mypy==2.5.0"])
}

/// `cargo test` for the whole workspace, which is all built with one set of features.
fn cargo_test() -> Result<Command> {
    setup::ensure_tools(NETWORK_TOOLS)?;
    setup::ensure_build_tools()?;
    setup::ensure_compiler()?;
    let mut test = cargo();
    if !is_root() {
        eprintln!("xtask: the tests make namespaces and load eBPF, so they run under sudo");
        test.args(["--config", "target.'cfg(unix)'.runner = ['sudo', '--preserve-env']"]);
    }
    test.args(["test", "--workspace", "--locked", "--no-fail-fast"]);
    Ok(test)
}

pub fn end_to_end() -> Result<Command> {
    let mut test = cargo_test()?;
    test.args(["--test", "end_to_end"]);
    Ok(test)
}

pub fn test(filters: &[String]) -> Result<()> {
    setup::ensure_tools(&[NETWORK_TOOLS, PEERS].concat())?;
    let mut test = cargo_test()?;
    test.env("TIDEGATE_OS_KEN", python_tools()?);
    // Faucet insists on another os-ken.
    test.env("TIDEGATE_FAUCET", setup::ensure_python("faucet", &["faucet==1.10.12"])?);
    let schemathesis = setup::ensure_python("schemathesis", &["schemathesis==4.32.5"])?;
    test.env("TIDEGATE_SCHEMATHESIS", schemathesis);
    // The tests mostly wait, so even a small machine can run several.
    run(test.args(["--", "--test-threads=4"]).args(filters))
}

pub fn fuzz(seconds: u32) -> Result<()> {
    setup::ensure_build_tools()?;
    setup::ensure_cargo_fuzz()?;
    for target in ["openflow", "frame"] {
        let mut fuzz = cargo();
        // Both parsers are safe Rust, so a sanitizer would only cost time.
        fuzz.args(["fuzz", "run", "--sanitizer=none", "--debug-assertions", target, "--"]);
        run(fuzz.arg(format!("-max_total_time={seconds}")))?;
    }
    Ok(())
}

pub fn lint() -> Result<()> {
    setup::ensure_build_tools()?;
    let toolchain = setup::ensure_compiler()?;
    run(cargo().args(["fmt", "--all", "--check"]))?;
    run(cargo().args(["clippy", "--workspace", "--all-targets", "--locked", "--", "-Dwarnings"]))?;

    // The eBPF crate needs the clippy that belongs to its compiler.
    let clippy = toolchain.rustc.with_file_name("clippy-driver");
    if !clippy.exists() {
        setup::install_packages(&["rust-web-clippy"])?;
    }
    run(toolchain
        .cargo("check", workspace(), &target_dir().join("clippy-ebpf"))
        .args(["--bins", "--examples"])
        .env("RUSTC_WORKSPACE_WRAPPER", clippy)
        .env("CLIPPY_ARGS", "-Dwarnings"))?;

    let tools = python_tools()?;
    for (tool, arguments) in [
        ("ruff", "check"),
        ("ruff", "format --check"),
        ("mypy", "contrib xtask/bench tests/testbed"),
    ] {
        run(Command::new(tools.join(tool)).args(arguments.split(' ')).current_dir(workspace()))?;
    }
    Ok(())
}

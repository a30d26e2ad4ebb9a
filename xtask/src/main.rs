//! `cargo xtask`: sets up what is missing, and then builds, checks or demonstrates Tidegate.

mod bench;
mod checks;
mod conformance;
mod demo;
mod package;
mod setup;
mod shell;
mod vm;

use std::{env, path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::Parser;

use crate::shell::{as_root, cargo, run, target_dir};

/// Builds, checks and demonstrates Tidegate. Each task first installs what it lacks.
#[derive(Parser)]
#[command(name = "cargo xtask", after_help = "Example:\n  cargo xtask demo")]
enum Task {
    /// Leave the release binaries in target/release
    #[command(after_help = "Example:\n  cargo xtask build")]
    Build,
    /// Run the unit tests and the tests on this machine's kernel
    #[command(after_help = "Example:\n  cargo xtask test guard::")]
    Test {
        /// Run only the tests whose names contain one of these
        filters: Vec<String>,
    },
    /// Run the data path's tests in a virtual machine, on Linux 6.1 with and without PREEMPT_RT, and against the PRP of Linux 6.12
    #[command(after_help = "Example:\n  cargo xtask vm-test nics::")]
    VmTest {
        /// Run the tests whose names contain one of these
        filters: Vec<String>,
    },
    /// Run os-ken's OpenFlow 1.3 suite; all of it takes 35 minutes on each hook
    #[command(after_help = "Example:\n  cargo xtask conformance --hook tc action/ match/")]
    Conformance(conformance::Conformance),
    /// Make a Debian package in target/
    #[command(after_help = "Example:\n  cargo xtask package")]
    Package,
    /// Test the package, and `cargo install --git`, outside the checkout
    #[command(after_help = "Example:\n  cargo xtask install-test")]
    InstallTest,
    /// Fuzz the parsers of OpenFlow and of frames
    #[command(after_help = "Example:\n  cargo xtask fuzz --seconds 60")]
    Fuzz {
        /// How long each runs
        #[arg(long, default_value_t = 600)]
        seconds: u32,
    },
    /// Run rustfmt, clippy, ruff and mypy
    #[command(after_help = "Example:\n  cargo xtask lint")]
    Lint,
    /// Measure Tidegate side by side with its peers
    #[command(disable_help_flag = true)]
    Bench {
        /// See `cargo xtask bench --help`
        #[arg(allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
    /// Show the guard and the controller on congested links, and PRP on a cut one, in namespaces
    #[command(after_help = "Example:\n  cargo xtask demo")]
    Demo {
        /// Use this `tidegate`, and build nothing; needs root
        #[arg(long, value_name = "FILE")]
        binary: Option<PathBuf>,
        /// Leave the controller out, which takes some minutes to build
        #[arg(long)]
        switch_only: bool,
        /// Save a picture of the controller's page; needs Chromium
        #[arg(long, value_name = "FILE", conflicts_with = "switch_only")]
        screenshot: Option<PathBuf>,
    },
}

/// Builds all the commands, and returns their directory.
fn build() -> Result<PathBuf> {
    build_switch(&[])?;
    setup::ensure_build_tools()?;
    run(cargo().args([
        "build",
        "--release",
        "--locked",
        "--package",
        "planner",
        "--package",
        "controller",
    ]))?;
    Ok(target_dir().join("release"))
}

/// By itself, as `cargo install` builds it.
fn build_switch(flags: &[&str]) -> Result<PathBuf> {
    setup::ensure_compiler()?;
    run(cargo().args(["build", "--release", "--locked", "--package", "switch-agent"]).args(flags))?;
    Ok(target_dir().join("release/tidegate"))
}

fn execute(task: Task) -> Result<()> {
    match task {
        Task::Build => build().map(|dir| eprintln!("the binaries are in {}", dir.display())),
        Task::Test { filters } => checks::test(&filters),
        Task::Bench { arguments } => bench::bench(&arguments),
        Task::VmTest { filters } => vm::test(&filters),
        Task::Conformance(conformance) => conformance.execute(),
        Task::Package => package::package().map(|file| eprintln!("built {}", file.display())),
        Task::InstallTest => package::install_test(),
        Task::Fuzz { seconds } => checks::fuzz(seconds),
        Task::Lint => checks::lint(),
        Task::Demo { binary: Some(binary), switch_only, screenshot } => {
            demo::run(&binary, switch_only, screenshot.as_deref())
        }
        Task::Demo { binary: None, switch_only, .. } => {
            setup::ensure_tools(&[setup::NETWORK_TOOLS, &[("ping", "iputils-ping")]].concat())?;
            if !switch_only {
                setup::ensure_tools(&[("etcd", "etcd-server")])?;
            }
            let binary = if switch_only { build_switch(&[])? } else { build()?.join("tidegate") };
            shell::exec(
                as_root(env::current_exe()?)
                    .args(env::args_os().skip(1))
                    .arg("--binary")
                    .arg(binary),
            )
        }
    }
}

fn main() -> ExitCode {
    match execute(Task::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        }
    }
}

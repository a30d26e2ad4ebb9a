//! `cargo xtask demo`: the switch's guard, the controller's answer to its reports, and a cut cable
//! that loses no frame.

mod guard;
mod redundancy;
mod reroute;

use std::{
    path::Path,
    sync::{Arc, atomic::AtomicBool},
};

use anyhow::{Result, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::shell::{has_program, is_root};

/// The second part needs the controller beside the `switch`.
pub fn run(switch: &Path, switch_only: bool, screenshot: Option<&Path>) -> Result<()> {
    ensure!(is_root(), "the demo makes a network namespace and loads eBPF, so it needs root");
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    let controller = switch.with_file_name("tidegate-controller");
    let mut outcome = guard::run(switch, interrupted.clone());
    if outcome.is_ok() && !switch_only {
        match controller.exists() && has_program("etcd") {
            true => outcome = reroute::run(switch, &controller, &interrupted, screenshot),
            false => println!(
                "\nThe second part is left out, since it needs etcd and {}.",
                controller.display()
            ),
        }
    }
    let outcome = outcome.and_then(|()| redundancy::run(switch, &interrupted));
    println!("\nCleaned up: the switches, their links and the namespaces are gone.");
    outcome
}

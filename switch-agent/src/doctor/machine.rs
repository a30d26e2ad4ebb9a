//! The kernel, the privileges and the clock.

use std::fs;

use super::{Finding, Level, Notes};
use crate::{
    config::{Config, units::show_nanos},
    kernel::{self, preflight},
};

pub fn examine(config: &Config, findings: &mut Vec<Finding>) {
    let mut kernel = Notes { subject: "kernel", findings };
    match preflight::check_kernel() {
        Ok(release) => kernel.ok(format!("Linux {release}")),
        Err(error) => kernel.fault(error.to_string(), "boot a newer kernel"),
    }
    if fs::read_to_string("/proc/sys/net/core/bpf_jit_enable").is_ok_and(|jit| jit.trim() == "0") {
        kernel.fault("eBPF is not compiled to machine code", "sysctl net.core.bpf_jit_enable=1");
    }
    let mut privileges = Notes { subject: "privileges", findings };
    match preflight::check_privileges() {
        Ok(()) if preflight::can_adopt() => privileges.ok("all that are needed"),
        Ok(()) => privileges.warn(
            "after a crash or restart, the data plane could not be adopted",
            "add CAP_SYS_ADMIN",
        ),
        Err(error) => privileges.fault(error.to_string(), "use sudo, or the systemd unit"),
    }
    if findings.iter().all(|finding| finding.level != Level::Fault) {
        let mut programs = Notes { subject: "programs", findings };
        match kernel::load(config, &[], 0).and_then(|loaded| loaded.programs.xdp()) {
            Ok(_) => programs.ok("the kernel accepts them"),
            Err(error) => programs.fault(format!("{error:#}"), "use a kernel with CONFIG_BPF_SYSCALL and CONFIG_BPF_JIT, outside a container that forbids eBPF"),
        }
    }
    examine_clock(clock_error(), kernel::tai_offset(), &mut Notes { subject: "clock", findings });
}

/// The error that the time daemon estimates, in nanoseconds; `None` if there is none.
fn clock_error() -> Option<u64> {
    // SAFETY: zeros are a valid `timex`, and with no mode set the call only reads the clock.
    let (state, timex) = unsafe {
        let mut timex: libc::timex = std::mem::zeroed();
        (libc::adjtimex(&raw mut timex), timex)
    };
    (state >= 0 && timex.status & libc::STA_UNSYNC == 0)
        .then(|| timex.esterror.max(0) as u64 * 1000)
}

fn examine_clock(error: Option<u64>, tai_offset: u64, clock: &mut Notes<'_>) {
    match error {
        Some(error) => {
            clock.ok(format!("synchronised, with an estimated error of {}", show_nanos(error)))
        }
        None => clock.warn(
            "not synchronised, so the times of other machines cannot be judged",
            "run ptp4l and phc2sys, or chrony with `rtcsync`, against the senders' source of time",
        ),
    }
    match tai_offset {
        0 => clock.warn(
            "TAI equals UTC here, and should be 37 s ahead",
            "have phc2sys set the offset, or give chrony `leapsectz right/UTC`",
        ),
        offset => clock.ok(format!("TAI is {} ahead of UTC", show_nanos(offset))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_needs_both_a_daemon_and_an_offset() {
        let levels = |error, tai_offset| {
            let mut findings = Vec::new();
            examine_clock(
                error,
                tai_offset,
                &mut Notes { subject: "clock", findings: &mut findings },
            );
            findings.iter().map(|finding| finding.level).collect::<Vec<_>>()
        };
        assert_eq!(levels(Some(50), 0), [Level::Ok, Level::Warning]);
        assert_eq!(levels(None, 37_000_000_000), [Level::Warning, Level::Ok]);
    }
}

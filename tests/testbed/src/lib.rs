//! Namespaces, wires, frames and controllers for the tests and the demo.
//!
//! All traffic stays in network namespaces that have no name. They vanish with the last process in
//! them, and every child dies with the thread that started it, so even a killed run leaves nothing.
//!
//! What goes wrong here panics, as fits a test.

mod browser;
mod cable;
mod controller;
pub mod emulated;
mod etcd;
mod fabric;
pub mod frame;
pub mod harness;
mod instance;
mod lab;
pub mod mirrors;
pub mod open_vswitch;
pub mod pcap;
pub mod pcapng;
mod process;
mod pump;
pub mod redundancy;
mod redundant_link;
pub mod senders;
pub mod suite;
mod switch;
mod tap;
mod wire;

use std::{
    net::TcpListener,
    thread,
    time::{Duration, Instant},
};

pub use browser::Browser;
pub use cable::Cable;
pub use controller::{Controller, Listener};
pub use etcd::Etcd;
pub use fabric::Fabric;
pub use frame::Frame;
pub use harness::{path_or_skip, skip};
pub use instance::{Feed, Instance, Reply};
pub use lab::{FrameCounts, Host, Lab, frame_counts};
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity},
    time::{ClockId, clock_gettime},
    unistd::Pid,
};
pub use process::{Process, command, run};
pub use pump::{Arrival, Pump};
pub use redundant_link::RedundantLink;
pub use switch::Switch;
pub use tap::Tap;
pub use wire::Wire;

/// How long anything may take. It is generous, since it is waited out only by a test that fails.
pub const TEST_TIMEOUT: Duration = Duration::from_secs(60);

/// Polls until `ready` gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut ready: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TEST_TIMEOUT;
    loop {
        if let Some(value) = ready() {
            return value;
        }
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// Polls until `ready` holds.
#[track_caller]
pub fn wait_until(what: &str, mut ready: impl FnMut() -> bool) {
    wait_for(what, || ready().then_some(()));
}

/// Runs `work` without moving to another CPU. Linux queues received frames for each CPU, so those
/// of a sender that moves can overtake each other.
pub fn on_one_cpu<T>(work: impl FnOnce() -> T) -> T {
    on_cpu(sched_getcpu().unwrap(), work)
}

/// Runs `work` on one of [`cpus`].
pub fn on_cpu<T>(cpu: usize, work: impl FnOnce() -> T) -> T {
    let this_thread = Pid::from_raw(0);
    let allowed = sched_getaffinity(this_thread).unwrap();
    let mut only = CpuSet::new();
    only.set(cpu).unwrap();
    sched_setaffinity(this_thread, &only).unwrap();
    let result = work();
    sched_setaffinity(this_thread, &allowed).unwrap();
    result
}

/// The CPUs that the calling thread may run on.
pub fn cpus() -> Vec<usize> {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap()).collect()
}

/// Listens on `address`. A socket that was just closed there can live on for a moment, in a child
/// that another test has forked.
pub fn listen(address: &str) -> TcpListener {
    wait_for(&format!("{address} to be free"), || TcpListener::bind(address).ok())
}

/// The time on a clock, in nanoseconds.
pub fn clock_ns(clock: ClockId) -> u64 {
    Duration::from(clock_gettime(clock).unwrap()).as_nanos() as u64
}

/// The time on the guard's usual clock.
pub fn tai_ns() -> u64 {
    clock_ns(ClockId::CLOCK_TAI)
}

/// The time by which the kernel stamps frames.
pub fn utc_ns() -> u64 {
    clock_ns(ClockId::CLOCK_REALTIME)
}

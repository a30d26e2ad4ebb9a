//! Loading the eBPF programs, and the [`Datapath`](crate::datapath::Datapath) that their maps make.

mod maps;
pub mod preflight;

use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result};
use aya::{
    Ebpf, EbpfLoader, VerifierLogLevel,
    maps::{Map, MapData, MapError, RingBuf},
    programs::{SchedClassifier, Xdp},
};
use aya_log::EbpfLogger;
use nix::time::{ClockId, clock_gettime};

pub use self::maps::Maps;
use crate::{
    datapath::Time,
    limits::{Limits, MAX_STREAM_RULES, STREAM_TABLES},
};

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("TIDEGATE_BPF_OBJECT"));

/// The programs' names, by which they are also known on an interface.
pub const TC_PROGRAM: &str = "tidegate_tc";
pub const XDP_PROGRAM: &str = "tidegate_xdp";
const INJECT_PROGRAM: &str = "tidegate_inject";

/// What is attached to each port.
pub struct Programs {
    pub tc: OwnedFd,
    pub xdp: OwnedFd,
}

/// What the programs tell the agent.
pub struct Rings {
    pub losses: RingBuf<MapData>,
    pub punts: RingBuf<MapData>,
    pub log: EbpfLogger<&'static dyn log::Log>,
}

/// `frozen_clock`, unless it is zero, is what the guard takes for the time.
pub fn load(limits: Limits, frozen_clock: u64) -> Result<(Maps, Programs, Rings)> {
    let mut ebpf = EbpfLoader::new()
        // The programs read no kernel structure, so its many megabytes of types are not needed.
        .btf(None)
        .verifier_log_level(VerifierLogLevel::STATS)
        .override_global("FROZEN_CLOCK", &frozen_clock, true)
        .map_max_entries("FLOW_MASKS", Limits::FLOW_MASKS_LEN)
        .map_max_entries("FLOW_RULES", limits.flows)
        .map_max_entries("STREAM_MASKS", Limits::STREAM_MASKS_LEN)
        .map_max_entries("STREAM_RULES", (STREAM_TABLES * MAX_STREAM_RULES) as u32)
        .map_max_entries("OPS", limits.ops_len())
        .map_max_entries("COUNTERS", limits.counters_len())
        .load(OBJECT)
        .context("cannot create the eBPF maps")?;

    let xdp: &mut Xdp = ebpf.program_mut(XDP_PROGRAM).context(XDP_PROGRAM)?.try_into()?;
    xdp.load().context("the kernel refused the XDP program")?;
    let xdp = xdp.fd()?.as_fd().try_clone_to_owned()?;
    let tc = load_classifier(&mut ebpf, TC_PROGRAM)?;
    load_classifier(&mut ebpf, INJECT_PROGRAM)?;

    let rings = Rings {
        losses: take(&mut ebpf, "LOSS_RING")?,
        punts: take(&mut ebpf, "PUNT_RING")?,
        log: EbpfLogger::init(&mut ebpf)?,
    };
    Ok((Maps::new(ebpf)?, Programs { tc, xdp }, rings))
}

fn load_classifier(ebpf: &mut Ebpf, name: &'static str) -> Result<OwnedFd> {
    let program: &mut SchedClassifier = ebpf.program_mut(name).context(name)?.try_into()?;
    program.load().with_context(|| format!("the kernel refused the program {name}"))?;
    Ok(program.fd()?.as_fd().try_clone_to_owned()?)
}

fn take<T: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &'static str) -> Result<T> {
    ebpf.take_map(name).context(name)?.try_into().context(name)
}

fn read_clock(clock: ClockId) -> Time {
    clock_gettime(clock).expect("Linux has this clock").into()
}

pub fn now() -> Time {
    read_clock(ClockId::CLOCK_MONOTONIC)
}

/// TAI minus UTC in nanoseconds: whole seconds, and zero until a time daemon sets it.
pub fn tai_offset() -> u64 {
    let (utc, tai) = (read_clock(ClockId::CLOCK_REALTIME), read_clock(ClockId::CLOCK_TAI));
    tai.saturating_sub(utc).as_secs_f64().round() as u64 * 1_000_000_000
}

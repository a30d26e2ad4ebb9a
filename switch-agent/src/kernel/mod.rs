//! Loading the eBPF programs, and the [`Datapath`](crate::datapath::Datapath) that their maps make.

mod maps;
mod pages;
mod plain;
pub mod preflight;
mod shared;

use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result};
use aya::{
    Ebpf, EbpfLoader, VerifierLogLevel,
    maps::{Map, MapData, MapError, RingBuf},
    programs::{SchedClassifier, Xdp},
};
use aya_log::EbpfLogger;
use bytemuck::Pod;
use nix::time::{ClockId, clock_gettime};
use switch_common::maps::{FrameCopy, PAGE_LEN, STREAM_TABLES};

pub use self::{maps::Maps, shared::Pulses};
use crate::{
    config::Config,
    datapath::Time,
    limits::{Limits, MAX_STREAM_RULES},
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
    pub wakes: RingBuf<MapData>,
    pub dropped: RingBuf<MapData>,
    pub log: EbpfLogger<&'static dyn log::Log>,
}

/// Carries the frames that wait for their release.
pub type HoldRing = RingBuf<MapData>;

/// `frozen_clock`, unless it is zero, is what the guard takes for the time.
pub fn load(config: &Config, frozen_clock: u64) -> Result<(Maps, Programs, Rings, HoldRing)> {
    let (limits, uses_test_clock) = (config.limits, u32::from(frozen_clock != 0));
    let stream_rules = (STREAM_TABLES * MAX_STREAM_RULES) as u32;
    let mut ebpf = EbpfLoader::new()
        // The programs read no kernel structure, so its many megabytes of types are not needed.
        .btf(None)
        .verifier_log_level(VerifierLogLevel::STATS)
        .override_global("USES_TEST_CLOCK", &uses_test_clock, true)
        .map_max_entries("FLOW_MASKS", Limits::FLOW_MASKS_LEN)
        .map_max_entries("FLOW_RULES", limits.flows)
        .map_max_entries("WIDE_FLOWS", limits.flows)
        .map_max_entries("STREAM_MASKS", Limits::STREAM_MASKS_LEN)
        .map_max_entries("STREAM_RULES", stream_rules)
        .map_max_entries("WIDE_STREAMS", stream_rules)
        .map_max_entries("OPS", limits.ops_len().div_ceil(PAGE_LEN))
        .map_max_entries("COUNTERS", limits.counters_len().div_ceil(PAGE_LEN))
        .map_max_entries("DROP_RING", if config.save_dropped.is_some() { 4 << 20 } else { 1 })
        .load(OBJECT)
        .context("cannot create the eBPF maps")?;

    let xdp: &mut Xdp = ebpf.program_mut(XDP_PROGRAM).context(XDP_PROGRAM)?.try_into()?;
    xdp.load().context("the kernel refused the XDP program")?;
    let xdp = xdp.fd()?.as_fd().try_clone_to_owned()?;
    let tc = load_classifier(&mut ebpf, TC_PROGRAM)?;
    load_classifier(&mut ebpf, INJECT_PROGRAM)?;

    maps::set_test_clock(&mut ebpf, frozen_clock)?;
    let rings = Rings {
        losses: take(&mut ebpf, "LOSS_RING")?,
        punts: take(&mut ebpf, "PUNT_RING")?,
        wakes: take(&mut ebpf, "WAKE_RING")?,
        dropped: take(&mut ebpf, "DROP_RING")?,
        log: EbpfLogger::init(&mut ebpf)?,
    };
    let held = take(&mut ebpf, "HOLD_RING")?;
    Ok((Maps::new(ebpf)?, Programs { tc, xdp }, rings, held))
}

fn load_classifier(ebpf: &mut Ebpf, name: &'static str) -> Result<OwnedFd> {
    let program: &mut SchedClassifier = ebpf.program_mut(name).context(name)?.try_into()?;
    program.load().with_context(|| format!("the kernel refused the program {name}"))?;
    Ok(program.fd()?.as_fd().try_clone_to_owned()?)
}

fn take<T: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &'static str) -> Result<T> {
    ebpf.take_map(name).context(name)?.try_into().context(name)
}

/// A record of a ring that carries whole frames.
pub struct Copied<H> {
    pub header: H,
    /// With its tag, wherever the kernel had that.
    pub frame: Vec<u8>,
    /// The payload length of each segment, if the frame stands for several; or zero.
    pub segment_len: usize,
}

impl<H: Pod> Copied<H> {
    pub fn parse(record: &[u8]) -> Option<Self> {
        let (header, rest) = record.split_at_checked(size_of::<H>())?;
        let (copy, room) = rest.split_at_checked(size_of::<FrameCopy>())?;
        let FrameCopy { len, hidden_tag, segment_len } = bytemuck::pod_read_unaligned(copy);
        let (addresses, rest) = room.get(..len as usize)?.split_at_checked(12)?;
        let tag = hidden_tag.to_be_bytes();
        Some(Self {
            header: bytemuck::pod_read_unaligned(header),
            frame: [addresses, if hidden_tag == 0 { &[] } else { &tag }, rest].concat(),
            segment_len: segment_len as usize,
        })
    }
}

/// Gives back the megabytes that it took to load the programs.
pub fn release_spare_memory() {
    // SAFETY: it touches only memory that is free.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}

fn read_clock(clock: ClockId) -> Time {
    clock_gettime(clock).expect("Linux has this clock").into()
}

pub fn now() -> Time {
    read_clock(ClockId::CLOCK_MONOTONIC)
}

/// When the monotonic clock was zero, in UTC.
pub fn boot_time() -> Time {
    read_clock(ClockId::CLOCK_REALTIME).saturating_sub(now())
}

/// TAI minus UTC in nanoseconds: whole seconds, and zero until a time daemon sets it.
pub fn tai_offset() -> u64 {
    let (utc, tai) = (read_clock(ClockId::CLOCK_REALTIME), read_clock(ClockId::CLOCK_TAI));
    tai.saturating_sub(utc).as_secs_f64().round() as u64 * 1_000_000_000
}

//! Loading the eBPF programs, and the [`Datapath`](crate::datapath::Datapath) that their maps make.

mod grace;
mod maps;
mod pages;
pub mod persistent_maps;
mod plain;
pub mod preflight;
mod programs;
mod redundancy;
mod shared;

use anyhow::{Context, Result};
use aya::{
    Ebpf, EbpfLoader, VerifierLogLevel,
    maps::{Map, MapData, MapError, RingBuf},
};
use aya_log::EbpfLogger;
use bytemuck::Pod;
use nix::time::{ClockId, clock_gettime};
use switch_common::maps::{
    FrameCopy, PAGE_LEN, PREEMPTIBLE_SCRATCH_SPACES, SCRATCH_SPACES, STREAM_TABLES,
};

pub use self::{
    maps::Maps,
    programs::{Program, Programs, QUEUE_PROGRAM, TC_PROGRAM, XDP_PROGRAM},
    shared::{EchoSessions, Watchdogs},
};
use crate::{
    config::Config,
    datapath::Time,
    limits::{Limits, MAX_STREAM_RULES},
};

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("TIDEGATE_BPF_OBJECT"));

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

pub struct Loaded {
    pub maps: Maps,
    pub programs: Programs,
    pub rings: Rings,
    pub held: HoldRing,
    pub echoes: EchoSessions,
    pub persistent_maps: Vec<(String, u32)>,
}

/// `adopted` are the [`persistent_maps`] to go on with, if there are any. `frozen_clock`, unless it
/// is zero, is what the guard takes for the time.
pub fn load(config: &Config, adopted: &[(String, u32)], frozen_clock: u64) -> Result<Loaded> {
    let limits = config.limits;
    let uses_test_clock = u32::from(frozen_clock != 0);
    let stream_rules = (STREAM_TABLES * MAX_STREAM_RULES) as u32;
    let is_preemptible = preflight::is_preempt_rt();
    let preemptible_flag = u32::from(is_preemptible);
    let mut loader = EbpfLoader::new();
    let _pins =
        (!adopted.is_empty()).then(|| persistent_maps::share(adopted, &mut loader)).transpose()?;
    let mut ebpf = loader
        // The programs read no kernel structure, so its many megabytes of types are not needed.
        .btf(None)
        .verifier_log_level(VerifierLogLevel::STATS)
        .override_global("USES_TEST_CLOCK", &uses_test_clock, true)
        .override_global("IS_PREEMPTIBLE", &preemptible_flag, true)
        .map_max_entries(
            "CONTEXTS",
            if is_preemptible { PREEMPTIBLE_SCRATCH_SPACES } else { SCRATCH_SPACES },
        )
        .map_max_entries("FLOW_MASKS", Limits::FLOW_MASKS_LEN)
        .map_max_entries("FLOW_RULES", limits.flows)
        .map_max_entries("WIDE_FLOWS", limits.flows)
        .map_max_entries("STREAM_MASKS", Limits::STREAM_MASKS_LEN)
        .map_max_entries("STREAM_RULES", stream_rules)
        .map_max_entries("WIDE_STREAMS", stream_rules)
        .map_max_entries("OPS", limits.ops_len().div_ceil(PAGE_LEN))
        .map_max_entries("COUNTERS", Limits::COUNTERS_LEN.div_ceil(PAGE_LEN))
        .map_max_entries("DROP_RING", if config.save_dropped.is_some() { 4 << 20 } else { 1 })
        .load(OBJECT)
        .context("cannot create the eBPF maps")?;

    let persistent_maps = persistent_maps::list(&ebpf)?;
    maps::set_test_clock(&mut ebpf, frozen_clock)?;
    let rings = Rings {
        losses: take(&mut ebpf, "LOSS_RING")?,
        punts: take(&mut ebpf, "PUNT_RING")?,
        wakes: take(&mut ebpf, "WAKE_RING")?,
        dropped: take(&mut ebpf, "DROP_RING")?,
        log: EbpfLogger::init(&mut ebpf)?,
    };
    let held = take(&mut ebpf, "HOLD_RING")?;
    let echoes = EchoSessions::map(&ebpf)?;
    let maps = Maps::new(ebpf, is_preemptible)?;
    Ok(Loaded { programs: maps.programs.clone(), maps, rings, held, echoes, persistent_maps })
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
    let utc = read_clock(ClockId::CLOCK_REALTIME);
    let tai = read_clock(ClockId::CLOCK_TAI);
    tai.saturating_sub(utc).as_secs_f64().round() as u64 * 1_000_000_000
}

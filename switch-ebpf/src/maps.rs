//! The maps. The agent sizes those of length [`BY_AGENT`] from its configuration.

use aya_ebpf::{
    Global,
    bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC},
    btf_maps::{Array, HashMap, LruHashMap, PerCpuArray, RingBuf},
    macros::btf_map,
};
use switch_common::{
    guard::{Stream, StreamState},
    maps::*,
};

use crate::machine::Machine;

const BY_AGENT: usize = 1;
/// The smallest ring. The loader rounds it up where pages are larger.
const PAGE: usize = 4096;

/// A hash map that takes memory only for the entries that it has.
pub type SparseMap<K, V, const N: usize> = HashMap<K, V, N, { BPF_F_NO_PREALLOC as usize }>;

/// If not zero, every clock of the guard reads `TEST_CLOCK`, so that a test can hit a bound.
#[unsafe(no_mangle)]
pub static USES_TEST_CLOCK: Global<u32> = Global::new(0);
#[btf_map]
pub static TEST_CLOCK: Array<u64, 1> = Array::new();

#[btf_map]
pub static SETTINGS: Array<Settings, 1> = Array::new();
#[btf_map]
pub static TALLIES: PerCpuArray<u64, { Tally::COUNT }> = PerCpuArray::new();
#[btf_map]
pub static MACHINES: PerCpuArray<Machine, 2> = PerCpuArray::new();

#[btf_map]
pub static PORTS: Array<Port, MAX_PORTS> = Array::new();
#[btf_map]
pub static SLOT_BY_IFINDEX: SparseMap<u32, u32, MAX_PORTS> = HashMap::new();
#[btf_map]
pub static SLOT_BY_NUMBER: SparseMap<u32, u32, MAX_PORTS> = HashMap::new();
#[btf_map]
pub static PORT_COUNTS: PerCpuArray<PortCounts, MAX_PORTS> = PerCpuArray::new();
#[btf_map]
pub static STATIONS: LruHashMap<Station, Sighting, MAX_STATIONS> = LruHashMap::new();

#[btf_map]
pub static STREAM_MASKS: Array<Subtable, BY_AGENT> = Array::new();
#[btf_map]
pub static STREAM_RULES: SparseMap<RuleKey, Rule, BY_AGENT> = HashMap::new();
#[btf_map]
pub static STREAMS: SparseMap<u32, Stream, STREAM_IDS> = HashMap::new();
#[btf_map]
pub static STREAM_STATES: SparseMap<u32, StreamState, STREAM_IDS> = HashMap::new();
#[btf_map]
pub static PULSES: Array<Pulse, STREAM_IDS, { BPF_F_MMAPABLE as usize }> = Array::new();
/// Wakes the agent to look at the pulses.
#[btf_map]
pub static WAKE_RING: RingBuf<u32, PAGE> = RingBuf::new();
#[btf_map]
pub static HOLD_RING: RingBuf<Held, { 1 << 20 }> = RingBuf::new();
#[btf_map]
pub static DROP_RING: RingBuf<Dropped, PAGE> = RingBuf::new();
#[btf_map]
pub static LOSSES: SparseMap<LossKey, Loss, MAX_LOSS_KEYS> = HashMap::new();
#[btf_map]
pub static LOSS_RING: RingBuf<Loss, { 256 << 10 }> = RingBuf::new();

#[btf_map]
pub static FLOW_MASKS: Array<Subtable, BY_AGENT> = Array::new();
#[btf_map]
pub static FLOW_RULES: SparseMap<RuleKey, Rule, BY_AGENT> = HashMap::new();
#[btf_map]
pub static TABLE_COUNTS: PerCpuArray<TableCounts, TABLES> = PerCpuArray::new();
#[btf_map]
pub static OPS: Array<Op, BY_AGENT> = Array::new();
#[btf_map]
pub static COUNTERS: Array<Counter, BY_AGENT> = Array::new();
#[btf_map]
pub static GROUPS: SparseMap<u32, Group, MAX_GROUPS> = HashMap::new();
#[btf_map]
pub static METERS: SparseMap<u32, Meter, MAX_METERS> = HashMap::new();

#[btf_map]
pub static PUNT_RING: RingBuf<Punt, { 1 << 20 }> = RingBuf::new();
#[btf_map]
pub static TRACE_RING: RingBuf<TraceStep, { 256 << 10 }> = RingBuf::new();
#[btf_map]
pub static INJECTED_TAIL: Array<InjectedTail, 1> = Array::new();

/// Turns the result of a map lookup into a reference.
///
/// Other CPUs may hold one too. Fields that they share are changed with
/// [`atomic_add`](crate::kernel::atomic_add), or are such that either writer may win.
#[inline(always)]
pub fn entry<T>(found: Option<*mut T>) -> Option<&'static mut T> {
    // SAFETY: the kernel keeps a map's value allocated while a program runs, and every bit
    // pattern is valid in the values that we keep.
    found.map(|value| unsafe { &mut *value })
}

#[inline(always)]
pub fn tally(tally: Tally) {
    if let Some(count) = entry(TALLIES.get_ptr_mut(tally as u32)) {
        *count += 1;
    }
}

#[inline(always)]
pub fn port_of_interface(ifindex: u32) -> Option<&'static Port> {
    PORTS.get(*entry(SLOT_BY_IFINDEX.get_ptr_mut(ifindex))?)
}

#[inline(always)]
pub fn port_by_number(number: u32) -> Option<&'static Port> {
    PORTS.get(*entry(SLOT_BY_NUMBER.get_ptr_mut(number))?)
}

#[inline(always)]
pub fn port_counts(port: &Port) -> Option<&'static mut PortCounts> {
    entry(PORT_COUNTS.get_ptr_mut(port.slot))
}

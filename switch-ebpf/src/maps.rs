//! The maps that the programs share with the agent, and the ways to reach their values.
//!
//! A value that only the agent writes is read through a shared reference. One that the programs
//! change is reached through a [`Shared`] handle, and its map is private. The two per-CPU maps that
//! hold the programs' own types, `CONTEXTS` and `FLOW_CACHE`, are declared beside those types.

use aya_ebpf::{
    Global,
    bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC, BPF_NOEXIST},
    btf_maps::{Array, ArrayOfMaps, HashMap, LruHashMap, PerCpuArray, RingBuf},
    macros::btf_map,
};
use bytemuck::Pod;
use switch_common::{
    guard::{Continuity, Policer, Stream, StreamState},
    maps::*,
    redundancy::{
        Generator,
        frer::Recovery,
        prp::{self, Alias, CountsKey, MAX_NODES, MAX_PROXIED_NODES, MAX_PRP_PORTS, Node, NodeKey},
    },
};

use crate::shared::Shared;

/// A placeholder for a length that the agent sets when it loads the programs.
pub const BY_AGENT: usize = 1;
/// The smallest ring. The loader rounds it up where pages are larger.
const PAGE: usize = 4096;

/// A hash map that takes memory only for the entries that it has.
type SparseMap<K, V, const N: usize> = HashMap<K, V, N, { BPF_F_NO_PREALLOC as usize }>;

/// The agent's pages have no BTF, and Linux 6.1 takes such a map only for one whose value is no
/// structure.
type Pages = ArrayOfMaps<Array<[u64; 3], { PAGE_LEN as usize }>, BY_AGENT>;
/// From an interface index, or an OpenFlow port number, to the port's slot in `PORTS`.
pub type PortIndex = SparseMap<u32, u32, MAX_PORTS>;
pub type Masks = Array<Subtable, BY_AGENT>;
pub type Rules<K> = SparseMap<K, Rule, BY_AGENT>;

/// If not zero, every clock of the guard reads `TEST_CLOCK`, so that a test can hit a bound.
#[unsafe(no_mangle)]
pub static USES_TEST_CLOCK: Global<u32> = Global::new(0);
#[btf_map]
pub static TEST_CLOCK: Array<u64, 1> = Array::new();

#[btf_map]
pub static SETTINGS: Array<Settings, 1> = Array::new();
#[btf_map]
static EVENT_COUNTS: PerCpuArray<u64, { EventCounter::ROOM }> = PerCpuArray::new();

#[btf_map]
static SCRATCH_IN_USE: PerCpuArray<u64, { PREEMPTIBLE_SCRATCH_SPACES as usize }> =
    PerCpuArray::new();
/// No program reads it. The agent writes it to wait for all that are running.
#[btf_map]
static RCU_BARRIER: ArrayOfMaps<Array<u64, 1>, 1> = ArrayOfMaps::new();

#[btf_map]
pub static PORTS: Array<Port, MAX_PORTS> = Array::new();
#[btf_map]
pub static SLOT_BY_IFINDEX: PortIndex = HashMap::new();
#[btf_map]
pub static SLOT_BY_NUMBER: PortIndex = HashMap::new();
#[btf_map]
static PORT_COUNTS: PerCpuArray<PortCounts, MAX_PORTS> = PerCpuArray::new();
#[btf_map]
static FDB: LruHashMap<FdbKey, FdbEntry, MAX_FDB_ENTRIES> = LruHashMap::new();

#[btf_map]
pub static STREAM_MASKS: Masks = Array::new();
#[btf_map]
pub static STREAM_RULES: Rules<NarrowKey> = HashMap::new();
#[btf_map]
pub static WIDE_STREAMS: Rules<WideKey> = HashMap::new();
#[btf_map]
static STREAMS: SparseMap<u32, StoredStream, STREAM_IDS> = HashMap::new();
#[btf_map]
static STREAM_STATES: SparseMap<u32, StreamState, STREAM_IDS> = HashMap::new();
#[btf_map]
static CONTINUITY: SparseMap<u32, Continuity, STREAM_IDS> = HashMap::new();
#[btf_map]
static WATCHDOGS: Array<Watchdog, STREAM_IDS, { BPF_F_MMAPABLE as usize }> = Array::new();
/// Wakes the agent to look at the watchdogs.
#[btf_map]
pub static WAKE_RING: RingBuf<u32, PAGE> = RingBuf::new();
#[btf_map]
pub static HOLD_RING: RingBuf<Held, { 512 << 10 }> = RingBuf::new();
#[btf_map]
pub static DROP_RING: RingBuf<Dropped, PAGE> = RingBuf::new();
#[btf_map]
static LOSSES: SparseMap<LossKey, Loss, MAX_LOSS_KEYS> = HashMap::new();
#[btf_map]
pub static LOSS_RING: RingBuf<Loss, { 128 << 10 }> = RingBuf::new();

/// A reload may replace every stream by another.
type FunctionStates<V> = SparseMap<u32, V, { STREAM_TABLES * MAX_STREAMS_WITH_FUNCTIONS }>;

#[btf_map]
static POLICERS: FunctionStates<Policer> = HashMap::new();
#[btf_map]
static GENERATORS: FunctionStates<Generator> = HashMap::new();
#[btf_map]
static RECOVERIES: FunctionStates<Recovery> = HashMap::new();
#[btf_map]
static PRP_NODES: SparseMap<NodeKey, Node, MAX_NODES> = HashMap::new();
#[btf_map]
static PRP_ALIASES: SparseMap<NodeKey, Alias, MAX_NODES> = HashMap::new();
#[btf_map]
static PRP_PROXIED: SparseMap<NodeKey, Generator, MAX_PROXIED_NODES> = HashMap::new();
#[btf_map]
static PRP_COUNTS: SparseMap<CountsKey, prp::PortCounts, { 2 * MAX_PRP_PORTS as usize }> =
    HashMap::new();
/// The index of the [segmenter](crate::segmenter)'s interface, or zero.
#[btf_map]
pub static SEGMENTER: Array<u32, 1> = Array::new();

#[btf_map]
pub static FLOW_MASKS: Masks = Array::new();
#[btf_map]
pub static FLOW_RULES: Rules<NarrowKey> = HashMap::new();
#[btf_map]
pub static WIDE_FLOWS: Rules<WideKey> = HashMap::new();
/// The agent raises it after each change that can alter a frame's walk.
#[btf_map]
static GENERATION: Array<u64, 1, { BPF_F_MMAPABLE as usize }> = Array::new();
#[btf_map]
static TABLE_COUNTS: PerCpuArray<TableCounts, TABLES> = PerCpuArray::new();
#[btf_map]
static OPS: Pages = ArrayOfMaps::new();
#[btf_map]
static COUNTERS: Pages = ArrayOfMaps::new();
#[btf_map]
static GROUPS: SparseMap<u32, Group, MAX_GROUPS> = HashMap::new();
#[btf_map]
static METERS: SparseMap<u32, Meter, MAX_METERS> = HashMap::new();

#[btf_map]
pub static PUNT_RING: RingBuf<Punt, { 1 << 20 }> = RingBuf::new();
#[btf_map]
pub static TRACE_RING: RingBuf<TraceStep, { 256 << 10 }> = RingBuf::new();
#[btf_map]
pub static INJECTED_TAIL: Array<InjectedTail, 1> = Array::new();

/// Looks a value up in a hash map that only the agent writes.
///
/// The agent never changes such a value in place: an update replaces the whole element.
#[inline(always)]
fn read_only<K, V: Pod, const N: usize>(
    map: &'static SparseMap<K, V, N>,
    key: &K,
) -> Option<&'static V> {
    // SAFETY: no program writes the value, and the kernel keeps it allocated while this one runs.
    // It may reuse a deleted element at once, but any bytes are a valid `Pod`.
    unsafe { map.get(key) }
}

/// Declares a lookup in a map whose values the programs change. The map is private, so that no
/// other way leads to them.
macro_rules! shared_lookups {
    ($($(#[$meta:meta])* $name:ident($key:ident: $key_ty:ty) -> $value:ty = $map:ident;)*) => {$(
        $(#[$meta])*
        #[inline(always)]
        pub fn $name($key: $key_ty) -> Option<Shared<$value>> {
            // SAFETY: the pointer comes from a lookup, and this is the only one in that map.
            $map.get_ptr_mut($key).map(|value| unsafe { Shared::new(value) })
        }
    )*};
}

shared_lookups! {
    event_count(event: u32) -> u64 = EVENT_COUNTS;
    scratch_in_use(scratch_id: u32) -> u64 = SCRATCH_IN_USE;
    port_counts(slot: u32) -> PortCounts = PORT_COUNTS;
    fdb_entry(key: &FdbKey) -> FdbEntry = FDB;
    stream_state(id: u32) -> StreamState = STREAM_STATES;
    /// The lock of the stream's state guards this too.
    continuity(id: u32) -> Continuity = CONTINUITY;
    watchdog(id: u32) -> Watchdog = WATCHDOGS;
    loss(key: &LossKey) -> Loss = LOSSES;
    policer(id: u32) -> Policer = POLICERS;
    stream_generator(id: u32) -> Generator = GENERATORS;
    recovery(id: u32) -> Recovery = RECOVERIES;
    prp_node(key: &NodeKey) -> Node = PRP_NODES;
    prp_alias(key: &NodeKey) -> Alias = PRP_ALIASES;
    prp_generator(key: &NodeKey) -> Generator = PRP_PROXIED;
    any_prp_counts(key: &CountsKey) -> prp::PortCounts = PRP_COUNTS;
    table_counts(table: u32) -> TableCounts = TABLE_COUNTS;
    meter(id: u32) -> Meter = METERS;
}

#[inline(always)]
pub fn counter(index: u32) -> Option<Shared<Counter>> {
    const { assert!(size_of::<Counter>() == size_of::<[u64; 3]>()) };
    let words = COUNTERS.get_value_ptr_mut(index / PAGE_LEN, &(index % PAGE_LEN))?;
    // SAFETY: a counter is three words, and this is the only lookup in that map.
    Some(unsafe { Shared::new(words.cast()) })
}

#[inline(always)]
pub fn count_event(event: EventCounter) {
    if let Some(count) = event_count(event as u32) {
        count.atomic_add(1);
    }
}

/// If this fails, frames to the address are flooded until it sends again.
#[inline(always)]
pub fn add_fdb_entry(key: &FdbKey, entry: &FdbEntry) {
    let _ = FDB.insert(key, entry, 0);
}

/// Adds a kind of loss, unless another CPU has just done so or the map is full.
#[inline(always)]
pub fn add_loss(key: &LossKey, loss: &Loss) {
    let _ = LOSSES.insert(key, loss, BPF_NOEXIST.into());
}

/// The counts that the programs keep for the PRP port of this number.
#[inline(always)]
pub fn prp_counts(port: u32) -> Option<Shared<prp::PortCounts>> {
    any_prp_counts(&CountsKey { port, is_of_forgotten: 0 })
}

/// Finds a node, or adds it if there is room. If another CPU gets there first, its entry serves.
#[inline(always)]
pub fn prp_node_or_new(key: &NodeKey) -> Option<Shared<Node>> {
    // SAFETY: a node is `Pod`, so all zeros are valid.
    static NEW: Node = unsafe { core::mem::zeroed() };
    prp_node(key).or_else(|| {
        // By value it would be copied to the stack, which is far too small.
        let new: &Node = &NEW;
        let _ = PRP_NODES.insert(key, new, BPF_NOEXIST.into());
        prp_node(key)
    })
}

/// The same for the generator of a host behind the switch.
#[inline(always)]
pub fn prp_generator_or_new(key: &NodeKey, new: &Generator) -> Option<Shared<Generator>> {
    prp_generator(key).or_else(|| {
        let _ = PRP_PROXIED.insert(key, new, BPF_NOEXIST.into());
        prp_generator(key)
    })
}

#[inline(always)]
pub fn remove_prp_node(key: &NodeKey) {
    let _ = PRP_NODES.remove(key);
}

/// Tells whether there was room.
#[inline(always)]
pub fn set_prp_alias(key: &NodeKey, alias: &Alias) -> bool {
    PRP_ALIASES.insert(key, alias, 0).is_ok()
}

#[inline(always)]
pub fn remove_prp_alias(key: &NodeKey) {
    let _ = PRP_ALIASES.remove(key);
}

#[inline(always)]
pub fn generation() -> u64 {
    GENERATION.get(0).map_or(0, |generation| *generation)
}

#[inline(always)]
pub fn op(index: u32) -> Option<&'static Op> {
    OPS.get_value(index / PAGE_LEN, &(index % PAGE_LEN)).map(bytemuck::must_cast_ref)
}

#[inline(always)]
pub fn stream(entry: u32) -> Option<&'static Stream> {
    stored_stream(entry).map(|stored| &stored.guard)
}

#[inline(always)]
pub fn stored_stream(entry: u32) -> Option<&'static StoredStream> {
    read_only(&STREAMS, &entry)
}

#[inline(always)]
pub fn group(id: u32) -> Option<&'static Group> {
    read_only(&GROUPS, &id)
}

/// Looks in one of the classifiers' four maps of rules.
#[inline(always)]
pub fn rule<K>(rules: &'static Rules<K>, key: &K) -> Option<&'static Rule> {
    read_only(rules, key)
}

/// Looks in one of the two indexes of ports.
#[inline(always)]
pub fn port_slot(index: &'static PortIndex, key: u32) -> Option<u32> {
    read_only(index, &key).copied()
}

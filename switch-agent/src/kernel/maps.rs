//! The maps, as the switch's logic reads and writes them.

use std::{cell::RefCell, io, mem::offset_of};

use anyhow::{Context, Result};
use aya::{
    Ebpf,
    maps::{MapData, MapError, RingBuf},
};
use bytemuck::{Pod, Zeroable};
use switch_common::{
    guard::{Continuity, StreamState},
    maps::*,
};

use super::{
    Programs, Watchdogs,
    grace::Grace,
    pages::Pages,
    plain::{Array, BPF_F_LOCK, HashMap, PerCpuArray, Plain, put},
    redundancy::Redundancy,
    shared::Generation,
    take,
};
use crate::datapath::{Datapath, RedundancyMaps, Ruleset, Time, Write};

struct Rules {
    masks: Array<Subtable>,
    narrow: HashMap<NarrowKey, Rule>,
    wide: HashMap<WideKey, Rule>,
}

pub struct Maps {
    pub(super) programs: Programs,
    settings: Array<Settings>,
    event_counts: PerCpuArray<u64>,
    ports: Array<Port>,
    slot_by_ifindex: HashMap<u32, u32>,
    slot_by_number: HashMap<u32, u32>,
    port_counts: PerCpuArray<PortCounts>,
    fdb: HashMap<FdbKey, FdbEntry>,
    stream_rules: Rules,
    streams: HashMap<u32, StoredStream>,
    stream_states: HashMap<u32, StreamState>,
    continuities: HashMap<u32, Continuity>,
    pub watchdogs: Watchdogs,
    losses: HashMap<LossKey, Loss>,
    redundancy: Redundancy,
    flow_rules: Rules,
    generation: Generation,
    table_counts: PerCpuArray<TableCounts>,
    ops: Pages<Op>,
    counters: Pages<Counter>,
    groups: HashMap<u32, Group>,
    meters: HashMap<u32, Meter>,
    injected_tail: Array<InjectedTail>,
    traces: RingBuf<MapData>,
    grace: Grace,
    failure: RefCell<Option<anyhow::Error>>,
}

/// The start of `struct __sk_buff`, up to its control block.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct SkbContext {
    unused: [u32; 12],
    control_block: Injection,
}
const _: () = assert!(offset_of!(SkbContext, control_block) == 48);

/// Has the guard take `time` for the time, once the programs are loaded to do so.
pub(super) fn set_test_clock(ebpf: &mut Ebpf, time: u64) -> Result<()> {
    let clock = ebpf.map_mut("TEST_CLOCK").context("TEST_CLOCK")?;
    Ok(aya::maps::Array::try_from(clock)?.set(0, time, 0)?)
}

impl Maps {
    pub(super) fn new(mut ebpf: Ebpf, is_preemptible: bool) -> Result<Self> {
        Ok(Self {
            settings: take(&mut ebpf, "SETTINGS")?,
            event_counts: take(&mut ebpf, "EVENT_COUNTS")?,
            ports: take(&mut ebpf, "PORTS")?,
            slot_by_ifindex: take(&mut ebpf, "SLOT_BY_IFINDEX")?,
            slot_by_number: take(&mut ebpf, "SLOT_BY_NUMBER")?,
            port_counts: take(&mut ebpf, "PORT_COUNTS")?,
            fdb: take(&mut ebpf, "FDB")?,
            stream_rules: Rules {
                masks: take(&mut ebpf, "STREAM_MASKS")?,
                narrow: take(&mut ebpf, "STREAM_RULES")?,
                wide: take(&mut ebpf, "WIDE_STREAMS")?,
            },
            streams: take(&mut ebpf, "STREAMS")?,
            stream_states: take(&mut ebpf, "STREAM_STATES")?,
            continuities: take(&mut ebpf, "CONTINUITY")?,
            watchdogs: Watchdogs::map(&ebpf)?,
            losses: take(&mut ebpf, "LOSSES")?,
            redundancy: Redundancy::new(&mut ebpf)?,
            flow_rules: Rules {
                masks: take(&mut ebpf, "FLOW_MASKS")?,
                narrow: take(&mut ebpf, "FLOW_RULES")?,
                wide: take(&mut ebpf, "WIDE_FLOWS")?,
            },
            generation: Generation::map(&ebpf)?,
            table_counts: take(&mut ebpf, "TABLE_COUNTS")?,
            ops: Pages::new(take(&mut ebpf, "OPS")?)?,
            counters: Pages::new(take(&mut ebpf, "COUNTERS")?)?,
            groups: take(&mut ebpf, "GROUPS")?,
            meters: take(&mut ebpf, "METERS")?,
            injected_tail: take(&mut ebpf, "INJECTED_TAIL")?,
            traces: take(&mut ebpf, "TRACE_RING")?,
            grace: Grace::new(take(&mut ebpf, "RCU_BARRIER")?, is_preemptible)?,
            failure: RefCell::default(),
            programs: Programs::new(ebpf)?,
        })
    }

    fn rules(&mut self, ruleset: Ruleset) -> &mut Rules {
        match ruleset {
            Ruleset::Flows => &mut self.flow_rules,
            Ruleset::Streams => &mut self.stream_rules,
        }
    }

    fn try_write(&mut self, write: Write) -> Result<(), MapError> {
        match write {
            Write::Settings(settings) => self.settings.set(0, Plain(settings), 0),
            Write::AddPort(port) => {
                self.ports.set(port.slot, Plain(port), 0)?;
                put(&mut self.slot_by_number, port.number, Some(port.slot))?;
                put(&mut self.slot_by_ifindex, port.ifindex, Some(port.slot))
            }
            Write::ChangePort(port) => self.ports.set(port.slot, Plain(port), 0),
            Write::RemovePort(port) => {
                put(&mut self.slot_by_ifindex, port.ifindex, None)?;
                put(&mut self.slot_by_number, port.number, None)?;
                self.ports.set(port.slot, Plain(Port::default()), 0)
            }
            Write::FlushFdb => {
                let known: Vec<_> = self.fdb.keys().take(MAX_FDB_ENTRIES).flatten().collect();
                // One that cannot be removed has just made way for another.
                known.iter().for_each(|address| _ = self.fdb.remove(address));
                Ok(())
            }
            Write::Subtable(ruleset, index, subtable) => {
                self.rules(ruleset).masks.set(index, Plain(subtable), 0)
            }
            Write::NarrowRule(ruleset, key, rule) => {
                put(&mut self.rules(ruleset).narrow, key, rule)
            }
            Write::WideRule(ruleset, key, rule) => put(&mut self.rules(ruleset).wide, key, rule),
            Write::Op(index, op) => self.ops.set(index, op),
            Write::ClearCounter(index) => self.counters.clear(index),
            Write::Group(id, group) => put(&mut self.groups, id, group),
            Write::Meter(id, meter) => put(&mut self.meters, id, meter),
            Write::Stream(entry, stream) => put(&mut self.streams, entry, stream),
            Write::AddStreamState(id) => {
                put(&mut self.continuities, id, Some(Continuity::zeroed()))?;
                put(&mut self.stream_states, id, Some(StreamState::zeroed()))
            }
            Write::CompleteStreamState(id) => match self.continuities.get(&Plain(id), 0) {
                Err(MapError::KeyNotFound) => {
                    put(&mut self.continuities, id, Some(Continuity::zeroed()))
                }
                found => found.map(drop),
            },
            Write::SeedWatchdog(id, deadline) => {
                self.watchdogs.seed(id, deadline);
                Ok(())
            }
            Write::Redundancy(write) => self.redundancy.write(write),
            Write::RemoveStreamState(id) => {
                put(&mut self.stream_states, id, None)?;
                put(&mut self.continuities, id, None)
            }
        }
    }

    /// Keeps the first failure for the agent to end on.
    fn checked<T>(&self, result: Result<T, MapError>) -> Option<T> {
        let keep = |error| _ = self.failure.borrow_mut().get_or_insert(error);
        result.context("an eBPF map failed").map_err(keep).ok()
    }

    /// Adds up the CPUs' values, which consist of 64-bit counters.
    fn sum<V: Pod>(&self, array: &PerCpuArray<V>, index: u32) -> V {
        let mut total = [V::zeroed()];
        for Plain(value) in
            self.checked(array.get(&index, 0)).iter().flat_map(|values| values.iter())
        {
            let counters: &[u64] = bytemuck::cast_slice(std::slice::from_ref(value));
            let totals: &mut [u64] = bytemuck::cast_slice_mut(&mut total);
            totals
                .iter_mut()
                .zip(counters)
                .for_each(|(total, count)| *total = total.wrapping_add(*count));
        }
        total[0]
    }
}

impl Datapath for Maps {
    fn write(&mut self, write: Write) {
        let result = self.try_write(write);
        if matches!(
            write,
            Write::Settings(_) | Write::Subtable(..) | Write::NarrowRule(..) | Write::WideRule(..)
        ) {
            self.generation.raise();
        }
        self.checked(result);
    }

    fn have_frames_ended(&self, time: Time, now: Time) -> bool {
        self.grace.has_passed(time, now)
    }

    fn wait_for_frames(&mut self) {
        self.grace.wait();
    }

    fn inject(&mut self, injection: Injection, frame: &[u8]) -> io::Result<Vec<TraceStep>> {
        let (head, rest) = frame.split_at(frame.len().min(INJECTED_HEAD_LEN));
        if !rest.is_empty() {
            let mut tail = InjectedTail::zeroed();
            tail.get_mut(..rest.len()).ok_or(io::ErrorKind::InvalidInput)?.copy_from_slice(rest);
            self.injected_tail.set(0, Plain(tail), 0).map_err(io::Error::other)?;
        }
        let context = SkbContext {
            unused: [0; 12],
            control_block: Injection { len: frame.len() as u16, ..injection },
        };
        self.programs.inject(head, bytemuck::bytes_of(&context))?;
        Ok(std::iter::from_fn(|| bytemuck::try_pod_read_unaligned(&self.traces.next()?).ok())
            .collect())
    }

    fn counter(&self, index: u32) -> Counter {
        self.checked(self.counters.get(index)).unwrap_or_default()
    }

    fn table_counts(&self, table: u8) -> TableCounts {
        self.sum(&self.table_counts, table.into())
    }

    fn port_counts(&self, slot: u32) -> PortCounts {
        self.sum(&self.port_counts, slot)
    }

    fn stream_state(&self, id: u32) -> StreamState {
        self.checked(self.stream_states.get(&Plain(id), BPF_F_LOCK))
            .map_or(StreamState::zeroed(), |Plain(state)| state)
    }

    fn continuity(&self, id: u32) -> Continuity {
        self.checked(self.continuities.get(&Plain(id), 0))
            .map_or(Continuity::zeroed(), |Plain(found)| found)
    }

    fn watchdog(&self, id: u32) -> Watchdog {
        self.watchdogs.read(id)
    }

    fn event_count(&self, event: EventCounter) -> u64 {
        self.sum(&self.event_counts, event as u32)
    }

    fn loss(&self, key: &LossKey) -> Option<Loss> {
        self.losses.get(&Plain(*key), 0).ok().map(|Plain(loss)| loss)
    }

    fn all_losses(&self) -> Vec<Loss> {
        self.losses
            .iter()
            .filter_map(|entry| self.checked(entry))
            .map(|(_, Plain(loss))| loss)
            .collect()
    }

    fn redundancy(&self) -> &dyn RedundancyMaps {
        &self.redundancy
    }

    fn take_failure(&mut self) -> Option<anyhow::Error> {
        self.failure.take()
    }
}

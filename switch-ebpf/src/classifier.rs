//! Finding the best rule for a frame. The layouts in `switch_common::maps` explain the method.

use core::ops::ControlFlow::{Break, Continue};

use aya_ebpf::btf_maps::Array;
use switch_common::maps::{END, MAX_MASKS_PER_TABLE, Rule, RuleKey, Subtable};

use crate::{
    kernel::repeat,
    machine::Machine,
    maps::{self, FLOW_MASKS, FLOW_RULES, STREAM_MASKS, STREAM_RULES, SparseMap},
};

verified_alone!(
    /// Leaves the frame's stream in `best`.
    pub fn find_stream(machine: &mut Machine) {
        search(machine, machine.settings.stream_table, || (&STREAM_MASKS, &STREAM_RULES));
    }
);

verified_alone!(
    /// Leaves the frame's flow in `best`.
    pub fn find_flow(machine: &mut Machine, table: u32) {
        search(machine, table, || (&FLOW_MASKS, &FLOW_RULES));
    }
);

/// The maps come from a closure, so that each classifier gets a loop with its own built in.
#[inline(always)]
fn search<const M: usize, const R: usize>(
    machine: &mut Machine,
    table: u32,
    classifier: impl Fn() -> (&'static Array<Subtable, M>, &'static SparseMap<RuleKey, Rule, R>),
) {
    machine.best = Rule::default();
    machine.subtable = classifier().0.get(table).map_or(END, |head| head.next);
    // The agent may link in new subtables ahead of us while we walk.
    repeat(2 * MAX_MASKS_PER_TABLE as u32, move |_| {
        let (masks, rules) = classifier();
        let index = machine.subtable;
        let Some(subtable) = masks.get(index).filter(|_| index != END) else { return Break(()) };
        if subtable.top_rank > machine.best.rank {
            machine.probe.subtable = index.into();
            machine.probe.masked.set_masked(&machine.packet.key, &subtable.mask);
            if let Some(rule) = maps::entry(rules.get_ptr_mut(&machine.probe))
                && rule.rank > machine.best.rank
            {
                machine.best = *rule;
            }
        }
        machine.subtable = subtable.next;
        if machine.subtable == END { Break(()) } else { Continue(()) }
    });
}

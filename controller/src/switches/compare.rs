//! Whether an entry that a switch lists is the one that we sent. A switch may word it differently.

use openflow::{
    Action, Bucket, Field, FlowMod, GroupKind, GroupMod, Instruction, Match, MeterFlags, MeterMod,
    multipart::{FlowStats, GroupDesc, MeterConfig},
    port,
};

/// The fields may come in any order, and a full mask is the same as none (OpenFlow 1.3.5, 7.2.3.5).
fn matched_bits(fields: &Match) -> Vec<(Field, u128, u128)> {
    let bits =
        fields.0.iter().map(|it| (it.field, it.value & it.effective_mask(), it.effective_mask()));
    let mut bits: Vec<_> = bits.filter(|&(_, _, mask)| mask != 0).collect();
    bits.sort_unstable();
    bits
}

/// Only an output to the controller has a use for its `max_len` (7.2.5).
fn are_same_actions(ours: &[Action], listed: &[Action]) -> bool {
    ours.len() == listed.len()
        && ours.iter().zip(listed).all(|pair| match pair {
            (Action::Output { port: ours, .. }, Action::Output { port, .. })
                if *port != port::CONTROLLER =>
            {
                ours == port
            }
            (ours, listed) => ours == listed,
        })
}

/// Whether adding `ours` would replace `listed` (6.4).
pub fn is_same_place(ours: &FlowMod, listed: &FlowStats) -> bool {
    (ours.table_id, ours.priority) == (listed.table_id, listed.priority)
        && (ours.fields == listed.fields
            || matched_bits(&ours.fields) == matched_bits(&listed.fields))
}

/// Instructions are a set (5.9), and an empty list of actions may be left out.
pub fn is_same_effect(ours: &FlowMod, listed: &FlowStats) -> bool {
    let is_within = |some: &[Instruction], others: &[Instruction]| {
        some.iter().all(|one| match one {
            Instruction::ApplyActions(actions) => {
                let applied = others.iter().find(|it| matches!(it, Instruction::ApplyActions(_)));
                are_same_actions(actions, applied.map_or(&[], Instruction::actions))
            }
            _ => others.contains(one),
        })
    };
    (ours.idle_timeout, ours.hard_timeout) == (listed.idle_timeout, listed.hard_timeout)
        && is_within(&ours.instructions, &listed.instructions)
        && is_within(&listed.instructions, &ours.instructions)
}

/// Only a select group has a use for weights (7.3.4.2).
pub fn is_same_group(ours: &GroupMod, listed: &GroupDesc) -> bool {
    let is_same_bucket = |(a, b): (&Bucket, &Bucket)| {
        (a.watch_port, a.watch_group) == (b.watch_port, b.watch_group)
            && (ours.kind != GroupKind::Select || a.weight == b.weight)
            && are_same_actions(&a.actions, &b.actions)
    };
    (ours.kind, ours.buckets.len()) == (listed.kind, listed.buckets.len())
        && ours.buckets.iter().zip(&listed.buckets).all(is_same_bucket)
}

/// Without a burst size, the switch chooses one.
pub fn is_same_meter(ours: &MeterMod, listed: &MeterConfig) -> bool {
    listed.flags.contains(MeterFlags::PKTPS) == ours.flags.contains(MeterFlags::PKTPS)
        && ours.bands.len() == listed.bands.len()
        && ours.bands.iter().zip(&listed.bands).all(|(a, b)| {
            (a.rate, &a.kind) == (b.rate, &b.kind)
                && (a.burst_size == 0 || a.burst_size == b.burst_size)
        })
}

//! The agent's side of tuple space search; `switch_common::maps` explains the method.
//!
//! Rules that differ only in rank have one key in the kernel, which holds the highest of them.
//! The others wait here.

use std::collections::{BTreeMap, BTreeSet};

use switch_common::{
    FlowKey,
    maps::{self, END, MAX_MASKS_PER_TABLE, Rule, RuleKey},
};

use super::{
    arena::Arena,
    pattern::{Pattern, is_subset},
    pool::Pool,
};
use crate::datapath::{Ruleset, Write};

struct Subtable {
    index: u32,
    mask: FlowKey,
    rules: BTreeMap<(FlowKey, u32), Rule>,
    /// How many rules there are of each rank.
    ranks: BTreeMap<u32, usize>,
}

impl Subtable {
    fn top_rank(&self) -> u32 {
        self.ranks.last_key_value().map_or(0, |(&rank, _)| rank)
    }

    /// The rules that match `value`, by rising rank.
    fn with_value(&self, value: &FlowKey) -> impl DoubleEndedIterator<Item = Rule> {
        self.rules.range((*value, 0)..=(*value, u32::MAX)).map(|(_, &rule)| rule)
    }

    fn patterns(&self) -> impl Iterator<Item = (Pattern, Rule)> {
        self.rules.iter().map(|(&(value, _), &rule)| (Pattern { value, mask: self.mask }, rule))
    }
}

pub struct Classifier {
    ruleset: Ruleset,
    /// Each table's subtables, in the order of the kernel's list.
    tables: Vec<Vec<Subtable>>,
    indexes: Pool,
}

impl Classifier {
    pub fn new(ruleset: Ruleset, tables: usize, map_len: u32) -> Self {
        let indexes = Pool::new(tables as u32..map_len);
        Self { ruleset, tables: (0..tables).map(|_| Vec::new()).collect(), indexes }
    }

    pub fn len(&self, table: u8) -> usize {
        self.subtables(table).iter().map(|subtable| subtable.rules.len()).sum()
    }

    pub fn has_room_for(&self, table: u8, mask: &FlowKey) -> bool {
        self.position(table, mask).is_some()
            || self.subtables(table).len() < MAX_MASKS_PER_TABLE && self.indexes.available() > 0
    }

    pub fn find(&self, table: u8, pattern: &Pattern, rank: u32) -> Option<Rule> {
        let subtable = &self.subtables(table)[self.position(table, &pattern.mask)?];
        subtable.rules.get(&(pattern.value, rank)).copied()
    }

    /// The rules that match only what `filter` matches.
    pub fn covered_by(&self, table: u8, filter: &Pattern) -> Vec<Rule> {
        let mut found = Vec::new();
        for subtable in self.subtables(table) {
            if subtable.mask == filter.mask {
                found.extend(subtable.with_value(&filter.value));
            } else if is_subset(&filter.mask, &subtable.mask) {
                found.extend(
                    subtable
                        .patterns()
                        .filter(|(pattern, _)| filter.covers(pattern))
                        .map(|(_, rule)| rule),
                );
            }
        }
        found
    }

    /// Whether a frame could match both `pattern` and a rule of this rank.
    pub fn overlaps(&self, table: u8, pattern: &Pattern, rank: u32) -> bool {
        self.subtables(table).iter().filter(|subtable| subtable.ranks.contains_key(&rank)).any(
            |subtable| {
                if subtable.mask == pattern.mask {
                    return subtable.rules.contains_key(&(pattern.value, rank));
                }
                subtable
                    .patterns()
                    .any(|(other, rule)| rule.rank == rank && other.overlaps(pattern))
            },
        )
    }

    /// Adds a rule, or replaces the one with its pattern and rank. There has to be room.
    pub fn insert(&mut self, arena: &mut Arena, table: u8, pattern: &Pattern, rule: Rule) {
        let known = self.position(table, &pattern.mask);
        let subtables = &mut self.tables[usize::from(table)];
        let position = known.unwrap_or_else(|| {
            // High ranks go first, since a match there spares the later probes.
            let position =
                subtables.iter().take_while(|other| other.top_rank() >= rule.rank).count();
            let index = self.indexes.take(arena.now, &mut *arena.datapath);
            let (rules, ranks) = Default::default();
            subtables.insert(position, Subtable { index, mask: pattern.mask, rules, ranks });
            position
        });
        let subtable = &mut subtables[position];
        let raises_top = rule.rank > subtable.top_rank();
        if subtable.rules.insert((pattern.value, rule.rank), rule).is_none() {
            *subtable.ranks.entry(rule.rank).or_default() += 1;
        }

        if raises_top {
            self.write_link(arena, table, Some(position));
        }
        self.write_rule(arena, table, position, &pattern.value);
        if known.is_none() {
            self.write_link(arena, table, position.checked_sub(1));
        }
    }

    pub fn remove(&mut self, arena: &mut Arena, table: u8, pattern: &Pattern, rank: u32) {
        let Some(position) = self.position(table, &pattern.mask) else { return };
        let subtable = &mut self.tables[usize::from(table)][position];
        if subtable.rules.remove(&(pattern.value, rank)).is_none() {
            return;
        }
        match subtable.ranks.get_mut(&rank) {
            Some(count) if *count > 1 => *count -= 1,
            _ => _ = subtable.ranks.remove(&rank),
        }
        let (empty, lowers_top) = (subtable.rules.is_empty(), rank > subtable.top_rank());

        self.write_rule(arena, table, position, &pattern.value);
        if empty {
            // It keeps its own link, for any frame that stands on it.
            let subtable = self.tables[usize::from(table)].remove(position);
            self.write_link(arena, table, position.checked_sub(1));
            self.indexes.give_back(subtable.index, arena.now);
        } else if lowers_top {
            self.write_link(arena, table, Some(position));
        }
    }

    pub fn clear(&mut self, arena: &mut Arena, table: u8) {
        let subtables = std::mem::take(&mut self.tables[usize::from(table)]);
        self.write_link(arena, table, None);
        for subtable in subtables {
            let values: BTreeSet<_> = subtable.rules.keys().map(|&(value, _)| value).collect();
            for masked in values {
                let key = RuleKey { subtable: subtable.index.into(), masked };
                arena.datapath.write(Write::Rule(self.ruleset, key, None));
            }
            self.indexes.give_back(subtable.index, arena.now);
        }
    }

    fn subtables(&self, table: u8) -> &[Subtable] {
        &self.tables[usize::from(table)]
    }

    fn position(&self, table: u8, mask: &FlowKey) -> Option<usize> {
        self.subtables(table).iter().position(|subtable| subtable.mask == *mask)
    }

    fn write_rule(&self, arena: &mut Arena, table: u8, position: usize, value: &FlowKey) {
        let subtable = &self.subtables(table)[position];
        let key = RuleKey { subtable: subtable.index.into(), masked: *value };
        arena.datapath.write(Write::Rule(
            self.ruleset,
            key,
            subtable.with_value(value).next_back(),
        ));
    }

    /// Writes the subtable at `position`, or else the head of the table's list.
    fn write_link(&self, arena: &mut Arena, table: u8, position: Option<usize>) {
        let subtables = self.subtables(table);
        let next = subtables
            .get(position.map_or(0, |position| position + 1))
            .map_or(END, |next| next.index);
        let (index, link) = match position.map(|position| &subtables[position]) {
            Some(own) => {
                (own.index, maps::Subtable { next, top_rank: own.top_rank(), mask: own.mask })
            }
            None => (table.into(), maps::Subtable { next, ..Default::default() }),
        };
        arena.datapath.write(Write::Subtable(self.ruleset, index, link));
    }
}

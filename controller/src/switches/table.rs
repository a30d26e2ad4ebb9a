//! What a switch has of ours, and the messages that take it to what it should have.
//!
//! A rule's cookie and a group's id are hashes of their contents. So a new master can tell what is
//! right already from a list of them, and leaves that alone.

mod faults;
mod guards;
mod inventory;
mod repair;

use std::{
    collections::{BTreeMap, HashMap},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash},
};

use openflow::{Action, GroupCommand, GroupKind, GroupMod, Message, MeterCommand};

use self::{
    faults::{Faults, Item},
    guards::Guards,
};
pub use self::{
    inventory::Inventory,
    repair::{Listing, Slice},
};
use super::{encode, outbox::Outbox};
use crate::{
    address::Name,
    messages::switch::Guard,
    rules::{Effect, NextHop, Owner, Rule},
};

/// A group entry. All rules with the same next hop share it, since a switch has far less room for
/// groups than for flows.
struct Group {
    next_hop: NextHop,
    /// The rules and groups that point to it.
    users: usize,
    /// Whether it had no user at the last sweep either.
    is_stale: bool,
}

/// Our copy of one switch's flows, groups, meters and streams. Components say what an owner should
/// have, and this sends the difference; so setting the same rules again costs no message.
#[derive(Default)]
pub struct Table {
    /// Each with its cookie.
    rules: HashMap<Owner, Vec<(Rule, u64)>>,
    /// The owners of the rules that can time out, by cookie.
    expiring: HashMap<u64, Owner>,
    /// By id. A collision takes the next free id, as in a hash table with linear probing.
    groups: BTreeMap<u32, Group>,
    /// Each one's rate.
    meters: BTreeMap<u32, u32>,
    guards: Guards,
    faults: Faults,
    found: Inventory,
    /// How many rules there are in all.
    pub flows: usize,
}

/// Another build may hash otherwise. It then replaces each rule in place, which loses no frame.
fn hash(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(value)
}

fn next_hop_of(rule: &Rule) -> Option<&NextHop> {
    if let Effect::Forward { next_hop, .. } = &rule.effect { Some(next_hop) } else { None }
}

fn children(next_hop: &NextHop) -> &[NextHop] {
    if let NextHop::Failover(next_hops) = next_hop { &next_hops[..] } else { &[] }
}

fn delete_group(group_id: u32, out: &mut Outbox) {
    out.send(&Message::GroupMod(GroupMod {
        command: GroupCommand::Delete,
        kind: GroupKind::All,
        group_id,
        buckets: Vec::new(),
    }));
}

impl Table {
    /// Until [`purge`](Self::purge), nothing is sent that the switch is `found` to have.
    pub fn adopting(mut found: Inventory, has_trunks: bool) -> Self {
        let guards = Guards::adopting(std::mem::take(&mut found.guards), has_trunks);
        Self { found, guards, ..Self::default() }
    }

    /// Deletes all that was found and is not wanted.
    pub fn purge(&mut self, out: &mut Outbox) {
        let Inventory { flows, groups, meters, .. } = std::mem::take(&mut self.found);
        flows
            .into_values()
            .flatten()
            .for_each(|deletion| _ = out.send(&Message::FlowMod(deletion)));
        let mut groups: Vec<_> = groups.into_values().collect();
        // A group cannot go while another points to it (OpenFlow 1.3.5, 6.5).
        groups.sort_by_key(|group| group.kind != GroupKind::FastFailover);
        groups.into_iter().for_each(|group| delete_group(group.group_id, out));
        meters.into_keys().for_each(|id| {
            _ = out.send(&Message::MeterMod(encode::meter(MeterCommand::Delete, id, 0)))
        });
        self.guards.purge(out);
    }

    /// Makes `rules` all that `owner` has. New ones go in before old ones go out.
    pub fn set(&mut self, owner: Owner, rules: Vec<Rule>, out: &mut Outbox) {
        let mut old = self.rules.remove(&owner).unwrap_or_default();
        self.flows = self.flows + rules.len() - old.len();
        let mut kept = Vec::with_capacity(rules.len());
        for rule in rules {
            kept.push(match old.iter().position(|(other, _)| *other == rule) {
                Some(index) => old.swap_remove(index),
                None => self.add(&owner, rule, out),
            });
        }
        for (rule, cookie) in old {
            if !kept.iter().any(|(new, _)| new.displaces(&rule)) {
                out.send(&Message::FlowMod(encode::deletion_of(&rule, cookie)));
            }
            self.expiring.remove(&cookie);
            self.faults.touch(Item::Rule(cookie));
            next_hop_of(&rule).inspect(|next_hop| self.release(next_hop));
        }
        if !kept.is_empty() {
            self.rules.insert(owner, kept);
        }
    }

    fn add(&mut self, owner: &Owner, rule: Rule, out: &mut Outbox) -> (Rule, u64) {
        let group = next_hop_of(&rule).and_then(|next_hop| self.acquire(next_hop, out));
        // The top byte, `T`, keeps it apart from the marker of a handover.
        let cookie = 0x54 << 56 | hash((&rule, group)) >> 8;
        self.faults.touch(Item::Rule(cookie));
        if self.found.flows.remove(&cookie).is_none() {
            out.send(&Message::FlowMod(encode::addition(&rule, cookie, &|_| {
                group.unwrap_or_default()
            })));
        }
        if rule.idle_timeout > 0 {
            self.expiring.insert(cookie, owner.clone());
        }
        (rule, cookie)
    }

    /// Forgets the rule that the switch has let time out, and returns whose it was.
    pub fn expire(&mut self, cookie: u64) -> Option<Owner> {
        let owner = self.expiring.remove(&cookie)?;
        let rules = self.rules.get_mut(&owner)?;
        let (rule, _) = rules.swap_remove(rules.iter().position(|&(_, other)| other == cookie)?);
        self.flows -= 1;
        self.faults.touch(Item::Rule(cookie));
        next_hop_of(&rule).inspect(|next_hop| self.release(next_hop));
        Some(owner)
    }

    /// Whether this is a rule that we want, and whose removal the switch would tell us of.
    pub fn is_expiring(&self, cookie: u64) -> bool {
        self.expiring.contains_key(&cookie)
    }

    /// What the owner's rule does to a frame from `in_port`.
    pub fn actions(&self, owner: &Owner, in_port: u32) -> Option<Vec<Action>> {
        let (rule, _) =
            self.rules.get(owner)?.iter().find(|(rule, _)| rule.in_port == Some(in_port))?;
        Some(encode::actions(&rule.effect, &|next_hop| self.group_id(next_hop)))
    }

    /// The id that the group has, or else the one that it would get.
    fn group_id(&self, next_hop: &NextHop) -> u32 {
        let mut id = (hash(next_hop) >> 34) as u32;
        while self.groups.get(&id).is_some_and(|group| group.next_hop != *next_hop) {
            id += 1;
        }
        id
    }

    /// Counts one more user of the next hop's group, and adds the group if it is new. `None` if the
    /// next hop needs no group.
    fn acquire(&mut self, next_hop: &NextHop, out: &mut Outbox) -> Option<u32> {
        let mut group_id = next_hop.is_group().then(|| self.group_id(next_hop))?;
        if !self.groups.contains_key(&group_id) {
            children(next_hop).iter().for_each(|child| _ = self.acquire(child, out));
            group_id = self.group_id(next_hop);
            self.faults.touch(Item::Group(group_id));
            let (kind, buckets) = encode::buckets(next_hop, &|child| self.group_id(child));
            let command = match self.found.groups.remove(&group_id) {
                Some(found) if (found.kind, &found.buckets) == (kind, &buckets) => None,
                Some(_) => Some(GroupCommand::Modify),
                None => Some(GroupCommand::Add),
            };
            if let Some(command) = command {
                out.send(&Message::GroupMod(GroupMod { command, kind, group_id, buckets }));
                // Or the switch may take the flow before its group (OpenFlow 1.3.5, 6.2).
                out.send(&Message::BarrierRequest);
            }
        }
        let group = self.groups.entry(group_id).or_insert_with(|| Group {
            next_hop: next_hop.clone(),
            users: 0,
            is_stale: false,
        });
        group.users += 1;
        group.is_stale = false;
        Some(group_id)
    }

    fn release(&mut self, next_hop: &NextHop) {
        if let Some(group) = next_hop
            .is_group()
            .then(|| self.group_id(next_hop))
            .and_then(|id| self.groups.get_mut(&id))
        {
            group.users = group.users.saturating_sub(1);
        }
    }

    /// Deletes the groups that were unused at the last sweep too. A frame could still be in one
    /// that was just left.
    pub fn sweep(&mut self, out: &mut Outbox) {
        // One that has another after it stays, or that one would no longer be found.
        let is_last = |id: u32| !self.groups.contains_key(&(id + 1));
        let stale: Vec<_> = self
            .groups
            .iter()
            .filter(|&(&id, group)| group.is_stale && is_last(id))
            .map(|(&id, _)| id)
            .collect();
        self.groups.values_mut().for_each(|group| group.is_stale = group.users == 0);
        for id in stale {
            let Some(group) = self.groups.remove(&id) else { continue };
            delete_group(id, out);
            self.faults.touch(Item::Group(id));
            children(&group.next_hop).iter().for_each(|child| self.release(child));
        }
    }

    /// Adds the meter, or corrects its rate, before a rule names it.
    pub fn ensure_meter(&mut self, id: u32, rate: u32, out: &mut Outbox) {
        let found = self.found.meters.remove(&id);
        let command = match self.meters.insert(id, rate).map(Some).or(found) {
            None => MeterCommand::Add,
            Some(present) if present != Some(rate) => MeterCommand::Modify,
            Some(_) => return,
        };
        self.faults.touch(Item::Meter(id));
        out.send(&Message::MeterMod(encode::meter(command, id, rate)));
        out.send(&Message::BarrierRequest);
    }

    /// Adds or replaces a stream at the switch, or with `None` deletes it.
    pub fn set_guard(&mut self, stream: &Name, guard: Option<Guard>, out: &mut Outbox) {
        self.guards.set(stream, guard, &mut self.faults, out);
    }

    pub fn has_guards(&self) -> bool {
        self.guards.len() > 0
    }
}

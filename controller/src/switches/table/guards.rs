//! The streams that a Tidegate switch should guard for us, and the trunks that they need.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use openflow::{
    Experimenter, Match, Message,
    tidegate::{self, StreamDefinition, Trunks},
};
use stream_config::StreamConfig;

use super::faults::{Comparison, Fault, Faults, Item};
use crate::{
    address::Name, config::GUARD_PREFIX, messages::switch::Guard, switches::outbox::Outbox,
};

#[derive(Default)]
pub struct Guards {
    /// By their names at the switch, each with the transaction id of the message that added it.
    wanted: BTreeMap<String, (Guard, u32)>,
    /// The definitions that the switch had when we became its master, until they are purged.
    found: Option<BTreeMap<String, String>>,
    /// As the switch was last told, if it takes that message.
    trunks: Option<BTreeSet<u32>>,
}

/// The definitions of our streams in one part of a switch's list, by their names there.
pub fn our_guards(list: &Experimenter) -> impl Iterator<Item = (String, String)> + use<> {
    StreamDefinition::from_reply(list).unwrap_or_default().into_iter().filter_map(|stream| {
        let definition = String::from_utf8_lossy(&stream.toml).trim_end_matches('\0').to_owned();
        let name = StreamConfig::parse(&definition).ok()?.name;
        name.starts_with(GUARD_PREFIX).then_some((name, definition))
    })
}

/// The switch lists a definition in its own layout.
fn is_same(ours: &str, listed: &str) -> bool {
    ours == listed || StreamConfig::parse(ours).is_ok_and(|ours| ours.definition == listed)
}

fn is_wider(wide: &Match, narrow: &Match) -> bool {
    wide != narrow
        && wide.0.iter().all(|wide| {
            let mask = wide.effective_mask();
            narrow.get(wide.field).is_some_and(|narrow| {
                mask & !narrow.effective_mask() == 0 && (wide.value ^ narrow.value) & mask == 0
            })
        })
}

fn send(exp_type: u32, text: &str, out: &mut Outbox) -> u32 {
    out.send(&Message::Experimenter(tidegate::message(exp_type, text.to_owned())))
}

impl Guards {
    pub fn adopting(found: BTreeMap<String, String>, has_trunks: bool) -> Self {
        Self { wanted: BTreeMap::new(), found: Some(found), trunks: has_trunks.then(BTreeSet::new) }
    }

    pub fn len(&self) -> usize {
        self.wanted.len()
    }

    /// The stream that the message with this transaction id was to add.
    pub fn added_by(&self, xid: u32) -> Option<Item> {
        let (name, _) = self.wanted.iter().find(|(_, (_, sent))| *sent == xid)?;
        Some(Item::Guard(name.clone()))
    }

    /// Each stream, with the items that it needs.
    pub fn needs(&self) -> impl Iterator<Item = (Name, Item)> {
        self.wanted.iter().flat_map(|(name, (guard, _))| {
            let stream = name.strip_prefix(GUARD_PREFIX).and_then(|it| it.parse::<Name>().ok());
            let trunks = guard.trunks.iter().map(|&port| Item::Trunk(port));
            let items = [Item::Guard(name.clone())].into_iter().chain(trunks);
            items.filter_map(move |item| Some((stream.clone()?, item)))
        })
    }

    pub fn purge(&mut self, out: &mut Outbox) {
        for name in self.found.take().unwrap_or_default().keys() {
            send(tidegate::DELETE_STREAM, name, out);
        }
        self.trunks = self.trunks.as_ref().map(|_| self.wanted_trunks());
        self.send_trunks(out);
    }

    pub fn set(
        &mut self,
        stream: &Name,
        guard: Option<Guard>,
        faults: &mut Faults,
        out: &mut Outbox,
    ) {
        let name = format!("{GUARD_PREFIX}{stream}");
        let old = self.wanted.remove(&name);
        let [old_trunks, trunks] = [old.as_ref().map(|(old, _)| old), guard.as_ref()]
            .map(|guard| guard.map_or(&[][..], |it| &it.trunks));
        let has_other_trunks = old_trunks != trunks;
        match (guard, old) {
            (None, None) => {}
            (None, Some(_)) => {
                send(tidegate::DELETE_STREAM, &name, out);
                faults.touch(Item::Guard(name));
            }
            (Some(guard), Some((old, xid))) if old.definition == guard.definition => {
                self.wanted.insert(name, (guard, xid));
            }
            (Some(guard), _) => {
                let found = self.found.as_mut().and_then(|found| found.remove(&name));
                let is_there = found.is_some_and(|found| is_same(&guard.definition, &found));
                self.wanted.insert(name.clone(), (guard, 0));
                if !is_there {
                    self.add(&name, out).into_iter().for_each(|it| faults.touch(Item::Guard(it)));
                }
            }
        }
        // While we adopt the switch, a part of the trunks would take the others away.
        if has_other_trunks && self.found.is_none() {
            let wanted = self.wanted_trunks();
            if let Some(trunks) = self.trunks.as_mut().filter(|trunks| **trunks != wanted) {
                trunks.symmetric_difference(&wanted).for_each(|&it| faults.touch(Item::Trunk(it)));
                *trunks = wanted;
                self.send_trunks(out);
            }
        }
    }

    /// The first stream that matches a frame judges it. So the streams that would take this one's
    /// frames are put behind it. Returns the names of all that were sent.
    fn add(&mut self, name: &str, out: &mut Outbox) -> Vec<String> {
        let Some(fields) = self.wanted.get(name).map(|(it, _)| it.fields.clone()) else {
            return Vec::new();
        };
        let is_sent =
            |other: &str, guard: &Guard| other == name || is_wider(&guard.fields.0, &fields.0);
        let mut sent: Vec<_> =
            self.wanted.iter_mut().filter(|(other, (it, _))| is_sent(other, it)).collect();
        sent.sort_by_key(|(_, (guard, _))| {
            Reverse(guard.fields.0.0.iter().map(|it| it.effective_mask().count_ones()).sum::<u32>())
        });
        for (other, (guard, xid)) in &mut sent {
            if *other != name {
                send(tidegate::DELETE_STREAM, other, out);
            }
            *xid = send(tidegate::ADD_STREAM, &guard.definition, out);
        }
        sent.into_iter().map(|(name, _)| name.clone()).collect()
    }

    fn wanted_trunks(&self) -> BTreeSet<u32> {
        self.wanted.values().flat_map(|(guard, _)| &guard.trunks).copied().collect()
    }

    fn send_trunks(&self, out: &mut Outbox) {
        if let Some(trunks) = &self.trunks {
            let trunks = Trunks(trunks.iter().copied().collect());
            out.send(&Message::Experimenter(trunks.to_experimenter()));
        }
    }

    pub fn repair(
        &mut self,
        mut listed: BTreeMap<String, String>,
        comparison: &mut Comparison,
        out: &mut Outbox,
    ) {
        let mut faulty = Vec::new();
        for (name, (guard, _)) in &self.wanted {
            let fault = match listed.remove(name) {
                None => Some(Fault::Missing),
                Some(found) => (!is_same(&guard.definition, &found)).then_some(Fault::Changed),
            };
            if comparison.judge(Item::Guard(name.clone()), fault) {
                faulty.push(name.clone());
            }
        }
        for name in listed.into_keys() {
            if comparison.judge(Item::Guard(name.clone()), Some(Fault::Foreign)) {
                send(tidegate::DELETE_STREAM, &name, out);
            }
        }
        faulty.iter().for_each(|name| _ = self.add(name, out));
    }

    pub fn repair_trunks(
        &self,
        listed: &BTreeSet<u32>,
        comparison: &mut Comparison,
        out: &mut Outbox,
    ) {
        let Some(wanted) = &self.trunks else { return };
        let mut is_faulty = false;
        for port in wanted.union(listed) {
            let fault = match (wanted.contains(port), listed.contains(port)) {
                (true, true) => None,
                (true, false) => Some(Fault::Missing),
                (false, _) => Some(Fault::Foreign),
            };
            is_faulty |= comparison.judge(Item::Trunk(*port), fault);
        }
        if is_faulty {
            self.send_trunks(out);
        }
    }
}

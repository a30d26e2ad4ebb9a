//! Our copy of what etcd has, and on top of it the changes that are still on their way there.
//!
//! Records are text here. What is in force is the pending value if there is one, and else the stored.
//!
//! A pending value is ours or another instance's hint. It stays until etcd's watch brings it back,
//! so that older records on that watch do not undo it for a moment. One batch is on its way to etcd
//! at a time, and a key that changes meanwhile is sent once, with its last value.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::{
    Time,
    address::{Dpid, Name},
    messages::cluster::{Entry, Fence, Outcome, Record, Transaction},
    state::Change,
};

/// etcd allows 128 operations, which a batch and its largest transaction share.
const MAX_BATCH: usize = 100;
const MAX_BATCH_BYTES: usize = 512 << 10;

/// Why a transaction was sent, and so who gets its outcome.
#[derive(Clone, Debug, PartialEq)]
pub enum Purpose {
    /// A change that is in force here already.
    Write(String),
    Master(Dpid),
    Admission,
    Setting,
}

#[derive(Debug, PartialEq)]
enum Origin {
    Ours,
    /// Ours, and stored at this revision, which has not reached us yet.
    Committed(i64),
    /// From this other instance, at this time.
    Hint(Name, Time),
}

struct Pending {
    value: Option<String>,
    fence: Option<Fence>,
    origin: Origin,
}

#[derive(Default)]
pub struct Replica {
    /// Whether etcd is reachable. Nothing is sent while it is not.
    pub is_up: bool,
    /// The latest of etcd's revisions that we have seen.
    pub revision: i64,
    /// Each value with the revision of its last change.
    stored: BTreeMap<String, (String, i64)>,
    /// The last registration under each name, even if its lease has ended.
    registrations: BTreeMap<String, String>,
    pending: BTreeMap<String, Pending>,
    /// The keys of our pending values that etcd has yet to be sent.
    unsent: BTreeSet<String>,
    /// Those that etcd has stored, and its watch has not brought back yet.
    committed: Vec<String>,
    /// These go before what is unsent.
    queue: VecDeque<(Purpose, Transaction)>,
    /// One for each transaction of the unanswered batch, in its order.
    in_flight: Vec<Purpose>,
}

pub fn master_key(switch: Dpid) -> String {
    Change::Master(switch, None).key()
}

impl Replica {
    /// Zero if it does not exist.
    pub fn revision_of(&self, key: &str) -> i64 {
        self.stored.get(key).map_or(0, |&(_, revision)| revision)
    }

    /// Each key with its value and its revision.
    pub fn stored(&self) -> impl Iterator<Item = (&String, &String, i64)> {
        self.stored.iter().map(|(key, (value, revision))| (key, value, *revision))
    }

    pub fn last_registration(&self, key: &str) -> Option<&String> {
        self.registrations.get(key)
    }

    pub fn stored_value(&self, key: &str) -> Option<&String> {
        self.stored.get(key).map(|(value, _)| value)
    }

    /// The value that is in force.
    pub fn value(&self, key: &str) -> Option<&String> {
        self.pending.get(key).map_or_else(|| self.stored_value(key), |it| it.value.as_ref())
    }

    pub fn write(&mut self, key: String, value: Option<String>, fence: Option<Fence>) {
        self.unsent.insert(key.clone());
        self.pending.insert(key, Pending { value, fence, origin: Origin::Ours });
    }

    /// Takes another instance's change, unless its fence is outdated or we are writing that key
    /// ourselves. Returns whether the value in force may have changed.
    pub fn hint(
        &mut self,
        author: Name,
        key: &str,
        value: Option<String>,
        fence: Option<Fence>,
        now: Time,
    ) -> bool {
        let is_stale = fence
            .is_some_and(|(switch, revision)| revision < self.revision_of(&master_key(switch)));
        if is_stale || self.pending.get(key).is_some_and(|pending| pending.origin == Origin::Ours) {
            return false;
        }
        match self.stored_value(key) == value.as_ref() {
            true => self.pending.remove(key).is_some(),
            false => {
                self.pending.insert(
                    key.into(),
                    Pending { value, fence, origin: Origin::Hint(author, now) },
                );
                true
            }
        }
    }

    /// The hints for which `is_overdue` holds, given their author and their time.
    pub fn hints(&self, is_overdue: impl Fn(&Name, Time) -> bool) -> Vec<(Entry, Option<Fence>)> {
        let overdue = self.pending.iter().filter(|(_, pending)| match &pending.origin {
            Origin::Hint(author, since) => is_overdue(author, *since),
            _ => false,
        });
        overdue
            .map(|(key, pending)| ((key.clone(), pending.value.clone()), pending.fence))
            .collect()
    }

    /// Gives a pending value up. Returns whether the stored one, which is now in force, differs.
    pub fn revert(&mut self, key: &str) -> bool {
        self.pending.remove(key).is_some_and(|it| it.value.as_ref() != self.stored_value(key))
    }

    /// Whether a change of ours that needs this switch's mastership is yet to be stored.
    pub fn is_writing_for(&self, switch: Dpid) -> bool {
        self.pending.values().any(|pending| {
            pending.origin == Origin::Ours
                && pending.fence.is_some_and(|(other, _)| other == switch)
        })
    }

    /// What etcd has changed since our copy, given all that it has.
    pub fn differences(&self, records: Vec<Record>, revision: i64) -> Vec<Record> {
        let present: BTreeSet<_> = records.iter().map(|record| &record.key).collect();
        let gone: Vec<_> = self
            .stored
            .keys()
            .filter(|key| !present.contains(key))
            .map(|key| Record { key: key.clone(), value: None, revision })
            .collect();
        let is_new = |record: &Record| {
            self.stored.get(&record.key).map(|(value, revision)| (Some(value), *revision))
                != Some((record.value.as_ref(), record.revision))
        };
        records.into_iter().filter(is_new).chain(gone).collect()
    }

    /// etcd's history is another than ours was, so all revisions are new. Our pending values are
    /// sent again, under the new fence if their switch still has the same master.
    pub fn change_history(&mut self, records: &[Record]) {
        let holder =
            |key: &str, value: Option<&String>| match Change::parse(key, value.map(String::as_str))
            {
                Ok(Change::Master(_, master)) => master.map(|it| it.incarnation),
                _ => None,
            };
        let mut fences = BTreeMap::new();
        for Record { key, value, revision } in records {
            let Some((old, at)) = self.stored.get_mut(key) else { continue };
            if !key.starts_with("master/") {
                if value.as_ref() == Some(old) {
                    *at = *revision;
                }
            } else if holder(key, Some(old)) == holder(key, value.as_ref()) {
                fences.insert((key.clone(), *at), *revision);
            }
        }
        self.committed.clear();
        for (key, pending) in &mut self.pending {
            if let Some((switch, at)) = &mut pending.fence {
                // No record has a negative revision.
                *at = fences.get(&(master_key(*switch), *at)).copied().unwrap_or(-1);
            }
            if !matches!(pending.origin, Origin::Hint(..)) {
                pending.origin = Origin::Ours;
                self.unsent.insert(key.clone());
            }
        }
    }

    /// Takes a record from etcd. Returns whether it is now in force.
    pub fn store(&mut self, Record { key, value, revision }: &Record) -> bool {
        self.revision = self.revision.max(*revision);
        if let Some(value) = value.as_ref().filter(|_| key.starts_with("instance/")) {
            self.registrations.insert(key.clone(), value.clone());
        }
        match value {
            Some(value) => _ = self.stored.insert(key.clone(), (value.clone(), *revision)),
            None => _ = self.stored.remove(key),
        }
        let Some(pending) = self.pending.get(key) else { return true };
        if matches!(pending.origin, Origin::Hint(..)) && pending.value == *value {
            self.pending.remove(key);
        }
        false
    }

    /// Forgets those of our changes that have come back. Returns the keys that others have overwritten.
    pub fn settle(&mut self) -> Vec<String> {
        let mut overwritten = Vec::new();
        for key in std::mem::take(&mut self.committed) {
            match self.pending.get(&key) {
                Some(Pending { origin: Origin::Committed(at), value, .. })
                    if *at > self.revision && value.as_ref() != self.stored_value(&key) =>
                {
                    self.committed.push(key)
                }
                Some(Pending { origin: Origin::Committed(_), .. }) => {
                    overwritten.extend(self.revert(&key).then_some(key))
                }
                _ => {}
            }
        }
        overwritten
    }

    pub fn submit(&mut self, purpose: Purpose, transaction: Transaction) {
        self.queue.push_back((purpose, transaction));
    }

    pub fn is_submitted(&self, purpose: &Purpose) -> bool {
        self.in_flight
            .iter()
            .chain(self.queue.iter().map(|(purpose, _)| purpose))
            .any(|other| other == purpose)
    }

    /// Empty while a batch is unanswered. etcd refuses one in which a key comes twice.
    pub fn next_batch(&mut self) -> Vec<Transaction> {
        let mut batch = Vec::new();
        let mut keys = BTreeSet::new();
        let mut bytes = 0;
        while self.is_up
            && self.in_flight.len() == batch.len()
            && batch.len() < MAX_BATCH
            && bytes < MAX_BATCH_BYTES
        {
            let Some((purpose, transaction)) =
                self.queue.pop_front().or_else(|| self.next_unsent(&keys))
            else {
                break;
            };
            if transaction.writes.iter().any(|(key, _)| keys.contains(key)) {
                self.queue.push_front((purpose, transaction));
                break;
            }
            keys.extend(transaction.writes.iter().map(|(key, _)| key.clone()));
            bytes += transaction
                .writes
                .iter()
                .map(|(key, value)| key.len() + value.as_ref().map_or(0, String::len))
                .sum::<usize>();
            self.in_flight.push(purpose);
            batch.push(transaction);
        }
        batch
    }

    fn next_unsent(&mut self, taken: &BTreeSet<String>) -> Option<(Purpose, Transaction)> {
        let key = self.unsent.extract_if(.., |key| !taken.contains(key)).next()?;
        let pending = self.pending.get(&key)?;
        let guard = pending.fence.map(|(switch, revision)| (master_key(switch), revision));
        Some((
            Purpose::Write(key.clone()),
            Transaction { guard, writes: vec![(key, pending.value.clone())] },
        ))
    }

    /// What waited for an answer. Without one, that is all that was submitted.
    pub fn take_unanswered(&mut self, has_answer: bool) -> Vec<Purpose> {
        let never_sent = if has_answer { VecDeque::new() } else { std::mem::take(&mut self.queue) };
        self.in_flight.drain(..).chain(never_sent.into_iter().map(|(purpose, _)| purpose)).collect()
    }

    /// Returns whether another value is now in force, because the write's fence did not hold.
    pub fn write_answered(&mut self, key: &str, outcome: Outcome) -> bool {
        let Some(pending) = self.pending.get_mut(key).filter(|_| !self.unsent.contains(key)) else {
            return false;
        };
        match outcome {
            Outcome::Stored(revision) => {
                pending.origin = Origin::Committed(revision);
                self.committed.push(key.into());
            }
            Outcome::Conflict => return self.revert(key),
            Outcome::Unknown => _ = self.unsent.insert(key.into()),
        }
        false
    }
}

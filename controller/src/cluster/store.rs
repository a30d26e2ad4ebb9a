//! Keeping the state and the replica in step.

use std::time::Duration;

use tracing::info;

use super::{
    Message, Output,
    replica::{Entry, Fence, Purpose, Record, Transaction, master_key},
};
use crate::{
    address::{Dpid, Name},
    control::{self, Controller},
    state::{Change, FORMAT, Setting},
};

/// A hint that etcd has not borne out by then will not be.
const HINT_LIFE: Duration = Duration::from_secs(5);

impl Controller {
    /// Whether a change would get stored now.
    pub fn can_store(&self) -> bool {
        !self.cluster.is_on || self.cluster.replica.is_up && self.is_registered()
    }

    pub(super) fn is_registered(&self) -> bool {
        self.state
            .instances
            .get(&self.name)
            .is_some_and(|instance| instance.incarnation == self.cluster.incarnation)
    }

    pub fn replicate(&mut self, change: &Change, fence: Option<Dpid>) {
        if self.cluster.is_on {
            self.replicate_entry((change.key(), change.value()), fence);
        }
    }

    fn replicate_entry(&mut self, (key, value): Entry, fence: Option<Dpid>) {
        let fence =
            fence.map(|switch| (switch, self.cluster.replica.revision_of(&master_key(switch))));
        self.broadcast(&Message::Hint { key: key.clone(), value: value.clone(), fence });
        self.cluster.replica.write(key, value, fence);
    }

    fn put_in_force(&mut self, key: &str, value: Option<&str>) {
        match Change::parse(key, value) {
            Ok(mut change) => {
                if let Change::Master(_, Some(master)) = &mut change {
                    master.revision = self.cluster.replica.revision_of(key);
                }
                self.apply(change);
            }
            Err(why) => self.warn(format!("ignoring the cluster's record `{key}`: {why}")),
        }
    }

    fn put_all_in_force(&mut self, entries: impl IntoIterator<Item = Entry>) {
        entries.into_iter().for_each(|(key, value)| self.put_in_force(&key, value.as_deref()));
    }

    pub(super) fn hear_hint(
        &mut self,
        author: Name,
        key: String,
        value: Option<String>,
        fence: Option<Fence>,
    ) {
        if self.cluster.replica.hint(author, &key, value.clone(), fence, self.now) {
            self.put_in_force(&key, value.as_deref());
        }
    }

    /// One whose author is gone is stored by the switch's new master, which may have its rules.
    pub(super) fn expire_hints(&mut self) {
        let is_stuck = |author: &Name| {
            self.cluster.peers.get(author).is_some_and(|peer| peer.is_alive && !peer.has_store)
        };
        let is_overdue = |author: &Name, since: crate::Time| {
            self.now > since.max(self.cluster.planning.store_since) + HINT_LIFE && !is_stuck(author)
        };
        for (entry, fence) in self
            .cluster
            .replica
            .hints(|author, since| self.cluster.replica.is_up && is_overdue(author, since))
        {
            match fence.filter(|&(switch, revision)| {
                self.holds(switch) && revision < self.state.masters[&switch].revision
            }) {
                Some((switch, _)) => self.replicate_entry(entry, Some(switch)),
                None => {
                    let stored = self.cluster.replica.revert(&entry.0);
                    self.put_all_in_force(stored);
                }
            }
        }
    }

    pub(super) fn load_snapshot(&mut self, revision: i64, records: Vec<Record>) {
        let ours = Change::Setting(Setting::Format, Some(FORMAT.into()));
        if let Some(theirs) =
            records.iter().find(|record| record.key == ours.key() && record.value != ours.value())
        {
            let (prefix, format) =
                (&self.config.cluster.prefix, theirs.value.as_deref().unwrap_or_default());
            let why = format!(
                "etcd has a cluster of format {format} under {prefix}, \
                 and this version reads format {FORMAT}; nothing was changed"
            );
            return self.output(control::Output::Fatal(why));
        }
        info!("etcd is reachable, at revision {revision}");
        let differences = self.cluster.replica.differences(records, revision);
        (self.cluster.replica.is_up, self.cluster.planning.store_since) = (true, self.now);
        self.cluster.replica.revision = revision;
        self.load_changes(differences);
        for (setting, value) in
            [(Setting::Format, FORMAT.into()), (Setting::Secret, self.cluster.secret.clone())]
        {
            if !self.state.settings.contains_key(&setting) {
                let change = Change::Setting(setting, Some(value));
                self.submit(Purpose::Setting, change.key(), &[change]);
            }
        }
        self.cluster.is_unsettled = true;
    }

    pub(super) fn load_changes(&mut self, records: Vec<Record>) {
        for record in records {
            if self.cluster.replica.store(&record) {
                self.put_in_force(&record.key, record.value.as_deref());
            }
        }
        let overwritten = self.cluster.replica.land();
        self.put_all_in_force(overwritten);
    }

    pub(super) fn lose_store(&mut self, why: &str) {
        self.warn(format!("etcd cannot be reached: {why}; masters stay as they are"));
        self.cluster.replica.is_up = false;
        self.committed(None);
    }

    /// Has `changes` stored, if the record `guard` is still as we know it.
    pub(super) fn submit(&mut self, purpose: Purpose, guard: String, changes: &[Change]) {
        let revision = self.cluster.replica.revision_of(&guard);
        let writes = changes.iter().map(|change| (change.key(), change.value())).collect();
        self.cluster
            .replica
            .submit(purpose, Transaction { guard: Some((guard, revision)), writes });
    }

    pub fn submit_admission(&mut self, changes: &[Change]) {
        let ticket =
            Change::Setting(Setting::Admission, Some(self.cluster.replica.revision.to_string()));
        self.submit(Purpose::Admission, ticket.key(), &[changes, &[ticket]].concat());
    }

    pub(super) fn committed(&mut self, answer: Option<(i64, Vec<bool>)>) {
        for (index, purpose) in
            self.cluster.replica.take_unanswered(answer.is_some()).into_iter().enumerate()
        {
            let outcome = answer
                .as_ref()
                .and_then(|(revision, held)| Some(held.get(index)?.then_some(*revision)))
                .ok_or(());
            match purpose {
                Purpose::Write(key) => {
                    let stored = self.cluster.replica.write_answered(key, outcome);
                    self.put_all_in_force(stored);
                }
                Purpose::Admission => self.admission_answered(outcome),
                Purpose::Master(switch) => self.master_answered(switch, outcome),
                Purpose::Setting => {}
            }
        }
        self.load_changes(Vec::new());
    }

    pub fn flush_store(&mut self) {
        let batch = self.cluster.replica.next_batch();
        if !batch.is_empty() {
            self.output(control::Output::Cluster(Output::Commit(batch)));
        }
    }
}

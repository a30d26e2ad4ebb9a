//! Keeping the state in step with etcd, through our [`Replica`] of it.
//!
//! A change is in force here at once, and is sent to the other instances as a hint while etcd
//! stores it. So a new route does not wait for etcd's disk. If etcd refuses it, it is undone.

use std::{collections::VecDeque, time::Duration};

use tracing::info;

use super::{
    replica::{Purpose, Replica, master_key},
    restoration::{Comparison, MARK_KEY},
};
use crate::{
    Time,
    address::{Dpid, Name},
    command::{Command, Commands},
    context::Context,
    messages::{
        self,
        cluster::{Entry, Fence, Message, Outcome, Output, Record, Transaction},
    },
    state::{Change, FORMAT, Master, Setting},
    warnings::sanitise,
};

/// A hint that etcd has not confirmed by then will not be confirmed.
const HINT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Replication {
    replica: Replica,
    /// Records from etcd that are yet to be loaded.
    incoming: VecDeque<Record>,
    reachable_since: Time,
    /// Why etcd cannot be used.
    error: Option<String>,
    /// How often etcd has been found to have lost its records.
    losses: u64,
}

impl Replication {
    /// etcd's revision, as far as it has reached our state.
    pub fn revision(&self) -> i64 {
        self.replica.revision
    }

    pub fn error(&self) -> Option<&String> {
        self.error.as_ref()
    }

    pub fn losses(&self) -> u64 {
        self.losses
    }

    /// What has to be written to an etcd that has these `records`, before they may be loaded.
    pub fn repairs(&self, revision: i64, records: &[Record]) -> Vec<Transaction> {
        Comparison::new(&self.replica, revision, records).repairs()
    }

    /// Whether a change that needs this switch's mastership is yet to be stored.
    pub fn is_writing_for(&self, switch: Dpid) -> bool {
        self.replica.is_writing_for(switch)
    }

    /// Queues a change of ours for etcd, and sends it to the other instances as a hint.
    pub fn write(&mut self, (key, value): Entry, fence: Option<Dpid>, out: &mut Commands) {
        let fence = fence.map(|switch| (switch, self.replica.revision_of(&master_key(switch))));
        out.push(Command::Broadcast(Message::Hint {
            key: key.clone(),
            value: value.clone(),
            fence,
        }));
        self.replica.write(key, value, fence);
    }

    /// Puts the replica's value for `key` into the state.
    pub fn reload(&self, key: &str, out: &mut Commands) {
        match Change::parse(key, self.replica.value(key).map(String::as_str)) {
            Ok(mut change) => {
                if let Change::Master(_, Some(master)) = &mut change {
                    master.revision = self.replica.revision_of(key);
                }
                out.push(Command::Apply(change));
            }
            Err(_) if key == MARK_KEY => {}
            Err(why) => out.warn(format!("ignoring the cluster's record `{key}`: {why}")),
        }
    }

    pub fn handle_hint(
        &mut self,
        author: Name,
        (key, value): Entry,
        fence: Option<Fence>,
        now: Time,
        out: &mut Commands,
    ) {
        if self.replica.hint(author, &key, value, fence, now) {
            self.reload(&key, out);
        }
    }

    /// A hint whose author is gone is stored by the switch's new master, since the switch may have
    /// its rules. Any other is undone.
    pub fn expire_hints(&mut self, cx: &Context, out: &mut Commands) {
        let is_overdue = |author: &Name, since: Time| {
            let lacks_etcd =
                cx.membership.peer(author).is_some_and(|it| it.is_alive && !it.has_store);
            self.replica.is_up
                && cx.now > since.max(self.reachable_since) + HINT_TIMEOUT
                && !lacks_etcd
        };
        let is_inherited = |&(switch, revision): &Fence| {
            cx.is_recorded_master(switch) && revision < cx.state.masters[&switch].revision
        };
        for (entry, fence) in self.replica.hints(is_overdue) {
            match fence.filter(is_inherited) {
                Some((switch, _)) => self.write(entry, Some(switch), out),
                None if self.replica.revert(&entry.0) => out.push(Command::Reload(entry.0)),
                None => {}
            }
        }
    }

    /// A cluster that has no `secret` yet gets this one.
    pub fn handle_snapshot(
        &mut self,
        cx: &Context,
        revision: i64,
        records: Vec<Record>,
        secret: &str,
        out: &mut Commands,
    ) {
        let format = Change::Setting(Setting::Format, Some(FORMAT.into()));
        let find = |setting: &Change| {
            let key = setting.key();
            records.iter().find(|record| record.key == key)
        };
        if let Some(theirs) = find(&format).filter(|record| record.value != format.value()) {
            return out.output(messages::Output::Fatal(format!(
                "etcd has a cluster of format {} under {}, \
                 and this version reads format {FORMAT}; nothing was changed",
                theirs.value.as_deref().unwrap_or_default(),
                cx.config.cluster.prefix
            )));
        }
        info!("etcd is reachable, at revision {revision}");
        for setting in [format, Change::Setting(Setting::Secret, Some(secret.into()))] {
            if find(&setting).is_none() {
                self.submit(Purpose::Setting, (setting.key(), 0), &[setting]);
            }
        }
        if Comparison::new(&self.replica, revision, &records).has_other_history() {
            out.warn("etcd had lost its records, and has been given the instances' copy".into());
            self.losses += 1;
            self.replica.change_history(&records);
        }
        self.error = None;
        self.incoming.extend(self.replica.differences(records, revision));
        self.replica.is_up = true;
        self.replica.revision = revision;
        self.reachable_since = cx.now;
        out.push(Command::SetStoreReachable(true));
        out.push(Command::ReplanMasters);
    }

    pub fn handle_changes(&mut self, records: Vec<Record>) {
        self.incoming.extend(records);
    }

    /// Loads one record, so that the replica is never ahead of the state that is acted on. Returns
    /// whether there was one.
    pub fn load_next(&mut self, out: &mut Commands) -> bool {
        let Some(record) = self.incoming.pop_front() else {
            self.replica.settle().into_iter().for_each(|key| out.push(Command::Reload(key)));
            return false;
        };
        if self.replica.store(&record) {
            self.reload(&record.key, out);
        }
        true
    }

    pub fn handle_store_lost(&mut self, why: &str, out: &mut Commands) {
        out.warn(format!("cannot use etcd: {why}; masters stay as they are"));
        self.error = Some(sanitise(why));
        self.replica.is_up = false;
        out.push(Command::SetStoreReachable(false));
    }

    fn submit(&mut self, purpose: Purpose, guard: (String, i64), changes: &[Change]) {
        let writes = changes.iter().map(|change| (change.key(), change.value())).collect();
        self.replica.submit(purpose, Transaction { guard: Some(guard), writes });
    }

    /// Has `changes` stored, if the record of the last one is still as we know it.
    fn compare_and_swap(&mut self, purpose: Purpose, changes: &[Change]) {
        let key = changes.last().map(Change::key).unwrap_or_default();
        let revision = self.replica.revision_of(&key);
        self.submit(purpose, (key, revision), changes);
    }

    pub fn submit_admission(&mut self, mut changes: Vec<Change>) {
        changes.push(Change::Setting(Setting::Admission, Some(self.revision().to_string())));
        self.compare_and_swap(Purpose::Admission, &changes);
    }

    /// Does nothing while another proposal for that switch is on its way.
    pub fn submit_master(&mut self, switch: Dpid, master: Option<Master>) {
        if !self.replica.is_submitted(&Purpose::Master(switch)) {
            tracing::debug!(%switch, ?master, "proposing a master");
            self.compare_and_swap(Purpose::Master(switch), &[Change::Master(switch, master)]);
        }
    }

    /// Takes etcd's answer to the last batch, or `None` if there will be none. Returns the switches
    /// whose master's record has changed in etcd, and not yet in our state.
    pub fn handle_answer(
        &mut self,
        answer: Option<(i64, Vec<bool>)>,
        out: &mut Commands,
    ) -> Vec<Dpid> {
        let mut outdated = Vec::new();
        for (index, purpose) in
            self.replica.take_unanswered(answer.is_some()).into_iter().enumerate()
        {
            let outcome = match answer.as_ref().map(|(revision, held)| (*revision, held.get(index)))
            {
                Some((revision, Some(true))) => Outcome::Stored(revision),
                Some((_, Some(false))) => Outcome::Conflict,
                _ => Outcome::Unknown,
            };
            match (purpose, outcome) {
                (Purpose::Write(key), _) => {
                    if self.replica.write_answered(&key, outcome) {
                        out.push(Command::Reload(key));
                    }
                }
                (Purpose::Admission, _) => out.push(Command::AdmissionAnswered(outcome)),
                (Purpose::Master(switch), Outcome::Conflict) => outdated.push(switch),
                (Purpose::Master(switch), Outcome::Stored(at)) if at > self.revision() => {
                    outdated.push(switch)
                }
                (Purpose::Master(_) | Purpose::Setting, _) => {}
            }
        }
        outdated
    }

    /// Hands the shell the next batch for etcd, if the last one is answered.
    pub fn flush(&mut self, out: &mut Commands) {
        let batch = self.replica.next_batch();
        if !batch.is_empty() {
            out.output(messages::Output::Cluster(Output::Commit(batch)));
        }
    }
}

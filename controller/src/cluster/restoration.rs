//! Giving etcd back what it has lost, when it returns empty or from an older backup.
//!
//! Every instance has a copy of all records. One that finds etcd's history to be another than its
//! own writes its copy back before it takes anything from etcd, and so never acts on the loss.

use std::collections::BTreeMap;

use super::replica::Replica;
use crate::{
    messages::cluster::{Entry, Record, Transaction},
    state::{Change, FORMAT, Master, Setting},
};

/// Says whose copy was written back. It is written last, and guards all the other writes, so that
/// an instance that comes later does not undo what has happened since.
pub const MARK_KEY: &str = "setting/restored";
/// How often the cluster has been restored, and the revision of the copy in the history before.
type Mark = (u64, i64);

/// etcd's revisions may begin anew, while the switches remember their generations. This puts the
/// new generations above any that the copy has missed.
const GENERATION_LEAP: u64 = 1 << 32;
/// Within etcd's limits of 128 operations and 1.5 MiB for a request.
const MAX_WRITES: usize = 100;
const MAX_BYTES: usize = 512 << 10;

/// All that etcd has, beside our copy.
pub struct Comparison<'a> {
    copy: &'a Replica,
    revision: i64,
    found: BTreeMap<&'a str, &'a Record>,
}

fn key_of(setting: Setting) -> String {
    Change::Setting(setting, None).key()
}

fn parse_mark(value: Option<&String>) -> Mark {
    value.and_then(|value| serde_json::from_str(value).ok()).unwrap_or_default()
}

impl<'a> Comparison<'a> {
    pub fn new(copy: &'a Replica, revision: i64, records: &'a [Record]) -> Self {
        Self { copy, revision, found: records.iter().map(|it| (it.key.as_str(), it)).collect() }
    }

    fn value(&self, key: &str) -> Option<&String> {
        self.found.get(key)?.value.as_ref()
    }

    fn is_as_copied(&self, key: &str) -> bool {
        self.value(key) == self.copy.stored_value(key)
            && self.found.get(key).map_or(0, |it| it.revision) == self.copy.revision_of(key)
    }

    /// In one history, revisions only rise, the format is written once, and we have seen every
    /// change up to our revision.
    pub fn has_other_history(&self) -> bool {
        let format = key_of(Setting::Format);
        let is_unseen =
            |it: &&Record| it.revision <= self.copy.revision && !self.is_as_copied(&it.key);
        self.revision < self.copy.revision
            || self.copy.stored_value(&format).is_some() && !self.is_as_copied(&format)
            || self.found.values().any(is_unseen)
    }

    /// What to send to etcd, one at a time and until one fails. Empty if etcd lacks nothing.
    pub fn repairs(&self) -> Vec<Transaction> {
        let ours =
            (parse_mark(self.copy.stored_value(MARK_KEY)).0.saturating_add(1), self.copy.revision);
        let theirs = parse_mark(self.value(MARK_KEY));
        let format = Change::Setting(Setting::Format, Some(FORMAT.into()));
        let is_foreign =
            self.value(&format.key()).is_some_and(|it| Some(it) != format.value().as_ref());
        if is_foreign || theirs >= ours || !self.has_other_history() {
            return Vec::new();
        }
        let mut writes = match theirs.0 == ours.0 {
            true => self.missed_since(theirs.1),
            false => self.lost(),
        };
        // With its settings, an instance that starts meanwhile does not found another cluster.
        writes.sort_by_key(|(key, _)| !key.starts_with("setting/"));
        writes.push((MARK_KEY.into(), Some(serde_json::json!(ours).to_string())));
        let guard = (MARK_KEY.to_owned(), self.found.get(MARK_KEY).map_or(0, |it| it.revision));
        in_transactions(writes, &guard)
    }

    /// Our records that etcd does not have as we do, with their revisions. A registration belongs
    /// to a lease, and is renewed by its owner.
    fn differing(&self) -> impl Iterator<Item = (Entry, i64)> {
        let is_ours_to_write = |key: &str| key != MARK_KEY && !key.starts_with("instance/");
        let records = self.copy.stored().filter(move |(key, ..)| is_ours_to_write(key));
        records
            .map(|(key, value, at)| ((key.clone(), Some(in_new_history(key, value, at))), at))
            .filter(|((key, value), _)| self.value(key) != value.as_ref())
    }

    /// Another instance has written back an older copy than ours.
    fn missed_since(&self, revision: i64) -> Vec<Entry> {
        let missed =
            self.differing().filter(|((key, _), at)| *at > revision && !key.starts_with("master/"));
        missed.map(|(entry, _)| entry).collect()
    }

    /// What others may have written since the loss is left alone.
    fn lost(&self) -> Vec<Entry> {
        let secret = key_of(Setting::Secret);
        let is_founded_anew =
            self.value(&secret).is_some_and(|it| Some(it) != self.copy.stored_value(&secret));
        let mut writes: Vec<_> = self.differing().map(|(entry, _)| entry).collect();
        writes.retain(|(key, _)| !is_founded_anew || self.value(key).is_none());

        let has_newcomer = self.found.keys().any(|key| {
            key.starts_with("instance/") && self.value(key) != self.copy.last_registration(key)
        });
        if !is_founded_anew && self.value(&secret).is_some() && !has_newcomer {
            // It is a backup, and these were deleted after it was taken.
            let deleted = self
                .found
                .keys()
                .filter(|&&key| key != MARK_KEY && self.copy.stored_value(key).is_none());
            writes.extend(deleted.map(|&key| (key.to_owned(), None)));
        }
        writes
    }
}

fn in_new_history(key: &str, value: &str, revision: i64) -> String {
    let master = key.starts_with("master/").then(|| Change::parse(key, Some(value)));
    let Some(Ok(Change::Master(switch, Some(master)))) = master else { return value.into() };
    let base = Master { revision, ..master.clone() }.generation().wrapping_add(GENERATION_LEAP);
    Change::Master(switch, Some(Master { base, ..master })).value().unwrap_or_default()
}

fn in_transactions(writes: Vec<Entry>, guard: &(String, i64)) -> Vec<Transaction> {
    let mut transactions: Vec<Transaction> = Vec::new();
    let mut bytes = 0;
    for entry in writes {
        let len = entry.0.len() + entry.1.as_ref().map_or(0, String::len);
        bytes += len;
        match transactions.last_mut() {
            Some(last) if last.writes.len() < MAX_WRITES && bytes <= MAX_BYTES => {
                last.writes.push(entry)
            }
            _ => {
                bytes = len;
                transactions.push(Transaction { guard: Some(guard.clone()), writes: vec![entry] });
            }
        }
    }
    transactions
}

#[cfg(test)]
mod tests {
    use super::*;

    type Records<'a> = &'a [(&'a str, &'a str, i64)];
    const SETTINGS: Records<'_> = &[("setting/format", "\"1\"", 2), ("setting/secret", "s", 2)];

    fn records(records: Records<'_>) -> Vec<Record> {
        let record = |&(key, value, revision): &(&str, &str, i64)| Record {
            key: key.into(),
            value: Some(value.into()),
            revision,
        };
        records.iter().map(record).collect()
    }

    /// What an instance with the settings and `copy` writes to an etcd that has `found`.
    fn repairs(copy: Records<'_>, revision: i64, found: Records<'_>) -> Vec<String> {
        let mut replica = Replica::default();
        records(&[SETTINGS, copy].concat()).iter().for_each(|record| _ = replica.store(record));
        let repairs = Comparison::new(&replica, revision, &records(found)).repairs();
        let writes = repairs.into_iter().flat_map(|it| it.writes);
        writes.map(|(key, value)| format!("{key}={}", value.unwrap_or_default())).collect()
    }

    #[test]
    fn changes_that_we_have_missed_are_no_loss() {
        let found = [SETTINGS, &[("flow/b", "new", 8)]].concat();
        assert!(repairs(&[("flow/a", "a", 5), ("flow/b", "b", 6)], 9, &found).is_empty());
    }

    #[test]
    fn an_empty_etcd_gets_all_but_the_registrations_whatever_its_revision() {
        for revision in [1, 900] {
            assert_eq!(
                repairs(&[("flow/a", "a", 5), ("instance/a", "i", 6)], revision, &[]),
                ["setting/format=\"1\"", "setting/secret=s", "flow/a=a", "setting/restored=[1,6]"]
            );
        }
    }

    #[test]
    fn a_backup_is_brought_up_to_date_even_if_its_revision_has_overtaken_ours() {
        let backup = [SETTINGS, &[("flow/a", "old", 3), ("flow/withdrawn", "w", 4)]].concat();
        assert_eq!(
            repairs(&[("flow/a", "a", 7)], 900, &backup),
            ["flow/a=a", "flow/withdrawn=", "setting/restored=[1,7]"]
        );
    }

    #[test]
    fn what_a_cluster_that_was_founded_anew_has_is_not_overwritten() {
        let found = [
            ("setting/format", "\"1\"", 2),
            ("setting/secret", "t", 2),
            ("flow/a", "new", 3),
            ("flow/c", "c", 4),
        ];
        assert_eq!(
            repairs(&[("flow/a", "a", 7), ("flow/b", "b", 8)], 4, &found),
            ["flow/b=b", "setting/restored=[1,8]"]
        );
    }

    #[test]
    fn a_later_instance_adds_only_what_the_first_had_not_seen() {
        let restored = [SETTINGS, &[(MARK_KEY, "[1,7]", 2)]].concat();
        let withdrawn_since = ("flow/a", "a", 7);
        assert!(repairs(&[withdrawn_since], 3, &restored).is_empty());
        assert_eq!(
            repairs(&[withdrawn_since, ("flow/b", "b", 8)], 3, &restored),
            ["flow/b=b", "setting/restored=[1,8]"]
        );
    }

    #[test]
    fn a_cluster_of_another_format_gets_nothing() {
        assert!(repairs(&[("flow/a", "a", 7)], 3, &[("setting/format", "\"2\"", 2)]).is_empty());
    }
}

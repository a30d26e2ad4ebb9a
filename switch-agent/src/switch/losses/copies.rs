//! Telling when a frame that was sent twice is lost, so that one late copy raises no report.
//!
//! The kernel counts the first copies that fail, and how many of those frames then pass or fail again
//! (see [`LossKey::FIRST_COPY`]). A frame is lost if its second copy fails too, or if none has come
//! within `EntryForgetTime`.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use switch_common::{
    maps::{Loss, LossKey},
    redundancy::ENTRY_FORGET_TIME_NS,
};

use crate::datapath::{Datapath, Time};

const ENTRY_FORGET_TIME: Duration = Duration::from_nanos(ENTRY_FORGET_TIME_NS);

#[derive(Default)]
pub struct FailedCopies {
    /// For each kind of first copy, its total at recent times, oldest first.
    recent: BTreeMap<LossKey, VecDeque<(Time, u64)>>,
}

impl FailedCopies {
    /// The kinds that have to be looked at again.
    pub fn pending(&self) -> impl Iterator<Item = &LossKey> {
        self.recent.keys()
    }

    /// For any of a kind's three keys: the latest first copy that failed, with the total of the
    /// frames that are lost for certain.
    pub fn settle(&mut self, datapath: &dyn Datapath, key: LossKey, now: Time) -> Option<Loss> {
        let key_of =
            |copies| LossKey { verdict: key.verdict & !LossKey::COPIES_MASK | copies, ..key };
        let total_of = |copies| datapath.loss(&key_of(copies)).map_or(0, |loss| loss.total);
        let first = datapath.loss(&key_of(LossKey::FIRST_COPY))?;
        let replaced = total_of(LossKey::REPLACED);
        let mut total = total_of(LossKey::BOTH_COPIES);

        let recent = self.recent.entry(first.key).or_default();
        if recent.back().is_none_or(|&(_, known)| known != first.total) {
            recent.push_back((now, first.total));
        }
        while let Some(&(time, failed)) = recent.front()
            && now >= time + ENTRY_FORGET_TIME
        {
            total = total.max(failed.saturating_sub(replaced));
            recent.pop_front();
        }
        if recent.is_empty() {
            self.recent.remove(&first.key);
        }
        Some(Loss { total, ..first })
    }
}

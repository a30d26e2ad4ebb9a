//! What is wrong now. The status, the page, the metrics and the log all show this one list.
//!
//! A warning tells of something that has happened. A problem lasts: the components are asked for
//! theirs anew each time, so one is listed for exactly as long as its cause is there.

use std::collections::{BTreeMap, BTreeSet};

use tracing::{info, warn};

use crate::{
    Time,
    warnings::{Warnings, sanitise},
};

/// Of one kind, so many are put into words. The others are only counted.
const MAX_SENTENCES: usize = 20;

#[derive(Default)]
pub struct Problems {
    counts: BTreeMap<&'static str, usize>,
    sentences: Vec<(&'static str, String)>,
}

impl Problems {
    /// `kind` is the metric's label, in snake case. A sentence that changes is logged again, so it
    /// should name the cause and the remedy, and hold no running count or time.
    pub fn add(&mut self, kind: &'static str, sentence: impl std::fmt::Display) {
        let count = self.counts.entry(kind).or_default();
        *count += 1;
        if *count <= MAX_SENTENCES {
            self.sentences.push((kind, sanitise(&sentence.to_string())));
        }
    }

    pub fn counts(&self) -> impl Iterator<Item = (&'static str, usize)> {
        self.counts.iter().map(|(&kind, &count)| (kind, count))
    }

    /// In the order in which they were added.
    pub fn sentences(&self) -> Vec<String> {
        let more =
            self.counts().filter(|&(_, count)| count > MAX_SENTENCES).map(|(kind, count)| {
                format!(
                    "{} more problems of the kind `{kind}` are not listed",
                    count - MAX_SENTENCES
                )
            });
        self.sentences.iter().map(|(_, sentence)| sentence.clone()).chain(more).collect()
    }
}

/// Logs each problem when it begins, and when it ends.
#[derive(Default)]
pub struct ProblemLog {
    logged: BTreeSet<String>,
    /// A problem that comes and goes must not fill the log.
    limit: Warnings,
}

impl ProblemLog {
    pub fn update(&mut self, problems: &Problems, now: Time) {
        let present: BTreeSet<_> = problems.sentences.iter().map(|(_, it)| it).collect();
        for ended in self.logged.extract_if(.., |it| !present.contains(it)) {
            info!("no longer listed as a problem: {ended}");
        }
        for sentence in present {
            if !self.logged.contains(sentence) && self.limit.admit(sentence, now).is_some() {
                warn!("problem: {sentence}");
                self.logged.insert(sentence.clone());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_problems_of_one_kind_are_counted_and_hide_no_other() {
        let mut problems = Problems::default();
        (0..500).for_each(|n| problems.add("switch", format_args!("switch {n} is gone")));
        problems.add("etcd", "etcd is full");
        assert_eq!(Vec::from_iter(problems.counts()), [("etcd", 1), ("switch", 500)]);
        assert_eq!(
            problems.sentences()[MAX_SENTENCES..],
            ["etcd is full", "480 more problems of the kind `switch` are not listed"]
        );
    }
}

//! What the controller has tried and failed to do, each until it succeeds.

use std::collections::BTreeMap;

use crate::{address::Name, messages::Subject, problems::Problems, warnings::sanitise};

#[derive(Default)]
pub struct Failures(BTreeMap<Subject, String>);

impl Failures {
    pub fn set(&mut self, subject: Subject, error: Option<String>) {
        match error {
            Some(error) => self.0.insert(subject, sanitise(&error)),
            None => self.0.remove(&subject),
        };
    }

    pub fn get(&self, subject: &Subject) -> Option<&String> {
        self.0.get(subject)
    }

    pub fn left_out(&self) -> impl Iterator<Item = &Name> {
        self.0.keys().filter_map(|subject| match subject {
            Subject::Flow(name) => Some(name),
            _ => None,
        })
    }

    pub fn find_problems(&self, problems: &mut Problems) {
        for (subject, error) in &self.0 {
            let (kind, what) = match subject {
                Subject::Reload => ("reload", "the last reload has changed nothing".into()),
                Subject::StateDir => ("state_dir", "declarations cannot be kept".into()),
                Subject::Flow(name) => ("left_out", format!("`{name}` is declared, but left out")),
                Subject::Instance(name) => {
                    ("instance", format!("cannot connect to instance {name}"))
                }
            };
            problems.add(kind, format_args!("{what}: {error}"));
        }
    }
}

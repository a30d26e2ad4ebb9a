//! The entries of a switch that are not as they should be, until a listing shows that they are.

use std::collections::{BTreeMap, HashSet};

/// A switch that takes so long over a listing that more changes than this follow is asked again.
const MAX_TOUCHED: usize = 1 << 20;
const MAX_FAULTS: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Item {
    /// By its cookie.
    Rule(u64),
    Group(u32),
    Meter(u32),
    /// By its name at the switch.
    Guard(String),
    Trunk(u32),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    Missing,
    Changed,
    /// With the switch's cause.
    Refused(String),
    /// It is there, and is not ours.
    Foreign,
    /// A rule with a timeout is missing. Its flow-removed message may still be on its way, so this
    /// is no fault yet.
    MayHaveExpired,
}

impl Fault {
    /// Completes the sentence "The switch ...".
    pub fn describe(&self, item: &Item) -> String {
        let what = match item {
            Item::Rule(_) => "a rule".into(),
            Item::Group(id) => format!("group {id}"),
            Item::Meter(id) => format!("meter {id}"),
            Item::Guard(name) => format!("the stream `{name}`"),
            Item::Trunk(port) => format!("the trunk setting of port {port}"),
        };
        match self {
            Self::Missing | Self::MayHaveExpired => format!("lacks {what}"),
            Self::Changed => format!("has had {what} changed by someone else"),
            Self::Refused(cause) => format!("has refused {what}: {cause}"),
            Self::Foreign => format!("has {what} that the controller did not ask for"),
        }
    }
}

#[derive(Default)]
pub struct Faults {
    known: BTreeMap<Item, Fault>,
    /// While a listing is under way, what has changed since it was asked for. The listing says
    /// nothing about those.
    touched: Option<HashSet<Item>>,
    has_changed: bool,
}

/// The comparison of one listing with what the switch should have.
pub struct Comparison {
    touched: HashSet<Item>,
    /// The earlier faults that the listing covers, and that have not been looked at yet.
    earlier: BTreeMap<Item, Fault>,
    found: BTreeMap<Item, Fault>,
    outcome: Outcome,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Outcome {
    /// The faults that the listing shows to be gone.
    pub repaired: u64,
    pub has_new_faults: bool,
}

impl Faults {
    /// We have added, changed or deleted the item, so what was known of it no longer holds.
    pub fn touch(&mut self, item: Item) {
        self.has_changed |= self.known.remove(&item).is_some();
        self.touched.take_if(|touched| touched.insert(item) && touched.len() > MAX_TOUCHED);
    }

    pub fn refuse(&mut self, item: Item, cause: String) {
        if self.known.len() < MAX_FAULTS {
            let fault = Fault::Refused(cause);
            self.has_changed |= self.known.insert(item, fault.clone()) != Some(fault);
        }
    }

    pub fn get(&self, item: &Item) -> Option<&Fault> {
        self.known.get(item).filter(|fault| **fault != Fault::MayHaveExpired)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Item, &Fault)> {
        self.known.iter().filter(|(_, fault)| **fault != Fault::MayHaveExpired)
    }

    pub fn has_changed(&self) -> bool {
        self.has_changed
    }

    pub fn mark_seen(&mut self) {
        self.has_changed = false;
    }

    pub fn begin_listing(&mut self) {
        self.touched = Some(HashSet::new());
    }

    /// `None` if too much has changed since the listing was asked for.
    pub fn compare(&mut self, is_listed: impl Fn(&Item) -> bool) -> Option<Comparison> {
        let touched = self.touched.take()?;
        let earlier: BTreeMap<_, _> = self.known.extract_if(.., |it, _| is_listed(it)).collect();
        self.has_changed |= !earlier.is_empty();
        Some(Comparison { touched, earlier, found: BTreeMap::new(), outcome: Outcome::default() })
    }

    pub fn conclude(&mut self, comparison: Comparison) -> Outcome {
        let Comparison { earlier, found, mut outcome, .. } = comparison;
        outcome.repaired += earlier.values().filter(|it| **it == Fault::Foreign).count() as u64;
        self.has_changed |= !found.is_empty();
        let room = MAX_FAULTS.saturating_sub(self.known.len());
        self.known.extend(found.into_iter().take(room));
        outcome
    }
}

impl Comparison {
    /// Takes what the listing shows of an item. Returns whether the item should be put right.
    pub fn judge(&mut self, item: Item, fault: Option<Fault>) -> bool {
        if self.touched.contains(&item) {
            return false;
        }
        let earlier = self.earlier.remove(&item);
        let Some(fault) = fault else {
            self.outcome.repaired +=
                u64::from(earlier.is_some_and(|it| it != Fault::MayHaveExpired));
            return false;
        };
        let is_first = earlier.is_none() && !self.found.contains_key(&item);
        self.outcome.has_new_faults |= is_first || earlier == Some(Fault::MayHaveExpired);
        let fault = match (fault, earlier) {
            (_, Some(refusal @ Fault::Refused(_))) => refusal,
            (Fault::MayHaveExpired, Some(_)) => Fault::Missing,
            (fault, _) => fault,
        };
        let is_certain = fault != Fault::MayHaveExpired;
        self.found.insert(item, fault);
        is_certain
    }
}

//! Capture points: the places at which one file can have seen the same frame.
//!
//! They are its interfaces and, within those, the sessions of a mirror and the interfaces and
//! directions of a cooked capture. Unless the user chooses one, each sender counts at the point
//! where it was first seen.

use std::{hash::BuildHasher, rc::Rc};

use anyhow::{Result, ensure};
use foldhash::{HashMap, fast::FixedState};
use switch_common::protocol::{eth_type, ip_proto};

use super::{
    blocks::{Interface, Record},
    cooked,
    fcs::FcsFinder,
    headers::{Headers, word},
    mirror::Session,
};

const MAX_POINTS: usize = 65_536;
/// Further senders count at the first point alone.
const MAX_SENDERS: usize = 65_536;
/// How many points a message names.
const MAX_NAMED: usize = 12;

/// Where a frame was seen, within an interface of the file.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Location {
    pub ifindex: Option<u32>,
    pub session: Option<Session>,
    pub is_outgoing: bool,
}

pub struct CapturePoint {
    /// What `--interface` takes for it.
    name: String,
    pub is_chosen: bool,
    pub fcs: FcsFinder,
}

/// The points that a file has shown so far, and at which of them each sender counts.
#[derive(Default)]
pub struct CapturePoints {
    /// The argument of `--interface`.
    choice: Option<String>,
    all: Vec<CapturePoint>,
    /// Sections that describe an interface alike share it, as the files of a ring buffer do.
    indexes: HashMap<(usize, Option<String>, Location), usize>,
    /// The previous frame's point, which spares most frames the lookup.
    latest: Option<(Rc<Interface>, Location, usize)>,
    /// For each sender's hash, the point that saw it first.
    senders: HashMap<u64, usize>,
    /// A plain capture of one interface is spared the search for its senders.
    may_have_copies: bool,
    copies: u64,
}

impl Interface {
    fn is_called(&self, choice: &str) -> bool {
        choice.parse() == Ok(self.index) || self.name.as_deref() == Some(choice)
    }

    fn label(&self) -> String {
        self.name.as_ref().map_or(self.index.to_string(), |name| format!("{} ({name})", self.index))
    }
}

impl CapturePoints {
    pub fn new(choice: Option<&str>) -> Self {
        Self { choice: choice.map(Into::into), ..Self::default() }
    }

    /// The index of the point at which `record` was seen, and the point.
    pub fn find(
        &mut self,
        record: &Record<'_>,
        location: Location,
    ) -> Result<(usize, &mut CapturePoint)> {
        let index = match &self.latest {
            Some((interface, at, index))
                if Rc::ptr_eq(interface, record.interface) && *at == location =>
            {
                *index
            }
            _ => self.look_up(record, location)?,
        };
        Ok((index, &mut self.all[index]))
    }

    fn look_up(&mut self, record: &Record<'_>, location: Location) -> Result<usize> {
        let interface = record.interface;
        self.may_have_copies |= record.is_one_of_several
            || !self.all.is_empty()
            || location.session.is_some()
            || cooked::is_cooked(interface.linktype);
        let key = (interface.index, interface.name.clone(), location);
        let index = *self.indexes.entry(key).or_insert(self.all.len());
        if index == self.all.len() {
            ensure!(index < MAX_POINTS, "it has over {MAX_POINTS} interfaces and mirror sessions");
            self.all.push(self.describe(record, location));
        }
        self.latest = Some((interface.clone(), location, index));
        Ok(index)
    }

    fn describe(&self, record: &Record<'_>, location: Location) -> CapturePoint {
        let name = match (location.session, location.ifindex) {
            (Some(session), _) => session.to_string(),
            (_, Some(ifindex)) => format!("ifindex:{ifindex}"),
            _ => record.interface.label(),
        };
        let is_chosen = self.choice.as_deref().is_none_or(|choice| {
            let is_ifindex = !record.is_one_of_several
                && location.ifindex.is_some_and(|ifindex| choice.parse() == Ok(ifindex));
            record.interface.is_called(choice) || choice == name || is_ifindex
        });
        CapturePoint { name, is_chosen, fcs: FcsFinder::default() }
    }

    /// Whether the frame's sender counts at another point than `index`.
    #[inline]
    pub fn is_copy(&mut self, index: usize, frame: &[u8], headers: &Headers<'_>) -> bool {
        self.may_have_copies && self.counts_elsewhere(index, frame, headers)
    }

    fn counts_elsewhere(&mut self, index: usize, frame: &[u8], headers: &Headers<'_>) -> bool {
        let sender = sender(frame, headers);
        let first_point = match self.senders.get(&sender) {
            Some(&first_point) => first_point,
            None if self.senders.len() < MAX_SENDERS => {
                *self.senders.entry(sender).or_insert(index)
            }
            None => self.all.iter().position(|point| point.is_chosen).unwrap_or(index),
        };
        self.copies += u64::from(first_point != index);
        first_point != index
    }

    /// Fails if the user's choice is neither a point nor one of the `described` interfaces.
    pub fn check_choice(&self, described: &[Rc<Interface>]) -> Result<()> {
        let Some(choice) = &self.choice else { return Ok(()) };
        let is_known = self.all.iter().any(|point| point.is_chosen)
            || described.iter().any(|interface| interface.is_called(choice));
        let names = described.iter().map(|interface| interface.label());
        let names = names.chain(self.all.iter().map(|point| point.name.clone()));
        ensure!(is_known, "it has no interface {choice}, only {}", list(names).1);
        Ok(())
    }

    pub fn note(&self) -> Option<String> {
        let chosen = self.all.iter().filter(|point| point.is_chosen);
        let copies = self.copies;
        match list(chosen.map(|point| point.name.clone())) {
            (..2, _) if copies == 0 => None,
            (..2, _) => Some(format!(
                "it has senders in both directions; each counts in the one that came first, and {copies} frames in the other were left out"
            )),
            (_, names) => Some(format!(
                "it has frames of several interfaces: {names}. Each sender counts on the first that saw it, and {copies} frames on others were left out; choose one with --interface"
            )),
        }
    }
}

/// How many different names there are, up to a few, and those in words.
fn list(names: impl Iterator<Item = String>) -> (usize, String) {
    let mut different = Vec::new();
    for name in names {
        if different.len() == MAX_NAMED {
            return (MAX_NAMED, different.join(", ") + " and more");
        } else if !different.contains(&name) {
            different.push(name);
        }
    }
    (different.len(), different.join(", "))
}

/// A hash of what stays the same when a frame is switched, tagged or routed.
fn sender(frame: &[u8], headers: &Headers<'_>) -> u64 {
    let hasher = FixedState::default();
    if let Some(datagram) = headers.datagram() {
        let ports = datagram.payload.get(..4).filter(|_| datagram.protocol == ip_proto::UDP);
        return hasher.hash_one((datagram.source, datagram.destination, ports));
    }
    let has_id = eth_type::is_iec61850(headers.eth_type) || headers.eth_type == eth_type::PROFINET;
    let id = word(headers.payload, 0).filter(|_| has_id);
    hasher.hash_one((frame.first_chunk::<12>(), headers.eth_type, id))
}

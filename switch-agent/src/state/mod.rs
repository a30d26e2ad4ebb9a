//! What the next agent needs to adopt a running data plane: `RUN_DIR/NAME.state`.
//!
//! The kernel's tables cannot give back what a controller said, and their layout changes with the
//! programs. So the next agent builds new tables from this file, and takes over from the kernel only
//! the maps that count. Everything is stored before anything that depends on it is sent.

mod journal;
mod record;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use self::{journal::Journal, record::*};

/// The records that are in force, by kind.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct State {
    pub plane: DataPlane,
    pub settings: Settings,
    pub attachments: Vec<Attachment>,
    pub ports: Vec<Port>,
    pub flows: Vec<Flow>,
    pub groups: Vec<Group>,
    pub meters: Vec<Meter>,
    pub streams: Vec<Stream>,
    pub watches: BTreeMap<u32, Watch>,
    pub reported: Vec<Reported>,
    pub prp_ports: Vec<PrpPort>,
}

impl FromIterator<Record> for State {
    fn from_iter<I: IntoIterator<Item = Record>>(records: I) -> Self {
        let mut state = Self::default();
        for record in records {
            match record {
                Record::Commit | Record::Gone(_) => {}
                Record::DataPlane(plane) => state.plane = plane,
                Record::Settings(settings) => state.settings = settings,
                Record::Attachment(attachment) => state.attachments.push(attachment),
                Record::Port(port) => state.ports.push(port),
                Record::Flow(flow) => state.flows.push(flow),
                Record::Group(group) => state.groups.push(group),
                Record::Meter(meter) => state.meters.push(meter),
                Record::Stream(stream) => state.streams.push(stream),
                Record::Watch(watch) => _ = state.watches.insert(watch.stream, watch),
                Record::Reported(reported) => state.reported.push(reported),
                Record::PrpPort(port) => state.prp_ports.push(port),
            }
        }
        state
    }
}

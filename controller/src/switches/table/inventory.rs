//! What a switch lists when we become its master.

use std::collections::BTreeMap;

use openflow::{
    FlowMod,
    multipart::{GroupDesc, Reply},
};

use super::guards::our_guards;
use crate::switches::encode;

/// More than any switch holds. What a switch lists beyond that is left in it.
const MAX_LISTED: usize = 4_000_000;

/// What a switch had when we became its master, and nothing has claimed yet.
#[derive(Default)]
pub struct Inventory {
    /// By cookie, the messages that would delete them.
    pub(super) flows: BTreeMap<u64, Vec<FlowMod>>,
    pub(super) groups: BTreeMap<u32, GroupDesc>,
    /// Each one's rate.
    pub(super) meters: BTreeMap<u32, Option<u32>>,
    /// Each one's definition.
    pub(super) guards: BTreeMap<String, String>,
    listed: usize,
}

impl Inventory {
    /// Takes one part of a multipart reply.
    pub fn add(&mut self, reply: Reply) {
        if self.listed > MAX_LISTED {
            return;
        }
        // No message holds more than 4,096 entries of the other kinds.
        self.listed += if let Reply::Flow(flows) = &reply { flows.len() } else { 4096 };
        match reply {
            Reply::Flow(flows) => {
                for flow in flows {
                    self.flows.entry(flow.cookie).or_default().push(encode::deletion(
                        flow.table_id,
                        flow.priority,
                        flow.fields,
                        flow.cookie,
                    ));
                }
            }
            Reply::GroupDesc(groups) => {
                self.groups.extend(groups.into_iter().map(|group| (group.group_id, group)))
            }
            Reply::MeterConfig(meters) => self.meters.extend(
                meters
                    .iter()
                    .map(|meter| (meter.meter_id, meter.bands.first().map(|band| band.rate))),
            ),
            Reply::Experimenter(list) => self.guards.extend(our_guards(&list)),
            _ => {}
        }
    }
}

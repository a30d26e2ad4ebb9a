//! What a switch has told us of itself: its name, its features and its ports.

use std::collections::BTreeMap;

use openflow::{
    multipart::Reply,
    port,
    tidegate::{self, PortLiveness},
};

use crate::Time;

/// More than any real switch has.
const MAX_PORTS: usize = 4096;

#[derive(Default)]
pub struct Description {
    pub name: String,
    /// Whether it is a Tidegate switch, which can guard streams.
    pub has_guard: bool,
    /// Zero if it has no meters. A port's meter has the port's number for its id.
    pub max_meter: u32,
    /// Only the physical ports that are up.
    pub ports: BTreeMap<u32, PortState>,
    /// What its ports' BFD echoes show, if it has that feature.
    pub liveness: Option<BTreeMap<u32, PortLiveness>>,
    /// Whether we can make its ports trunks.
    pub has_trunks: bool,
    /// Whether it has said that it is about to stop forwarding. It then has no ports.
    pub is_stopping: bool,
}

pub struct PortState {
    pub description: port::Description,
    pub up_since: Time,
    /// Not every switch sets `OFPPS_LIVE`.
    has_been_live: bool,
}

impl Description {
    /// Ignores the replies that describe something else.
    pub fn update(&mut self, reply: Reply, now: Time) {
        match reply {
            Reply::Desc(desc) => {
                self.has_guard = desc.manufacturer.as_str() == "Tidegate";
                // Open vSwitch says "None" unless it is given a description.
                self.name = Some(desc.datapath.as_str())
                    .filter(|&name| name != "None")
                    .map(notation::text::excerpt)
                    .unwrap_or_default();
            }
            Reply::PortDesc(ports) => {
                ports.into_iter().for_each(|port| self.update_port(port, true, now))
            }
            Reply::MeterFeatures(features) => self.max_meter = features.max_meter,
            Reply::Experimenter(reply) if let Ok(ports) = PortLiveness::from_reply(&reply) => {
                self.liveness.get_or_insert_default();
                ports.into_iter().for_each(|port| self.update_liveness(port));
            }
            Reply::Experimenter(reply) => {
                self.has_trunks |= reply.exp_type == tidegate::LIST_TRUNKS
            }
            _ => {}
        }
    }

    pub fn update_liveness(&mut self, port: PortLiveness) {
        if let Some(ports) = &mut self.liveness
            && (ports.len() < MAX_PORTS || ports.contains_key(&port.port))
        {
            ports.insert(port.port, port);
        }
    }

    /// Whether the port has a carrier, though the switch has found that frames do not cross its link.
    pub fn is_mute(&self, number: u32) -> bool {
        self.ports.get(&number).is_some_and(|port| {
            (port.has_been_live || self.liveness.is_some())
                && !port.description.state.intersects(port::State::LIVE | port::State::BLOCKED)
        })
    }

    /// Takes a port's description or status (OpenFlow 1.3.5, 7.4.3). A switch without a name gets
    /// that of its local port, which in Open vSwitch is the bridge's.
    pub fn update_port(&mut self, description: port::Description, exists: bool, now: Time) {
        let number = description.port_no;
        if number == port::LOCAL && self.name.is_empty() {
            self.name = notation::text::excerpt(description.name.as_str());
        }
        if !exists && let Some(liveness) = &mut self.liveness {
            liveness.remove(&number);
        }
        let is_live = description.state.contains(port::State::LIVE);
        let is_up = exists
            && !self.is_stopping
            && !description.state.contains(port::State::LINK_DOWN)
            && !description.config.contains(port::Config::PORT_DOWN);
        tracing::debug!(number, name = description.name.as_str(), is_up, "port described");
        if !is_up || !(1..=port::MAX).contains(&number) {
            self.ports.remove(&number);
        } else if let Some(port) = self.ports.get_mut(&number) {
            port.description = description;
            port.has_been_live |= is_live;
        } else if self.ports.len() < MAX_PORTS {
            self.ports
                .insert(number, PortState { description, up_since: now, has_been_live: is_live });
        }
    }
}

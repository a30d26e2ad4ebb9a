//! What a switch has told us of itself: its name, its features and its ports.

use std::collections::BTreeMap;

use openflow::{multipart::Reply, port};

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
}

pub struct PortState {
    pub description: port::Description,
    pub up_since: Time,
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
            _ => {}
        }
    }

    /// Takes a port's description or status (OpenFlow 1.3.5, 7.4.3). A switch without a name gets
    /// that of its local port, which in Open vSwitch is the bridge's.
    pub fn update_port(&mut self, description: port::Description, exists: bool, now: Time) {
        let number = description.port_no;
        if number == port::LOCAL && self.name.is_empty() {
            self.name = notation::text::excerpt(description.name.as_str());
        }
        let is_up = exists
            && !description.state.contains(port::State::LINK_DOWN)
            && !description.config.contains(port::Config::PORT_DOWN);
        tracing::debug!(number, name = description.name.as_str(), is_up, "port described");
        if !is_up || !(1..=port::MAX).contains(&number) {
            self.ports.remove(&number);
        } else if let Some(port) = self.ports.get_mut(&number) {
            port.description = description;
        } else if self.ports.len() < MAX_PORTS {
            self.ports.insert(number, PortState { description, up_since: now });
        }
    }
}

//! What the event feed tells, and what of it is logged.

use std::{net::IpAddr, time::Duration};

use serde::Serialize;
use tracing::{info, warn};

use super::{Controller, Output, streams::Loss};
use crate::{
    address::{Dpid, Mac, Name, Port},
    state::RouteId,
};

/// A warning is not repeated within this.
const QUIET: Duration = Duration::from_secs(60);
const MAX_WARNINGS: usize = 256;

#[derive(Clone, Debug, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Event {
    Switch {
        switch: Dpid,
        connected: bool,
    },
    Link {
        from: Port,
        to: Port,
        up: bool,
    },
    /// It is nowhere once it is forgotten.
    Host {
        mac: Mac,
        at: Option<Port>,
        addresses: Vec<IpAddr>,
    },
    /// It is new or has changed, or else is gone.
    Route {
        id: RouteId,
        exists: bool,
        protected: bool,
    },
    Loss(Loss),
    Moved {
        stream: Name,
        congested: Port,
    },
    Master {
        switch: Dpid,
        instance: Name,
        generation: u64,
    },
    Instance {
        name: Name,
        alive: bool,
    },
    Domain {
        name: Name,
        connected: bool,
    },
    Warning {
        message: String,
    },
}

impl Controller {
    pub fn publish(&mut self, event: Event) {
        let name = |port: &Port| self.state.port_name(*port);
        match &event {
            Event::Link { from, to, up } => info!(
                "the link from {} to {} is {}",
                name(from),
                name(to),
                if *up { "up" } else { "down" }
            ),
            Event::Moved { stream, congested } => {
                info!("{stream} was late at {}, and moves to its backup", name(congested))
            }
            Event::Master { switch, instance, generation } => {
                info!(
                    "{instance} is master of {}, in generation {generation}",
                    self.state.switch_name(*switch)
                );
            }
            Event::Instance { name, alive } => {
                info!("instance {name} is {}", if *alive { "heard" } else { "silent" })
            }
            Event::Domain { name, connected } => {
                info!("domain {name} is {}", if *connected { "connected" } else { "gone" })
            }
            Event::Warning { message } => warn!("{message}"),
            _ => {}
        }
        self.output(Output::Event(event));
    }

    /// Peers can cause these, so they are limited.
    pub fn warn(&mut self, message: String) {
        let message = notation::text::printable(&message[..message.floor_char_boundary(600)]);
        if self.warnings.len() >= MAX_WARNINGS {
            self.warnings.retain(|_, given| self.now < *given + QUIET);
        }
        if self.warnings.len() < MAX_WARNINGS
            && self.warnings.get(&message).is_none_or(|&given| self.now >= given + QUIET)
        {
            self.warnings.insert(message.clone(), self.now);
            self.publish(Event::Warning { message });
        }
    }

    pub(super) fn recent_warnings(&self) -> Vec<&String> {
        self.warnings
            .iter()
            .filter(|&(_, &given)| self.now < given + 2 * QUIET)
            .map(|(message, _)| message)
            .collect()
    }
}

//! The events that `/api/events` sends. `docs/api.md` lists their fields.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tracing::{debug, info, warn};

use crate::{
    address::{Dpid, Mac, Name, Port},
    state::{Route, RouteId, State},
};

/// Why a switch has reported a frame. The numbers are those of a request for retransmission.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Reason {
    Early = 1,
    Hard,
    Idle,
    Missing,
    Silence,
    Resumed,
}

/// A switch's loss report about one of our streams.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Loss {
    pub stream: Name,
    /// The port at which the frames arrived.
    pub at: Port,
    pub reason: Reason,
    pub count: u64,
    pub lateness_ns: i64,
    pub sequence: Option<u64>,
    /// Whether the switch only reported the frames, and did not drop them.
    pub forwarded: bool,
}

#[derive(Clone, Debug, Serialize, JsonSchema)]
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
    /// `at` is `None` once the host is forgotten.
    Host {
        mac: Mac,
        at: Option<Port>,
        addresses: Vec<IpAddr>,
    },
    /// A route is new, has changed, or is gone.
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

impl Event {
    /// The events of a route whose record has changed. A mere stage of a transition has none.
    pub fn of_route(
        id: RouteId,
        old: Option<&Route>,
        new: Option<&Route>,
    ) -> impl Iterator<Item = Self> {
        let moves = |route: &Route| route.reroute.as_ref().map_or(0, |reroute| reroute.moves);
        let moved = match (&id, old, new.and_then(|route| route.reroute.as_ref())) {
            (RouteId::Flow(stream), Some(old), Some(reroute)) if reroute.moves > moves(old) => {
                Some(Self::Moved { stream: stream.clone(), congested: reroute.congested })
            }
            _ => None,
        };
        let changed = (old.map(|it| &it.current) != new.map(|it| &it.current)).then(|| {
            let protected = new.is_some_and(|route| route.current.is_protected());
            Self::Route { id, exists: new.is_some(), protected }
        });
        moved.into_iter().chain(changed)
    }

    /// Writes it to the log, with the switches' names from `state`.
    pub fn log(&self, state: &State) {
        let name = |port: &Port| state.port_name(*port);
        match self {
            Self::Link { from, to, up } => {
                let status = if *up { "up" } else { "down" };
                info!("the link from {} to {} is {status}", name(from), name(to))
            }
            Self::Moved { stream, congested } => {
                info!("{stream} was late or silent at {}, and moves to its backup", name(congested))
            }
            Self::Master { switch, instance, generation } => {
                let switch = state.switch_name(*switch);
                info!("{instance} is master of {switch}, in generation {generation}");
            }
            Self::Instance { name, alive } => {
                info!("instance {name} is {}", if *alive { "heard" } else { "silent" })
            }
            Self::Domain { name, connected } => {
                info!("domain {name} is {}", if *connected { "connected" } else { "gone" })
            }
            Self::Warning { message } => warn!("{message}"),
            Self::Host { mac, at: Some(at), addresses } => {
                debug!(%mac, %at, ?addresses, "host seen")
            }
            Self::Host { mac, at: None, .. } => debug!(%mac, "host forgotten"),
            Self::Route { id, exists, protected } => {
                debug!(%id, exists, protected, "route changed")
            }
            Self::Loss(Loss { stream, at, reason, count, .. }) => {
                debug!(%stream, %at, ?reason, count, "loss reported")
            }
            // Its connection has logged it, with the peer's address.
            Self::Switch { .. } => {}
        }
    }
}

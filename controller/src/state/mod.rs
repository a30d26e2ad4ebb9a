//! What the network is, and what it should do. A cluster keeps it in etcd, one key for each record.

mod host;
mod index;
mod records;
mod route;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, sync::Arc};

use notation::units::Parsed;

pub use self::{
    host::Host,
    index::{Index, PortSide},
    records::*,
    route::*,
};
use crate::{
    address::{Dpid, Mac, Name, Port},
    config::Declaration,
};

/// The version of the keys and of their JSON.
pub const FORMAT: &str = "1";

fn replace<K: Ord + Clone, V>(map: &mut BTreeMap<K, V>, key: &K, value: Option<V>) -> Option<V> {
    match value {
        Some(value) => map.insert(key.clone(), value),
        None => map.remove(key),
    }
}

macro_rules! records {
    ($($(#[$doc:meta])* $kind:ident $prefix:literal in $map:ident: $key:ty => $value:ty,)*) => {
        /// One ordered map for each kind of record. The order makes every instance, and every run
        /// of a test, go through them alike.
        #[derive(Default)]
        pub struct State {
            $($(#[$doc])* pub $map: BTreeMap<$key, $value>,)*
        }

        /// A record's new value, or its removal.
        #[derive(Clone, Debug)]
        pub enum Change {
            $($kind($key, Option<$value>),)*
        }

        impl State {
            /// Returns the change that would undo this one.
            pub fn apply(&mut self, change: Change) -> Change {
                match change {
                    $(Change::$kind(key, value) => {
                        let old = replace(&mut self.$map, &key, value);
                        Change::$kind(key, old)
                    })*
                }
            }
        }

        impl Change {
            /// The key in etcd, without the cluster's prefix.
            pub fn key(&self) -> String {
                match self {
                    $(Self::$kind(key, _) => format!("{}/{key}", $prefix),)*
                }
            }

            /// The record in JSON, or `None` for a removal.
            pub fn value(&self) -> Option<String> {
                let json = match self {
                    $(Self::$kind(_, value) => serde_json::to_string(value.as_ref()?),)*
                };
                Some(json.expect("every map in a record has keys that are text"))
            }

            pub fn parse(key: &str, value: Option<&str>) -> Parsed<Self> {
                match key.split_once('/') {
                    $(Some(($prefix, key)) => {
                        let value = value.map(serde_json::from_str).transpose();
                        Ok(Self::$kind(key.parse()?, value.map_err(|error| error.to_string())?))
                    })*
                    _ => Err("no record has such a key".into()),
                }
            }
        }
    };
}

records! {
    Switch "switch" in switches: Dpid => Switch,
    /// By the port that hears the other's LLDP.
    Link "link" in links: Port => Link,
    Host "host" in hosts: Mac => Host,
    Flow "flow" in flows: Name => Arc<Declaration>,
    Route "route" in routes: RouteId => Arc<Route>,
    /// The inter-domain routes that begin in this domain.
    DomainRoute "journey" in domain_routes: DomainRouteId => DomainRoute,
    DomainSegment "leg" in domain_segments: DomainRouteId => DomainSegment,
    Master "master" in masters: Dpid => Master,
    Plan "plan" in plans: Dpid => Plan,
    /// Each lasts as long as its lease.
    Instance "instance" in instances: Name => Instance,
    Drain "drain" in drains: Name => bool,
    Setting "setting" in settings: Setting => String,
}

impl State {
    /// The switch with this name, if only one has it; or else the one with this datapath id.
    pub fn find_switch(&self, name: &str) -> Option<Dpid> {
        let mut named = self.switches.iter().filter(|(_, switch)| switch.name == name);
        match (named.next(), named.next()) {
            (Some((&dpid, _)), None) => Some(dpid),
            _ => name.parse().ok().filter(|dpid| self.switches.contains_key(dpid)),
        }
    }

    pub fn route(&self, id: &RouteId) -> Option<&Route> {
        self.routes.get(id).map(|route| &**route)
    }

    pub fn port(&self, port: Port) -> Option<&PortInfo> {
        self.switches.get(&port.switch)?.ports.get(&port.number)
    }

    /// The instance that is planned to follow the switch's present master.
    pub fn successor(&self, switch: Dpid) -> Option<&Name> {
        let revision = self.masters.get(&switch).map_or(0, |master| master.revision);
        let (successor, follows) = self.plans.get(&switch)?.successor.as_ref()?;
        (*follows == revision).then_some(successor)
    }

    /// How logs and errors name a port.
    pub fn port_name(&self, port: Port) -> String {
        format!("{} port {}", self.switch_name(port.switch), port.number)
    }

    /// How logs and errors name a switch.
    pub fn switch_name(&self, dpid: Dpid) -> String {
        match self.switches.get(&dpid).filter(|switch| !switch.name.is_empty()) {
            Some(switch) => format!("{} ({dpid})", switch.name),
            None => dpid.to_string(),
        }
    }
}

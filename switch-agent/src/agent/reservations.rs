//! Reserving the interfaces of a starting switch, before any of them is changed.

use anyhow::{Context, Result};
use tracing::warn;

use crate::{
    config::{Config, PortConfig, port, prp},
    link::{Attachment, Interface, Netlink},
    state::{self, Changes},
};

/// An interface that can be a port, and that no other switch can take.
pub struct Reservation {
    pub interface: Interface,
    pub attachment: Attachment,
    /// Whether an earlier agent of this switch had it.
    pub is_adopted: bool,
}

pub struct PlannedPort {
    pub config: PortConfig,
    pub added_later: bool,
    /// `None` for an adopted or optional port whose interface is absent.
    pub reservation: Option<Reservation>,
}

pub async fn reserve(netlink: &Netlink, name: &str) -> Result<Option<Reservation>> {
    let found = netlink.interface(name).await.with_context(|| format!("cannot look up {name}"))?;
    let Some(interface) = found else { return Ok(None) };
    Ok(Some(Reservation {
        attachment: Attachment::reserve(&interface)?,
        interface,
        is_adopted: false,
    }))
}

pub fn no_such_interface(name: &str) -> String {
    format!("there is no interface named {name}; `ip link` lists those there are")
}

/// The ports that are named; and of a running data plane's, those that were added by hand, or all
/// if none is named. Returns too what has to be undone on its other interfaces.
pub async fn reserve_all(
    netlink: &Netlink,
    config: &Config,
    earlier: Vec<state::Attachment>,
    is_running: bool,
) -> Result<(Vec<PlannedPort>, Vec<Changes>)> {
    let named = &config.ports;
    let mut configs = named.clone();
    for port in earlier.iter().filter(|port| is_running && (port.added_later || named.is_empty())) {
        if named.iter().all(|named| named.name != port.name) {
            configs.push(PortConfig {
                name: port.name.clone(),
                number: Some(port.number),
                ..PortConfig::default()
            });
            if let Err(error) =
                port::check_last(&configs).and_then(|()| prp::check_ports(&config.prp, &configs))
            {
                warn!("{} is no longer a port: {error}", port.name);
                configs.pop();
            }
        }
    }
    let mut changes: Vec<_> = earlier.iter().filter_map(|port| port.changes.clone()).collect();
    let mut wanted = Vec::new();
    for (position, config) in configs.into_iter().enumerate() {
        let was = earlier.iter().find(|port| is_running && port.name == config.name);
        let mut reservation = reserve(netlink, &config.name).await?;
        if let Some(Reservation { interface, attachment, is_adopted }) = &mut reservation {
            for made in changes.extract_if(.., |made| made.ifindex == interface.index) {
                attachment.changes = made;
                *is_adopted = is_running;
            }
        } else if !config.optional {
            was.with_context(|| no_such_interface(&config.name))?;
        }
        let added_later = position >= named.len() && was.is_some_and(|port| port.added_later);
        wanted.push(PlannedPort { config, added_later, reservation });
    }
    Ok((wanted, changes))
}

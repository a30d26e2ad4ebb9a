//! `[domain]`: our addresses, and the domains that we talk to.

use std::{
    net::{IpAddr, SocketAddr},
    path::Path,
};

use ipnet::IpNet;
use notation::{
    reader::{Result, Table, Value},
    units::Parsed,
};

use super::socket_address;
use crate::address::Name;

#[derive(Clone, Debug, PartialEq)]
pub struct Domain {
    pub name: Name,
    /// The addresses of our hosts, which we announce.
    pub prefixes: Vec<IpNet>,
    /// The addresses that hosts have for their router. We answer ARP and solicitations for them.
    pub gateways: Vec<IpAddr>,
    pub listen: SocketAddr,
    pub tls: mutual_tls::Files,
    pub peers: Vec<Peer>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Peer {
    pub name: Name,
    /// Of any of its instances.
    pub addresses: Vec<SocketAddr>,
    /// What it may announce.
    pub prefixes: Vec<IpNet>,
}

/// It has to do for a certificate.
fn name(text: &str) -> Parsed<Name> {
    let is_label = |label: &str| {
        label.starts_with(|c: char| c.is_ascii_alphabetic())
            && !label.ends_with('-')
            && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
    };
    match text.split('.').all(is_label) {
        true => text.parse(),
        false => {
            Err("a domain is named like a host: a letter, and then letters, digits and dashes"
                .into())
        }
    }
}

fn prefix(text: &str) -> Parsed<IpNet> {
    let prefix: IpNet =
        text.parse().map_err(|_| "write an address and a length, such as \"10.1.0.0/24\"")?;
    if prefix == prefix.trunc() {
        Ok(prefix)
    } else {
        Err(format!("it has bits beyond its length; did you mean {}?", prefix.trunc()))
    }
}

fn list<T>(
    table: &Table<'_>,
    key: &str,
    example: &str,
    parse: impl Fn(&str) -> Parsed<T>,
) -> Result<Vec<T>> {
    table.require(key, example)?.items().iter().map(|item| item.parse(&parse)).collect()
}

impl Domain {
    pub(super) fn read(value: &Value<'_>, dir: &Path) -> Result<Self> {
        let table = value.table(&["name", "prefixes", "gateways", "listen", "tls", "peer"])?;
        let prefixes = list(&table, "prefixes", "[\"10.1.0.0/24\"]", prefix)?;
        let gateway = |text: &str| match text.parse::<IpAddr>() {
            Ok(IpAddr::V6(address)) if address.is_unicast_link_local() => Ok(address.into()),
            Ok(address) if prefixes.iter().any(|prefix| prefix.contains(&address)) => Ok(address),
            _ => Err("write an address within one of the domain's prefixes".into()),
        };
        let mut domain = Self {
            name: table.require("name", "\"D1\"")?.parse(name)?,
            gateways: list(&table, "gateways", "[\"10.1.0.1\"]", gateway)?,
            listen: table.require("listen", "\"192.0.2.1:6655\"")?.parse(socket_address)?,
            tls: mutual_tls::Files::read(
                &table.require(
                    "tls",
                    "{ private_key = \"D1.key\", certificate = \"D1.pem\", ca_cert = \"ca.pem\" }",
                )?,
                dir,
            )?,
            prefixes,
            peers: Vec::new(),
        };
        for value in table.items("peer") {
            let peer = domain.read_peer(&value)?;
            domain.peers.push(peer);
        }
        Ok(domain)
    }

    fn read_peer(&self, value: &Value<'_>) -> Result<Peer> {
        let table = value.table(&["name", "addresses", "prefixes"])?;
        let known = || {
            self.peers
                .iter()
                .map(|peer| (&peer.name, &peer.prefixes))
                .chain([(&self.name, &self.prefixes)])
        };
        let new_name =
            |text: &str| match known().any(|(name, _)| name.as_str().eq_ignore_ascii_case(text)) {
                true => Err("another domain has this name".into()),
                false => name(text),
            };
        let new_prefix = |text: &str| {
            let new = prefix(text)?;
            let mut taken = known()
                .flat_map(|(name, prefixes)| prefixes.iter().map(move |prefix| (name, prefix)));
            match taken.find(|(_, prefix)| prefix.contains(&new) || new.contains(*prefix)) {
                Some((name, prefix)) => Err(format!("it overlaps {prefix} of {name}")),
                None => Ok(new),
            }
        };
        Ok(Peer {
            name: table.require("name", "\"D2\"")?.parse(new_name)?,
            addresses: list(&table, "addresses", "[\"192.0.2.2:6655\"]", socket_address)?,
            prefixes: list(&table, "prefixes", "[\"10.2.0.0/24\"]", new_prefix)?,
        })
    }

    pub fn owns(&self, address: IpAddr) -> bool {
        self.prefixes.iter().any(|prefix| prefix.contains(&address))
    }

    pub fn peer(&self, name: &Name) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.name == *name)
    }

    /// The peer that may announce `address`.
    pub fn peer_of(&self, address: IpAddr) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.prefixes.iter().any(|prefix| prefix.contains(&address)))
    }
}

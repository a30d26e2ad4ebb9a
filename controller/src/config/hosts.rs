//! `[[host]]`: devices that are known before they speak, and that flows may name.

use std::{collections::BTreeMap, net::IpAddr};

use notation::{
    reader::{Result, Table, Value},
    units::Parsed,
};

use super::{End, ports::named_port};
use crate::address::{Mac, Name};

#[derive(Clone, Debug, PartialEq)]
pub struct DeclaredHost {
    pub name: Name,
    pub mac: Option<Mac>,
    pub ip: Option<IpAddr>,
    /// A switch, and one of its ports.
    pub at: Option<(String, u32)>,
}

/// No two share a name or an address.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DeclaredHosts {
    by_name: BTreeMap<Name, DeclaredHost>,
    by_mac: BTreeMap<Mac, Name>,
    by_address: BTreeMap<IpAddr, Name>,
}

fn name(text: &str) -> Parsed<Name> {
    match text.parse::<End>() {
        Ok(_) => Err("a flow would take it for an address or a port; choose another".into()),
        Err(_) => text.parse(),
    }
}

fn mac(text: &str) -> Parsed<Mac> {
    let is_fit = |mac: &Mac| !mac.is_multicast() && !mac.is_controllers() && mac.0 != [0; 6];
    Some(text.parse()?).filter(is_fit).ok_or_else(|| "write the host's own unicast address".into())
}

fn ip(text: &str) -> Parsed<IpAddr> {
    let is_fit = |ip: &IpAddr| !ip.is_multicast() && !ip.is_unspecified();
    let ip = text.parse().ok().filter(is_fit);
    ip.ok_or_else(|| "write the host's own IPv4 or IPv6 address, without a prefix length".into())
}

impl DeclaredHost {
    /// What a flow that names it goes by. An Ethernet address covers all of the host's frames, so it
    /// comes first unless the flow `needs_ip`.
    fn end(&self, needs_ip: bool) -> Option<End> {
        let ip = self.ip.map(End::Address);
        let port = self.at.clone().map(|(switch, number)| End::Named(switch, number));
        ip.clone().filter(|_| needs_ip).or(self.mac.map(End::Mac)).or(ip).or(port)
    }
}

impl DeclaredHosts {
    pub(super) fn read(root: &Table<'_>) -> Result<Self> {
        let mut hosts = Self::default();
        root.items("host").iter().try_for_each(|value| hosts.read_host(value))?;
        Ok(hosts)
    }

    fn read_host(&mut self, value: &Value<'_>) -> Result<()> {
        let table = value.table(&["name", "mac", "ip", "at"])?;
        let host = DeclaredHost {
            name: table.require("name", "\"relay1\"")?.parse(name)?,
            mac: table.parse("mac", mac)?,
            ip: table.parse("ip", ip)?,
            at: table.parse("at", named_port)?,
        };
        if host.end(false).is_none() {
            return Err(value.fault("give it at least one of `mac`, `ip` and `at`"));
        }
        let name = || host.name.clone();
        for (key, other) in [
            ("name", self.by_name.insert(name(), host.clone()).map(|other| other.name)),
            ("mac", host.mac.and_then(|mac| self.by_mac.insert(mac, name()))),
            ("ip", host.ip.and_then(|ip| self.by_address.insert(ip, name()))),
        ] {
            if let Some((other, value)) = other.zip(table.get(key)) {
                return Err(value.fault(format!("the earlier host `{other}` has the same")));
            }
        }
        Ok(())
    }

    /// A flow's two ends, and its lines with an address in place of each host's name.
    pub(super) fn resolve_ends(
        &self,
        flow: &Table<'_>,
        ends: [&Value<'_>; 2],
    ) -> Result<([End; 2], Vec<String>)> {
        let has_key = |key: &&str| flow.get("match").is_some_and(|it| it.peek(key).is_some());
        let goes_by_ip = |text: &str| {
            let is_ip_only = |host: &DeclaredHost| host.mac.is_none() && host.ip.is_some();
            Ok(text.parse::<IpAddr>().is_ok() || self.named(text).is_some_and(is_ip_only))
        };
        // A UDP port can be matched only within one IP version.
        let needs_ip = ["udp_src", "udp_dst"].iter().any(has_key)
            || ends.iter().any(|end| end.parse(goes_by_ip).unwrap_or(false));
        let mut lines = flow.lines();
        let mut resolve = |key: &str, value: &Value<'_>| {
            value.parse(|text| match self.named(text).and_then(|host| host.end(needs_ip)) {
                Some(end) => {
                    for line in lines.iter_mut().filter(|it| it.split(' ').next() == Some(key)) {
                        *line = format!("{key} = {}", serde_json::json!(end.to_string()));
                    }
                    Ok(end)
                }
                None => text.parse().map_err(|why| format!("{why}, or the name of a [[host]]")),
            })
        };
        let ends = [resolve("from", ends[0])?, resolve("to", ends[1])?];
        Ok((ends, lines))
    }

    pub fn iter(&self) -> impl Iterator<Item = &DeclaredHost> {
        self.by_name.values()
    }

    pub fn named(&self, name: &str) -> Option<&DeclaredHost> {
        self.by_name.get(&name.parse().ok()?)
    }

    pub fn with_mac(&self, mac: Mac) -> Option<&DeclaredHost> {
        self.by_name.get(self.by_mac.get(&mac)?)
    }

    pub fn with_address(&self, address: IpAddr) -> Option<&DeclaredHost> {
        self.by_name.get(self.by_address.get(&address)?)
    }
}

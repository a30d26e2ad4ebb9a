//! Turning the configuration's `[[host]]` entries into records, so that they need not speak first.
//!
//! It compares the configuration with the one that it saw last, and so follows a reload unasked.

use std::{collections::BTreeSet, time::Duration};

use super::{store, without};
use crate::{
    Time,
    address::{Mac, Name, Port},
    command::{Command, Commands, Sighting},
    config::{DeclaredHost, DeclaredHosts},
    context::Context,
    problems::Problems,
    state::{Change, Host},
};

const SEARCH_INTERVAL: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Declarations {
    known: DeclaredHosts,
    /// The hosts whose entry is new or changed. They go to its port, wherever they were learned.
    unplaced: BTreeSet<Mac>,
    /// Those that the present pass has still to look at.
    queue: Vec<Name>,
    next_search: Time,
}

fn is_declared_at(cx: &Context, host: &DeclaredHost, at: Port) -> bool {
    host.at.as_ref().is_some_and(|(switch, number)| {
        *number == at.number
            && (cx.state.switches.get(&at.switch).is_some_and(|it| it.name == *switch)
                || switch.parse() == Ok(at.switch))
    })
}

impl Declarations {
    /// Begins a pass over all entries, which [`advance`](Self::advance) carries out.
    pub fn review(&mut self, cx: &Context, out: &mut Commands) {
        if self.known != cx.config.hosts {
            self.take_changes(cx, out);
        }
        self.queue = self.known.iter().map(|host| host.name.clone()).collect();
        if cx.now >= self.next_search && cx.membership.is_leader() {
            self.next_search = cx.now + SEARCH_INTERVAL;
            let unseen =
                self.known.iter().filter_map(|it| it.ip).filter(|&it| cx.host_with(it).is_none());
            unseen.for_each(|address| out.push(Command::Search(address)));
        }
    }

    fn take_changes(&mut self, cx: &Context, out: &mut Commands) {
        let old = std::mem::replace(&mut self.known, cx.config.hosts.clone());
        for (mac, host) in self.known.iter().filter_map(|host| Some((host.mac?, host))) {
            let before = old.with_mac(mac);
            if before.is_none_or(|before| before.at != host.at) {
                self.unplaced.insert(mac);
            }
            if let Some(address) = before.and_then(|it| it.ip).filter(|&it| Some(it) != host.ip)
                && let Some(record) = cx.state.hosts.get(&mac).filter(|it| cx.serves(it.at.switch))
            {
                let change = Change::Host(mac, Some(without(record.clone(), address)));
                out.write(change, Some(record.at.switch));
            }
        }
        self.unplaced.retain(|&mac| self.known.with_mac(mac).is_some_and(|it| it.at.is_some()));
    }

    /// Goes on until it has changed a record. Returns whether it has.
    pub fn advance(&mut self, cx: &Context, out: &mut Commands) -> bool {
        while let Some(name) = self.queue.pop() {
            let Some(declared) = cx.config.hosts.named(name.as_str()) else { continue };
            let Some(mac) = declared.mac else { continue };
            let known = cx.state.hosts.get(&mac);
            if known.is_some_and(|host| is_declared_at(cx, declared, host.at)) {
                self.unplaced.remove(&mac);
            }
            let needs_port = known.is_none() || self.unplaced.contains(&mac);
            let port = needs_port.then(|| cx.declared_port(declared)).flatten();
            let lacking =
                declared.ip.filter(|ip| known.is_none_or(|it| !it.addresses.contains(ip)));
            let host = match (port, known) {
                (Some(at), Some(known)) => {
                    Host { at, other_ports: Default::default(), ..known.clone() }
                }
                (Some(at), None) => Host::new(at, Vec::new()),
                (None, Some(known)) if lacking.is_some() => known.clone(),
                (None, _) => continue,
            };
            if !cx.serves(host.at.switch) {
                continue;
            }
            // The declaration holds on every VLAN.
            for other in lacking.into_iter().flat_map(|address| cx.index.owners_of(address)) {
                let record = cx.state.hosts.get(&other).cloned().zip(lacking);
                let record = record.map(|(record, address)| without(record, address));
                out.write(Change::Host(other, record), Some(host.at.switch));
            }
            store(cx, Sighting { at: host.at, mac, vlan: 0 }, host, lacking, out);
            return true;
        }
        false
    }
}

/// The declared hosts that are not where they should be.
pub(super) fn find_problems(cx: &Context, problems: &mut Problems) {
    for declared in cx.config.hosts.iter() {
        let Some((switch, number)) = &declared.at else { continue };
        let name = &declared.name;
        let record = match declared.mac {
            Some(mac) => cx.state.hosts.get(&mac),
            None => declared.ip.and_then(|ip| cx.host_with(ip)).map(|(_, host)| host),
        };
        match record.map(|host| host.at) {
            Some(at) if !is_declared_at(cx, declared, at) => problems.add(
                "declared_host",
                format_args!(
                    "host `{name}` is declared at {switch}:{number}, but is at {}",
                    cx.state.port_name(at)
                ),
            ),
            Some(at) if cx.topology.role(at).is_some() => {}
            _ if cx.declared_port(declared).is_some() => {}
            _ => problems.add(
                "declared_host",
                format_args!(
                    "host `{name}` is declared at {switch}:{number}, which is no port that is up \
                     and leads to hosts"
                ),
            ),
        }
    }
}

//! The port table: what links report, what controllers configure, and what the kernel is told.
//!
//! A change is written to the data path at once, and queued as a port-status message, which the
//! switch collects with [`Ports::take_changes`].

mod liveness;
mod local;
mod port;
mod prp;
pub mod queues;
pub mod requests;

use std::collections::{BTreeMap, HashSet};

use openflow::{
    ErrorCode,
    multipart::PortStats,
    port::{ANY, Config, Description, LOCAL, Mod, Name, Reason, Status},
};
use switch_common::maps::MAX_PORTS;
use tracing::debug;

use self::local::LocalPort;
pub use self::{
    liveness::{Liveness, Requested},
    port::{Link, LinkErrors, Port, PortSpec, QueueCounts},
};
use crate::{
    config::{Config as SwitchConfig, PrpConfig},
    datapath::{Time, Write},
    pipeline::{Result, arena::Arena, ensure},
    state::{self, Key, Record},
};

pub struct Ports {
    by_number: BTreeMap<u32, Port>,
    local: LocalPort,
    prp: Vec<PrpConfig>,
    changes: Vec<Status>,
    /// Whether controllers have been told that the ports are gone, though they still forward.
    is_withdrawn: bool,
    /// Links to bring up or take down, by port number.
    admin_changes: Vec<(u32, bool)>,
    /// An earlier agent's ports, which go on as they were if they are added again.
    expected: Vec<state::Port>,
}

impl Ports {
    pub fn new(switch: &SwitchConfig, datapath_id: u64, now: Time) -> Self {
        Self {
            by_number: BTreeMap::new(),
            local: LocalPort::new(&switch.name, datapath_id, now),
            prp: switch.prp.clone(),
            changes: Vec::new(),
            is_withdrawn: false,
            admin_changes: Vec::new(),
            expected: Vec::new(),
        }
    }

    pub fn expect(&mut self, ports: Vec<state::Port>) {
        self.expected = ports;
    }

    pub fn is_withdrawn(&self) -> bool {
        self.is_withdrawn
    }

    pub fn exists(&self, number: u32) -> bool {
        self.by_number.contains_key(&number)
    }

    pub fn get(&self, number: u32) -> Option<&Port> {
        self.by_number.get(&number)
    }

    pub fn by_ifindex(&self, ifindex: u32) -> Option<&Port> {
        self.iter().find(|port| port.spec.ifindex == ifindex)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Port> {
        self.by_number.values()
    }

    /// Those that controllers see, which leaves out the members of PRP ports.
    pub fn visible(&self) -> impl Iterator<Item = &Port> {
        self.iter().filter(|port| !port.is_prp_member())
    }

    pub fn get_visible(&self, number: u32) -> Option<&Port> {
        self.get(number).filter(|port| !port.is_prp_member())
    }

    pub fn slots_in_use(&self) -> u32 {
        self.iter().map(|port| port.slot + 1).max().unwrap_or(0)
    }

    fn free_slot(&self) -> u32 {
        let mut taken: Vec<_> = self.iter().map(|port| port.slot).collect();
        taken.extend(self.expected.iter().map(|port| port.slot));
        taken.sort_unstable();
        taken.dedup();
        taken.iter().zip(0..).take_while(|&(&slot, position)| slot == position).count() as u32
    }

    /// Describes a known port anew. `drops` are those of the interface's qdisc and driver.
    pub fn update(&mut self, arena: &mut Arena, spec: PortSpec, link: Link, drops: u64) {
        if let Some(port) = self.by_number.get_mut(&spec.number) {
            if drops < port.drops {
                // A qdisc has been replaced, and its count has gone with it.
                port.drops_before = port.drops_before.wrapping_sub(port.drops - drops);
                arena.records.push(port.record());
            }
            port.drops = drops;
            self.change_port(arena, spec.number, |port| {
                port.spec = spec;
                // The rest of the link is older than what `handle_link_changed` was told.
                port.link.queues = link.queues;
                port.link.takes_xdp_redirects = link.takes_xdp_redirects;
            });
        }
    }

    /// Gives a new port a slot. It gets no frames until [`activate`](Self::activate).
    /// The caller ensures that there are not too many ports. `liveness` gets the port's name and
    /// the bits of its earlier record.
    pub fn insert(
        &mut self,
        arena: &mut Arena,
        spec: PortSpec,
        link: Link,
        drops: u64,
        liveness: impl FnOnce(&str, u32) -> Liveness,
    ) {
        let number = spec.number;
        self.insert_one(arena, spec, link, drops, liveness);
        self.follow_prp(arena, number);
    }

    fn insert_one(
        &mut self,
        arena: &mut Arena,
        spec: PortSpec,
        link: Link,
        drops: u64,
        liveness: impl FnOnce(&str, u32) -> Liveness,
    ) -> &mut Port {
        let is_this = |port: &mut state::Port| {
            port.ifindex == spec.ifindex && (port.slot as usize) < MAX_PORTS
        };
        let earlier = self.expected.extract_if(.., is_this).next();
        let state::Port { slot, config, added, baseline, drops_before, .. } = earlier
            .unwrap_or_else(|| {
                let slot = self.free_slot();
                let baseline = bytemuck::must_cast(arena.datapath.port_counts(slot));
                state::Port {
                    ifindex: spec.ifindex,
                    slot,
                    config: 0,
                    added: arena.now,
                    baseline,
                    drops_before: drops,
                }
            });
        let is_blocked = config & state::Port::BLOCKED != 0;
        let is_trunk_by_controller = config & state::Port::TRUNK != 0;
        let liveness = liveness(&spec.name, config);
        let config = Config::from_bits_retain(config & state::Port::PORT_MOD);
        let baseline = bytemuck::must_cast(baseline);
        let port = Port {
            spec,
            link,
            config,
            is_blocked,
            is_trunk_by_controller,
            liveness,
            prp: None,
            slot,
            added,
            baseline,
            drops,
            drops_before,
        };
        arena.records.push(port.record());
        self.by_number.entry(port.spec.number).insert_entry(port).into_mut()
    }

    pub fn activate(&mut self, arena: &mut Arena, number: u32) {
        // A PRP port has come with its first member.
        if let Some(prp) =
            self.prp_port_of(number).filter(|&prp| self.interfaces_of(prp).len() == 1)
        {
            self.activate(arena, prp);
        }
        let Some(port) = self.get(number) else { return };
        arena.datapath.write(Write::AddPort(port.stored()));
        self.port_changed(Reason::Add, port.description());
    }

    pub fn remove(&mut self, arena: &mut Arena, number: u32) {
        self.remove_one(arena, number);
        self.follow_prp(arena, number);
    }

    fn remove_one(&mut self, arena: &mut Arena, number: u32) {
        let Some(port) = self.by_number.remove(&number) else { return };
        arena.datapath.write(Write::RemovePort(port.stored()));
        arena.records.push(Record::Gone(Key::Port(port.spec.ifindex)));

        self.port_changed(Reason::Delete, port.description());
    }

    pub fn handle_link_changed(&mut self, arena: &mut Arena, number: u32, link: Link) {
        self.change_port(arena, number, |port| port.set_link(link));
    }

    pub fn handle_carrier_lost(&mut self, arena: &mut Arena, ifindex: u32) {
        if let Some(number) = self.by_ifindex(ifindex).map(|port| port.spec.number) {
            self.change_port(arena, number, |port| port.link.carrier = false);
        }
    }

    /// The links that a port-mod wants up or down. Set them before the next message is handled.
    pub fn poll_admin_change(&mut self) -> Option<(u32, bool)> {
        self.admin_changes.pop()
    }

    pub fn has_admin_change(&self) -> bool {
        !self.admin_changes.is_empty()
    }

    pub fn port_mod(&mut self, arena: &mut Arena, request: &Mod) -> Result {
        let address = match self.get_visible(request.port_no) {
            Some(port) => port.link.address,
            None if request.port_no == LOCAL => self.local.address,
            None => return Err(ErrorCode::PORT_BAD_PORT),
        };
        ensure(request.hw_addr == address, ErrorCode::PORT_BAD_HW_ADDR)?;
        ensure(Config::all().contains(request.config & request.mask), ErrorCode::PORT_BAD_CONFIG)?;
        ensure(request.advertise.is_empty(), ErrorCode::PORT_BAD_ADVERTISE)?;
        let changed =
            |config: Config| config.difference(request.mask) | request.config & request.mask;
        if !self.exists(request.port_no) {
            let before = self.local.description();
            self.local.config = changed(self.local.config);
            if self.local.description() != before {
                self.port_changed(Reason::Modify, self.local.description());
            }
            return Ok(());
        }
        if request.mask.contains(Config::PORT_DOWN) {
            let is_up = !request.config.contains(Config::PORT_DOWN);
            let interfaces = self.interfaces_of(request.port_no);
            let changes: Vec<_> = interfaces.iter().map(|port| (port.spec.number, is_up)).collect();
            self.admin_changes.extend(changes);
        }
        self.change_port(arena, request.port_no, |port| port.config = changed(port.config));
        Ok(())
    }

    fn change_port(&mut self, arena: &mut Arena, number: u32, change: impl FnOnce(&mut Port)) {
        self.change_one(arena, number, change);
        self.follow_prp(arena, number);
    }

    fn change_one(&mut self, arena: &mut Arena, number: u32, change: impl FnOnce(&mut Port)) {
        let Some(port) = self.by_number.get_mut(&number) else { return };
        let stored = port.stored();
        let described = port.description();
        change(port);
        if port.stored() != stored {
            arena.datapath.write(Write::ChangePort(port.stored()));
        }
        let desc = port.description();
        if desc != described {
            arena.records.push(port.record());
            self.port_changed(Reason::Modify, desc);
        }
    }

    pub fn set_blocked(&mut self, arena: &mut Arena, number: u32, is_blocked: bool) {
        self.change_port(arena, number, |port| port.is_blocked = is_blocked);
    }

    pub fn set_liveness(&mut self, arena: &mut Arena, number: u32, liveness: Liveness) {
        let Some(port) = self.by_number.get_mut(&number) else { return };
        if port.liveness.bits() == liveness.bits() {
            port.liveness = liveness;
        } else {
            self.change_port(arena, number, |port| port.liveness = liveness);
            arena.records.extend(self.get(number).map(Port::record));
        }
    }

    /// The ports that a fast-failover bucket may use.
    pub fn live_ports(&self) -> HashSet<u32> {
        let usable =
            self.visible().filter(|port| port.is_live() && !port.config.contains(Config::NO_FWD));
        usable.map(|port| port.spec.number).collect()
    }

    /// The port-status messages (OpenFlow 1.3, 7.4.3) since the last call. Those about the
    /// members of PRP ports are not for controllers.
    pub fn take_changes(&mut self) -> Vec<Status> {
        std::mem::take(&mut self.changes)
    }

    fn port_changed(&mut self, reason: Reason, desc: Description) {
        let Description { port_no, name, config, state, .. } = &desc;
        debug!(port = %Name(*port_no), %name, ?reason, ?config, ?state, "port changed");
        // `LOCAL` stays, while an interface for it may come and go.
        let status = match (desc.port_no, reason) {
            (LOCAL, Reason::Delete) => {
                Status { reason: Reason::Modify, desc: self.local.description() }
            }
            (LOCAL, _) => Status { reason: Reason::Modify, desc },
            _ => Status { reason, desc },
        };
        self.changes.push(status);
    }

    /// Whether a request may ask about `number`.
    pub fn is_selectable(&self, number: u32) -> bool {
        matches!(number, ANY | LOCAL) || self.get_visible(number).is_some()
    }

    pub fn descriptions(&self) -> Vec<Description> {
        let local = (!self.exists(LOCAL)).then(|| self.local.description());
        self.visible().filter(|_| !self.is_withdrawn).map(Port::description).chain(local).collect()
    }

    pub fn stats(&self, arena: &Arena, wanted: u32) -> Result<Vec<PortStats>> {
        ensure(self.is_selectable(wanted), ErrorCode::BAD_PORT)?;
        let is_wanted = |number| wanted == ANY || wanted == number;
        let ports = self.visible().filter(|port| is_wanted(port.spec.number));
        let local = (is_wanted(LOCAL) && !self.exists(LOCAL)).then(|| self.local.stats(arena.now));
        Ok(ports.map(|port| port.stats(arena)).chain(local).collect())
    }
}

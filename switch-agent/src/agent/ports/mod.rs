//! The interfaces behind the switch's ports: attaching, adding, deleting and detaching them.

mod check;
mod follow;
mod port;

use std::{collections::BTreeSet, rc::Rc};

use anyhow::{Context, Result, ensure};
use openflow::port::Name;
use tracing::{info, warn};

pub use self::follow::{follow_carriers, follow_links};
use self::port::Port;
use super::{
    reservations::{self, PlannedPort, Reservation},
    shared::SharedSwitch,
};
use crate::{
    config::{self, Config, Hook, PortConfig, PrpConfig, prp},
    kernel::Programs,
    link::{
        CarrierWatch, Interface, Netlink, Qdisc, Snapshot, VLAN_DEVICE, host_use, qdiscs, snapshot,
        tries_xdp,
    },
    state::{Key, Record},
};

pub struct PortSet {
    netlink: Netlink,
    programs: Programs,
    carriers: CarrierWatch,
    default_hook: Hook,
    /// The settings for ports that are added later.
    configured: Vec<PortConfig>,
    prp: Vec<PrpConfig>,
    ports: Vec<Port>,
    /// The numbers of those that are to be checked.
    due: BTreeSet<u32>,
    last_checked: u32,
    /// Those of all interfaces, unless they may have changed.
    qdiscs: Option<Rc<[Qdisc]>>,
    is_host_use_stale: bool,
}

impl PortSet {
    pub fn new(
        netlink: Netlink,
        programs: Programs,
        carriers: CarrierWatch,
        config: &Config,
    ) -> Self {
        let configured =
            config.ports.iter().map(|port| PortConfig { number: None, ..port.clone() }).collect();
        Self {
            netlink,
            programs,
            carriers,
            default_hook: config.hook,
            configured,
            prp: config.prp.clone(),
            ports: Vec::new(),
            due: BTreeSet::new(),
            last_checked: 0,
            qdiscs: None,
            is_host_use_stale: true,
        }
    }

    /// Plans for every port, and changes no interface. Returns those to [`attach`](Self::attach).
    ///
    /// The switch is told of the adopted ports here, so that the new programs can reach all of them
    /// from their first frame.
    pub async fn prepare(
        &mut self,
        shared: &SharedSwitch,
        wanted: Vec<PlannedPort>,
    ) -> Result<Vec<(usize, Snapshot)>> {
        let mut present = Vec::new();
        let mut uses = host_use::read_all(&self.netlink).await?;
        for PlannedPort { config, added_later, reservation } in wanted {
            let index = self.ports.len();
            self.due.extend(config.number);
            self.ports.push(Port::new(config, added_later));
            let Some(reservation) = reservation else {
                self.ports[index].store(shared);
                continue;
            };
            self.ports[index].host_use =
                uses.remove(&reservation.interface.index).unwrap_or_default();
            let is_adopted = reservation.is_adopted;
            let snapshot = self.plan(shared, index, reservation).await?;
            if is_adopted {
                self.ports[index].announce(shared, &snapshot, &[]);
            }
            present.push((index, snapshot));
        }
        self.is_host_use_stale = false;
        Ok(present)
    }

    fn hook(&self, index: usize) -> Hook {
        let config = &self.ports[index].config;
        match config.hook.unwrap_or(self.default_hook) {
            // XDP would only pass its frames on to TC.
            Hook::Auto if config.is_prp_member() => Hook::Tc,
            hook => hook,
        }
    }

    /// What a port is called in the log.
    fn title(&self, number: u32) -> String {
        match prp::membership(&self.prp, number) {
            Some((prp, lan)) => format!("{} of port {}", prp::lan_name(lan), Name(prp.number())),
            None => format!("port {}", Name(number)),
        }
    }

    fn position(&self, number: u32) -> Option<usize> {
        self.ports.iter().position(|port| port.number() == number)
    }

    async fn take_snapshot(&mut self, interface: Interface, ours: &[u32]) -> Result<Snapshot> {
        let qdiscs = match self.qdiscs.clone() {
            Some(qdiscs) => qdiscs,
            None => self.qdiscs.insert(qdiscs::list(&self.netlink).await?.into()).clone(),
        };
        Ok(snapshot::read(&self.netlink, interface, &qdiscs, ours).await?)
    }

    /// After the port's interface was changed.
    async fn refresh_snapshot(&mut self, index: usize) -> Result<Snapshot> {
        self.qdiscs = None;
        let port = &self.ports[index];
        let ifindex = port.ifindex().unwrap_or_default();
        let ours = port.programs().to_vec();
        let interface = self.netlink.interface_at(ifindex).await?;
        self.take_snapshot(interface.context("the interface is gone")?, &ours).await
    }

    async fn plan(
        &mut self,
        shared: &SharedSwitch,
        index: usize,
        reservation: Reservation,
    ) -> Result<Snapshot> {
        let Reservation { interface, mut attachment, is_adopted } = reservation;
        let name = interface.name.clone();
        // One that an earlier release had as a port goes on, and is shown as a problem.
        ensure!(
            !interface.is_vlan || is_adopted,
            "{name} is a VLAN device: {VLAN_DEVICE}; make its parent the port, and match on vlan_vid"
        );
        let snapshot = self.take_snapshot(interface, &attachment.changes.programs).await;
        let snapshot = snapshot.with_context(|| format!("cannot examine {name}"))?;
        let PortConfig { ptp, shape, .. } = self.ports[index].config;
        let has_xdp = snapshot.own_xdp().is_some();
        attachment.uses_xdp = tries_xdp(self.hook(index), ptp, &snapshot.interface, has_xdp);
        attachment.shape = shape;
        attachment.has_prp_trailers = self.ports[index].config.is_prp_member();
        attachment.plan(&snapshot, &self.programs)?;
        self.ports[index].attachment = Some(attachment);
        self.ports[index].store(shared);
        Ok(snapshot)
    }

    /// Until the switch knows of the port, the programs leave its frames to the host.
    pub async fn attach(
        &mut self,
        shared: &SharedSwitch,
        index: usize,
        snapshot: Snapshot,
    ) -> Result<()> {
        let needs_xdp = self.hook(index) == Hook::Xdp;
        let Some(attachment) = &mut self.ports[index].attachment else { return Ok(()) };
        let attached = attachment.attach(&self.netlink, &snapshot, &self.programs, needs_xdp).await;
        let hook = if attachment.uses_xdp { Hook::Xdp } else { Hook::Tc };
        self.qdiscs = None;
        attached?;
        let snapshot = self.refresh_snapshot(index).await.unwrap_or(snapshot);
        let port = &self.ports[index];
        port.store(shared);
        let state = if snapshot.interface.link.admin_up { "" } else { "; it is down" };
        info!("{} is {}, on {hook}{state}", self.title(port.number()), snapshot.interface.name);
        port.announce(shared, &snapshot, &[]);
        self.due.insert(port.number());
        self.ports[index].mtu = 0;
        self.note_link(index, &snapshot.interface);
        Ok(())
    }

    /// Plans and attaches, and after a failure leaves the interface as it was.
    async fn take(
        &mut self,
        shared: &SharedSwitch,
        index: usize,
        reservation: Reservation,
    ) -> Result<()> {
        self.qdiscs = None;
        self.is_host_use_stale = true;
        let snapshot = self.plan(shared, index, reservation).await?;
        let attached = self.attach(shared, index, snapshot).await;
        if attached.is_err() {
            self.detach(shared, index).await;
        }
        attached
    }

    async fn detach(&mut self, shared: &SharedSwitch, index: usize) {
        let port = &mut self.ports[index];
        shared.handle(|switch| switch.handle_port_removed(port.number()));
        if let Some(attachment) = port.attachment.take() {
            self.carriers.forget(attachment.changes.ifindex);
            let left = attachment.detach(&self.netlink).await;
            port.departed = left.map(|changes| (port.address, changes));
        }
        port.failed_repairs.clear();
        port.store(shared);
    }

    /// Returns the port's number.
    pub async fn add(&mut self, shared: &SharedSwitch, named: PortConfig) -> Result<u32> {
        prp::check_not_member(&self.prp, &named.name)?;
        let mut all: Vec<_> = self.ports.iter().map(|port| port.config.clone()).collect();
        let number = named
            .number
            .unwrap_or_else(|| config::port::free_number(&all, &prp::numbers(&self.prp)));
        let settings = config::port::with_settings(named, &self.configured);
        let config = PortConfig { number: Some(number), ..settings };
        all.push(config.clone());
        config::port::check_last(&all)?;
        prp::check_ports(&self.prp, &all)?;
        let reservation = reservations::reserve(&self.netlink, &config.name).await?;
        ensure!(
            reservation.is_some() || config.optional,
            reservations::no_such_interface(&config.name)
        );
        let index = self.ports.len();
        self.ports.push(Port::new(config, true));
        if let Some(reservation) = reservation
            && let Err(error) = self.take(shared, index, reservation).await
        {
            self.ports.pop();
            shared.store(Record::Gone(Key::Attachment(number)));
            return Err(error);
        }
        self.ports[index].store(shared);
        self.check(shared, index).await;
        Ok(number)
    }

    pub async fn delete(&mut self, shared: &SharedSwitch, name: &str) -> Result<()> {
        prp::check_not_member(&self.prp, name)?;
        ensure!(
            self.prp.iter().all(|prp| prp.name != name),
            "{name} is a PRP port; only its [[prp]] in the file adds or removes it"
        );
        let index = self.ports.iter().position(|port| port.config.name == name);
        let index = index.with_context(|| format!("{name} is not a port of this switch"))?;
        self.detach(shared, index).await;
        let number = self.ports.remove(index).number();
        shared.store(Record::Gone(Key::Attachment(number)));
        shared.poll(|switch| switch.forget_port(number));
        info!("{name} is no longer a port");
        Ok(())
    }

    /// With `keep`, the programs stay on, and only the reservations are given up.
    pub async fn close(&mut self, keep: bool) {
        for attachment in self.ports.drain(..).filter_map(|port| port.attachment).filter(|_| !keep)
        {
            attachment.detach(&self.netlink).await;
        }
    }

    pub async fn set_up(&mut self, shared: &SharedSwitch, number: u32, up: bool) {
        let Some(index) = self.position(number) else { return };
        let port = &mut self.ports[index];
        if let Some(attachment) = &mut port.attachment
            && let Ok(Some(interface)) = self.netlink.interface_at(attachment.changes.ifindex).await
        {
            attachment.changes.was_up.get_or_insert(interface.link.admin_up);
            port.store(shared);
            if let Err(error) = self.netlink.set_up(interface.index, up).await {
                warn!("cannot set {} {}: {error}", interface.name, if up { "up" } else { "down" });
            }
        }
        // The next check tells of a failure.
        let _ = self.follow_link(shared, index).await;
    }
}

//! Keeping the ports attached while their interfaces change, vanish and come back.

use std::{rc::Rc, time::Duration};

use anyhow::{Context, Result};
use futures_util::StreamExt;
use openflow::port::Name;
use tokio::time::{self, MissedTickBehavior};
use tracing::{info, warn};

use super::{
    Agent,
    claims::{self, Claim, Wanted},
};
use crate::{
    config::{Config, Hook, PortConfig, port},
    kernel::Programs,
    link::{Attachment, Interface, Netlink, News, tries_xdp},
    state::{self, Key, Record},
    switch::PortSpec,
};

/// For what the kernel does not announce: counters, and a veth peer's readiness for XDP.
const REFRESH: Duration = Duration::from_secs(1);

struct Port {
    config: PortConfig,
    added_later: bool,
    /// `None` while there is no interface of its name.
    attachment: Option<Attachment>,
    /// An interface that could not be attached, and is not tried again.
    refused: Option<u32>,
    /// As it was last seen.
    mtu: u32,
}

impl Port {
    fn new(config: PortConfig, added_later: bool) -> Self {
        Self { config, added_later, attachment: None, refused: None, mtu: 0 }
    }

    fn number(&self) -> u32 {
        self.config.number.unwrap_or_default()
    }

    fn ifindex(&self) -> Option<u32> {
        self.attachment.as_ref().map(|attachment| attachment.changes.ifindex)
    }

    fn store(&self, agent: &Agent) {
        let changes = self.attachment.as_ref().map(|attachment| attachment.changes.clone());
        let (number, name) = (self.number(), self.config.name.clone());
        agent.store(Record::Attachment(state::Attachment {
            number,
            name,
            added_later: self.added_later,
            changes,
        }));
    }
}

pub struct PortSet {
    netlink: Netlink,
    programs: Programs,
    default_hook: Hook,
    /// The settings for ports that are added later.
    configured: Vec<PortConfig>,
    ports: Vec<Port>,
}

impl PortSet {
    pub fn new(netlink: Netlink, programs: Programs, config: &Config) -> Self {
        let configured =
            config.ports.iter().map(|port| PortConfig { number: None, ..port.clone() }).collect();
        Self { netlink, programs, default_hook: config.hook, configured, ports: Vec::new() }
    }

    /// Plans for every port, and changes no interface. Returns those to [`attach`](Self::attach).
    ///
    /// The switch hears of the adopted ports here, so that the new programs can reach all of them
    /// from their first frame.
    pub async fn prepare(
        &mut self,
        agent: &Agent,
        wanted: Vec<Wanted>,
    ) -> Result<Vec<(usize, Interface)>> {
        let mut present = Vec::new();
        for Wanted { config, added_later, claim } in wanted {
            let index = self.ports.len();
            self.ports.push(Port::new(config, added_later));
            let Some(claim) = claim else {
                self.ports[index].store(agent);
                continue;
            };
            let stays_on_xdp = claim.attachment.has_xdp(&claim.interface)
                && tries_xdp(self.hook(index), &claim.interface);
            if claim.is_adopted {
                self.announce(
                    agent,
                    index,
                    &claim.interface,
                    if stays_on_xdp { Hook::Xdp } else { Hook::Tc },
                )
                .await?;
            }
            present.push((index, self.plan(agent, index, claim).await?));
        }
        Ok(present)
    }

    fn hook(&self, index: usize) -> Hook {
        self.ports[index].config.hook.unwrap_or(self.default_hook)
    }

    async fn plan(&mut self, agent: &Agent, index: usize, claim: Claim) -> Result<Interface> {
        let Claim { interface, mut attachment, .. } = claim;
        let planned =
            attachment.plan(&self.netlink, &interface, &self.programs, self.hook(index)).await;
        planned.with_context(|| format!("cannot examine {}", interface.name))?;
        self.ports[index].attachment = Some(attachment);
        self.ports[index].store(agent);
        Ok(interface)
    }

    /// Until the switch has heard of the port, the programs drop its frames.
    pub async fn attach(
        &mut self,
        agent: &Agent,
        index: usize,
        interface: Interface,
    ) -> Result<()> {
        let hook = self.hook(index);
        let Port { config, attachment: Some(attachment), .. } = &mut self.ports[index] else {
            return Ok(());
        };
        attachment.shape(&self.netlink, &config.name, config.shape).await?;
        let hook = attachment.attach(&self.netlink, &interface, &self.programs, hook).await?;
        let interface =
            self.netlink.interface_at(interface.index).await.ok().flatten().unwrap_or(interface);
        let port = &self.ports[index];
        port.store(agent);
        let state = if interface.link.admin_up { "" } else { "; it is down" };
        info!("port {} is {}, on {hook}{state}", Name(port.number()), interface.name);
        self.announce(agent, index, &interface, hook).await?;
        self.check_mtu(index, interface.link.mtu);
        Ok(())
    }

    async fn announce(
        &self,
        agent: &Agent,
        index: usize,
        interface: &Interface,
        hook: Hook,
    ) -> Result<()> {
        let PortConfig { ref name, bits_per_second, shape, trunk, .. } = self.ports[index].config;
        let spec = PortSpec {
            number: self.ports[index].number(),
            name: name.clone(),
            ifindex: interface.index,
            hook,
            is_virtual: interface.is_virtual,
            bits_per_second,
            shape,
            trunk,
            drops: self.netlink.drops().await?.of(interface),
        };
        agent.handle(|switch| switch.handle_port_added(spec, interface.link));
        Ok(())
    }

    /// A switch cannot fragment. A trunk is left out, since it is meant to have room for stamps.
    fn check_mtu(&mut self, index: usize, mtu: u32) {
        let port = &mut self.ports[index];
        if std::mem::replace(&mut port.mtu, mtu) == mtu || port.config.trunk {
            return;
        }
        let differs = |other: &&Port| {
            other.attachment.is_some() && !other.config.trunk && ![0, mtu].contains(&other.mtu)
        };
        if let Some(other) = self.ports.iter().find(differs) {
            let name = &self.ports[index].config.name;
            warn!(
                "{name} has an MTU of {mtu} and {} one of {}; longer frames than the lesser will be lost",
                other.config.name, other.mtu
            );
        }
    }

    /// Plans and attaches, and after a failure leaves the interface as it was.
    async fn take(&mut self, agent: &Agent, index: usize, claim: Claim) -> Result<()> {
        let interface = self.plan(agent, index, claim).await?;
        let attached = self.attach(agent, index, interface).await;
        if attached.is_err() {
            self.give_back(agent, index).await;
        }
        attached
    }

    async fn give_back(&mut self, agent: &Agent, index: usize) {
        let port = &mut self.ports[index];
        agent.handle(|switch| switch.handle_port_removed(port.number()));
        if let Some(attachment) = port.attachment.take() {
            attachment.detach(&self.netlink).await;
        }
        port.store(agent);
    }

    /// Returns the port's number.
    pub async fn add(&mut self, agent: &Agent, named: PortConfig) -> Result<u32> {
        let mut all: Vec<_> = self.ports.iter().map(|port| port.config.clone()).collect();
        let number = named.number.unwrap_or_else(|| port::free_number(&all));
        let config =
            PortConfig { number: Some(number), ..port::with_settings(named, &self.configured) };
        all.push(config.clone());
        port::check_last(&all)?;
        let claim = claims::claim(&self.netlink, &config.name)
            .await?
            .with_context(|| claims::no_such_interface(&config.name))?;
        self.ports.push(Port::new(config, true));
        let taken = self.take(agent, self.ports.len() - 1, claim).await;
        if taken.is_err() {
            self.ports.pop();
            agent.store(Record::Gone(Key::Attachment(number)));
        }
        taken.map(|()| number)
    }

    pub async fn delete(&mut self, agent: &Agent, name: &str) -> Result<()> {
        let index = self.ports.iter().position(|port| port.config.name == name);
        let index = index.with_context(|| format!("{name} is not a port of this switch"))?;
        self.give_back(agent, index).await;
        agent.store(Record::Gone(Key::Attachment(self.ports.remove(index).number())));
        info!("{name} is no longer a port");
        Ok(())
    }

    /// With `keep`, the programs stay on, and only the claims are given up.
    pub async fn close(&mut self, keep: bool) {
        for attachment in self.ports.drain(..).filter_map(|port| port.attachment).filter(|_| !keep)
        {
            attachment.detach(&self.netlink).await;
        }
    }

    pub async fn set_up(&mut self, agent: &Agent, number: u32, up: bool) {
        let Some(index) = self.ports.iter().position(|port| port.number() == number) else {
            return;
        };
        let port = &mut self.ports[index];
        if let Some(attachment) = &mut port.attachment
            && let Ok(Some(interface)) = self.netlink.interface_at(attachment.changes.ifindex).await
        {
            attachment.changes.was_up.get_or_insert(interface.link.admin_up);
            port.store(agent);
            if let Err(error) = self.netlink.set_up(interface.index, up).await {
                warn!(
                    "cannot set port {} {}: {error}",
                    Name(number),
                    if up { "up" } else { "down" }
                );
            }
        }
        self.refresh(agent, index).await;
    }

    /// Brings a port in line with the interface that has its name now, and returns that.
    async fn refresh(&mut self, agent: &Agent, index: usize) -> Option<Interface> {
        let port = &self.ports[index];
        let (name, number) = (port.config.name.clone(), port.number());
        let interface = self.netlink.interface(&name).await.ok()?;
        let present = interface.as_ref().map(|interface| interface.index);
        if port.attachment.is_some() && port.ifindex() != present {
            warn!("{name} is gone; it will be port {} again when it is back", Name(number));
            self.give_back(agent, index).await;
        }
        let (mut interface, port) = (interface?, &self.ports[index]);
        if port.attachment.is_some() {
            if port.config.shape.is_some() {
                interface.link.queues =
                    self.netlink.queue_counts(interface.index).await.unwrap_or_default();
            }
            agent.handle(|switch| switch.handle_link_changed(number, interface.link));
            self.check_mtu(index, interface.link.mtu);
            return Some(interface);
        }
        if port.refused != present {
            let taken = async {
                let claim = Claim {
                    attachment: Attachment::claim(&interface)?,
                    interface,
                    is_adopted: false,
                };
                self.take(agent, index, claim).await
            };
            if let Err(error) = taken.await {
                warn!("{name} is back, but cannot be a port: {error:#}");
                self.ports[index].refused = present;
            }
        }
        None
    }

    async fn refresh_all(&mut self, agent: &Agent) {
        let drops = self.netlink.drops().await;
        for index in 0..self.ports.len() {
            if let (Some(interface), Ok(drops)) = (self.refresh(agent, index).await, &drops) {
                agent.poll(|switch| {
                    switch.handle_drops(self.ports[index].number(), drops.of(&interface))
                });
            }
        }
    }
}

pub async fn follow_links(agent: Rc<Agent>, mut news: News) {
    let mut refresh = time::interval(REFRESH);
    refresh.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let changed = tokio::select! {
            Some(changed) = news.next() => changed,
            _ = refresh.tick() => None,
        };
        let mut set = agent.ports.lock().await;
        let Some((ifindex, name)) = changed else {
            set.refresh_all(&agent).await;
            continue;
        };
        for index in 0..set.ports.len() {
            if set.ports[index].ifindex() == Some(ifindex) || set.ports[index].config.name == name {
                set.refresh(&agent, index).await;
            }
        }
    }
}

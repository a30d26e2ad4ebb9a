//! Keeping the ports attached while their interfaces change, vanish and come back.

use std::{rc::Rc, time::Duration};

use anyhow::{Context, Result};
use futures_util::StreamExt;
use openflow::port::Name;
use tokio::time::{self, MissedTickBehavior};
use tracing::{info, warn};

use super::Agent;
use crate::{
    config::{Config, Hook, PortConfig, port},
    kernel::Programs,
    link::{Attachment, Changes, Interface, Netlink},
    switch::PortSpec,
};

/// For what the kernel does not announce: counters, and a veth peer's readiness for XDP.
const REFRESH: Duration = Duration::from_secs(1);

/// An interface that is fit to be a port, and not yet changed.
pub struct Claim {
    config: PortConfig,
    pub interface: Interface,
    attachment: Attachment,
}

struct Port {
    config: PortConfig,
    /// `None` while there is no interface of its name.
    attachment: Option<Attachment>,
    /// An interface that could not be attached, and is not tried again.
    refused: Option<u32>,
}

impl Port {
    fn number(&self) -> u32 {
        self.config.number.unwrap_or_default()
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

async fn claim(netlink: &Netlink, config: &PortConfig) -> Result<Claim> {
    let name = &config.name;
    let interface =
        netlink.interface(name).await.with_context(|| format!("cannot look up {name}"))?;
    let interface = interface.with_context(|| {
        format!("there is no interface named {name}; `ip link` lists those there are")
    })?;
    Ok(Claim { config: config.clone(), attachment: Attachment::claim(&interface)?, interface })
}

pub async fn claim_all(netlink: &Netlink, ports: &[PortConfig]) -> Result<Vec<Claim>> {
    let mut claims = Vec::new();
    for port in ports {
        claims.push(claim(netlink, port).await?);
    }
    Ok(claims)
}

impl PortSet {
    pub fn new(netlink: Netlink, programs: Programs, config: &Config) -> Self {
        let configured =
            config.ports.iter().map(|port| PortConfig { number: None, ..port.clone() }).collect();
        Self { netlink, programs, default_hook: config.hook, configured, ports: Vec::new() }
    }

    pub async fn attach_all(&mut self, agent: &Agent, claims: Vec<Claim>) -> Result<()> {
        for claim in claims {
            let config = claim.config.clone();
            let attachment = Some(self.attach(agent, claim).await?);
            self.ports.push(Port { config, attachment, refused: None });
        }
        Ok(())
    }

    /// Until the switch has heard of the port, the programs drop its frames.
    async fn attach(&self, agent: &Agent, claim: Claim) -> Result<Attachment> {
        let Claim { config, interface, mut attachment } = claim;
        let hook = config.hook.unwrap_or(self.default_hook);
        let attached = async {
            attachment.shape(&self.netlink, &config.name, config.shape).await?;
            attachment.attach(&self.netlink, &interface, &self.programs, hook).await
        };
        if let Err(error) = attached.await {
            attachment.detach(&self.netlink).await;
            return Err(error);
        }
        let link = self
            .netlink
            .interface_at(interface.index)
            .await
            .ok()
            .flatten()
            .map_or(interface.link, |now| now.link);
        let spec = PortSpec {
            number: config.number.unwrap_or_default(),
            name: config.name,
            ifindex: interface.index,
            hook: attachment.hook,
            is_virtual: interface.is_virtual,
            bits_per_second: config.bits_per_second,
            shape: config.shape,
            trunk: config.trunk,
        };
        let state = if link.admin_up { "" } else { "; it is down" };
        info!("port {} is {}, on {}{state}", Name(spec.number), spec.name, spec.hook);
        agent.handle(|switch| switch.handle_port_added(spec, link));
        Ok(attachment)
    }

    /// Returns the port's number.
    pub async fn add(&mut self, agent: &Agent, named: PortConfig) -> Result<u32> {
        let mut all: Vec<_> = self.ports.iter().map(|port| port.config.clone()).collect();
        let number = named.number.unwrap_or_else(|| port::free_number(&all));
        let config =
            PortConfig { number: Some(number), ..port::with_settings(named, &self.configured) };
        all.push(config.clone());
        port::check_last(&all)?;
        let claim = claim(&self.netlink, &config).await?;
        self.attach_all(agent, vec![claim]).await.map(|()| number)
    }

    pub async fn delete(&mut self, agent: &Agent, name: &str) -> Result<()> {
        let index = self.ports.iter().position(|port| port.config.name == name);
        let port = self
            .ports
            .remove(index.with_context(|| format!("{name} is not a port of this switch"))?);
        agent.handle(|switch| switch.handle_port_removed(port.number()));
        if let Some(attachment) = port.attachment {
            attachment.detach(&self.netlink).await;
        }
        info!("{name} is no longer a port");
        Ok(())
    }

    pub async fn detach_all(&mut self) {
        for attachment in self.ports.drain(..).filter_map(|port| port.attachment) {
            attachment.detach(&self.netlink).await;
        }
    }

    pub async fn set_up(&mut self, agent: &Agent, number: u32, up: bool) {
        let Some(index) = self.ports.iter().position(|port| port.number() == number) else {
            return;
        };
        if let Some(attachment) = &mut self.ports[index].attachment
            && let Err(error) = attachment.set_up(&self.netlink, up).await
        {
            warn!("cannot set port {} {}: {error}", Name(number), if up { "up" } else { "down" });
        }
        self.refresh(agent, index).await;
    }

    /// Brings a port in line with the interface that has its name now.
    async fn refresh(&mut self, agent: &Agent, index: usize) {
        let port = &mut self.ports[index];
        let (name, number) = (port.config.name.clone(), port.number());
        let Ok(interface) = self.netlink.interface(&name).await else { return };
        let present = interface.as_ref().map(|interface| interface.index);

        if let Some(gone) = port.attachment.take_if(|attachment| Some(attachment.index) != present)
        {
            warn!("{name} is gone; it will be port {} again when it is back", Name(number));
            agent.handle(|switch| switch.handle_port_removed(number));
            gone.detach(&self.netlink).await;
        }
        let Some(mut interface) = interface else { return };
        if port.attachment.is_some() {
            if port.config.shape.is_some() {
                interface.link.queues =
                    self.netlink.queue_counts(interface.index).await.unwrap_or_default();
            }
            agent.handle(|switch| switch.handle_link_changed(number, interface.link));
        } else if port.refused != present {
            let config = port.config.clone();
            match async { self.attach(agent, claim(&self.netlink, &config).await?).await }.await {
                Ok(attachment) => self.ports[index].attachment = Some(attachment),
                Err(error) => {
                    warn!("{name} is back, but cannot be a port: {error:#}");
                    self.ports[index].refused = present;
                }
            }
        }
    }
}

pub async fn follow_links(agent: Rc<Agent>, mut changes: Changes) {
    let mut refresh = time::interval(REFRESH);
    refresh.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let changed = tokio::select! {
            Some(changed) = changes.next() => changed,
            _ = refresh.tick() => None,
        };
        let mut set = agent.ports.lock().await;
        for index in 0..set.ports.len() {
            let port = &set.ports[index];
            let attached = port.attachment.as_ref().map(|attachment| attachment.index);
            if changed.as_ref().is_none_or(|(ifindex, name)| {
                Some(*ifindex) == attached || *name == port.config.name
            }) {
                set.refresh(&agent, index).await;
            }
        }
    }
}

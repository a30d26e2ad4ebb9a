//! Following the ports' interfaces while they change, vanish and come back.

use std::{rc::Rc, time::Duration};

use anyhow::Result;
use futures_util::StreamExt;
use tokio::{
    sync::Mutex,
    time::{self, Instant, MissedTickBehavior},
};
use tracing::{info, warn};

use super::{
    PortSet,
    port::{Failure, Port},
};
use crate::{
    agent::{reservations::Reservation, shared::SharedSwitch},
    link::{
        Attachment, CarrierLosses, Interface,
        notifications::{Change, Notifications},
    },
    state::Changes,
};

/// For what the kernel does not announce: counters, tcx, and a veth peer's readiness for XDP.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// From a notification to the check, so that one check covers all that one command causes.
const CHECK_DELAY: Duration = Duration::from_millis(10);
/// Before an attachment or a repair that failed is tried again.
pub const RETRY_INTERVAL: Duration = Duration::from_secs(5);

pub async fn follow_links(
    shared: Rc<SharedSwitch>,
    ports: Rc<Mutex<PortSet>>,
    mut notifications: Notifications,
) {
    let mut rounds = time::interval_at(Instant::now() + CHECK_INTERVAL, CHECK_INTERVAL);
    rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut next_check = None;
    loop {
        // Ports are checked one at a time, so that a link notification never waits for a whole
        // round.
        let is_check_due = async {
            match next_check {
                Some(time) if time > Instant::now() => time::sleep_until(time).await,
                Some(_) => tokio::task::yield_now().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            Some(change) = notifications.next() => {
                ports.lock().await.handle_notification(&shared, &change).await
            }
            _ = rounds.tick() => ports.lock().await.begin_round(),
            () = is_check_due => ports.lock().await.check_next(&shared).await,
        }
        let is_any_due = !ports.lock().await.due.is_empty();
        next_check = is_any_due.then(|| next_check.unwrap_or(Instant::now() + CHECK_DELAY));
    }
}

/// Fails over without waiting for the ports, which a check may hold.
pub async fn follow_carriers(shared: Rc<SharedSwitch>, mut losses: CarrierLosses) {
    while let Some(ifindex) = losses.recv().await {
        shared.handle(|switch| switch.handle_carrier_lost(ifindex));
    }
}

impl PortSet {
    fn begin_round(&mut self) {
        self.qdiscs = None;
        // A route can go without a notification, along with what it depended on.
        self.is_host_use_stale |= self.ports.iter().any(|port| !port.host_use.routes.is_empty());
        self.due.extend(self.ports.iter().map(Port::number));
    }

    async fn handle_notification(&mut self, shared: &SharedSwitch, change: &Change) {
        for position in 0..self.ports.len() {
            let port = &self.ports[position];
            let number = port.number();
            let is = |index: &u32| port.ifindex() == Some(*index);
            let (is_of_link, is_of_host_use) = match change {
                Change::Link { index, name, .. } if is(index) || *name == port.config.name => {
                    (true, !port.host_use.is_empty())
                }
                Change::Link { lower: Some(lower), .. } if is(lower) => (false, true),
                Change::Ip(indices) if indices.iter().any(is) => (false, true),
                Change::TrafficControl(index) if is(index) => (false, false),
                Change::Unknown => (true, true),
                _ => continue,
            };
            self.qdiscs = None;
            self.is_host_use_stale |= is_of_host_use;
            self.due.insert(number);
            if is_of_link {
                // The check tells of a failure.
                let _ = self.follow_link(shared, position).await;
            }
        }
    }

    /// Brings a port in line with the interface that has its name now. Returns that, if it was the
    /// port's already.
    pub(super) async fn follow_link(
        &mut self,
        shared: &SharedSwitch,
        index: usize,
    ) -> Result<Option<Interface>> {
        let interface = self.netlink.interface(&self.ports[index].config.name).await?;
        if self.ports[index].ifindex() != interface.as_ref().map(|interface| interface.index) {
            self.handle_interface_gone(shared, index).await;
        }
        let port = &mut self.ports[index];
        let Some(interface) = interface else {
            port.refused = None;
            return Ok(None);
        };
        if port.attachment.is_none() {
            self.join(shared, index, interface).await;
            return Ok(None);
        }
        shared.handle(|switch| switch.handle_link_changed(port.number(), interface.link));
        self.note_link(index, &interface);
        Ok(Some(interface))
    }

    async fn handle_interface_gone(&mut self, shared: &SharedSwitch, index: usize) {
        let port = &self.ports[index];
        if port.attachment.is_some() {
            let name = &port.config.name;
            let number = port.number();
            warn!("{name} is gone; it will be {} again when it is back", self.title(number));
            self.detach(shared, index).await;
            self.due.insert(number);
        }
    }

    async fn join(&mut self, shared: &SharedSwitch, index: usize, interface: Interface) {
        let ifindex = interface.index;
        let is_backing_off = |(refused, failure): &(u32, Failure)| {
            *refused == ifindex && failure.retry_at > Instant::now()
        };
        if self.ports[index].refused.as_ref().is_some_and(is_backing_off) {
            return;
        }
        // When two interfaces swap names, the other port may not have been notified yet.
        if let Some(other) = self.ports.iter().position(|port| port.ifindex() == Some(ifindex))
            && let Ok(named) = self.netlink.interface(&self.ports[other].config.name).await
            && named.is_none_or(|named| named.index != ifindex)
        {
            self.handle_interface_gone(shared, other).await;
        }
        let had_one = self.ports[index].mtu != 0;
        let taken = async {
            let mut attachment = Attachment::reserve(&interface)?;
            let departed = &mut self.ports[index].departed;
            if let Some((_, changes)) = departed.take_if(|(was, _)| *was == interface.link.address)
            {
                attachment.changes = Changes { ifindex, ..changes };
            }
            self.take(shared, index, Reservation { attachment, interface, is_adopted: false }).await
        };
        let taken = taken.await;
        let port = &mut self.ports[index];
        port.refused = taken.err().map(|error| {
            let retry_at = Instant::now() + RETRY_INTERVAL;
            (ifindex, Failure { reason: format!("{error:#}"), retry_at })
        });
        if had_one && port.refused.is_none() {
            port.count_repair("interface");
        }
    }

    pub(super) fn note_link(&mut self, index: usize, interface: &Interface) {
        self.carriers.follow(interface);
        let port = &mut self.ports[index];
        let mtu = interface.link.mtu;
        port.address = interface.link.address;
        let before = std::mem::replace(&mut port.mtu, mtu);
        if before == mtu {
            return;
        }
        if before != 0 {
            info!("{}: its MTU has changed from {before} to {mtu}", interface.name);
            port.count_repair("mtu");
        }
        // A switch cannot fragment. Trunks and PRP's LANs are meant to have room for their trailers.
        let is_compared = |port: &Port| {
            port.attachment.is_some() && !port.config.trunk && !port.config.is_prp_member()
        };
        let differs = |other: &&Port| is_compared(other) && ![0, mtu].contains(&other.mtu);
        if let Some(other) =
            self.ports.iter().find(differs).filter(|_| is_compared(&self.ports[index]))
        {
            warn!(
                "{} has an MTU of {mtu} and {} one of {}; longer frames than the lesser will be lost",
                interface.name, other.config.name, other.mtu
            );
        }
    }
}

//! Reading a port's set-up back, repairing it, and showing what cannot be repaired.

use anyhow::Result;
use switch_common::packet::PrpTrailer;
use tokio::time::Instant;
use tracing::warn;

use super::{
    PortSet,
    follow::RETRY_INTERVAL,
    port::{Failure, Port},
};
use crate::{
    agent::shared::SharedSwitch,
    config::Hook,
    link::{self, Defect, Finding, Interface, Snapshot, VLAN_DEVICE, host_use},
};

impl PortSet {
    pub async fn check_due(&mut self, shared: &SharedSwitch) {
        // A port that is repaired becomes due again, so this goes by those that are due now.
        for _ in 0..self.due.len() {
            self.check_next(shared).await;
        }
    }

    pub(super) async fn check_next(&mut self, shared: &SharedSwitch) {
        // Round robin, so that notifications about one port cannot starve the others.
        let next = self.due.range(self.last_checked.wrapping_add(1)..).next();
        let Some(&number) = next.or(self.due.first()) else { return };
        self.due.remove(&number);
        self.last_checked = number;
        if let Some(index) = self.position(number) {
            self.check(shared, index).await;
        }
    }

    pub(super) async fn check(&mut self, shared: &SharedSwitch, index: usize) {
        let findings = self.try_check(shared, index).await.unwrap_or_else(|error| {
            vec![Finding::problem(
                format!("it cannot be checked: {error:#}"),
                "run `tidegate doctor`",
            )]
        });
        self.ports[index].report(shared, findings);
    }

    async fn try_check(&mut self, shared: &SharedSwitch, index: usize) -> Result<Vec<Finding>> {
        let followed = self.follow_link(shared, index).await?;
        if self.ports[index].attachment.is_none() {
            return Ok(of_absence(&self.ports[index]).into_iter().collect());
        }
        if self.is_host_use_stale {
            self.read_host_use().await?;
        }
        let ours = self.ports[index].programs().to_vec();
        let mut snapshot = match followed {
            Some(interface) => self.take_snapshot(interface, &ours).await?,
            None => self.refresh_snapshot(index).await?,
        };
        let mut defects = self.defects(index, &snapshot)?;
        let failed = &self.ports[index].failed_repairs;
        let is_due = |defect: &Defect| {
            failed.get(defect).is_none_or(|failure| failure.retry_at <= Instant::now())
        };
        let due: Vec<_> = defects.iter().copied().filter(is_due).collect();
        if !due.is_empty() {
            self.ports[index].announce(shared, &snapshot, &defects);
            self.repair(shared, index, &snapshot, &due).await?;
            snapshot = self.refresh_snapshot(index).await?;
            defects = self.defects(index, &snapshot)?;
        }
        let needs_xdp = self.hook(index) == Hook::Xdp;
        let of_mtu = self.of_trailer_room(index, &snapshot);
        let port = &mut self.ports[index];
        port.failed_repairs.retain(|defect, _| defects.contains(defect));
        port.announce(shared, &snapshot, &defects);
        let mut findings = link::findings(&snapshot, &port.host_use, &port.config);
        findings.extend(of_set_up(port, &snapshot, &defects, needs_xdp));
        findings.extend(of_mtu);
        Ok(findings)
    }

    /// A PRP port has to carry the longest frames of the hosts behind it, with their trailers.
    fn of_trailer_room(&self, index: usize, snapshot: &Snapshot) -> Option<Finding> {
        let is_of_hosts = |port: &&Port| {
            port.attachment.is_some() && !port.config.trunk && !port.config.is_prp_member()
        };
        let needed = self.ports.iter().filter(is_of_hosts).map(|port| port.mtu).max()?
            + PrpTrailer::LEN as u32;
        let Interface { name, link, .. } = &snapshot.interface;
        (self.ports[index].config.is_prp_member() && link.mtu < needed).then(|| Finding {
            is_problem: false,
            text: format!(
                "its MTU of {} leaves the longest frames no room for a trailer",
                link.mtu
            ),
            remedy: format!("ip link set {name} mtu {needed}"),
        })
    }

    async fn read_host_use(&mut self) -> Result<()> {
        let mut uses = host_use::read_all(&self.netlink).await?;
        for port in &mut self.ports {
            port.host_use =
                port.ifindex().and_then(|index| uses.remove(&index)).unwrap_or_default();
        }
        self.is_host_use_stale = false;
        Ok(())
    }

    fn defects(&mut self, index: usize, snapshot: &Snapshot) -> Result<Vec<Defect>> {
        let attachment = self.ports[index].attachment.as_mut();
        attachment.map_or(Ok(Vec::new()), |attachment| attachment.defects(snapshot, &self.programs))
    }

    async fn repair(
        &mut self,
        shared: &SharedSwitch,
        index: usize,
        snapshot: &Snapshot,
        defects: &[Defect],
    ) -> Result<()> {
        let port = &mut self.ports[index];
        port.attachment.iter_mut().try_for_each(|held| held.plan(snapshot, &self.programs))?;
        port.store(shared);
        for &defect in defects {
            let Some(attachment) = &port.attachment else { break };
            match attachment.repair(defect, &self.netlink, snapshot, &self.programs).await {
                Ok(()) => {
                    warn!("{}: {}; repaired", port.config.name, defect.description());
                    port.count_repair(defect.name());
                    port.failed_repairs.remove(&defect);
                }
                Err(error) => {
                    let reason = format!("{error:#}");
                    let retry_at = Instant::now() + RETRY_INTERVAL;
                    port.failed_repairs.insert(defect, Failure { reason, retry_at });
                }
            }
        }
        Ok(())
    }
}

fn of_absence(port: &Port) -> Option<Finding> {
    match &port.refused {
        Some((_, Failure { reason, .. })) => Some(Finding::problem(
            format!("it is there, but cannot be a port: {reason}"),
            "remove the cause, and it joins within seconds",
        )),
        None if port.config.optional => None,
        None => Some(Finding::problem(
            "there is no interface of this name",
            "bring it back; or delete the port, or make it `optional`",
        )),
    }
}

/// What the switch's own set-up lacks. A port that `auto` had put on XDP does all its work on TC
/// too.
fn of_set_up(
    port: &Port,
    snapshot: &Snapshot,
    defects: &[Defect],
    needs_xdp: bool,
) -> Vec<Finding> {
    let name = &snapshot.interface.name;
    let mut findings: Vec<_> = defects
        .iter()
        .map(|defect| {
            let failure = port.failed_repairs.get(defect);
            let reason = failure.map_or("it was undone again", |failure| &failure.reason);
            Finding {
                is_problem: needs_xdp || !matches!(defect, Defect::Xdp | Defect::VlanOffload),
                text: format!("{}, and the repair failed: {reason}", defect.description()),
                remedy: "remove the cause, and the switch tries again within seconds".into(),
            }
        })
        .collect();
    let uses_xdp = port.attachment.as_ref().is_some_and(|attachment| attachment.uses_xdp);
    if let Some(foreign) = snapshot.foreign_xdp().find(|program| uses_xdp && program.passes_all) {
        findings.push(Finding {
            is_problem: needs_xdp,
            text: format!("it is on TC, since another XDP program (id {}) is attached", foreign.id),
            remedy: format!("ip link set {name} {} off", foreign.mode),
        });
    }
    if snapshot.interface.is_vlan {
        findings.push(Finding::problem(
            format!("it is a VLAN device: {VLAN_DEVICE}"),
            "make its parent the port",
        ));
    }
    findings
}

//! Making an interface a port, and giving it back as it was.
//!
//! What is to be done is first planned, so that it can be stored before any of it happens.

use std::{
    io,
    os::{
        fd::AsFd,
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use switch_common::packet::PrpTrailer;
use tracing::{info, warn};

use super::{
    Interface, Netlink, Snapshot, ethtool::Features, filters::Move, filters::Place,
    hook_choice::harm_of_xdp, hooks, qdiscs, shaping, snapshot,
};
use crate::{kernel::Programs, state::Changes};

/// With these on, a NIC takes the tag out of a frame, and with it the priority that XDP looks for.
pub const VLAN_STRIPPING: [&str; 2] = ["rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"];
/// With these on, a virtual link hands the tag to its peer beside the frame, with the same result.
const VLAN_INSERTION: [&str; 2] = ["tx-vlan-hw-insert", "tx-vlan-stag-hw-insert"];

/// Why a VLAN device makes no port.
pub const VLAN_DEVICE: &str =
    "Linux takes the tag off its frames, and with it the priority that the guard goes by";

#[must_use = "an attachment has to be detached"]
pub struct Attachment {
    pub changes: Changes,
    /// Whether the port is meant to be on XDP.
    pub uses_xdp: bool,
    /// The rate that it is meant to be shaped to, in bits a second.
    pub shape: Option<u64>,
    /// Whether its frames get PRP's trailer, for which its MTU is raised.
    pub has_prp_trailers: bool,
    /// The priority that its filter had last, or zero.
    pub(super) priority: u16,
    /// An abstract socket's name belongs to the network namespace, and goes with its process.
    _reservation: UnixDatagram,
}

/// Those of the interface's offloads that are on, and would hide a tag from XDP.
pub(super) fn vlan_offloads(interface: &Interface) -> io::Result<Vec<&'static str>> {
    let features = Features::of(&interface.name)?;
    let mut found = Vec::new();
    for feature in VLAN_STRIPPING {
        found.extend(features.is_on(feature)?.then_some(feature));
    }
    for feature in VLAN_INSERTION.into_iter().filter(|_| interface.is_virtual) {
        let is_on = features.is_on(feature)? && features.is_changeable(feature)?;
        found.extend(is_on.then_some(feature));
    }
    Ok(found)
}

impl Attachment {
    /// Checks that the interface can be a port, and keeps other switches off it. Changes nothing.
    pub fn reserve(interface: &Interface) -> Result<Self> {
        let Interface { name, index, .. } = interface;
        ensure!(interface.is_ethernet, "{name} is not an Ethernet interface");
        let reservation = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(format!(
            "tidegate/port/{index}"
        ))?);
        let reservation = reservation.map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => anyhow!("{name} is already a port of a running switch"),
            _ => anyhow!(error).context(format!("cannot reserve {name}")),
        })?;
        Ok(Self {
            changes: Changes { ifindex: *index, ..Changes::default() },
            uses_xdp: false,
            shape: None,
            has_prp_trailers: false,
            priority: 0,
            _reservation: reservation,
        })
    }

    /// Adds to `changes` all that [`attach`](Self::attach) or a repair may do.
    pub fn plan(&mut self, snapshot: &Snapshot, programs: &Programs) -> Result<()> {
        // A switch whose state was lost can be told only by its programs' names.
        let present = [
            snapshot.own_filter().map(|filter| filter.program),
            snapshot.own_xdp().map(|program| program.id),
        ];
        let changes = &mut self.changes;
        let interface = &snapshot.interface;
        if present.iter().flatten().any(|id| !changes.programs.contains(id)) {
            warn!(
                "{} has the programs of a switch that is not running; replacing them",
                interface.name
            );
        }
        changes.programs = present.into_iter().flatten().chain([programs.tc()?.id]).collect();
        changes.added_clsact |= !snapshot.has_hook_qdisc();
        changes.made_promiscuous |= !interface.promiscuous;
        if self.has_prp_trailers {
            changes.mtu_before.get_or_insert(interface.link.mtu);
        }
        if self.uses_xdp {
            // If either fails, `attach` comes to the same fault, and tells it.
            changes.programs.extend(programs.xdp().map(|program| program.id));
            for feature in vlan_offloads(interface).unwrap_or_default() {
                if !changes.turned_off.iter().any(|off| off == feature) {
                    changes.turned_off.push(feature.into());
                }
            }
        }
        Ok(())
    }

    /// An earlier agent's programs are each replaced in one step. Unless it `needs_xdp`, a port
    /// that cannot have that goes on without.
    pub async fn attach(
        &mut self,
        netlink: &Netlink,
        snapshot: &Snapshot,
        programs: &Programs,
        needs_xdp: bool,
    ) -> Result<()> {
        let Interface { name, index, .. } = &snapshot.interface;
        if let Err(error) = self.set_mtu(netlink, &snapshot.interface).await {
            warn!("cannot change the MTU of {name}: {error}");
        }
        self.set_shaper(netlink, snapshot, programs).await?;
        // XDP ports need the TC program too, for what XDP cannot do.
        hooks::add_clsact(netlink, *index)
            .await
            .with_context(|| format!("cannot add a clsact qdisc to {name}"))?;
        self.set_filter(netlink, snapshot, programs)
            .await
            .with_context(|| format!("cannot attach to TC on {name}"))?;
        if !snapshot.interface.promiscuous {
            netlink
                .set_promiscuous(*index, true)
                .await
                .with_context(|| format!("cannot make {name} promiscuous"))?;
        }
        if self.uses_xdp {
            match self.attach_xdp(netlink, snapshot, programs).await {
                Ok(()) => return Ok(()),
                Err(error) if needs_xdp => {
                    bail!("cannot use XDP on {name}: {error:#}; try --hook tc")
                }
                Err(error) => info!("{name} uses TC and not XDP: {error:#}"),
            }
        }
        self.uses_xdp = false;
        self.undo_xdp(netlink, &snapshot.interface)
            .await
            .with_context(|| format!("cannot take {name} off XDP"))
    }

    /// Makes room for PRP's trailer, or takes that back. An MTU that someone has set since stays.
    async fn set_mtu(&mut self, netlink: &Netlink, interface: &Interface) -> io::Result<()> {
        let Some(before) = self.changes.mtu_before else { return Ok(()) };
        let raised = before + PrpTrailer::LEN as u32;
        match (self.has_prp_trailers, interface.link.mtu) {
            (true, mtu) if mtu == before => netlink.set_mtu(interface.index, raised).await,
            (true, _) => Ok(()),
            (false, mtu) => {
                self.changes.mtu_before = None;
                if mtu == raised { netlink.set_mtu(interface.index, before).await } else { Ok(()) }
            }
        }
    }

    /// Limits egress; or, without a rate, removes the limit that an earlier agent has left.
    pub(super) async fn set_shaper(
        &self,
        netlink: &Netlink,
        snapshot: &Snapshot,
        programs: &Programs,
    ) -> Result<()> {
        let Interface { name, index, .. } = &snapshot.interface;
        let Some(rate) = self.shape else {
            return if snapshot.shaper.is_some() {
                Ok(shaping::remove(netlink, *index).await?)
            } else {
                Ok(())
            };
        };
        if let Some(qdisc) = snapshot.foreign_qdisc() {
            let kind = &qdisc.kind;
            bail!("cannot shape {name}: it has a {kind} qdisc of its own; remove that, or `shape`");
        }
        let shaped =
            shaping::apply(netlink, *index, rate, snapshot.shaper.as_ref(), &programs.queue()?)
                .await;
        shaped.with_context(|| format!("cannot shape {name} with HTB"))
    }

    /// A filter that is put back gets its old priority, and so its old place among the others.
    pub(super) async fn set_filter(
        &self,
        netlink: &Netlink,
        snapshot: &Snapshot,
        programs: &Programs,
    ) -> Result<()> {
        let index = snapshot.interface.index;
        let program = programs.tc()?;
        if let Some(old) = snapshot.own_filter() {
            return Ok(hooks::replace_filter(netlink, index, &program, old).await?);
        }
        let is_taken = snapshot.ingress.iter().any(|filter| {
            matches!(filter.place, Place::Qdisc { priority, .. } if priority == self.priority)
        });
        let place = Move::ToPriority(if is_taken { 0 } else { self.priority });
        Ok(hooks::add_filter(netlink, index, &program, place).await?)
    }

    pub(super) async fn attach_xdp(
        &self,
        netlink: &Netlink,
        snapshot: &Snapshot,
        programs: &Programs,
    ) -> Result<()> {
        let interface = &snapshot.interface;
        if let Some(foreign) = snapshot.foreign_xdp().next() {
            bail!("it has another XDP program (id {})", foreign.id);
        }
        let program = programs.xdp()?;
        let replaces = snapshot.own_xdp().is_some();
        self.turn_off_vlan_offloads(interface)?;
        if let Some(harm) = harm_of_xdp(interface) {
            warn!("{}: {harm}", interface.name);
        }
        hooks::attach_xdp(netlink, interface.index, program.fd.as_fd(), replaces).await.map_err(
            |error| match error.raw_os_error() {
                Some(libc::EOPNOTSUPP) => {
                    anyhow!("its driver has no native XDP, or not with its present settings")
                }
                Some(libc::EINVAL | libc::ERANGE) if interface.link.mtu > 1500 => {
                    anyhow!("its driver refuses, most likely for the MTU of {}", interface.link.mtu)
                }
                _ => error.into(),
            },
        )
    }

    pub(super) fn turn_off_vlan_offloads(&self, interface: &Interface) -> Result<()> {
        let features = Features::of(&interface.name).context("cannot read its offloads")?;
        for feature in &self.changes.turned_off {
            features.set(feature, false).with_context(|| format!("cannot turn off {feature}"))?;
        }
        for feature in VLAN_STRIPPING {
            ensure!(
                !features.is_on(feature)?,
                "its driver keeps {feature} on, which hides priorities from the guard"
            );
        }
        Ok(())
    }

    async fn undo_xdp(&mut self, netlink: &Netlink, interface: &Interface) -> io::Result<()> {
        // Somebody may have put a program of their own in the place of ours.
        if interface.xdp_programs.iter().any(|(id, _)| self.changes.programs.contains(id)) {
            hooks::detach_xdp(netlink, interface.index).await?;
        }
        let mut features = self.changes.turned_off.drain(..);
        features.try_for_each(|feature| Features::of(&interface.name)?.set(&feature, true))
    }

    async fn undo_tc(&self, netlink: &Netlink, interface: &Interface) -> io::Result<()> {
        let index = interface.index;
        let ours = &self.changes.programs;
        let snapshot =
            snapshot::read(netlink, interface.clone(), &qdiscs::list(netlink).await?, ours).await?;
        for filter in &snapshot.ingress {
            if filter.is_tidegate() && ours.contains(&filter.program) {
                hooks::remove_filter(netlink, index, filter).await?;
            }
        }
        if self.changes.added_clsact {
            hooks::remove_unused_clsact(netlink, index).await?;
        }
        if snapshot.shaper.is_some() {
            shaping::remove(netlink, index).await?;
        }
        Ok(())
    }

    /// Undoes every change. If the interface is out of reach, it returns them instead.
    pub async fn detach(mut self, netlink: &Netlink) -> Option<Changes> {
        let Ok(Some(interface)) = netlink.interface_at(self.changes.ifindex).await else {
            return Some(self.changes);
        };
        let check = |what: &str, undone: io::Result<()>| {
            if let Err(error) = undone {
                warn!("cannot restore the {what} of {}: {error}", interface.name);
            }
        };
        check("XDP hook and offloads", self.undo_xdp(netlink, &interface).await);
        check("filters and qdiscs", self.undo_tc(netlink, &interface).await);
        self.has_prp_trailers = false;
        check("MTU", self.set_mtu(netlink, &interface).await);
        if self.changes.made_promiscuous {
            check("promiscuous mode", netlink.set_promiscuous(interface.index, false).await);
        }
        if let Some(up) = self.changes.was_up {
            check("state", netlink.set_up(interface.index, up).await);
        }
        None
    }
}

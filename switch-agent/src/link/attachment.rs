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
use tracing::{info, warn};

use super::{Interface, Netlink, ethtool::Features, hooks::is_tidegate_xdp};
use crate::{config::Hook, kernel::Programs, state::Changes};

/// With these on, a NIC takes the tag out of a frame, and with it the priority that XDP looks for.
pub const VLAN_STRIPPING: [&str; 2] = ["rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"];
/// With these on, a virtual link hands the tag to its peer beside the frame, with the same result.
const VLAN_INSERTION: [&str; 2] = ["tx-vlan-hw-insert", "tx-vlan-stag-hw-insert"];

#[must_use = "an attachment has to be detached"]
pub struct Attachment {
    pub changes: Changes,
    /// An abstract socket's name belongs to the network namespace, and goes with its process.
    _claim: UnixDatagram,
}

/// On a virtual link TC is the faster hook, and asks nothing of the peer.
pub fn tries_xdp(hook: Hook, interface: &Interface) -> bool {
    hook == Hook::Xdp || hook == Hook::Auto && !interface.is_virtual
}

impl Attachment {
    /// Checks that the interface can be a port, and keeps other switches off it. Changes nothing.
    pub fn claim(interface: &Interface) -> Result<Self> {
        let Interface { name, index, .. } = interface;
        ensure!(interface.is_ethernet, "{name} is not an Ethernet interface");
        let claim = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(format!(
            "tidegate/port/{index}"
        ))?);
        let claim = claim.map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => anyhow!("{name} is already a port of a running switch"),
            _ => anyhow!(error).context(format!("cannot claim {name}")),
        })?;
        Ok(Self { changes: Changes { ifindex: *index, ..Changes::default() }, _claim: claim })
    }

    /// Whether the interface has our XDP program.
    pub fn has_xdp(&self, interface: &Interface) -> bool {
        interface.xdp_program.is_some_and(|id| self.changes.programs.contains(&id))
    }

    /// Adds to `changes` all that [`attach`](Self::attach) may do.
    pub async fn plan(
        &mut self,
        netlink: &Netlink,
        interface: &Interface,
        programs: &Programs,
        hook: Hook,
    ) -> Result<()> {
        // A switch whose state was lost can be told only by its programs' names.
        let leftover = |id: &u32| self.has_xdp(interface) || is_tidegate_xdp(*id);
        let present = [
            netlink.filter_program(interface.index).await?,
            interface.xdp_program.filter(leftover),
        ];
        let changes = &mut self.changes;
        if present.iter().flatten().any(|id| !changes.programs.contains(id)) {
            warn!(
                "{} has the programs of a switch that is not running; replacing them",
                interface.name
            );
        }
        changes.programs = present.into_iter().flatten().chain([programs.tc()?.id]).collect();
        changes.added_clsact |= !netlink.has_clsact(interface.index).await?;
        changes.made_promiscuous |= !interface.promiscuous;
        if tries_xdp(hook, interface) {
            changes.programs.extend(programs.xdp().map(|program| program.id));
            // If either fails, `attach` comes to the same fault, and tells it.
            let Ok(features) = Features::of(&interface.name) else { return Ok(()) };
            let insertion = if interface.is_virtual { &VLAN_INSERTION[..] } else { &[] };
            for &feature in VLAN_STRIPPING.iter().chain(insertion) {
                if features.is_on(feature)? && !changes.turned_off.iter().any(|off| off == feature)
                {
                    changes.turned_off.push(feature.into());
                }
            }
        }
        Ok(())
    }

    /// Returns the hook that was chosen. An earlier agent's programs are each replaced in one step.
    pub async fn attach(
        &mut self,
        netlink: &Netlink,
        interface: &Interface,
        programs: &Programs,
        hook: Hook,
    ) -> Result<Hook> {
        let Interface { name, index, .. } = interface;
        // XDP ports need the TC program too, for what XDP cannot do.
        netlink
            .add_clsact(*index)
            .await
            .with_context(|| format!("cannot add a clsact qdisc to {name}"))?;
        netlink
            .add_filter(*index, programs.tc()?.fd.as_fd())
            .await
            .with_context(|| format!("cannot attach to TC on {name}"))?;
        if !interface.promiscuous {
            netlink
                .set_promiscuous(*index, true)
                .await
                .with_context(|| format!("cannot make {name} promiscuous"))?;
        }
        if tries_xdp(hook, interface) {
            match self.attach_xdp(netlink, interface, programs).await {
                Ok(()) => return Ok(Hook::Xdp),
                Err(error) if hook == Hook::Xdp => {
                    bail!("cannot use XDP on {name}: {error:#}; try --hook tc")
                }
                Err(error) => info!("{name} uses TC and not XDP: {error:#}"),
            }
        }
        self.undo_xdp(netlink, interface)
            .await
            .with_context(|| format!("cannot take {name} off XDP"))?;
        Ok(Hook::Tc)
    }

    /// Limits egress to `rate`; or, without one, removes the limit that an earlier agent has left.
    pub async fn shape(&self, netlink: &Netlink, name: &str, rate: Option<u64>) -> Result<()> {
        let index = self.changes.ifindex;
        let Some(rate) = rate else { return Ok(netlink.unshape(index).await?) };
        if let Some(kind) = netlink.foreign_root_qdisc(index).await? {
            bail!("cannot shape {name}: it has a {kind} qdisc of its own; remove that, or `shape`");
        }
        netlink.shape(index, rate).await.with_context(|| format!("cannot shape {name} with HTB"))
    }

    async fn attach_xdp(
        &self,
        netlink: &Netlink,
        interface: &Interface,
        programs: &Programs,
    ) -> Result<()> {
        if let Some(id) = interface.xdp_program {
            ensure!(self.has_xdp(interface), "it has another XDP program (id {id})");
        }
        let (program, features) =
            (programs.xdp()?, Features::of(&interface.name).context("cannot read its offloads")?);
        for feature in &self.changes.turned_off {
            features.set(feature, false).with_context(|| format!("cannot turn off {feature}"))?;
        }
        for feature in VLAN_STRIPPING {
            ensure!(
                !features.is_on(feature)?,
                "its driver keeps {feature} on, which hides priorities from the guard"
            );
        }
        netlink.set_xdp(interface.index, Some(program.fd.as_fd())).await.map_err(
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

    async fn undo_xdp(&mut self, netlink: &Netlink, interface: &Interface) -> io::Result<()> {
        // Somebody may have put a program of their own in the place of ours.
        if self.has_xdp(interface) {
            netlink.set_xdp(interface.index, None).await?;
        }
        let mut features = self.changes.turned_off.drain(..);
        features.try_for_each(|feature| Features::of(&interface.name)?.set(&feature, true))
    }

    /// Undoes every change, as far as the interface is still there.
    pub async fn detach(mut self, netlink: &Netlink) {
        let Ok(Some(interface)) = netlink.interface_at(self.changes.ifindex).await else { return };
        let index = interface.index;
        let check = |what: &str, undone: io::Result<()>| {
            if let Err(error) = undone {
                warn!("cannot restore the {what} of {}: {error}", interface.name);
            }
        };
        check("XDP hook and offloads", self.undo_xdp(netlink, &interface).await);
        let Changes { programs, added_clsact, made_promiscuous, was_up, .. } = self.changes;
        check("filters", netlink.remove_filter(index, &programs).await);
        if added_clsact {
            check("ingress qdisc", netlink.remove_unused_clsact(index).await);
        }
        check("root qdisc", netlink.unshape(index).await);
        if made_promiscuous {
            check("promiscuous mode", netlink.set_promiscuous(index, false).await);
        }
        if let Some(up) = was_up {
            check("state", netlink.set_up(index, up).await);
        }
    }
}

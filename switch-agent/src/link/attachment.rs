//! Making an interface a port, in steps that can each be undone.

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

use super::{Interface, Netlink, ethtool::Features, hooks::is_our_xdp_program};
use crate::{config::Hook, kernel::Programs};

/// With these on, a NIC takes the tag out of a frame, and with it the priority that XDP looks for.
const VLAN_STRIPPING: [&str; 2] = ["rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"];
/// With these on, a virtual link hands the tag to its peer beside the frame, with the same result.
const VLAN_INSERTION: [&str; 2] = ["tx-vlan-hw-insert", "tx-vlan-stag-hw-insert"];

/// Something that was done to an interface.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Change {
    AddedClsact,
    AddedFilter,
    AttachedXdp,
    MadePromiscuous,
    Shaped,
    TurnedOff(&'static str),
    /// By a controller; it was `was_up` at first.
    SetAdminState {
        was_up: bool,
    },
}

#[must_use = "an attachment has to be detached"]
pub struct Attachment {
    pub index: u32,
    /// The hook that was chosen.
    pub hook: Hook,
    changes: Vec<Change>,
    was_up: bool,
    /// An abstract socket's name belongs to the network namespace, and goes with its process.
    _claim: UnixDatagram,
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
        Ok(Self {
            index: *index,
            hook: Hook::Tc,
            changes: Vec::new(),
            was_up: interface.link.admin_up,
            _claim: claim,
        })
    }

    /// After a failure, [`detach`](Self::detach) undoes the steps that were made.
    pub async fn attach(
        &mut self,
        netlink: &Netlink,
        interface: &Interface,
        programs: &Programs,
        hook: Hook,
    ) -> Result<()> {
        let Interface { name, index, .. } = interface;
        // XDP ports need the TC program too, for what XDP cannot do.
        if netlink
            .add_clsact(*index)
            .await
            .with_context(|| format!("cannot add a clsact qdisc to {name}"))?
        {
            self.changes.push(Change::AddedClsact);
        }
        netlink
            .add_filter(*index, programs.tc.as_fd())
            .await
            .with_context(|| format!("cannot attach to TC on {name}"))?;
        self.changes.push(Change::AddedFilter);

        // On a virtual link TC is the faster hook, and asks nothing of the peer.
        if hook == Hook::Xdp || hook == Hook::Auto && !interface.is_virtual {
            let before = self.changes.len();
            match self.attach_xdp(netlink, interface, programs).await {
                Ok(()) => self.hook = Hook::Xdp,
                Err(error) if hook == Hook::Xdp => {
                    bail!("cannot use XDP on {name}: {error:#}; try --hook tc")
                }
                Err(error) => {
                    info!("{name} uses TC and not XDP: {error:#}");
                    self.undo(netlink, interface, before).await;
                }
            }
        }
        if self.hook == Hook::Tc && interface.xdp_program.is_some_and(is_our_xdp_program) {
            netlink
                .set_xdp(*index, None)
                .await
                .with_context(|| format!("cannot remove a dead switch's program from {name}"))?;
        }

        if !interface.promiscuous {
            netlink
                .set_promiscuous(*index, true)
                .await
                .with_context(|| format!("cannot make {name} promiscuous"))?;
            self.changes.push(Change::MadePromiscuous);
        }
        Ok(())
    }

    /// Limits egress to `rate`; or, without one, removes the limit that a dead agent has left.
    pub async fn shape(&mut self, netlink: &Netlink, name: &str, rate: Option<u64>) -> Result<()> {
        let Some(rate) = rate else {
            return if netlink.is_shaped(self.index).await? {
                Ok(netlink.unshape(self.index).await?)
            } else {
                Ok(())
            };
        };
        if let Some(kind) = netlink.foreign_root_qdisc(self.index).await? {
            bail!("cannot shape {name}: it has a {kind} qdisc of its own; remove that, or `shape`");
        }
        self.changes.push(Change::Shaped);
        netlink
            .shape(self.index, rate)
            .await
            .with_context(|| format!("cannot shape {name} with HTB"))
    }

    async fn attach_xdp(
        &mut self,
        netlink: &Netlink,
        interface: &Interface,
        programs: &Programs,
    ) -> Result<()> {
        if let Some(id) = interface.xdp_program {
            ensure!(is_our_xdp_program(id), "it has another XDP program (id {id})");
        }
        let features = Features::of(&interface.name).context("cannot read its offloads")?;
        let insertion = if interface.is_virtual { &VLAN_INSERTION[..] } else { &[] };
        for &feature in VLAN_STRIPPING.iter().chain(insertion) {
            if features.is_on(feature)? {
                features
                    .set(feature, false)
                    .with_context(|| format!("cannot turn off {feature}"))?;
                self.changes.push(Change::TurnedOff(feature));
            }
        }
        for feature in VLAN_STRIPPING {
            ensure!(
                !features.is_on(feature)?,
                "its driver keeps {feature} on, which hides priorities from the guard"
            );
        }

        netlink.set_xdp(interface.index, Some(programs.xdp.as_fd())).await.map_err(|error| {
            match error.raw_os_error() {
                Some(libc::EOPNOTSUPP) => {
                    anyhow!("its driver has no native XDP, or not with its present settings")
                }
                Some(libc::EINVAL | libc::ERANGE) if interface.link.mtu > 1500 => {
                    anyhow!("its driver refuses, most likely for the MTU of {}", interface.link.mtu)
                }
                _ => error.into(),
            }
        })?;
        self.changes.push(Change::AttachedXdp);
        Ok(())
    }

    pub async fn set_up(&mut self, netlink: &Netlink, up: bool) -> io::Result<()> {
        let change = Change::SetAdminState { was_up: self.was_up };
        if !self.changes.contains(&change) {
            self.changes.push(change);
        }
        netlink.set_up(self.index, up).await
    }

    /// Undoes every change, as far as the interface is still there.
    pub async fn detach(mut self, netlink: &Netlink) {
        if let Ok(Some(interface)) = netlink.interface_at(self.index).await {
            self.undo(netlink, &interface, 0).await;
        }
    }

    async fn undo(&mut self, netlink: &Netlink, interface: &Interface, keep: usize) {
        let Interface { name, index, .. } = interface;
        for change in self.changes.drain(keep..).rev() {
            let undone = match change {
                Change::AddedClsact => netlink.remove_unused_clsact(*index).await,
                Change::AddedFilter => netlink.remove_filter(*index).await,
                // Somebody may have put a program of their own in its place.
                Change::AttachedXdp if !interface.xdp_program.is_some_and(is_our_xdp_program) => {
                    Ok(())
                }
                Change::AttachedXdp => netlink.set_xdp(*index, None).await,
                Change::MadePromiscuous => netlink.set_promiscuous(*index, false).await,
                Change::Shaped => netlink.unshape(*index).await,
                Change::TurnedOff(feature) => {
                    Features::of(name).and_then(|features| features.set(feature, true))
                }
                Change::SetAdminState { was_up } => netlink.set_up(*index, was_up).await,
            };
            if let Err(error) = undone {
                warn!("cannot undo {change:?} on {name}: {error}");
            }
        }
    }
}

//! The veth pair in which the kernel segments and checksums offloaded frames, for PRP and R-TAGs.
//!
//! The programs send such a frame into one end, which has no offloads, and get finished frames at the
//! other. Like them, the pair outlives the agent.

use std::fs;

use anyhow::{Context, Result};
use rtnetlink::{LinkUnspec, LinkVeth};

use super::{Interface, Netlink, ethtool::Features, hooks};
use crate::{kernel::Program, run_dir::Paths};

/// The most that a veth takes.
const MTU: u32 = 65_535;
/// The priority and the handle of the filter.
const FILTER: (u16, u32) = (1, 1);

pub struct Segmenter {
    /// The ends that frames go into and come out of.
    input: String,
    output: String,
}

/// The pair, once it is as it should be.
pub struct Ready {
    pub ifindex: u32,
    pub dropped: u64,
    /// Whether anything had to be done for that.
    pub was_changed: bool,
}

impl Segmenter {
    /// Its names follow from the switch's, so that any later agent finds it.
    pub fn of(paths: &Paths) -> Self {
        let dir = fs::canonicalize(&paths.dir).unwrap_or(paths.dir.clone());
        let id = crc32fast::hash(dir.join(&paths.name).as_os_str().as_encoded_bytes());
        Self { input: format!("tgs{id:08x}i"), output: format!("tgs{id:08x}o") }
    }

    /// Whether the interface belongs to any switch's pair.
    pub fn is_end(interface: &Interface) -> bool {
        let id = interface.name.strip_prefix("tgs").and_then(|rest| rest.strip_suffix(['i', 'o']));
        id.is_some_and(|id| id.len() == 8 && u32::from_str_radix(id, 16).is_ok())
    }

    pub fn name(&self) -> &str {
        &self.input
    }

    /// Makes the pair, or puts back what it lacks.
    pub async fn ensure(&self, netlink: &Netlink, program: &Program) -> Result<Ready> {
        let mut was_changed = false;
        let [input, output] = match self.ends(netlink).await? {
            Some(ends) => ends,
            None => {
                was_changed = true;
                self.remove(netlink).await?;
                let pair = LinkVeth::new(&self.input, &self.output).build();
                netlink.add(pair).await.context("cannot make a veth pair")?;
                self.ends(netlink).await?.context("it is gone again")?
            }
        };
        was_changed |= turn_off(&input, is_transmit_offload)?;
        was_changed |= turn_off(&output, |feature| feature == "rx-gro")?;
        if hooks::filter_program(netlink, output.index).await? != Some(program.id) {
            was_changed = true;
            hooks::add_clsact(netlink, output.index).await?;
            hooks::set_filter(netlink, output.index, program, FILTER).await?;
        }
        for end in
            [&output, &input].into_iter().filter(|end| !end.link.admin_up || end.link.mtu != MTU)
        {
            was_changed = true;
            // Where this is not allowed, the filter drops what the host's IPv6 sends.
            let _ = fs::write(format!("/proc/sys/net/ipv6/conf/{}/disable_ipv6", end.name), "1");
            netlink.set(LinkUnspec::new_with_index(end.index).mtu(MTU).up().build()).await?;
        }
        Ok(Ready { ifindex: input.index, dropped: input.tx_dropped, was_changed })
    }

    async fn ends(&self, netlink: &Netlink) -> Result<Option<[Interface; 2]>> {
        let input = netlink.interface(&self.input).await?;
        Ok(input.zip(netlink.interface(&self.output).await?).map(Into::into))
    }

    /// Removing one end removes the other, unless someone has renamed or moved one.
    pub async fn remove(&self, netlink: &Netlink) -> Result<()> {
        for name in [&self.input, &self.output] {
            if let Some(end) = netlink.interface(name).await? {
                netlink.delete(end.index).await.with_context(|| format!("cannot remove {name}"))?;
            }
        }
        Ok(())
    }
}

fn is_transmit_offload(feature: &str) -> bool {
    feature.starts_with("tx-checksum-")
        || feature.ends_with("-segmentation") && feature != "tx-generic-segmentation"
        || feature.starts_with("tx-gso-")
}

/// Tells whether any of those features was on.
fn turn_off(interface: &Interface, is_unwanted: fn(&str) -> bool) -> Result<bool> {
    let features = Features::of(&interface.name).context("cannot read its offloads")?;
    let unwanted: Vec<_> =
        features.active()?.into_iter().filter(|name| is_unwanted(name)).collect();
    for feature in &unwanted {
        features.set(feature, false).with_context(|| format!("cannot turn off {feature}"))?;
    }
    Ok(!unwanted.is_empty())
}

//! The interfaces: their drivers, hooks, offloads and MTUs, and what others have set up on them.

use anyhow::Result;
use switch_common::guard::Stamp;

use super::{Finding, Notes};
use crate::{
    config::{Config, Hook, PortConfig, port::Ptp},
    link::{
        self, Interface, Netlink, Segmenter, Snapshot, VLAN_DEVICE, VLAN_STRIPPING,
        ethtool::{self, Features},
        harm_of_xdp, hooks, host_use, qdiscs, snapshot, tries_xdp,
    },
};

/// Offloads that merge frames before TC sees them, and what comes of each.
const MERGING: [(&str, &str); 3] = [
    ("rx-lro", "it merges frames in a way that cannot be undone for forwarding"),
    ("rx-gro-list", "datagrams are merged, and judged as one"),
    ("rx-udp-gro-forwarding", "datagrams are merged, and judged as one"),
];

pub async fn examine(config: &Config, findings: &mut Vec<Finding>) -> Result<()> {
    let netlink = Netlink::connect()?;
    let all = netlink.interfaces().await?;
    let qdiscs = qdiscs::list(&netlink).await?;
    let mut uses = host_use::read_all(&netlink).await?;
    let mut ports = config.ports.clone();
    if ports.is_empty() {
        for interface in all.iter().filter(|interface| interface.is_ethernet) {
            if !interface.is_virtual
                || !Segmenter::is_end(interface)
                    && hooks::filter_program(&netlink, interface.index).await?.is_some()
            {
                ports.push(PortConfig { name: interface.name.clone(), ..PortConfig::default() });
            }
        }
    }
    let find = |port: &PortConfig| all.iter().find(|interface| interface.name == port.name);
    let of_hosts =
        ports.iter().filter(|port| !port.trunk && !port.is_prp_member()).filter_map(find);
    let mtu = of_hosts.map(|interface| interface.link.mtu).max().unwrap_or(0);
    for port in &ports {
        let notes = &mut Notes { subject: &port.name, findings };
        match find(port) {
            None if port.optional => notes.ok("it is optional, and not there"),
            None => notes.fault("there is no such interface", "`ip link` lists those there are"),
            Some(interface) if !interface.is_ethernet => {
                notes.fault("it is not an Ethernet interface", "choose another")
            }
            Some(interface) if interface.is_vlan => notes.fault(
                format!("it is a VLAN device: {VLAN_DEVICE}"),
                "make its parent the port, and match on vlan_vid",
            ),
            Some(interface) => {
                let snapshot = snapshot::read(&netlink, interface.clone(), &qdiscs, &[]).await?;
                let hook = port.hook.unwrap_or(config.hook);
                examine_hook(&netlink, &snapshot, hook, port.ptp, notes).await;
                let host_use = uses.remove(&interface.index).unwrap_or_default();
                for found in link::findings(&snapshot, &host_use, port) {
                    notes.warn(found.text, found.remedy);
                }
                examine_link(
                    interface,
                    mtu + if port.trunk { Stamp::LEN as u32 } else { 0 },
                    notes,
                );
            }
        }
    }
    Ok(())
}

async fn examine_hook(
    netlink: &Netlink,
    snapshot: &Snapshot,
    hook: Hook,
    ptp: Ptp,
    notes: &mut Notes<'_>,
) {
    let interface = &snapshot.interface;
    let driver = ethtool::driver(&interface.name).unwrap_or("unknown".into());
    let harm = harm_of_xdp(interface);
    if !tries_xdp(hook, ptp, interface, snapshot.own_xdp().is_some()) {
        let why = harm.map(|harm| format!("; {harm}")).unwrap_or_default();
        return notes.ok(format!("driver {driver}, on TC{why}"));
    }
    if let Some(harm) = harm {
        notes.warn(harm, "use --hook tc; or start the switch before ptp4l, and before traffic");
    }
    let is_native = netlink.xdp_features(interface.index).await.map(|features| features.is_native);
    let features = Features::of(&interface.name);
    let is_stuck = |name: &&str| {
        features.as_ref().is_ok_and(|features| {
            features.is_on(name).unwrap_or(false) && !features.is_changeable(name).unwrap_or(true)
        })
    };
    let (obstacle, remedy) = if let Some(foreign) = snapshot.foreign_xdp().next() {
        (
            format!("it has an XDP program (id {}) that is not known as Tidegate's", foreign.id),
            format!("`ip link set {} {} off`", interface.name, foreign.mode),
        )
    } else if is_native == Some(false) {
        (format!("driver {driver} has no native XDP"), "use a NIC that has".into())
    } else if let Some(feature) = VLAN_STRIPPING.into_iter().find(is_stuck) {
        (
            format!("driver {driver} keeps {feature} on, which hides priorities from XDP"),
            "use another NIC".into(),
        )
    } else {
        let proviso = if is_native.is_none() {
            " if it has that, which this kernel does not tell"
        } else {
            ""
        };
        notes.ok(format!(
            "driver {driver}, on XDP{proviso}; its VLAN offloads are off while it is a port"
        ));
        if interface.link.mtu > 3498 {
            let finding = format!("many drivers refuse XDP at its MTU of {}", interface.link.mtu);
            notes.warn(finding, "lower the MTU, or use --hook tc");
        }
        return;
    };
    match hook {
        Hook::Xdp => notes.fault(obstacle, format!("{remedy}, or use --hook tc")),
        _ => notes.warn(
            format!("{obstacle}, so it is on TC"),
            format!("none is needed; for XDP, {remedy}"),
        ),
    }
}

fn examine_link(Interface { name, link, .. }: &Interface, needed_mtu: u32, notes: &mut Notes<'_>) {
    if !link.admin_up {
        notes.warn("it is down", format!("ip link set {name} up"));
    } else if !link.carrier {
        notes.warn("it has no carrier", "check the cable, or bring its peer up");
    }
    if link.mtu < needed_mtu {
        let finding = format!("its MTU of {} is too small for the other ports' frames", link.mtu);
        notes.warn(finding, format!("ip link set {name} mtu {needed_mtu}"));
    }
    let Ok(features) = Features::of(name) else { return };
    for (feature, harm) in
        MERGING.into_iter().filter(|(feature, _)| features.is_on(feature).unwrap_or(false))
    {
        notes.warn(format!("{feature} is on: {harm}"), format!("ethtool -K {name} {feature} off"));
    }
}

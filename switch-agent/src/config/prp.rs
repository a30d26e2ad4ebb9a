//! A `[[prp]]`: two interfaces that make one port.

use anyhow::{bail, ensure};
use openflow::port::Name;
use switch_common::{
    maps::MAX_PORTS,
    redundancy::prp::{MAX_PRP_PORTS, member_number, member_of},
};

use super::{
    PortConfig, port,
    reader::{Result, Value},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrpConfig {
    pub name: String,
    /// `None` until the other ports have their numbers.
    pub number: Option<u32>,
    /// Those of LAN A and LAN B. Each is among the ports too, under its [`member_number`].
    pub interfaces: [String; 2],
}

impl PrpConfig {
    pub fn number(&self) -> u32 {
        self.number.unwrap_or_default()
    }
}

/// The numbers that are taken by PRP ports.
pub fn numbers(all: &[PrpConfig]) -> Vec<u32> {
    all.iter().filter_map(|prp| prp.number).collect()
}

/// "LAN A" or "LAN B".
pub fn lan_name(lan: usize) -> &'static str {
    if lan == 0 { "LAN A" } else { "LAN B" }
}

/// Reads the PRP ports, and makes their interfaces members among `ports`.
pub(super) fn read_all(
    values: &[Value<'_>],
    ports: &mut Vec<PortConfig>,
) -> Result<Vec<PrpConfig>> {
    let mut all = Vec::new();
    for value in values {
        let table = value.table(&["name", "ports", "number"])?;
        let name = table.require("name", "\"bus\"")?.parse(port::interface_name)?;
        let listed = table.require("ports", "[\"eth1\", \"eth2\"]")?;
        let [lan_a, lan_b] = &listed.items()[..] else {
            return Err(listed.fault("name two interfaces: that of LAN A, and that of LAN B"));
        };
        let interfaces = [lan_a.parse(port::interface_name)?, lan_b.parse(port::interface_name)?];
        let new = PrpConfig { name, number: table.parse("number", port::number)?, interfaces };
        add(&mut all, new, ports).map_err(|error| listed.fault(error.to_string()))?;
        check_ports(&all, ports).map_err(|error| value.fault(error.to_string()))?;
    }
    Ok(all)
}

/// Puts `new` last among the PRP ports, and its interfaces among `ports`.
fn add(
    all: &mut Vec<PrpConfig>,
    new: PrpConfig,
    ports: &mut Vec<PortConfig>,
) -> anyhow::Result<()> {
    let index = all.len() as u32;
    ensure!(index < MAX_PRP_PORTS, "a switch has at most {MAX_PRP_PORTS} PRP ports");
    let [lan_a, lan_b] = &new.interfaces;
    ensure!(lan_a != lan_b, "{lan_a} is named twice; each LAN needs an interface of its own");
    let mut settings = Vec::new();
    for (lan, name) in (0..).zip(&new.interfaces) {
        if let Some(other) = all.iter().find(|other| other.interfaces.contains(name)) {
            bail!("{name} is in the PRP port {} already; an interface can be in one", other.name);
        }
        let position = ports.iter().position(|port| port.name == *name).unwrap_or_else(|| {
            ports.push(PortConfig { name: name.clone(), ..PortConfig::default() });
            ports.len() - 1
        });
        let member = &mut ports[position];
        ensure!(
            member.number.replace(member_number(index, lan)).is_none(),
            "{name} has a number of its own; give that to the PRP port"
        );
        settings.push((member.trunk, member.ptp));
    }
    ensure!(settings[0] == settings[1], "give {lan_a} and {lan_b} the same `trunk` and `ptp`");
    all.push(new);
    Ok(())
}

/// Checks that the PRP ports share no name or number with each other, or with `ports`.
pub fn check_ports(all: &[PrpConfig], ports: &[PortConfig]) -> anyhow::Result<()> {
    ensure!(ports.len() + all.len() <= MAX_PORTS, "a switch has at most {MAX_PORTS} ports");
    for (index, prp) in all.iter().enumerate() {
        let earlier = all[..index].iter().map(|other| (&other.name, other.number));
        for (name, number) in earlier.chain(ports.iter().map(|port| (&port.name, port.number))) {
            ensure!(
                *name != prp.name,
                "{name} is the name of a PRP port and of another; change one"
            );
            if let Some(number) = number.filter(|&number| prp.number == Some(number)) {
                bail!("{name} and {} both have number {}; change one", prp.name, Name(number));
            }
        }
    }
    Ok(())
}

/// Fails for an interface that cannot be a port by itself.
pub fn check_not_member(all: &[PrpConfig], name: &str) -> anyhow::Result<()> {
    match all.iter().find(|prp| prp.interfaces.iter().any(|interface| interface == name)) {
        Some(prp) => bail!(
            "{name} is an interface of the PRP port {}, and so no port by itself; only its \
             [[prp]] in the file adds or removes it",
            prp.name
        ),
        None => Ok(()),
    }
}

/// The PRP port and the LAN of the member with this number.
pub fn membership(all: &[PrpConfig], number: u32) -> Option<(&PrpConfig, usize)> {
    let (index, lan) = member_of(number)?;
    Some((all.get(index as usize)?, lan as usize))
}

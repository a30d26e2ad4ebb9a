//! The rules that do not depend on any route.
//!
//! A frame is flooded only if its port has a rule for that, which passes it through one of the
//! port's meters. The next table then sends it to the ports of its VLAN.

use std::collections::BTreeSet;

use openflow::{Field, Match};

use super::{
    ADMIT, COPY, Effect, FLOODED, FROM_HOST, PUNT, ROUTE, Rule, SNOOP, meters::Meter, priority,
};
use crate::{
    address::{Dpid, Mac, Port, VlanTag},
    frames::{self, neighbours},
    state::Host,
    topology::{Role, Topology},
};

/// The group bit of an Ethernet address.
const MULTICAST: u64 = 1 << 40;
/// In seconds, after which a silent host is forgotten unless a route needs it.
const HOST_TIMEOUT: u16 = 3600;

fn any() -> Match {
    Match::default()
}

fn multicast() -> Match {
    any().with_masked(Field::EthDst, MULTICAST, MULTICAST)
}

fn lldp() -> Match {
    any().with(Field::EthType, frames::LLDP)
}

/// With `None`, on any VLAN.
fn with_tag(fields: Match, tag: Option<VlanTag>) -> Match {
    match tag {
        Some(tag) => fields.with(Field::VlanVid, tag.vlan_vid()),
        None => fields,
    }
}

/// The ARP and neighbour discovery among the frames that have these `fields`.
fn snooped(fields: &Match) -> [Match; 3] {
    let discovery = |kind| {
        let ipv6 = fields.clone().with(Field::EthType, frames::IPV6);
        ipv6.with(Field::IpProto, 58u8).with(Field::Icmpv6Type, kind)
    };
    [
        fields.clone().with(Field::EthType, frames::ARP),
        discovery(neighbours::SOLICITATION),
        discovery(neighbours::ADVERTISEMENT),
    ]
}

/// Floods the frames with this tag; or with `None`, those of the VLANs that no port lists.
fn floods(topology: &Topology, switch: Dpid, tag: Option<VlanTag>) -> impl Iterator<Item = Rule> {
    let ports = topology.flooded(switch, tag.map(VlanTag::vlan));
    let priority = if tag.is_some() { 4 } else { 2 };
    let rule = move |fields, is_copied: bool| {
        let effect = Effect::Flood { ports: ports.clone(), is_copied };
        Rule::new(SNOOP, priority + u16::from(is_copied), None, fields, effect)
    };
    let all = with_tag(any().with_masked(Field::Metadata, FLOODED, FLOODED), tag);
    let from_host = with_tag(any().with(Field::Metadata, FROM_HOST | FLOODED), tag);
    snooped(&from_host).map(|fields| rule(fields, true)).into_iter().chain([rule(all, false)])
}

/// The rules that a switch has once.
pub fn pipeline(topology: &Topology, switch: Dpid) -> Vec<Rule> {
    // No bridge forwards these reserved addresses (IEEE 802.1Q, 8.6.3).
    let for_one_link = any().with_masked(Field::EthDst, 0x0180_c200_0000u64, 0xffff_ffff_fff0);
    // Each table has a table-miss entry, or it would drop the frame (OpenFlow 1.3.5, 5.4).
    let mut rules = vec![
        Rule::new(PUNT, 0, None, any(), Effect::Punt(None)),
        Rule::new(SNOOP, 0, None, any(), Effect::Drop),
        Rule::new(ROUTE, 0, None, any(), Effect::Goto(PUNT, 0)),
        Rule::new(ROUTE, priority::FLOOD - 1, None, multicast(), Effect::Drop),
        Rule::new(ROUTE, priority::BLOCK + 1, None, for_one_link, Effect::Drop),
        Rule::new(ADMIT, 0, None, any(), Effect::Goto(PUNT, 0)),
        Rule::new(ADMIT, 3, None, lldp(), Effect::Goto(PUNT, 0)),
    ];
    let routed = snooped(&any().with(Field::Metadata, FROM_HOST));
    rules.extend(routed.map(|fields| Rule::new(SNOOP, 1, None, fields, Effect::Goto(PUNT, COPY))));

    let edges = topology.ports(switch).filter(|&(_, role)| role == Role::Edge);
    let listed: BTreeSet<_> =
        edges.filter_map(|(number, _)| topology.vlans.of(switch.port(number))).flatten().collect();
    let tags = listed.into_iter().flat_map(|&vlan| VlanTag::all_of(vlan)).map(Some);
    rules.extend(tags.chain([None]).flat_map(|tag| floods(topology, switch, tag)));
    rules
}

/// A port's way to the controller, what it admits, and what it floods. `meter` gives the ids.
pub fn port(
    topology: &Topology,
    port: Port,
    role: Role,
    meter: impl Fn(Meter) -> Option<u32>,
) -> Vec<Rule> {
    let rule = |table, priority, fields, effect| {
        Rule::new(table, priority, Some(port.number), fields, effect)
    };
    let flooding = |tag, metadata| {
        let broadcast = any().with(Field::EthDst, Mac([0xff; 6]));
        let kinds = [(0, multicast(), Meter::Multicast), (1, broadcast, Meter::Broadcast)];
        kinds.map(|(rank, fields, kind)| {
            let effect = match meter(kind) {
                Some(meter) => Effect::Meter { meter, table: SNOOP, metadata },
                None => Effect::Goto(SNOOP, metadata),
            };
            rule(ROUTE, priority::FLOOD + rank, with_tag(fields, tag), effect)
        })
    };
    let mut rules = vec![rule(PUNT, 1, any(), Effect::Punt(meter(Meter::PacketIns)))];
    match role {
        Role::Settling => {}
        Role::Blocked => rules.push(rule(ADMIT, 2, multicast(), Effect::Drop)),
        Role::Edge => {
            let tags = match topology.vlans.tags_between(port, port) {
                Some(tags) => tags.map(Some).collect(),
                None => vec![None],
            };
            rules.extend(tags.into_iter().flat_map(|tag| flooding(tag, FROM_HOST | FLOODED)));
        }
        Role::Tree => rules.extend(flooding(None, FLOODED)),
        Role::Trunk => rules.push(rule(ROUTE, priority::BLOCK, multicast(), Effect::Drop)),
        Role::Border => rules.push(rule(ROUTE, priority::BLOCK, any(), Effect::Drop)),
    }
    if !role.is_link() {
        let probes = any().with(Field::EthSrc, Mac::PROBER);
        rules.push(rule(ADMIT, 5, probes, Effect::Punt(meter(Meter::LoopProbes))));
        return rules;
    }
    if role != Role::Border {
        // A link must not seem lost because its meter is busy.
        rules.push(rule(ADMIT, 4, lldp(), Effect::Punt(None)));
    }
    rules.push(rule(ADMIT, 2, any(), Effect::Goto(ROUTE, 0)));
    rules
}

/// Admit a known host's frames at this switch. Those of an unknown or moved host miss them, and so
/// reach us.
pub fn host(mac: Mac, host: &Host, switch: Dpid) -> Vec<Rule> {
    let admit = |at: Port, tag| {
        let fields = with_tag(any().with(Field::EthSrc, mac), tag);
        Rule::new(ADMIT, 1, Some(at.number), fields, Effect::Goto(ROUTE, FROM_HOST))
    };
    let first = (host.at.switch == switch)
        .then(|| Rule { idle_timeout: HOST_TIMEOUT, ..admit(host.at, None) });
    let others = host.other_ports.iter().filter(|(_, at)| at.switch == switch);
    let others = others.flat_map(|(&vlan, &at)| VlanTag::all_of(vlan).map(move |tag| (at, tag)));
    first.into_iter().chain(others.map(|(at, tag)| admit(at, Some(tag)))).collect()
}

//! The rules that do not depend on any route.

use openflow::{Field, Match};

use super::{ADMIT, COPY, Effect, FROM_HOST, PUNT, ROUTE, Rule, SNOOP, priority};
use crate::{
    address::Mac,
    frames::{self, neighbours},
    topology::Role,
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

/// The rules that a switch has once. `ports` are the ones that multicast goes out of.
pub fn pipeline(ports: Vec<u32>) -> Vec<Rule> {
    let from_host = || any().with(Field::Metadata, FROM_HOST);
    let discovery = |kind| {
        from_host()
            .with(Field::EthType, frames::IPV6)
            .with(Field::IpProto, 58u8)
            .with(Field::Icmpv6Type, kind)
    };
    let snooped = [
        from_host().with(Field::EthType, frames::ARP),
        discovery(neighbours::SOLICITATION),
        discovery(neighbours::ADVERTISEMENT),
    ];
    // No bridge forwards these reserved addresses (IEEE 802.1Q, 8.6.3).
    let for_one_link = any().with_masked(Field::EthDst, 0x0180_c200_0000u64, 0xffff_ffff_fff0);
    // Each table has a table-miss entry, or it would drop the frame (OpenFlow 1.3.5, 5.4).
    let mut rules = vec![
        Rule::new(PUNT, 0, None, any(), Effect::Punt(None)),
        Rule::new(SNOOP, 0, None, any(), Effect::Drop),
        Rule::new(ROUTE, 0, None, any(), Effect::Goto(PUNT, 0)),
        Rule::new(ROUTE, priority::FLOOD, None, multicast(), Effect::Flood(ports)),
        Rule::new(ROUTE, priority::BLOCK + 1, None, for_one_link, Effect::Drop),
        Rule::new(ADMIT, 0, None, any(), Effect::Goto(PUNT, 0)),
        Rule::new(ADMIT, 3, None, lldp(), Effect::Goto(PUNT, 0)),
    ];
    rules.extend(snooped.map(|fields| Rule::new(SNOOP, 1, None, fields, Effect::Goto(PUNT, COPY))));
    rules
}

/// A port's way to the controller; and for a link, the rules that admit its frames, and drop those
/// that would loop.
pub fn port(number: u32, role: Role, meter: Option<u32>) -> Vec<Rule> {
    let rule =
        |table, priority, fields, effect| Rule::new(table, priority, Some(number), fields, effect);
    let mut rules = vec![rule(PUNT, 1, any(), Effect::Punt(meter))];
    match role {
        Role::Settling | Role::Edge => return rules,
        Role::Tree => {}
        Role::Trunk => rules.push(rule(ROUTE, priority::BLOCK, multicast(), Effect::Drop)),
        Role::Border => rules.push(rule(ROUTE, priority::BLOCK, any(), Effect::Drop)),
    }
    if role != Role::Border {
        // A link must not seem lost because its meter is busy.
        rules.push(rule(ADMIT, 4, lldp(), Effect::Punt(None)));
    }
    rules.push(rule(ADMIT, 2, any(), Effect::Goto(ROUTE, 0)));
    rules
}

/// Admits a known host's frames. Those of an unknown or moved host miss it, and so reach us.
pub fn host(mac: Mac, port: u32) -> Rule {
    let rule = Rule::new(
        ADMIT,
        1,
        Some(port),
        any().with(Field::EthSrc, mac),
        Effect::Goto(ROUTE, FROM_HOST),
    );
    Rule { idle_timeout: HOST_TIMEOUT, ..rule }
}

//! Reading the kernel's node table, and ageing it.
//!
//! A port's counts are the sum of its nodes', and of what the nodes that it has forgotten had.

use std::time::Duration;

use switch_common::redundancy::{
    Unsettled,
    prp::{CountsKey, LanCounts, Node, NodeKey, PortCounts},
};

use super::{LIFE_CHECK_INTERVAL, NODE_FORGET_TIME, problems, write};
use crate::{
    config::PrpConfig,
    datapath::{RedundancyWrite, Time},
    pipeline::arena::Arena,
    status::{LanStatus, NodeLanStatus, NodeStatus, PrpStatus, show_address},
};

/// A node is quiet on a LAN when this many of its frames in a row have come only on the other.
const FRAMES_TO_BE_QUIET: u64 = 2;
/// A late or wrongly marked copy is held against a LAN for this long. That is more than lies between
/// two supervision frames, so a fault that lasts is shown without a break.
const FAULT_HOLD_TIME: Duration = Duration::from_secs(5);

/// The state of each port, but for its interfaces and the hosts behind it.
pub fn read(arena: &Arena, ports: &[PrpConfig]) -> Vec<PrpStatus> {
    if ports.is_empty() {
        return Vec::new();
    }
    let maps = arena.datapath.redundancy();
    let keys = maps.node_keys();
    let counts = maps.prp_counts();
    let of_port = |prp: &PrpConfig| {
        let mut total = PortCounts::default();
        for (_, counts) in counts.iter().filter(|(key, _)| key.port == prp.number()) {
            add(&mut total, counts);
        }
        let mut nodes = Vec::new();
        for key in keys.iter().filter(|key| key.port == prp.number()) {
            let Some(node) = maps.node(key) else { continue };
            let unsettled = node.unsettled(arena.now.as_nanos() as u64);
            add(&mut total, &counts_of(&node, &unsettled));
            nodes.push(node_status(key, &node, &unsettled, arena.now));
        }
        let [lan_a, lan_b] = [0, 1].map(|lan| {
            let LanCounts { received, late, wrong_lan, missing, singly_attached } = total.lans[lan];
            let interface = prp.interfaces[lan].clone();
            LanStatus { interface, received, missing, late, wrong_lan, singly_attached, port: None }
        });
        PrpStatus {
            name: prp.name.clone(),
            number: prp.number(),
            duplicates: total.duplicates,
            unchecked: total.unchecked,
            returned: total.returned,
            problems: problems::find(
                prp,
                &nodes,
                keys.len(),
                is_recent(total.returned_at, arena.now),
            ),
            lan_a,
            lan_b,
            nodes,
            proxied: Vec::new(),
        }
    };
    ports.iter().map(of_port).collect()
}

fn is_recent(time: u64, now: Time) -> bool {
    time != 0 && now <= Time::from_nanos(time) + FAULT_HOLD_TIME
}

fn node_status(key: &NodeKey, node: &Node, unsettled: &Unsettled, now: Time) -> NodeStatus {
    let counts = counts_of(node, unsettled);
    let [lan_a, lan_b] = [0, 1].map(|lan| {
        let LanCounts { received, missing, late, wrong_lan, .. } = counts.lans[lan];
        let heard_at = node.heard_at(lan);
        // Of a host that only its RedBox speaks for, there are no frames to miss.
        let since = Time::from_nanos(heard_at.max(node.first_supervised_at));
        let on_other_lan = Time::from_nanos(node.lans[1 - lan].supervised_at);
        let is_unsupervised = on_other_lan > since + LIFE_CHECK_INTERVAL * 3 / 2;
        NodeLanStatus {
            received,
            missing,
            late,
            wrong_lan,
            quiet: node.history.missing_in_a_row(lan, unsettled) >= FRAMES_TO_BE_QUIET
                || is_unsupervised,
            is_late: is_recent(node.history.paths[lan].late_at, now),
            is_wrong_lan: is_recent(node.lans[lan].wrong_lan_at, Time::from_nanos(heard_at)),
            heard_ms_ago: (heard_at != 0)
                .then(|| now.saturating_sub(Time::from_nanos(heard_at)).as_millis() as u64),
        }
    });
    let red_box = (node.red_box != [0; 6]).then(|| show_address(node.red_box));
    NodeStatus { address: show_address(key.address), red_box, lan_a, lan_b }
}

fn counts_of(node: &Node, unsettled: &Unsettled) -> PortCounts {
    let lans = [0, 1].map(|lan| LanCounts {
        received: node.history.paths[lan].received,
        late: node.history.paths[lan].late,
        wrong_lan: node.lans[lan].wrong_lan,
        missing: node.history.missing(lan, unsettled),
        singly_attached: 0,
    });
    PortCounts { lans, duplicates: node.history.duplicates, ..PortCounts::default() }
}

fn add(total: &mut PortCounts, more: &PortCounts) {
    for (total, more) in total.lans.iter_mut().zip(&more.lans) {
        total.received += more.received;
        total.late += more.late;
        total.wrong_lan += more.wrong_lan;
        total.missing += more.missing;
        total.singly_attached += more.singly_attached;
    }
    total.duplicates += more.duplicates;
    total.unchecked += more.unchecked;
    total.returned += more.returned;
    total.returned_at = total.returned_at.max(more.returned_at);
}

/// Removes the nodes, second addresses and hosts that have not been heard for `NodeForgetTime`.
pub fn forget_silent(arena: &mut Arena, ports: &[PrpConfig]) {
    let now = arena.now;
    let is_silent = |time: u64| now > Time::from_nanos(time) + NODE_FORGET_TIME;
    for key in arena.datapath.redundancy().node_keys() {
        let Some(node) = arena.datapath.redundancy().node(&key) else { continue };
        // One that has not been heard at all is being added at this moment.
        let heard_at = node.heard_at(0).max(node.heard_at(1));
        if heard_at == 0 || !is_silent(heard_at) {
            continue;
        }
        write(arena, RedundancyWrite::ForgetNode(key));
        if ports.iter().any(|prp| prp.number() == key.port) {
            let forgotten = CountsKey { port: key.port, is_of_forgotten: 1 };
            let mut total = counts_of(&node, &Unsettled::default());
            let all = arena.datapath.redundancy().prp_counts();
            all.iter()
                .filter(|(key, _)| *key == forgotten)
                .for_each(|(_, earlier)| add(&mut total, earlier));
            write(arena, RedundancyWrite::PrpCounts(forgotten, Some(total)));
        }
    }
    for (key, alias) in arena.datapath.redundancy().aliases() {
        if is_silent(alias.time) {
            write(arena, RedundancyWrite::ForgetAlias(key));
        }
    }
    for (key, host) in arena.datapath.redundancy().proxied() {
        if is_silent(host.time) {
            write(arena, RedundancyWrite::ForgetProxied(key));
        }
    }
}

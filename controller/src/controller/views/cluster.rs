//! `/api/cluster`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;

use crate::{
    address::{Dpid, Name},
    config::Load,
    controller::Controller,
};

#[derive(Serialize, JsonSchema)]
pub struct ClusterView<'a> {
    name: &'a Name,
    /// Whether changes can be stored; `None` without a cluster.
    etcd: Option<bool>,
    leader: Option<&'a Name>,
    instances: Vec<InstanceView<'a>>,
}

#[derive(Serialize, JsonSchema)]
struct InstanceView<'a> {
    name: &'a Name,
    alive: bool,
    draining: bool,
    switches: Vec<Dpid>,
    load: &'a Load,
    limits: &'a Load,
}

pub fn cluster(Controller { cx, .. }: &Controller) -> ClusterView<'_> {
    let membership = &cx.membership;
    let peers = membership.peers().map(|(name, peer)| (name, (peer.is_alive, &peer.report)));
    let all: BTreeMap<_, _> =
        peers.chain([(membership.name(), (true, membership.own_report()))]).collect();
    let switches_of = |name: &Name| match membership.is_clustered() {
        true => cx
            .state
            .masters
            .iter()
            .filter(|(_, it)| it.instance == *name)
            .map(|(&dpid, _)| dpid)
            .collect(),
        false => cx.switches.served().collect(),
    };
    let instances = all.into_iter().map(|(name, (alive, report))| InstanceView {
        name,
        alive,
        draining: cx.state.drains.contains_key(name),
        switches: switches_of(name),
        load: &report.load,
        limits: &report.limits,
    });
    ClusterView {
        name: membership.name(),
        etcd: membership.is_clustered().then(|| membership.can_store()),
        leader: membership.leader(),
        instances: instances.collect(),
    }
}

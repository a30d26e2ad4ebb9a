//! `/api/cluster`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;

use crate::{
    address::{Dpid, Name},
    config::Load,
    controller::Controller,
    messages::Subject,
};

#[derive(Serialize, JsonSchema)]
pub struct ClusterView<'a> {
    name: &'a Name,
    /// Whether changes can be stored; `None` without a cluster.
    etcd: Option<bool>,
    /// Why etcd cannot be used.
    etcd_error: Option<&'a String>,
    /// How often this instance has found that etcd had lost its records.
    etcd_losses: u64,
    leader: Option<&'a Name>,
    instances: Vec<InstanceView<'a>>,
}

#[derive(Serialize, JsonSchema)]
struct InstanceView<'a> {
    name: &'a Name,
    alive: bool,
    /// Why this instance cannot connect to it.
    error: Option<&'a String>,
    draining: bool,
    switches: Vec<Dpid>,
    load: &'a Load,
    limits: &'a Load,
}

pub fn cluster(Controller { cx, cluster, failures, .. }: &Controller) -> ClusterView<'_> {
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
        error: failures.get(&Subject::Instance(name.clone())),
        draining: cx.state.drains.contains_key(name),
        switches: switches_of(name),
        load: &report.load,
        limits: &report.limits,
    });
    ClusterView {
        name: membership.name(),
        etcd: membership.is_clustered().then(|| membership.can_store()),
        etcd_error: cluster.store().error(),
        etcd_losses: cluster.store().losses(),
        leader: membership.leader(),
        instances: instances.collect(),
    }
}

//! The API's answers. Each struct's fields are the JSON fields that `docs/api.md` describes.

mod cluster;
mod domains;
mod network;
mod routes;

use std::time::Duration;

pub use self::{
    cluster::cluster,
    domains::domains,
    network::{status, topology},
    routes::{FlowView, RouteView, flow, flows, routes},
};
use super::Controller;
use crate::{address::Name, streams};

/// The components' counters, since this instance started.
pub struct Counters<'a> {
    /// Without LLDP.
    pub packet_ins: u64,
    pub packet_ins_shed: u64,
    pub setups: u64,
    pub setup_time: Duration,
    /// Frames that reached a switch before their rule.
    pub misses: u64,
    pub unroutable: u64,
    pub forged_lldp: u64,
    pub flood_drops: u64,
    pub wrong_vlan: u64,
    pub wrong_port: u64,
    pub switch_errors: u64,
    pub repairs: u64,
    pub handovers: u64,
    pub etcd_losses: u64,
    pub streams: Vec<(&'a Name, &'a streams::Counts)>,
}

pub fn counters(controller: &Controller) -> Counters<'_> {
    let switches = controller.cx.switches.counters();
    let packet_ins = controller.packet_ins.counters();
    let installs = controller.installs.counters();
    Counters {
        packet_ins: packet_ins.handled,
        packet_ins_shed: packet_ins.shed + switches.packet_ins_shed,
        setups: installs.setups,
        setup_time: installs.setup_time,
        misses: packet_ins.misses,
        unroutable: controller.routing.unroutable_frames() + controller.domains.unroutable_frames(),
        forged_lldp: controller.discovery.forged_probes(),
        flood_drops: controller.storm_control.dropped(),
        wrong_vlan: packet_ins.wrong_vlan,
        wrong_port: controller.claims.dropped_frames(),
        switch_errors: switches.errors,
        repairs: switches.repairs,
        handovers: controller.cluster.handovers(),
        etcd_losses: controller.cluster.store().losses(),
        streams: controller.streams.all_counts().collect(),
    }
}

//! `/api/status` and `/api/topology`.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use schemars::JsonSchema;
use serde::Serialize;

use crate::{
    address::{Dpid, Mac, Name, Port},
    context::Context,
    controller::{Controller, problems},
    install::status::Knowledge,
    messages::Subject,
    state::{Conflict, PortInfo, PortSide, Switch},
    topology::Role,
};

#[derive(Serialize, JsonSchema)]
pub struct StatusView<'a> {
    name: &'a Name,
    version: &'static str,
    /// Whether there are no `problems`.
    healthy: bool,
    /// What is wrong now, a sentence each.
    problems: Vec<String>,
    /// Why the last reload has changed nothing.
    reload_error: Option<&'a String>,
    /// Why `state_dir` cannot be written.
    state_error: Option<&'a String>,
    /// The flows of the configuration or of `state_dir` that were refused.
    left_out: Vec<&'a Name>,
    switches: usize,
    links: usize,
    hosts: usize,
    routes: usize,
    warnings: Vec<&'a str>,
}

#[derive(Serialize, JsonSchema)]
pub struct TopologyView<'a> {
    switches: Vec<SwitchView<'a>>,
    links: Vec<LinkView>,
    hosts: Vec<HostView<'a>>,
    conflicts: Vec<&'a Conflict>,
    flood_gaps: Vec<[Port; 2]>,
}

#[derive(Serialize, JsonSchema)]
struct SwitchView<'a> {
    dpid: Dpid,
    name: &'a str,
    connected: bool,
    state: SwitchState,
    /// The entries that it has wrong.
    faults: usize,
    guard: bool,
    control_delay_ms: f64,
    master: Option<&'a Name>,
    backup: Option<&'a Name>,
    ports: Vec<PortView<'a>>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum SwitchState {
    /// Its master reads its tables back.
    Confirmed,
    Unconfirmed,
    /// It has no master, and may go on forwarding.
    Unmanaged,
    Stopped,
}

#[derive(Serialize, JsonSchema)]
struct PortView<'a> {
    number: u32,
    name: &'a str,
    role: Option<Role>,
    blocked_by: Option<Port>,
    throttled: bool,
    vlans: Option<&'a BTreeSet<u16>>,
    mute: bool,
}

#[derive(Serialize, JsonSchema)]
struct LinkView {
    from: Port,
    to: Port,
    delay_ms: f64,
    capacity: f64,
    /// From `from` to `to`, and back.
    reserved: [f64; 2],
    /// Whether BFD echoes return to both ends.
    liveness: bool,
}

#[derive(Serialize, JsonSchema)]
struct HostView<'a> {
    mac: Mac,
    at: Port,
    addresses: &'a [IpAddr],
    name: Option<&'a Name>,
    vlans: &'a [u16],
    other_ports: &'a BTreeMap<u16, Port>,
}

pub fn status(controller: &Controller) -> StatusView<'_> {
    let Controller { cx, warnings, failures, .. } = controller;
    let problems = problems::find(controller).sentences();
    StatusView {
        name: cx.membership.name(),
        version: env!("CARGO_PKG_VERSION"),
        healthy: problems.is_empty(),
        problems,
        reload_error: failures.get(&Subject::Reload),
        state_error: failures.get(&Subject::StateDir),
        left_out: failures.left_out().collect(),
        switches: cx.state.switches.len(),
        links: cx.topology.graph.costs.len(),
        hosts: cx.state.hosts.len(),
        routes: cx.state.routes.len(),
        warnings: warnings.recent(cx.now).collect(),
    }
}

pub fn topology(Controller { cx, .. }: &Controller) -> TopologyView<'_> {
    let links = cx.topology.graph.steps().map(|step| LinkView {
        from: step.from,
        to: step.to,
        delay_ms: cx.topology.graph.delay(step),
        capacity: cx.topology.capacity(step.from),
        reserved: [step.from, step.to].map(|port| cx.index.reserved(PortSide::Egress(port))),
        liveness: [step.from, step.to].iter().all(|port| {
            let findings = Knowledge::of(cx, port.switch).findings();
            findings.is_some_and(|it| it.watched_ports.contains(&port.number))
        }),
    });
    let hosts = cx.state.hosts.iter();
    TopologyView {
        switches: cx.state.switches.iter().map(|(&dpid, it)| switch(cx, dpid, it)).collect(),
        links: links.collect(),
        hosts: hosts
            .map(|(&mac, it)| HostView {
                mac,
                at: it.at,
                addresses: &it.addresses,
                name: cx.config.hosts.with_mac(mac).map(|declared| &declared.name),
                vlans: if it.vlans.is_empty() { &[0] } else { &it.vlans },
                other_ports: &it.other_ports,
            })
            .collect(),
        conflicts: cx.state.switches.values().flat_map(|it| &it.conflicts).collect(),
        flood_gaps: cx.topology.flood_gaps.iter().map(|gap| [gap.from, gap.to]).collect(),
    }
}

fn switch<'a>(cx: &'a Context, dpid: Dpid, switch: &'a Switch) -> SwitchView<'a> {
    let knowledge = Knowledge::of(cx, dpid);
    let port = |(&number, port): (&u32, &'a PortInfo)| PortView {
        number,
        name: &port.name,
        role: cx.topology.role(dpid.port(number)),
        blocked_by: switch.blocked.get(&number).copied(),
        throttled: switch.throttled.contains(&number),
        vlans: cx.topology.vlans.of(dpid.port(number)),
        mute: knowledge.findings().is_some_and(|it| it.mute_ports.contains(&number)),
    };
    let recorded = cx.state.masters.get(&dpid).map(|master| &master.instance);
    SwitchView {
        dpid,
        name: &switch.name,
        connected: cx.has_master(dpid),
        state: match knowledge {
            Knowledge::Found(findings) if !findings.is_unreadable => SwitchState::Confirmed,
            Knowledge::NoMaster if switch.ports.is_empty() => SwitchState::Stopped,
            Knowledge::NoMaster => SwitchState::Unmanaged,
            _ => SwitchState::Unconfirmed,
        },
        faults: knowledge.findings().map_or(0, |findings| findings.faults),
        guard: switch.has_guard,
        control_delay_ms: switch.control_delay,
        // Without a cluster, no record names the master.
        master: cx.has_master(dpid).then(|| recorded.unwrap_or(cx.membership.name())),
        backup: cx.state.plans.get(&dpid).and_then(|plan| plan.backup.as_ref()),
        ports: switch.ports.iter().map(port).collect(),
    }
}

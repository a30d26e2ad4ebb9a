//! The controller's figures, for Prometheus.

use prometheus_client::{
    encoding::text,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::{ConstGauge, Gauge},
    },
    registry::Registry,
};

use crate::controller::{Controller, problems, views};

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;

pub fn encode(controller: &Controller) -> String {
    let mut registry = Registry::with_prefix("tidegate_controller");
    let cx = controller.context();
    let counts = views::counters(controller);
    for (name, help, value) in [
        ("switches", "Switches that are known", cx.state.switches.len()),
        (
            "switches_served",
            "Switches that this instance is master of",
            cx.switches.served().count(),
        ),
        ("links", "Links that are up", cx.topology.graph.costs.len()),
        ("hosts", "Hosts", cx.state.hosts.len()),
        ("routes", "Routes", cx.state.routes.len()),
        ("flow_entries", "Rules in the switches of this instance", cx.switches.flow_entries()),
        ("writable", "Whether changes can be stored", cx.membership.can_store().into()),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    for (name, help, value) in [
        ("packet_ins", "Packet-ins that were handled, LLDP aside", counts.packet_ins),
        (
            "packet_ins_shed",
            "Packet-ins over a port's rate, or without room to wait",
            counts.packet_ins_shed,
        ),
        ("setups", "Routes that were installed or changed", counts.setups),
        ("misses", "Frames that reached a switch before their rule", counts.misses),
        ("unroutable", "Frames for which no route was found", counts.unroutable),
        ("forged_lldp", "LLDP frames without our signature", counts.forged_lldp),
        ("flood_drops", "Frames that a flood meter dropped", counts.flood_drops),
        ("wrong_vlan", "Packet-ins on a VLAN that a port does not carry", counts.wrong_vlan),
        ("wrong_port", "Packet-ins from an address that is at another port", counts.wrong_port),
        ("switch_errors", "Messages that a switch refused", counts.switch_errors),
        ("repairs", "Entries in switches that were wrong, and were put right", counts.repairs),
        ("handovers", "Switches that were handed to another instance", counts.handovers),
        ("etcd_losses", "Times that etcd had lost its records", counts.etcd_losses),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    registry.register(
        "setup_seconds",
        "The time that those set-ups took",
        ConstCounter::new(counts.setup_time.as_secs_f64()),
    );

    let problems = Family::<Labels, Gauge>::default();
    let mut is_healthy = true;
    for (kind, count) in problems::find(controller).counts() {
        problems.get_or_create(&vec![("kind", kind.into())]).set(count as i64);
        is_healthy = false;
    }
    registry.register("problems", "What is wrong now, by its kind", problems);
    registry.register("healthy", "Whether nothing is", ConstGauge::new(i64::from(is_healthy)));

    let frames = Family::<Labels, Counter>::default();
    let lateness = Family::<Labels, Gauge>::default();
    for (name, counts) in counts.streams {
        // The library writes a label's value as it is.
        let stream = ("stream", name.as_str().replace('\\', "\\\\").replace('"', "\\\""));
        for (verdict, count) in [
            ("passed", counts.passed),
            ("late", counts.late),
            ("early", counts.early),
            ("missing", counts.missing),
        ] {
            frames.get_or_create(&vec![stream.clone(), ("fate", verdict.into())]).inc_by(count);
        }
        lateness.get_or_create(&vec![stream]).set(counts.lateness_ns);
    }
    registry.register("stream_frames", "A stream's frames, by their fate", frames);
    registry.register("stream_lateness_nanoseconds", "Of a stream's latest late frame", lateness);
    let mut out = String::new();
    text::encode(&mut out, &registry).expect("a string takes all that is written to it");
    out
}

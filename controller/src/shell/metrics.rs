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

use crate::control::Controller;

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;

pub fn encode(controller: &Controller) -> String {
    let (mut registry, state, counts) =
        (Registry::with_prefix("tidegate_controller"), &controller.state, &controller.counts);
    for (name, help, value) in [
        ("switches", "Switches that are known", state.switches.len()),
        (
            "switches_served",
            "Switches that this instance is master of",
            controller.channels.served().len(),
        ),
        ("links", "Links that are up", controller.topology.graph.costs.len()),
        ("hosts", "Hosts", state.hosts.len()),
        ("routes", "Routes", state.routes.len()),
        ("flow_entries", "Rules in the switches of this instance", controller.flow_entries()),
        ("writable", "Whether changes can be stored", controller.can_store().into()),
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
        ("switch_errors", "Messages that a switch refused", counts.switch_errors),
        ("handovers", "Switches that were handed to another instance", counts.handovers),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    registry.register(
        "setup_seconds",
        "The time that those set-ups took",
        ConstCounter::new(counts.setup_time.as_secs_f64()),
    );

    let (frames, lateness) =
        (Family::<Labels, Counter>::default(), Family::<Labels, Gauge>::default());
    for (name, watch) in controller.watches() {
        // The library writes a label's value as it is.
        let stream = ("stream", name.as_str().replace('\\', "\\\\").replace('"', "\\\""));
        for (fate, count) in [
            ("passed", watch.passed),
            ("late", watch.late),
            ("early", watch.early),
            ("missing", watch.missing),
        ] {
            frames.get_or_create(&vec![stream.clone(), ("fate", fate.into())]).inc_by(count);
        }
        lateness.get_or_create(&vec![stream]).set(watch.lateness_ns);
    }
    registry.register("stream_frames", "A stream's frames, by their fate", frames);
    registry.register("stream_lateness_nanoseconds", "Of a stream's latest late frame", lateness);
    let mut out = String::new();
    text::encode(&mut out, &registry).expect("a string takes all that is written to it");
    out
}

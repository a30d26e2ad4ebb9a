//! Floods among bridges, switches without an agent and other controllers.

use serde_json::{Value, json};
use testbed::{
    Fabric, Frame, Instance, Lab, Pump, Wire,
    frame::{BROADCAST, mac},
    run, wait_until,
};

use crate::{cluster::Cluster, rig::*};

/// A host at each switch of a ring.
const HOSTS_ON_RING: &str = "h1-s1 h2-s2 h3-s3 h4-s4 s1-s2 s2-s3 s3-s4 s4-s1";

fn wires(fabric: &Fabric) -> Vec<Wire> {
    fabric.hosts.values().map(|host| host.wire()).collect()
}

/// How often each host gets one broadcast of the first.
fn copies(wires: &[Wire]) -> Vec<usize> {
    let frame = Frame::other(PLAIN, Pump::payload(0)).between(mac(1), BROADCAST).bytes();
    wires[0].send(&frame);
    let count = |wire: &Wire| {
        // Bounded, since a storm never goes quiet.
        let frames = std::iter::from_fn(|| wire.receive_within(60 * MILLI)).take(500);
        frames.filter(|other| *other == frame).count()
    };
    wires.iter().map(count).collect()
}

/// Waits until a broadcast reaches every other host once. It may never be multiplied on the way there.
#[track_caller]
fn wait_for_one_copy_each(wires: &[Wire]) {
    wait_until("a broadcast to reach each host", || {
        let copies = copies(wires);
        assert!(copies.iter().all(|&count| count <= 1), "{copies:?}");
        copies[0] == 0 && copies[1..].iter().all(|&count| count == 1)
    });
}

fn blocked_ports(topology: &Value) -> Vec<&str> {
    let ports = list(&topology["switches"]).iter().flat_map(|switch| list(&switch["ports"]));
    ports
        .filter(|port| port["role"] == "blocked")
        .filter_map(|port| port["name"].as_str())
        .collect()
}

#[track_caller]
pub fn wait_for_problem(controller: &Instance, words: &str) {
    controller.wait_for("status", |status| {
        status["healthy"] == false && status["problems"].to_string().contains(words)
    });
}

/// Makes a bridge, and gives each of these switches a cable to it that is not yet plugged in there.
fn add_cables_to_bridge(lab: &Lab, switches: [&testbed::Switch; 2]) {
    run("ip link add br0 up type bridge");
    for (index, switch) in switches.into_iter().enumerate() {
        lab.link(&format!("x{index}"), &format!("y{index}"));
        switch.ask(&format!("port add x{index}"));
    }
}

fn wait_for_edges(controller: &Instance, count: usize) {
    controller.wait_for("topology", |it| it.to_string().matches("\"edge\"").count() == count);
}

#[test]
fn a_bridge_between_two_switches_is_blocked_at_one_end_until_it_goes() {
    let _shared = share();
    // Probes are so rare that it has to be the broadcast itself which shows the loop.
    let rig = Rig::new(HOSTS_ON_RING, "[discovery]\nprobe = '1500ms'");
    let wires = wires(&rig.fabric);
    add_cables_to_bridge(&rig.lab, [&rig.switches[0], &rig.switches[2]]);
    wait_for_edges(&rig.controller, 6);
    wait_for_one_copy_each(&wires);

    ["y0", "y1"].into_iter().for_each(|end| _ = run(&format!("ip link set {end} master br0")));
    assert_eq!(copies(&wires), [0, 1, 1, 1]);
    wait_for_problem(&rig.controller, "port 4 is blocked: a loop through other equipment");
    let topology = rig.controller.wait_for("topology", |it| !blocked_ports(it).is_empty());
    assert_eq!(blocked_ports(&topology), ["x1"]);
    assert_eq!(rig.controller.metric("problems{kind=\"loop\"}"), 1.0);
    assert_eq!(copies(&wires), [0, 1, 1, 1]);
    wait_for_ping(rig.host(1), "10.0.0.3");

    run("ip link set y0 nomaster");
    wait_for_edges(&rig.controller, 6);
    assert_eq!(rig.controller.get("status")["problems"], json!([]));
}

#[test]
fn a_cluster_keeps_a_loop_blocked_when_the_ports_master_dies() {
    let _shared = share();
    let mut cluster = Cluster::new("h1-s1 h2-s2 s1-s2", "[cluster.limits]\nswitches = 1");
    let masters = cluster.wait_for_masters(|masters| masters[0] != masters[1]);
    let wires = wires(&cluster.fabric);
    add_cables_to_bridge(&cluster.lab, [&cluster.switches[0], &cluster.switches[1]]);
    wait_for_edges(&cluster.instances[0], 4);
    ["y0", "y1"].into_iter().for_each(|end| _ = run(&format!("ip link set {end} master br0")));
    cluster.instances.iter().for_each(|instance| wait_for_problem(instance, "is blocked"));
    wait_for_one_copy_each(&wires);

    drop(cluster.instances.remove(masters[1]));
    cluster.wait_for_masters(|now| now[1] != masters[1]);
    (0..5).for_each(|_| assert_eq!(copies(&wires), [0, 1]));
    assert_eq!(blocked_ports(&cluster.instances[0].get("topology")).len(), 1);
}

#[test]
fn floods_are_safe_around_a_switch_without_an_agent_also_after_a_restart() {
    let _shared = share();
    let Rig { controller, mut switches, fabric, lab } = Rig::new(HOSTS_ON_RING, "");
    let wires = wires(&fabric);
    wait_for_one_copy_each(&wires);
    let topology = controller.get("topology");
    let is_transit = |switch: &Value| switch["ports"].to_string().matches("\"tree\"").count() == 2;
    let transit = (1..4).find(|&index| is_transit(&topology["switches"][index])).unwrap();
    let address = format!("10.0.0.{}", transit + 1);
    wait_for_ping(&fabric.hosts[&1], &address);
    switches[transit].kill();
    controller.wait_for("topology", |it| it["switches"][transit]["connected"] == false);
    assert_eq!(copies(&wires), [0, 1, 1, 1]);

    drop(controller);
    let controller = start(&lab, 1, "", "");
    wait_for_problem(&controller, "is blocked");
    wait_for_one_copy_each(&wires);
    fabric.hosts[&1].run("ip neigh flush dev eth0");
    wait_for_ping(&fabric.hosts[&1], &address);
}

#[test]
fn two_controllers_that_share_a_ring_block_one_port_between_them() {
    let (_shared, lab) = (share(), Lab::enter());
    let fabric = Fabric::new(&lab, HOSTS_ON_RING);
    let controllers = [1, 2].map(|number| start(&lab, number, "", ""));
    let _switches = fabric.start(&lab, &tidegate(), |number| controllers[number / 3].target());
    controllers.iter().for_each(|controller| controller.wait_for_network(2, 1));
    wait_until("one blocked port", || {
        controllers.iter().map(|it| blocked_ports(&it.get("topology")).len()).sum::<usize>() == 1
    });
    wait_for_one_copy_each(&wires(&fabric));
    wait_for_ping(&fabric.hosts[&1], "10.0.0.3");
}

#[test]
fn a_port_that_floods_too_much_is_metered_and_shown_while_others_are_not_hindered() {
    let _shared = share();
    let rig = Rig::new("h1-s1 h2-s1 h3-s1", "[discovery]\nbroadcast_rate = 50");
    let wires = wires(&rig.fabric);
    wait_for_ping(rig.host(2), "10.0.0.3");
    wait_for_one_copy_each(&wires);
    let wrap = |payload| Frame::other(PLAIN + 1, payload).between(mac(2), BROADCAST);
    let pump = Pump::start(rig.host(2).wire(), MILLI, wrap);
    wait_for_problem(&rig.controller, "port 2 receives more broadcast");
    let other = Frame::other(PLAIN, [0; 46]).between(mac(1), BROADCAST).bytes();
    let passed = rig.host(3).inside(|| Wire::of_type("eth0", PLAIN));
    wires[0].send(&other);
    assert_eq!(passed.receive(), other);
    assert!(pump.stop() > 0 && rig.controller.metric("flood_drops_total") > 0.0);
    let ports = &rig.controller.get("topology")["switches"][0]["ports"];
    assert_eq!([&ports[0]["throttled"], &ports[1]["throttled"]], [false, true]);
}

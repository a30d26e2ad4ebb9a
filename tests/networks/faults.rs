//! Failures that are not clean, and switches that do not hold what they were given.

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use testbed::{
    Fabric, Frame, Lab, Pump,
    open_vswitch::{OpenVswitch, Ports},
    run, wait_until,
};

use crate::{
    cluster::{Cluster, SPREAD},
    rig::*,
    streams::{TRIANGLE, arm},
};

fn has_problem(status: &Value, text: &str) -> bool {
    list(&status["problems"]).iter().any(|problem| problem.as_str().unwrap().contains(text))
}

/// The route from the first host to the second, once its links are watched.
fn settle(rig: &Rig) -> Value {
    wait_for_ping(rig.host(1), "10.0.0.2");
    rig.controller
        .wait_for("topology", |it| list(&it["links"]).iter().all(|link| link["liveness"] == true));
    wait_for_route(&rig.controller, 1, 2, |route| route["protected"] == true)
}

/// The primary path is s1, s2, s3, with a bridge as a media converter on its last link.
fn with_converter(config: &str) -> Rig {
    let lab = Lab::enter();
    let mut fabric = Fabric::new(&lab, "h1-s1 h2-s3 s1-s2 s1-s4 s4-s5 s5-s3");
    run(
        "ip link add converter up type bridge group_fwd_mask 0x4000 mcast_snooping 0 ageing_time 0",
    );
    for end in ["s2", "s3"] {
        lab.link(&Fabric::interface(fabric.add_port(end)), &format!("to-{end}"));
        run(&format!("ip link set to-{end} master converter"));
    }
    let controller = start(&lab, 1, config, "");
    let switches = fabric.start(&lab, &tidegate(), |_| controller.target());
    controller.wait_for_network(5, 5);
    Rig { controller, switches, fabric, lab }
}

/// No carrier changes.
fn set_mute(is_mute: bool) {
    run(&format!("ip link set to-s3 {}", if is_mute { "nomaster" } else { "master converter" }));
}

fn declare(rig: &Rig, stream: &Value) {
    assert_eq!(rig.controller.post("streams", stream).status, 201);
    rig.controller.wait_for("streams/arm", |stream| stream["state"] == "active");
}

#[test]
fn traffic_leaves_a_switch_that_is_stopped_before_it_stops_forwarding() {
    let _alone = monopolise();
    let mut rig = Rig::new(RING, "");
    let transit = path(&settle(&rig), "primary")[1];
    let (pump, receiver) = pump(&rig.fabric, 1, 2);
    pump.wait(100);
    rig.switches[transit - 1].process.signal(Signal::SIGTERM);
    rig.switches[transit - 1].process.wait();
    pump.wait(200);
    assert_eq!(pump.losses(&receiver), NONE);
    rig.controller.wait_for("topology", |it| it["switches"][transit - 1]["state"] == "stopped");
}

#[test]
fn a_mute_link_is_left_by_the_switches_and_then_by_the_controller_until_it_is_back() {
    let _alone = monopolise();
    let rig = with_converter("");
    assert_eq!(path(&settle(&rig), "primary"), [1, 2, 3]);
    rig.controller.process.set_paused(true);
    let (pump, receiver) = pump(&rig.fabric, 1, 2);
    pump.wait(100);
    set_mute(true);
    pump.wait(400);
    let lost = pump.losses(&receiver).len();
    assert!((1..200).contains(&lost), "{lost} frames were lost");
    rig.controller.process.set_paused(false);
    rig.controller.wait_for("status", |it| it["links"] == 4 && has_problem(it, "do not cross"));
    wait_for_route(&rig.controller, 1, 2, |route| route["protected"] == false);
    set_mute(false);
    rig.controller.wait_for("status", |it| it["links"] == 5 && it["healthy"] == true);
}

#[test]
fn a_switch_without_an_agent_is_shown_and_serves_only_as_the_backup_that_it_was_left_as() {
    let _shared = share();
    let mut rig = Rig::new(RING, "");
    let transit = path(&settle(&rig), "primary")[1];
    rig.switches[transit - 1].kill();
    let route = wait_for_route(&rig.controller, 1, 2, |it| path(it, "primary")[1] != transit);
    assert_eq!(
        (&route["protected"], &route["missing"][0]["switch"]),
        (&json!(false), &json!(dpid(transit)))
    );
    assert!(has_problem(&rig.controller.get("status"), "has no controller"));

    rig.controller.post("flows", &udp_flow(7, "1Mbit"));
    let flow = rig.controller.wait_for("flows/7", |flow| flow["state"] == "active");
    assert_eq!(flow["route"]["backup"], json!([]));
    rig.switches[transit - 1] =
        rig.fabric.start_switch(&rig.lab, &tidegate(), transit, &rig.controller.target());
    rig.controller.wait_for("flows/7", |flow| flow["route"]["protected"] == true);
}

#[test]
fn rules_groups_and_meters_that_someone_has_changed_are_put_back() {
    let _shared = share();
    let rig = Rig::new(RING, "");
    settle(&rig);
    let switch = &rig.switches[0];
    let dump = || {
        let lists = [("dump-flows", "--no-stats"), ("dump-groups", ""), ("dump-meters", "")];
        let text = lists.map(|(verb, option)| switch.ofctl(verb, option)).join("\n");
        text.lines().map(str::to_owned).collect::<std::collections::BTreeSet<_>>()
    };
    let sound = dump();
    assert_eq!(rig.controller.metric("repairs_total"), 0.0);
    for (verb, what) in [
        ("mod-flows", "table=1,actions=drop"),
        ("add-flow", "table=0,priority=999,actions=drop"),
        ("del-groups", ""),
        ("del-meters", ""),
    ] {
        let before = rig.controller.metric("repairs_total");
        switch.ofctl(verb, what);
        wait_until(verb, || {
            rig.controller.metric("repairs_total") > before && dump().is_superset(&sound)
        });
        wait_for_ping(rig.host(1), "10.0.0.2");
    }
    rig.controller.wait_for("status", |status| status["healthy"] == true);
}

#[test]
fn every_instance_shows_that_a_switch_has_stalled_and_that_its_rules_are_back() {
    let _shared = share();
    let cluster = Cluster::new(RING, SPREAD);
    cluster.instances[0].post("flows", &udp_flow(7, "1Mbit"));
    let all_show = |state: &str, is_protected: bool| {
        for instance in &cluster.instances {
            instance.wait_for("flows/7", |it| {
                it["state"] == state && it["route"]["protected"] == is_protected
            });
        }
    };
    all_show("active", true);
    cluster.switches[2].process.set_paused(true);
    all_show("unconfirmed", false);
    cluster.switches[2].process.set_paused(false);
    all_show("active", true);
    cluster.switches[2].ofctl("del-flows", "table=1");
    wait_until("a repair", || cluster.instances.iter().any(|it| it.metric("repairs_total") > 0.0));
    all_show("active", true);
}

#[test]
fn open_vswitch_lists_our_entries_in_its_own_words_and_needs_no_repair() {
    let _shared = share();
    let lab = Lab::enter();
    let fabric = Fabric::new(&lab, TRIANGLE);
    let controller = start(&lab, 1, "", "");
    let ovs = OpenVswitch::empty(&lab, Ports::Stock);
    for (&number, ports) in &fabric.ports {
        let ports = ports.iter().map(|&port| (Fabric::interface((number, port)), port));
        ovs.add_bridge(&format!("b{number}"), ports);
        ovs.configure(&format!("set-controller b{number} tcp:127.0.0.1:6601"));
    }
    controller.wait_for_network(3, 3);
    wait_for_ping(&fabric.hosts[&1], "10.0.0.2");
    let mut flow = udp_flow(7, "1Mbit");
    flow["match"]["vlan_pcp"] = 4.into();
    controller.post("flows", &flow);
    controller.wait_for("flows/7", |flow| flow["route"]["protected"] == true);
    // Any entry that reads differently would be a fault in each of these listings.
    for _ in 0..25 {
        assert_eq!(controller.get("status")["problems"], json!([]));
        std::thread::sleep(100 * MILLI);
    }
    assert_eq!(controller.metric("repairs_total"), 0.0);
}

#[test]
fn an_untagged_stream_is_stamped_over_trunks_that_the_controller_sets_up() {
    let _shared = share();
    let rig = Rig::new(TRIANGLE, "");
    let mut stream = arm();
    stream["sent"] = json!({"from": "stamp"});
    declare(&rig, &stream);
    let trunks = |index: usize| -> Vec<bool> {
        list(&rig.switches[index].show()["ports"]).iter().map(|it| it["trunk"] == true).collect()
    };
    assert_eq!([trunks(0), trunks(1)], [[false, true, true]; 2]);
    rig.controller.wait_for("status", |status| has_problem(status, "has matched no frame"));

    let receiver = rig.host(2).wire();
    let frame = Frame::udp(5001, Pump::payload(0)).bytes();
    rig.host(1).wire().send(&frame);
    assert!(receiver.drain().contains(&frame), "it arrives without its stamp");
    rig.controller
        .wait_for("streams/arm", |it| it["guard"] == "judging" && it["counts"]["passed"] == 1);
    rig.controller.call("DELETE /api/streams/arm", &[], "");
    wait_until("the trunks to go", || trunks(0) == [false; 3]);
}

#[test]
fn a_silence_moves_a_stream_unless_its_sender_has_stopped() {
    let _alone = monopolise();
    let rig = with_converter("[discovery]\nliveness = 'off'");
    let mut stream = arm();
    stream["silence"] = "200ms".into();
    stream["deadline"] = "1s".into();
    stream.as_object_mut().unwrap().remove("sequence");
    declare(&rig, &stream);
    let send = || Pump::start(rig.host(1).wire(), MILLI, |payload| Frame::udp(5001, payload));
    send().wait(50);
    rig.controller.wait_for("streams/arm", |stream| stream["silent"] == true);
    std::thread::sleep(1500 * MILLI);
    let _pump = send();
    assert_eq!(rig.controller.wait_for("streams/arm", |it| it["silent"] == false)["moves"], 0);
    set_mute(true);
    rig.controller.wait_for("streams/arm", |it| it["moves"] == 1 && it["silent"] == false);
}

//! Routes that survive failures.

use serde_json::json;
use testbed::{Frame, Pump, Switch, frame::mac};

use crate::rig::*;

/// The backup branches off at the first switch, so that any later failure needs a crank back.
const LADDER: &str = "h1-s1 h2-s4 s1-s2 s2-s3 s3-s4 s1-s5 s5-s6 s6-s7 s7-s4";
/// Link protection would let both routes cross s2.
const HUB: &str = "h1-s1 h2-s4 s1-s2 s1-s2 s2-s3 s2-s3 s3-s4 s3-s4 s1-s5 s5-s6 s6-s7 s7-s4";

/// The controller is frozen during each failure, and then gets to repair the route.
fn fail_each(rig: &Rig, failures: &[&[String]]) {
    wait_for_ping(rig.host(1), "10.0.0.2");
    let set = |interfaces: &[String], state| {
        let batch: String =
            interfaces.iter().map(|interface| format!("link set {interface} {state}\n")).collect();
        testbed::run(&format!("ip -batch {}", rig.lab.file("batch", batch).display()));
    };
    for interfaces in failures {
        wait_for_route(&rig.controller, 1, 2, |route| {
            route["protected"] == true && path(route, "primary") == [1, 2, 3, 4]
        });
        rig.controller.process.set_paused(true);
        let (pump, receiver) = pump(&rig.fabric, 1, 2);
        pump.wait(100);
        set(interfaces, "down");
        pump.wait(300);
        let lost = pump.losses(&receiver);
        eprintln!("{interfaces:?}: lost {}", lost.len());
        assert!(lost.len() <= 10, "without {interfaces:?}, these were lost: {lost:?}");
        rig.controller.process.set_paused(false);
        wait_for_route(&rig.controller, 1, 2, |route| path(route, "primary") == [1, 5, 6, 7, 4]);
        set(interfaces, "up");
    }
}

#[test]
fn with_the_controller_frozen_each_cut_link_of_a_primary_loses_at_most_ten_frames() {
    let _alone = monopolise();
    let rig = Rig::new(LADDER, "");
    let links = [(1, 2), (2, 3), (3, 4)].map(|(from, to)| [rig.fabric.towards(from, to)]);
    fail_each(&rig, &links.each_ref().map(|link| &link[..]));
}

#[test]
fn so_does_each_transit_switch_under_node_protection() {
    let _alone = monopolise();
    let rig = Rig::new(HUB, "[routing]\nprotection = 'node'");
    let links = [2, 3].map(|switch| {
        rig.fabric.ports[&switch]
            .iter()
            .map(|&port| testbed::Fabric::interface((switch, port)))
            .collect::<Vec<_>>()
    });
    fail_each(&rig, &[&links[0], &links[1]]);
}

#[test]
fn a_route_is_protected_again_or_said_not_to_be_and_no_change_of_path_loses_a_frame() {
    let _shared = share();
    let rig = Rig::new("h1-s1 h2-s2 s1-s2 s1-s3 s3-s2 s1-s4 s4-s5 s5-s2", "");
    wait_for_ping(rig.host(1), "10.0.0.2");
    let expect = |primary: &[usize], backup: &[usize]| {
        wait_for_route(&rig.controller, 1, 2, |route| {
            path(route, "primary") == primary
                && path(route, "backup") == backup
                && route["protected"] == !backup.is_empty()
        })
    };
    expect(&[1, 2], &[1, 3, 2]);
    rig.fabric.set_link(1, 2, false);
    expect(&[1, 3, 2], &[1, 4, 5, 2]);
    rig.fabric.set_link(3, 2, false);
    let bare = expect(&[1, 4, 5, 2], &[]);
    assert_eq!((&bare["protected"], list(&bare["exposed"]["links"]).len()), (&json!(false), 3));

    let (pump, receiver) = pump(&rig.fabric, 1, 2);
    rig.fabric.set_link(3, 2, true);
    expect(&[1, 3, 2], &[1, 4, 5, 2]);
    rig.fabric.set_link(1, 2, true);
    expect(&[1, 2], &[1, 3, 2]);
    assert_eq!(pump.losses(&receiver), NONE);
    assert_eq!(
        rig.controller.metric("misses_total") + rig.controller.metric("switch_errors_total"),
        0.0
    );
}

fn capacities(ports: &[(&str, &str)]) -> String {
    ports
        .iter()
        .map(|(at, capacity)| format!("[[port]]\nat = '{at}'\ncapacity = '{capacity}'\n"))
        .collect()
}

#[test]
fn declared_flows_are_admitted_against_the_links_capacities() {
    let _shared = share();
    let rig = Rig::new(RING, &capacities(&[("s1:2", "10Mbit"), ("s1:3", "16Mbit")]));
    wait_for_ping(rig.host(1), "10.0.0.2");
    // Only switches that have listed their rules count as holding them.
    wait_for_route(&rig.controller, 1, 2, |route| route["protected"] == true);
    let declare = |port, rate: &str| rig.controller.post("flows", &udp_flow(port, rate));
    assert_eq!(declare(1, "8Mbit").body["route"]["protected"], true);
    // Only one way has room for this, and then neither for the next.
    let bare = declare(2, "6Mbit").body;
    assert_eq!(
        (&bare["route"]["protected"], path(&bare["route"], "primary")),
        (&json!(false), vec![1, 4, 3])
    );
    let refusal = declare(3, "3Mbit");
    assert_eq!((refusal.status, &refusal.body["field"]), (409, &json!("rate")));
    assert!(refusal.body["error"].as_str().unwrap().contains("has 2Mbit of 1"), "{refusal:?}");
    assert_eq!(rig.controller.call("DELETE /api/flows/1", &[], "").status, 204);
    assert_eq!(declare(3, "3Mbit").status, 201);
}

fn sent(switch: &Switch, port: usize) -> u64 {
    let request =
        openflow::multipart::Request::PortStats(openflow::multipart::Id { id: port as u32 });
    match &switch.manage().multipart(request).unwrap()[..] {
        [openflow::multipart::Reply::PortStats(stats)] => stats[0].tx_packets,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_multipath_flow_is_split_by_a_select_group_and_falls_back_to_its_backup() {
    let _shared = share();
    let config = capacities(&[("s1:2", "6Mbit"), ("s1:3", "6Mbit"), ("s1:4", "10Mbit")]);
    let rig = Rig::new("h1-s1 h2-s2 s1-s3 s3-s2 s1-s4 s4-s2 s1-s5 s5-s6 s6-s2", &config);
    let flow = json!({
        "name": "wide",
        "from": "10.0.0.1",
        "to": "10.0.0.2",
        "rate": "10Mbit",
        "multipath": true,
        "protection": "node",
    });
    assert_eq!(rig.controller.post("flows", &flow).status, 201);
    let is_protected = |flow: &serde_json::Value| flow["route"]["protected"] == true;
    let route = rig.controller.wait_for("flows/wide", is_protected)["route"].take();
    assert_eq!(
        (list(&route["primary"]).len(), path(&route, "backup"), &route["protected"]),
        (2, vec![1, 5, 6, 2], &json!(true))
    );

    rig.controller.process.set_paused(true);
    let (sender, receiver) = (rig.host(1).wire(), rig.host(2).wire());
    // How many of 400 connections arrive, and how many leave the first switch by each way.
    let spread = || {
        let before = [2, 3, 4].map(|port| sent(&rig.switches[0], port));
        (0..400).for_each(|port| {
            sender.send(
                &Frame::udp(1000 + port, Pump::payload(port.into()))
                    .between(mac(1), mac(9))
                    .bytes(),
            )
        });
        (
            Pump::arrivals(&receiver, 200 * MILLI).len(),
            [2, 3, 4].map(|port| sent(&rig.switches[0], port) - before[port - 2]),
        )
    };
    let (arrived, [a, b, backup]) = spread();
    assert!(arrived == 400 && a > 100 && b > 100 && backup < 10, "{arrived} {a} {b} {backup}");
    for far_link in [3, 4] {
        rig.fabric.set_link(far_link, 2, false);
        testbed::wait_until("the switches to repair it", || spread().0 == 400);
    }
    assert!(spread().1[2] >= 400);
}

//! Finding links and hosts, and connecting all of them.

use serde_json::json;
use testbed::{
    Fabric, Frame, Instance, Lab, Pump,
    frame::{BROADCAST, mac},
    open_vswitch::{OpenVswitch, Ports},
    path_or_skip, run, wait_for,
};

use crate::rig::*;

/// A host at each of its switches. Without the Topology Zoo, the test is skipped.
fn abilene(lab: &Lab) -> Fabric {
    let file = std::fs::read(path_or_skip("TIDEGATE_SAMPLES").join("zoo/gml/Abilene.gml")).unwrap();
    let network = planner::input::Topology::read(&file, None)
        .unwrap()
        .value
        .prepare(Default::default())
        .unwrap()
        .value;
    let hosts = (1..=network.size()).map(|number| format!("h{number}-s{number} "));
    Fabric::new(
        lab,
        &hosts
            .chain(network.links().map(|hop| format!("s{}-s{} ", hop.from + 1, hop.to + 1)))
            .collect::<String>(),
    )
}

/// Each at the first attempt, and then again around a failure that the controller does not see.
fn all_ping_each_other(fabric: &Fabric, controller: &Instance) {
    controller.wait_for_network(11, 14);
    let ping_all = |prefix: &str| {
        for (from, host) in &fabric.hosts {
            fabric
                .hosts
                .keys()
                .filter(|&to| to != from)
                .for_each(|to| _ = host.run(&format!("ping -nq -c1 -W10 {prefix}{to}")));
        }
    };
    ping_all("10.0.0.");
    ping_all("fd00::");
    let routes = controller
        .wait_for("routes", |routes| list(routes).iter().all(|route| route["protected"] == true));
    assert!(list(&routes).len() == 110, "{routes}");
    assert_eq!(controller.metric("switch_errors_total"), 0.0);

    let primary = path(&wait_for_route(controller, 1, 4, |_| true), "primary");
    controller.process.set_paused(true);
    fabric.set_link(primary[2], primary[3], false);
    wait_for_ping(&fabric.hosts[&1], "10.0.0.4");
}

#[test]
fn all_hosts_ping_each_other_on_abilene() {
    let (_shared, lab) = (share(), Lab::enter());
    let fabric = abilene(&lab);
    let controller = start(&lab, 1, "", "");
    let _switches = fabric.start(&lab, &tidegate(), |_| controller.target());
    all_ping_each_other(&fabric, &controller);
}

#[test]
fn so_they_do_on_open_vswitch() {
    let (_shared, lab) = (share(), Lab::enter());
    let fabric = abilene(&lab);
    let (controller, ovs) = (start(&lab, 1, "", ""), OpenVswitch::empty(&lab, Ports::Stock));
    for (&number, ports) in &fabric.ports {
        ovs.add_bridge(
            &format!("b{number}"),
            ports.iter().map(|&port| (Fabric::interface((number, port)), port)),
        );
        ovs.configure(&format!("set bridge b{number} other_config:datapath-id={} -- set-controller b{number} tcp:127.0.0.1:6601", dpid(number)));
    }
    assert_eq!(
        controller.wait_for("topology", |topology| list(&topology["switches"]).len() == 11)["switches"]
            [0]["name"],
        "b1"
    );
    all_ping_each_other(&fabric, &controller);
}

#[test]
fn a_broadcast_reaches_each_host_once_despite_loops_and_a_cut_in_the_tree() {
    let _shared = share();
    let rig = Rig::new("h1-s1 h2-s2 h3-s3 s1-s2 s2-s3 s3-s1 s1-s2", "");
    let wires = [1, 2, 3].map(|number| rig.host(number).wire());
    let copies = |to| {
        wires[0].send(&Frame::other(PLAIN, Pump::payload(0)).between(mac(1), to).bytes());
        wires.each_ref().map(|wire| Pump::arrivals(wire, 200 * MILLI).len())
    };
    // The API shows a tree a moment before the switches have its rules.
    let wait_for_tree = || {
        testbed::wait_until("the tree", || {
            let copies = copies(BROADCAST);
            assert!(copies <= [0, 1, 1] && copies[2] <= 1, "{copies:?}");
            copies == [0, 1, 1]
        })
    };
    wait_for_tree();
    assert_eq!([BROADCAST, [1, 0x0c, 0xcd, 1, 0, 1], mac(77)].map(copies), [[0, 1, 1]; 3]);
    let topology = rig.controller.get("topology");
    let in_tree =
        list(&topology["switches"][0]["ports"]).iter().find(|port| port["role"] == "tree").unwrap();
    run(&format!("ip link set {} down", in_tree["name"].as_str().unwrap()));
    rig.controller.wait_for_network(3, 3);
    wait_for_tree();
    rig.controller.process.set_paused(true);
    assert_eq!(copies(BROADCAST), [0, 1, 1]);
}

#[test]
fn a_host_cannot_forge_a_link() {
    let _shared = share();
    let rig = Rig::new("h1-s1 h2-s2 s1-s2", "");
    let wires = [1, 2].map(|number| rig.host(number).wire());
    let heard =
        wait_for("LLDP", || Some(wires[0].receive()).filter(|frame| frame[12..14] == [0x88, 0xcc]));
    // It claims to be the port of the other host, in the signed part; and then sends its own back.
    let at =
        heard.windows(12).position(|bytes| bytes == [0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 1]).unwrap();
    let mut forged = heard.clone();
    forged[at + 7] = 2;
    [&forged, &heard].into_iter().for_each(|frame| wires[0].send(frame));
    testbed::wait_until("both to be refused", || rig.controller.metric("forged_lldp_total") == 2.0);
    rig.controller.process.wait_for_log("ignoring LLDP at s1 (0000000000000001) port 1");
    let topology = rig.controller.get("topology");
    assert_eq!(
        (list(&topology["links"]).len(), &topology["switches"][0]["ports"][0]["role"]),
        (1, &json!("edge"))
    );
    assert!(!wires[1].drain().contains(&forged));
}

#[test]
fn a_host_is_found_by_both_protocols_and_followed_when_it_moves() {
    let _shared = share();
    let rig = Rig::new("h1-s1 h2-s2 h3-s3 s1-s2 s2-s3 s3-s1", "");
    ["10.0.0.2", "fd00::2"].into_iter().for_each(|address| wait_for_ping(rig.host(1), address));
    let second = |topology: &serde_json::Value| {
        list(&topology["hosts"])
            .iter()
            .find(|host| host["mac"] == "02:00:00:00:00:02")
            .cloned()
            .unwrap()
    };
    // The controller's copy may come after the host's answer.
    rig.controller.wait_for("topology", |topology| {
        let found = second(topology);
        ["10.0.0.2", "fd00::2"]
            .iter()
            .all(|address| list(&found["addresses"]).contains(&json!(address)))
    });

    rig.host(2).run("ip link set eth0 down");
    for line in [
        "link set eth0 address 02:00:00:00:00:02",
        "address flush dev eth0",
        "address add 10.0.0.2/24 dev eth0",
    ] {
        rig.host(3).run(&format!("ip {line}"));
    }
    wait_for_ping(rig.host(3), "10.0.0.1");
    assert_eq!(second(&rig.controller.get("topology"))["at"], format!("{}:1", dpid(3)));
    assert_eq!(path(&wait_for_route(&rig.controller, 1, 2, |_| true), "primary"), [1, 3]);
}

#[test]
fn an_unused_route_goes_with_all_its_rules_and_groups() {
    let _shared = share();
    let rig = Rig::new(RING, "[routing]\nidle_timeout = '1s'");
    let sizes = || {
        rig.switches
            .iter()
            .map(|switch| {
                (
                    switch.manage().flows().iter().filter(|flow| flow.table_id == 1).count(),
                    switch.show()["groups"].clone(),
                )
            })
            .collect::<Vec<_>>()
    };
    let before = sizes();
    wait_for_ping(rig.host(1), "10.0.0.2");
    assert!(rig.controller.metric("setups_total") >= 2.0);
    testbed::wait_until("the rules to go", || sizes() == before);
    assert_eq!(rig.controller.metric("switch_errors_total"), 0.0);
}

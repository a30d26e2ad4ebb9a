//! Declared hosts, second owners of an address, and VLANs.

use serde_json::{Value, json};
use testbed::{
    Frame, Pump, Wire,
    frame::{BROADCAST, mac},
    wait_until,
};

use crate::{cluster::Cluster, rig::*, storms::wait_for_problem};

const STAR: &str = "h1-s1 h2-s2 h3-s3 s1-s2 s1-s3";

/// Which of the `wires` get a frame that is sent on the first.
fn reached(wires: [&Wire; 3], frame: Frame) -> [usize; 2] {
    wires[0].send(&frame.bytes());
    [wires[1], wires[2]].map(|wire| Pump::arrivals(wire, 80 * MILLI).len())
}

fn plain(from: u8, to: [u8; 6]) -> Frame {
    Frame::other(PLAIN, Pump::payload(0)).between(mac(from), to)
}

#[test]
fn a_declared_host_gets_every_frame_without_ever_speaking() {
    let _shared = share();
    let hosts = "host = [
        { name = 'sender', mac = '02:00:00:00:00:01', at = 's1:1' },
        { name = 'relay', mac = '02:00:00:00:00:63', at = 's2:1' },
    ]";
    let rig = Rig::new(STAR, hosts);
    rig.controller.wait_for("topology", |it| it["hosts"].to_string().contains("\"relay\""));
    let flow = json!({"name": "f", "from": "sender", "to": "relay"});
    assert_eq!(rig.controller.post("flows", &flow).status, 201);
    rig.controller.wait_for("flows/f", |flow| flow["state"] == "active");
    let receiver = rig.host(2).wire();
    let wrap = |payload| Frame::other(PLAIN, payload).between(mac(1), mac(0x63));
    let pump = Pump::start(rig.host(1).wire(), MILLI, wrap);
    pump.wait(100);
    rig.host(3).wire().send(&plain(0x63, BROADCAST).bytes());
    wait_for_problem(&rig.controller, "uses 02:00:00:00:00:63, which stays at s2");
    assert_eq!(pump.losses(&receiver), NONE);
}

#[test]
fn an_address_stays_with_its_owner_until_that_falls_silent_whichever_instance_hears_it() {
    let _shared = share();
    let cluster = Cluster::new(STAR, "[cluster.limits]\nswitches = 1");
    cluster.wait_for_masters(|masters| masters[1] != masters[2]);
    let controller = &cluster.instances[0];
    let host = |number| &cluster.fabric.hosts[&number];
    wait_for_ping(host(1), "10.0.0.2");
    assert_eq!(controller.post("flows", &udp_flow(7000, "1Mbit")).status, 201);
    controller.wait_for("flows/7000", |flow| flow["state"] == "active");
    let wires = [1, 2, 3].map(|number| host(number).wire());
    let datagram = || reached(wires.each_ref(), Frame::udp(7000, Pump::payload(0)));

    host(3).run("ip address add 10.0.0.2/32 dev eth0");
    // A gratuitous ARP request.
    let claim = [&[0, 1, 8, 0, 6, 4, 0, 1][..], &mac(3), &[10, 0, 0, 2], &[0; 6], &[10, 0, 0, 2]];
    wires[2].send(&Frame::other(0x0806, claim.concat()).between(mac(3), BROADCAST).bytes());
    cluster.instances.iter().for_each(|instance| wait_for_problem(instance, "claims 10.0.0.2"));
    assert_eq!(controller.get("topology")["conflicts"][0]["rival"], "02:00:00:00:00:03");
    assert_eq!(datagram(), [1, 0]);

    host(2).run("ip address flush dev eth0");
    wait_until("the flow to follow", || datagram() == [0, 1]);
    controller.wait_for("topology", |topology| topology["conflicts"] == json!([]));
}

#[test]
fn floods_routes_and_flows_keep_to_a_ports_vlans() {
    let _shared = share();
    let rig =
        Rig::new(STAR, "port = [{ at = 's2:1', vlans = [0, 10] }, { at = 's3:1', vlans = [20] }]");
    wait_for_ping(rig.host(1), "10.0.0.2");
    let [one, two, three] = [1, 2, 3].map(|number| rig.host(number).wire());
    let wires = [&one, &two, &three];
    wait_until("VLAN 20", || reached(wires, plain(1, BROADCAST).tagged(0, 20)) == [0, 1]);
    for to in [BROADCAST, mac(77)] {
        let got = [0, 10, 20, 30].map(|vid| reached(wires, plain(1, to).tagged(4, vid)));
        assert_eq!(got, [[1, 0], [1, 0], [0, 1], [0, 0]]);
    }
    assert_eq!(
        [10, 20].map(|vid| reached(wires, plain(1, mac(2)).tagged(0, vid))),
        [[1, 0], [0, 0]]
    );
    assert_eq!(reached([&three, &one, &two], plain(3, BROADCAST).tagged(0, 10)), [0, 0]);

    assert_eq!(rig.controller.post("flows", &udp_flow(7000, "1Mbit")).status, 201);
    rig.controller.wait_for("flows/7000", |flow| flow["state"] == "active");
    let datagram = |vid| reached(wires, Frame::udp(7000, Pump::payload(0)).tagged(0, vid));
    assert_eq!([10, 20].map(datagram), [[1, 0], [0, 0]]);
    assert!(rig.controller.metric("wrong_vlan_total") >= 2.0);
}

#[test]
fn one_ethernet_address_can_be_at_a_different_port_on_each_vlan() {
    let _shared = share();
    let rig = Rig::new(STAR, "");
    let wires = [1, 2, 3].map(|number| rig.host(number).wire());
    let shared = |topology: &Value| {
        list(&topology["hosts"]).iter().find(|host| host["mac"] == "02:00:00:00:00:63").cloned()
    };
    let announce = |index: usize, vid| {
        wires[index].send(
            &Frame::other(PLAIN, [0; 46]).between(mac(0x63), BROADCAST).tagged(0, vid).bytes(),
        )
    };
    announce(1, 10);
    rig.controller.wait_for("topology", |it| shared(it).is_some());
    announce(2, 20);
    let apart = json!({"20": format!("{}:1", dpid(3))});
    rig.controller
        .wait_for("topology", |it| shared(it).is_some_and(|it| it["other_ports"] == apart));
    let unicast = |vid| reached(wires.each_ref(), plain(1, mac(0x63)).tagged(0, vid));
    assert_eq!([10, 20, 10, 20].map(unicast), [[1, 0], [0, 1], [1, 0], [0, 1]]);
    assert_eq!(rig.controller.get("status")["problems"], json!([]));
}

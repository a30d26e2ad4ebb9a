//! Two interfaces as one OpenFlow port.

use std::fs;

use openflow::{
    Action, Bucket, FlowMod, GroupCommand, GroupKind, Message,
    multipart::{Reply, Request},
    port::{self, Config, State},
};
use testbed::{
    Lab,
    frame::{BROADCAST, mac},
    redundancy::Format,
    run, wait_until,
};

use super::{rig::*, *};
use crate::rig::*;

on_both_hooks!(
    the_port_is_up_while_either_lan_is,
    a_member_that_is_deleted_joins_again_when_it_is_back,
    port_mod_applies_to_both_lans,
    stopping_restores_the_members_and_removes_the_internal_links,
    a_red_box_without_a_controller_learns_hosts_on_both_lans,
);

fn description(rig: &mut TwoPaths) -> port::Description {
    let Reply::PortDesc(ports) = &rig.controller.multipart(Request::PortDesc).unwrap()[0] else {
        panic!()
    };
    assert_eq!(ports.iter().map(|port| port.port_no).collect::<Vec<_>>(), [1, 4, BUS, port::LOCAL]);
    ports[2].clone()
}

/// A frame crosses the port in each direction, on these LANs.
#[track_caller]
fn expect_at_work(rig: &TwoPaths, lans: &[usize], sequence: u16) {
    rig.host.send(&numbered(0).bytes());
    let remote = numbered(1).between(mac(20), mac(1));
    for &lan in lans {
        let copy = rig.paths[lan].receive();
        assert_eq!(copy, Format::Prp.copy(&numbered(0).bytes(), Format::Prp.sequence(&copy), lan));
        rig.send_copy(lan, &remote, sequence);
    }
    assert_eq!(rig.host.drain(), [remote.bytes()]);
}

/// Gives a LAN its carrier back. The socket at its far end has an error to tell, and is replaced.
fn mend(rig: &mut TwoPaths, lan: usize) {
    let name = format!("h{}", lan + 2);
    run(&format!("ip link set {name} up"));
    for end in [&name, &format!("s{}", lan + 2)] {
        wait_until("the carrier", || run(&format!("ip link show {end}")).contains("state UP"));
    }
    rig.paths[lan] = Path(testbed::Wire::open(&name));
}

fn wait_for_health(switch: &Switch) {
    wait_until("the switch to be healthy", || switch.show()["healthy"] == true);
}

fn the_port_is_up_while_either_lan_is(hook: &str) {
    let mut rig = TwoPaths::prp(hook, "");
    assert_eq!(description(&mut rig).name.as_str(), "bus");
    let status = rig.status();
    assert_eq!(
        [&status["name"], &status["lan_a"]["interface"], &status["lan_b"]["interface"]],
        ["bus", "s2", "s3"]
    );
    assert_eq!([&status["number"], &prp_port(&rig.switch.show())["number"]], [BUS; 2]);
    assert_eq!(rig.switch.show()["ports"].as_array().unwrap().len(), 3);
    let watching = |port| Bucket { watch_port: port, ..Bucket::new([Action::output(port)]) };
    let group =
        group_mod(GroupCommand::Add, 1, GroupKind::FastFailover, [BUS, 4].map(watching).into());
    rig.controller.apply(group).unwrap();
    rig.controller.install([FlowMod::add(2, from_port(1), [Action::Group(1)])]);

    for (lan, name) in ["LAN A", "LAN B"].into_iter().enumerate() {
        run(&format!("ip link set h{} down", lan + 2));
        wait_for_problem(&rig.switch, &[name]);
        assert_eq!(prp_port(&rig.switch.show())["up"], true);
        assert_eq!(description(&mut rig).state, State::LIVE);
        expect_at_work(&rig, &[1 - lan], 2 * lan as u16);
        mend(&mut rig, lan);
        wait_for_health(&rig.switch);
        expect_at_work(&rig, &[0, 1], 2 * lan as u16 + 1);
    }
    // Until now, a controller has had no reason to move its routes.
    let is_down = |message: &Message| matches!(message, Message::PortStatus(status) if !status.desc.state.contains(State::LIVE));
    assert_eq!(rig.controller.drain().into_iter().find(is_down), None);

    run("ip link set h2 down");
    run("ip link set h3 down");
    while !is_down(&rig.controller.next()) {}
    assert_eq!(prp_port(&rig.switch.show())["up"], false);
    rig.host.send(&numbered(0).bytes());
    rig.bystander.expect(&numbered(0).bytes());
    mend(&mut rig, 1);
    wait_until("the port", || prp_port(&rig.switch.show())["up"] == true);
    expect_at_work(&rig, &[1], 4);
}

fn a_member_that_is_deleted_joins_again_when_it_is_back(hook: &str) {
    let mut rig = TwoPaths::prp(hook, "");
    for (lan, name) in ["LAN A", "LAN B"].into_iter().enumerate() {
        run(&format!("ip link delete s{}", lan + 2));
        // The other LAN does not wait for the agent.
        expect_at_work(&rig, &[1 - lan], 2 * lan as u16);
        wait_for_problem(&rig.switch, &[name]);
        assert_eq!(description(&mut rig).state, State::LIVE);
        rig.paths[lan] = Path::new(&rig.lab, lan + 2);
        wait_for_health(&rig.switch);
        expect_at_work(&rig, &[0, 1], 2 * lan as u16 + 1);
        assert!(run(&format!("ip link show s{}", lan + 2)).contains("mtu 1506"));
    }
    assert_eq!(rig.path_counts().map(|counts| counts.starts_with("received=3")), [true; 2]);
}

fn port_mod_applies_to_both_lans(hook: &str) {
    let mut rig = TwoPaths::prp(hook, "");
    let hw_addr = description(&mut rig).hw_addr;
    let remote = numbered(1).between(mac(20), mac(1));
    let cases = [
        (Config::NO_RECV, 1, 0),
        (Config::NO_FWD, 0, 1),
        (Config::PORT_DOWN, 0, 0),
        (Config::empty(), 1, 1),
    ];
    for (sequence, (config, sent, received)) in (0..).zip(cases) {
        let request =
            port::Mod { port_no: BUS, hw_addr, config, mask: Config::all(), ..Default::default() };
        rig.controller.apply(Message::PortMod(request)).unwrap();
        assert_eq!(description(&mut rig).config, config);
        if config.is_empty() {
            (0..2).for_each(|lan| mend(&mut rig, lan));
            wait_for_health(&rig.switch);
        }
        rig.host.send(&numbered(0).bytes());
        for lan in 0..2 {
            // An interface that is down may refuse it.
            rig.paths[lan].0.try_send(&Format::Prp.copy(&remote.bytes(), sequence, lan));
        }
        assert_eq!(rig.host.drain().len(), received, "{config:?}");
        assert_eq!(rig.paths.each_ref().map(|path| path.drain().len()), [sent; 2], "{config:?}");
    }
}

fn internal_links() -> Vec<String> {
    let links = run("ip -brief link show");
    let names = links.lines().filter_map(|line| line.split(['@', ' ']).next());
    names.filter(|name| name.starts_with("tgs")).map(str::to_owned).collect()
}

fn stopping_restores_the_members_and_removes_the_internal_links(hook: &str) {
    let lab = Lab::enter();
    let paths = [2, 3].map(|number| Path::new(&lab, number));
    run("ip link set s3 mtu 1550");
    // As on a real machine, new interfaces would now speak IPv6 by themselves.
    fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "0").unwrap();
    (["s2", "s3", "h2", "h3"].iter()).for_each(|name| {
        fs::write(format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6"), "1").unwrap()
    });
    let state = || {
        let of = |name| {
            ["ethtool -k", "tc filter show ingress dev"].map(|line| run(&format!("{line} {name}")))
        };
        run("ip -d link show")
            + &run("tc qdisc show")
            + &["s2", "s3"].map(of).as_flattened().concat()
    };
    let before = state();
    let mtus = || {
        ["s2", "s3"]
            .map(|name| run(&format!("ip link show {name}")).split(' ').nth(4).unwrap().to_owned())
    };

    let arguments = format!("--hook {hook}");
    let mut switch = start(&lab, PAIR, &arguments);
    assert_eq!(mtus(), ["1506", "1556"]);
    let links = internal_links();
    assert_eq!(links.len(), 2);
    switch.kill();
    assert_eq!(internal_links(), links);
    let switch = start(&lab, PAIR, &arguments);
    assert_eq!((mtus(), internal_links()), (["1506", "1556"].map(String::from), links));
    assert_eq!(switch.show()["healthy"], true);
    wait_for_stragglers();
    assert_eq!(paths.each_ref().map(Path::drain), [[[0; 0]; 0]; 2]);
    switch.ask("stop");
    assert_eq!(state(), before);

    // A switch that uses none of this makes none.
    let _switch = start(&lab, ARM, "s2 s3");
    assert_eq!((mtus(), internal_links()), (["1500", "1550"].map(String::from), vec![]));
}

#[test]
fn each_member_has_its_own_settings() {
    let config = "port = [{ name = 's2', shape = '10Mbit', ptp = 'host' }, { name = 's3', hook = 'xdp', ptp = 'host' }]";
    let lab = Lab::enter();
    let host = lab.wire(1);
    let paths = [2, 3].map(|number| Path::new(&lab, number));
    let switch = start(&lab, &format!("{config}\n{}", PAIR.replace("number = 9\n", "")), "s1");
    assert_eq!(switch.show()["ports"].as_array().unwrap().len(), 2);
    assert_eq!(prp_port(&switch.show())["number"], 2);
    let has =
        |line: &str, word| ["s2", "s3"].map(|name| run(&format!("{line} {name}")).contains(word));
    assert_eq!(has("tc class show dev", "ceil 10Mbit"), [true, false]);
    assert_eq!(has("ip link show", "xdp"), [false, true]);

    let daemons = ["s2", "s3"].map(|name| testbed::Wire::of_type(name, 0x88f7));
    let ptp =
        |node| Frame::other(0x88f7, [2; 46]).between(mac(node), [1, 0x1b, 0x19, 0, 0, 0]).bytes();
    paths[0].send(&ptp(20));
    paths[1].send(&ptp(21));
    host.expect_nothing();
    assert_eq!(daemons.each_ref().map(testbed::Wire::drain), [[ptp(20)], [ptp(21)]]);
    host.send(&numbered(0).bytes());
    assert_eq!(paths.each_ref().map(|path| path.drain().len()), [1, 1]);
}

fn a_red_box_without_a_controller_learns_hosts_on_both_lans(hook: &str) {
    let lab = Lab::enter();
    let [host, bystander] = [1, 4].map(|number| lab.wire(number));
    let paths = [2, 3].map(|number| Path::new(&lab, number));
    let _switch = start(&lab, PAIR, &format!("--hook {hook} s1 s4"));
    let expect = |frame: &Frame, counts: [usize; 4]| {
        let found = [host.drain(), bystander.drain(), paths[0].drain(), paths[1].drain()];
        assert!(found.iter().flatten().all(|copy| copy.starts_with(&frame.bytes())));
        assert_eq!(found.map(|frames| frames.len()), counts);
    };
    let from_host = |to| {
        let frame = numbered(0).between(mac(1), to);
        host.send(&frame.bytes());
        frame
    };
    expect(&from_host(BROADCAST), [0, 1, 1, 1]);

    // A node that was heard on one LAN only is still sent to on both.
    let remote = numbered(1).between(mac(20), mac(1));
    paths[1].send(&Format::Prp.copy(&remote.bytes(), 0, 1));
    expect(&remote, [1, 0, 0, 0]);
    expect(&from_host(mac(20)), [0, 0, 1, 1]);

    // The two LANs are never joined, even for singly attached nodes.
    for (to, counts) in [(BROADCAST, [1, 1, 0, 0]), (mac(20), [0; 4])] {
        let frame = numbered(2).between(mac(21), to);
        paths[0].send(&frame.bytes());
        expect(&frame, counts);
    }
}

//! Linux's own PRP as a peer. `cargo xtask vm-test` runs this on a kernel that has it.

use std::{fs, iter};

use openflow::{Action, Message, PacketOut};
use testbed::{Cable, Host, Lab, command, frame::mac, redundancy::add_linux_prp, run, wait_until};

use super::{
    rig::{BUS, PAIR, is_supervision},
    *,
};
use crate::{
    hosts::{pattern, transfer},
    rig::*,
};

on_both_hooks!(a_linux_node_and_a_host_behind_a_red_box_talk_over_either_lan);

/// A doubly attached node at 10.0.0.2, whose interfaces `eth0` and `eth1` have different addresses.
fn linux_node(lab: &Lab, device: &str) -> (Host, [Cable; 2]) {
    let cables = [["s2", "eth0"], ["s3", "eth1"]].map(|ends| Cable::new(lab, ends));
    let node = Host::empty();
    for (name, number) in [("eth0", 2), ("eth1", 3)] {
        run(&format!("ip link set {name} netns {}", node.path()));
        node.run(&format!("ip link set {name} address {}", address_text(mac(number))));
        let ipv6 = format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6");
        node.inside(|| fs::write(ipv6, "1").unwrap());
    }
    node.inside(|| add_linux_prp(device, ["eth0", "eth1"]));
    node.run(&format!("ip address add 10.0.0.2/24 dev {device}"));
    (node, cables)
}

/// Linux's node table, which it shows only in debugfs, by the device's name.
fn linux_node_table(lab: &Lab, device: &str) -> String {
    let script = format!("mount -t debugfs none \"$0\" && cat \"$0/hsr/{device}/node_table\"");
    let mut reader = command("unshare");
    let output = reader.args(["--mount", "sh", "-c", &script]).arg(lab.dir()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Pings of the least and the most size, and TCP, each way. No ping may be lost or answered twice.
#[track_caller]
fn talk(hosts: &mut [Host; 2]) {
    for address in ["10.0.0.2", "10.0.0.1"] {
        for size in [0, 1472] {
            let output = hosts[0].run(&format!("ping -n -c 3 -i 0.05 -W 30 -s {size} {address}"));
            assert!(output.contains("3 packets transmitted, 3 received, 0%"), "{output}");
        }
        let data = pattern(200_000);
        let address = format!("{address}:80");
        assert!(transfer(hosts, &address, &address, &data) == data);
        hosts.reverse();
    }
}

fn a_linux_node_and_a_host_behind_a_red_box_talk_over_either_lan(hook: &str) {
    let lab = Lab::enter();
    let device = format!("prp-{hook}");
    let (linux, cables) = linux_node(&lab, &device);
    let mut hosts = [lab.host(1), linux];
    let switch = start(&lab, PAIR, &format!("--hook {hook} s1"));
    let tap = cables[0].listen(0);
    // Until a supervision frame has come on each LAN, the node's two addresses are two nodes.
    wait_until("the node's supervision", || {
        let node = node(&switch, mac(2));
        ["lan_a", "lan_b"].iter().all(|lan| node[lan]["heard_ms_ago"].is_u64())
    });
    // Linux heeds supervision only from an address that it has had another frame from.
    let supervision = iter::repeat_with(|| tap.receive()).find(|frame| is_supervision(frame));
    let own: Mac = supervision.unwrap()[6..12].try_into().unwrap();
    let frame = numbered(0).between(own, mac(2));
    let packet = PacketOut::new([Action::output(BUS)], Frame { tags: Vec::new(), ..frame }.bytes());
    switch.manage().apply(Message::PacketOut(packet)).unwrap();
    talk(&mut hosts);

    wait_for_stragglers();
    let status = switch.show();
    let bus = &status["prp"][0];
    assert_eq!(status["healthy"], true, "{status}");
    assert_eq!(bus["nodes"].as_array().unwrap().len(), 1, "{bus}");
    assert!(bus["duplicates"].as_u64() > Some(150), "{bus}");
    assert_eq!(
        ["lan_a", "lan_b"].map(|lan| counts(&bus[lan], "wrong_lan singly_attached")),
        [""; 2]
    );

    // Its columns are two addresses, two times, a port, and whether it is SAN A, SAN B or a DANP.
    let table = linux_node_table(&lab, &device);
    for address in [mac(1), own].map(address_text) {
        let row = table.lines().find(|row| row.starts_with(&address));
        let row = row.unwrap_or_else(|| panic!("{address} is not in\n{table}"));
        let kind: Vec<_> = row.split([' ', ',']).filter(|word| !word.is_empty()).skip(5).collect();
        assert_eq!(kind, ["0", "0", "1"], "{table}");
    }

    for (cable, name) in cables.iter().zip(["LAN A", "LAN B"]) {
        cable.set_muted(true);
        talk(&mut hosts);
        wait_for_problem(&switch, &[&address_text(mac(2)), name, "quiet"]);
        cable.set_cut(true);
        cable.set_muted(false);
        talk(&mut hosts);
        cable.set_cut(false);
        wait_until("the LAN to be back", || switch.show()["healthy"] == true);
    }
    for host in &hosts {
        let errors = host.run("nstat -asz TcpInCsumErrors");
        assert_eq!(errors.split_whitespace().nth(2), Some("0"), "{errors}");
    }
}

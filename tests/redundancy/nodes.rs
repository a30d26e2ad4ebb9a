//! What only PRP has: singly attached nodes, PTP, supervision, and the node table.

use std::{collections::BTreeMap, thread, time::Duration};

use openflow::{Action, FlowMod, port};
use testbed::{
    frame::{BROADCAST, mac},
    path_or_skip, pcap,
    redundancy::{Format, prp, supervision},
    wait_until,
};

use super::{rig::*, *};
use crate::rig::*;

on_both_hooks!(
    a_frame_without_a_true_trailer_passes_whole,
    ptp_gets_no_trailer_and_skips_the_discard,
    nodes_are_told_apart_and_may_reboot,
    supervision_fills_the_node_table_and_reaches_no_flow,
    a_capture_of_linux_is_understood,
);

fn from_node(node: u8, number: u16) -> Frame {
    numbered(number.into()).between(mac(node), mac(1))
}

fn a_frame_without_a_true_trailer_passes_whole(hook: &str) {
    let rig = TwoPaths::prp(hook, "");
    let mut frames: Vec<_> = kinds_of_frame().iter().map(Frame::bytes).collect();
    for frame in [numbered(0), Frame::udp(7, [0xa5; 400])] {
        let copy = prp(&frame.bytes(), 1, 0xa);
        // A wrong suffix, a wrong size, and the id of no LAN.
        for (from_end, flipped) in [(1, 1), (2, 1), (3, 1), (4, 0x08), (4, 0x40), (4, 0xa0)] {
            let mut lookalike = copy.clone();
            lookalike[copy.len() - from_end] ^= flipped;
            frames.push(lookalike);
        }
    }
    for frame in &frames {
        for lan in [0, 0, 1] {
            rig.paths[lan].send(frame);
            rig.host.expect(frame);
        }
    }
    rig.expect_nothing();
    let status = rig.status();
    let found =
        ["lan_a", "lan_b"].map(|lan| counts(&status[lan], "received wrong_lan singly_attached"));
    assert_eq!(found, [2, 1].map(|each| format!("singly_attached={}", each * frames.len())));
    assert_eq!((rig.duplicates(), &rig.switch.show()["healthy"]), (0, &true.into()));

    // From a host, even a true trailer is payload.
    let payload = prp(&Frame::other(0x88b5, [1; 60]).bytes(), 1, 0xa)[14..].to_vec();
    let frame = Frame::other(0x88b5, payload).between(mac(30), mac(2));
    for _ in 0..2 {
        rig.host.send(&frame.bytes());
        rig.expect_copies(&frame);
    }
}

fn ptp_gets_no_trailer_and_skips_the_discard(hook: &str) {
    let rig = TwoPaths::prp(hook, "");
    let sync = [&[0, 2, 0, 44][..], &[0; 42]].concat();
    let over_ethernet = Frame::other(0x88f7, &*sync).between(mac(1), [1, 0x1b, 0x19, 0, 0, 0]);
    for frame in [
        over_ethernet.clone().tagged(7, 10),
        over_ethernet,
        Frame::udp(319, &*sync),
        Frame::udp(320, &*sync).tagged(7, 10),
    ] {
        rig.host.send(&frame.bytes());
        let remote = Frame { src: mac(20), ..frame.clone() }.bytes();
        for path in &rig.paths {
            assert_eq!(path.receive(), frame.bytes());
            path.send(&remote);
            rig.host.expect(&remote);
        }
        // Some nodes give it a trailer all the same.
        for lan in 0..2 {
            rig.paths[lan].send(&Format::Prp.copy(&remote, 5, lan));
            assert!(rig.host.receive().starts_with(&remote));
        }
    }
    rig.expect_nothing();
    assert_eq!(rig.duplicates(), 0);
}

fn nodes_are_told_apart_and_may_reboot(hook: &str) {
    let rig = TwoPaths::prp(hook, "");
    // A node has one counter for all its frames, so those that come here may skip numbers.
    let numbers = [0, 1, 2, 700, 20_000, 45_000, 65_535, 3];
    for _boot in 0..2 {
        for (number, node) in
            numbers.into_iter().flat_map(|number| [20, 21].map(|node| (number, node)))
        {
            rig.send_both(&from_node(node, number), number);
            rig.expect_delivery(&from_node(node, number));
        }
        // `NodeRebootInterval`.
        thread::sleep(Duration::from_millis(500));
    }
    wait_for_stragglers();
    rig.expect_nothing();
    assert_eq!(rig.duplicates(), 32);
    for address in [20, 21].map(mac) {
        let node = node(&rig.switch, address);
        let found =
            ["lan_a", "lan_b"].map(|lan| counts(&node[lan], "received missing late wrong_lan"));
        assert_eq!(found, ["received=16"; 2]);
    }
    assert_eq!(rig.switch.show()["healthy"], true);
}

fn supervision_fills_the_node_table_and_reaches_no_flow(hook: &str) {
    let mut rig = TwoPaths::prp(hook, "");
    rig.controller.install([FlowMod::add(9, any(), [port::CONTROLLER, 1].map(Action::output))]);
    let send = |frame: &[u8], sequence| {
        (0..2).for_each(|lan| rig.paths[lan].send(&Format::Prp.copy(frame, sequence, lan)));
    };
    let of_node = supervision(mac(20), 1, mac(20), None);
    send(&of_node, 1);
    send(&supervision(mac(30), 1, mac(31), Some(mac(30))), 1);
    let in_vlan = supervision(mac(40), 1, mac(40), None);
    send(&[&in_vlan[..12], &[0x81, 0, 0, 10], &in_vlan[12..]].concat(), 1);
    // An unknown type, a wrong length, a group's address, and nothing at all.
    let of_other = supervision(mac(20), 2, mac(50), None);
    for (sequence, (at, byte)) in (2..).zip([(18, 99), (19, 200), (20, 1), (18, 0)]) {
        let mut malformed = of_other.clone();
        malformed[at] = byte;
        send(&malformed, sequence);
    }
    rig.expect_nothing();
    assert_eq!(rig.controller.drain(), []);
    assert_eq!(rig.path_counts(), ["received=7"; 2]);
    assert_eq!(rig.duplicates(), 7);

    let status = rig.status();
    let red_boxes: BTreeMap<_, _> = (status["nodes"].as_array().unwrap().iter())
        .map(|node| {
            (
                node["address"].as_str().unwrap().to_owned(),
                node["red_box"].as_str().map(str::to_owned),
            )
        })
        .collect();
    let expected = [(20, None), (30, None), (31, Some(30)), (40, None)];
    let text = |number| address_text(mac(number));
    assert_eq!(red_boxes, expected.map(|(node, red_box)| (text(node), red_box.map(text))).into());
    let behind = node(&rig.switch, mac(31));
    assert!(["lan_a", "lan_b"].iter().all(|lan| behind[lan]["heard_ms_ago"].is_u64()), "{behind}");
}

#[test]
fn a_red_box_announces_itself_and_its_hosts_every_two_seconds() {
    let rig = TwoPaths::prp("tc", "");
    rig.paths.iter().for_each(|Path(wire)| wire.keep_times());
    for host in [10, 11] {
        rig.host.send(&numbered(0).between(mac(host), BROADCAST).bytes());
    }
    // A node on the LANs is not behind the switch.
    rig.send_both(&from_node(20, 0), 0);
    let next = |lan: usize| loop {
        let (time, frame) = rig.paths[lan].0.receive_timed(testbed::TEST_TIMEOUT).unwrap();
        if is_supervision(&frame) {
            break (time, frame);
        }
    };
    let mut times: BTreeMap<Mac, Vec<u64>> = BTreeMap::new();
    let mut sequences = Vec::new();
    let mut own = Mac::default();
    while times.get(&mac(10)).is_none_or(|times| times.len() < 3) {
        let (time, frame) = next(0);
        own = frame[6..12].try_into().unwrap();
        let node: Mac = frame[20..26].try_into().unwrap();
        let count = u16::from_be_bytes([frame[16], frame[17]]);
        let sequence = Format::Prp.sequence(&frame);
        let expected = supervision(own, count, node, Some(own));
        assert_eq!([frame, next(1).1], [0xa, 0xb].map(|lan| prp(&expected, sequence, lan)));
        times.entry(node).or_default().push(time);
        sequences.push(sequence);
        assert!(sequences.len() < 30, "{times:?}");
    }
    assert!(sequences.is_sorted_by(|a, b| b.wrapping_sub(*a) == 1), "{sequences:?}");
    let mut expected = [own, mac(10), mac(11)];
    expected.sort();
    assert!(times.keys().eq(&expected), "{times:?}");
    let times = &times[&mac(10)];
    assert!((3 * SECOND..6 * SECOND).contains(&(times[2] - times[0])), "{times:?}");
}

#[test]
fn a_lan_on_which_a_node_has_gone_quiet_is_named() {
    let rig = TwoPaths::prp("tc", "");
    let mut sequence = 0;
    let mut send = |lans: &[usize], count| {
        for _ in 0..count {
            sequence += 1;
            rig.send_both(&from_node(21, sequence), sequence);
            lans.iter().for_each(|&lan| rig.send_copy(lan, &from_node(20, sequence), sequence));
        }
    };
    // One lost frame is not yet a quiet node.
    send(&[0, 1], 3);
    send(&[0], 1);
    wait_for_stragglers();
    assert_eq!(rig.switch.show()["healthy"], true);

    for (working, name, key) in [(0, "LAN B", "lan_b"), (1, "LAN A", "lan_a")] {
        send(&[working], 2);
        wait_for_problem(&rig.switch, &[&address_text(mac(20)), name, "quiet"]);
        assert_eq!(prp_port(&rig.switch.show())["problems"].as_array().unwrap().len(), 1);
        let quiet = [20, 21].map(|number| node(&rig.switch, mac(number))[key]["quiet"].clone());
        assert_eq!(quiet, [true, false]);
        send(&[0, 1], 1);
        wait_until("the problem to end", || rig.switch.show()["healthy"] == true);
    }
    let node = node(&rig.switch, mac(20));
    assert_eq!([&node["lan_a"]["missing"], &node["lan_b"]["missing"]], [2, 3]);

    let metrics = get("/metrics");
    let values = |words: &[&str]| -> Vec<&str> {
        let lines = metrics.lines().filter(|line| line.starts_with("tidegate_prp_"));
        let lines = lines.filter(|line| words.iter().all(|word| line.contains(word)));
        lines.filter_map(|line| line.rsplit(' ').next()).collect()
    };
    assert_eq!(values(&["duplicates"]), ["15"], "{metrics}");
    assert_eq!(values(&["missing", &address_text(mac(20))]), ["2", "3"], "{metrics}");
}

#[test]
fn swapped_cables_are_named_and_lose_no_frame() {
    let rig = TwoPaths::prp("tc", "");
    for sequence in 0..5 {
        let frame = from_node(20, sequence);
        for lan in 0..2 {
            rig.paths[lan].send(&Format::Prp.copy(&frame.bytes(), sequence, 1 - lan));
        }
        rig.expect_delivery(&frame);
    }
    rig.expect_nothing();
    wait_for_problem(&rig.switch, &["swapped"]);
    for status in [rig.status(), node(&rig.switch, mac(20))] {
        let found =
            ["lan_a", "lan_b"].map(|lan| counts(&status[lan], "received missing wrong_lan"));
        assert_eq!(found, ["received=5 wrong_lan=5"; 2]);
    }
}

/// So they do when somebody joins the two LANs.
#[test]
fn a_red_box_drops_its_own_frames_when_they_come_back() {
    let rig = TwoPaths::prp("tc", "");
    rig.host.send(&numbered(0).bytes());
    let copies = rig.paths.each_ref().map(Path::receive);
    rig.paths[0].send(&copies[1]);
    rig.paths[1].send(&copies[0]);
    rig.expect_nothing();
    assert_eq!(rig.status()["returned"], 2);
}

/// Its copies have different sources, which only its supervision frames tie together.
fn a_capture_of_linux_is_understood(hook: &str) {
    let capture = pcap::read(&path_or_skip("TIDEGATE_SAMPLES").join("captures/prp_linux.pcap"));
    let rig = TwoPaths::prp(hook, "");
    let frames: Vec<_> = capture.into_iter().map(|(_, frame)| frame).collect();
    for (index, pair) in frames.chunks(2).enumerate() {
        // Once the addresses are tied, LAN B's copy may also be the first.
        let lans = if index > 2 { [1, 0] } else { [0, 1] };
        lans.into_iter().for_each(|lan| rig.paths[lan].send(&pair[lan]));
    }
    let expected = [0, 1, 4, 6, 10, 12].map(|index| frames[index][..60].to_vec());
    assert_eq!(rig.host.drain(), expected);
    wait_for_stragglers();
    let status = rig.status();
    let [node] = &status["nodes"].as_array().unwrap()[..] else { panic!("{status}") };
    assert_eq!(node["address"], "c6:81:06:cb:35:98");
    assert_eq!(rig.path_counts(), ["received=7"; 2]);
    assert_eq!(rig.switch.show()["healthy"], true);
}

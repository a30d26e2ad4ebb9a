//! Real hosts, with their offloads on, at the two ends of a redundant link.

use std::{net::UdpSocket, time::Duration};

use nix::sys::{
    signal::SIGUSR2,
    socket::{setsockopt, sockopt::UdpGsoSegment},
};
use testbed::{
    Host, Lab, Pump, RedundantLink, TEST_TIMEOUT, Wire, redundancy::Format, run, wait_until,
};

use super::{rig::is_supervision, wireshark::dissect, *};
use crate::{
    hosts::{pattern, transfer},
    rig::*,
};

on_both_hooks!(
    hosts_with_offloads_talk_through_two_switches,
    no_frame_is_lost_to_a_failed_cable_or_a_replaced_agent,
    a_stamp_and_a_number_share_a_frame,
);

/// With 802.1CB, all that a host sends is one stream. `keys` go into each of the streams.
fn link(lab: &Lab, format: Format, hook: &str, keys: &str) -> RedundantLink {
    RedundantLink::start(lab, TIDEGATE.as_ref(), format, hook, [&streams(format, keys); 2])
}

fn streams(format: Format, keys: &str) -> String {
    let stream = |name, fields, function| {
        let frer =
            if format == Format::Frer { format!("frer = '{function}'") } else { String::new() };
        format!(
            "[[stream]]\nname = '{name}'\nmatch = {{ {fields} vlan_pcp = 'any' }}\n{frer}\n{keys}\n"
        )
    };
    stream("out", "in_port = 1,", "generate") + &stream("in", "", "recover")
}

/// TCP over both versions of IP, and UDP in single datagrams and in a batch that is still to be split.
#[track_caller]
pub fn talk(hosts: &[Host; 2], tcp_bytes: u32) {
    let data = pattern(tcp_bytes);
    for address in ["10.0.0.2:80", "[fd00::2]:80"] {
        assert!(transfer(hosts, address, address, &data) == data);
    }
    let receiver = hosts[1].inside(|| UdpSocket::bind("10.0.0.2:7").unwrap());
    receiver.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    let sender = hosts[0].inside(|| UdpSocket::bind("10.0.0.1:0").unwrap());
    let exchange = |len: usize, segment: usize| {
        sender.send_to(&data[..len], "10.0.0.2:7").unwrap();
        for expected in data[..len].chunks(segment) {
            let mut arrived = [0; 5000];
            let len = receiver.recv(&mut arrived).unwrap();
            assert!(arrived[..len] == *expected);
        }
    };
    [1, 2, 101, 1472, 4000].into_iter().for_each(|len| exchange(len, len));
    setsockopt(&sender, UdpGsoSegment, &1000).unwrap();
    exchange(9001, 1000);
    receiver.set_nonblocking(true).unwrap();
    assert!(receiver.recv(&mut [0; 1]).is_err(), "a datagram came twice");
}

fn hosts_with_offloads_talk_through_two_switches(hook: &str) {
    for format in Format::ALL {
        let lab = Lab::enter();
        let hosts = [1, 2].map(|number| lab.host(number));
        let link = link(&lab, format, hook, "");
        // One path's NICs would finish a checksum themselves, and the other's leave that to Linux.
        ["b1", "b2"].into_iter().for_each(|name| _ = run(&format!("ethtool -K {name} tx off")));
        let taps = link.cables.each_ref().map(|cable| cable.listen(0));
        talk(&hosts, 300_000);

        let [on_a, on_b] = taps.each_ref().map(Wire::drain);
        expect_finished(&lab, format, [on_a, on_b].concat());
        for switch in &link.switches {
            let counters = &switch.show()["counters"];
            assert_eq!(counts(counters, "edit_failed too_large"), "");
        }
        for cable in &link.cables {
            cable.set_muted(true);
            talk(&hosts, 100_000);
            cable.set_muted(false);
        }
    }
}

/// Asserts that each frame is as a cable would carry it: one segment, with a number and a checksum.
fn expect_finished(lab: &Lab, format: Format, mut frames: Vec<Vec<u8>>) {
    frames.retain(|frame| !is_supervision(frame));
    assert_eq!(frames.iter().map(Vec::len).max(), Some(1520));
    let number =
        if format == Format::Prp { "prp.trailer.prp_sequence_nr" } else { "ieee8021cb.seq" };
    let rows = dissect(lab, &frames, &[number, "tcp.checksum.status", "udp.checksum.status"]);
    assert!(rows.iter().all(|row| !row[0].is_empty()), "a frame has no number");
    for (column, least) in [(1, 800), (2, 28)] {
        let checksums: Vec<_> =
            rows.iter().map(|row| &row[column]).filter(|it| !it.is_empty()).collect();
        // Wireshark's 1 means good.
        assert!(checksums.len() >= least && checksums.iter().all(|it| *it == "1"), "{checksums:?}");
    }
}

#[test]
fn the_internal_link_is_repaired_and_needs_no_agent() {
    for format in Format::ALL {
        let lab = Lab::enter();
        let hosts = [1, 2].map(|number| lab.host(number));
        let mut link = link(&lab, format, "tc", "");
        let internal = || {
            let links = run("ip -brief link show");
            let names =
                links.lines().filter(|line| line.starts_with("tgs") && line.contains("LOWER_UP"));
            names.map(|line| line.split('@').next().unwrap().to_owned()).collect::<Vec<_>>()
        };
        let names = internal();
        assert_eq!(names.len(), 4);
        for harm in ["delete NAME", "set NAME down"] {
            // Each switch has one pair, and the ends of a pair are listed together.
            for name in internal().iter().step_by(2) {
                run(&format!("ip link {}", harm.replace("NAME", name)));
            }
            wait_until("the repair", || internal().len() == 4);
            wait_until("health", || link.switches.iter().all(|it| it.show()["healthy"] == true));
            talk(&hosts, 100_000);
        }
        link.switches.iter_mut().for_each(Switch::kill);
        talk(&hosts, 100_000);
    }
}

fn no_frame_is_lost_to_a_failed_cable_or_a_replaced_agent(hook: &str) {
    for format in Format::ALL {
        let lab = Lab::enter();
        let [sender, receiver] = [1, 2].map(|number| lab.wire(number));
        let mut link = link(&lab, format, hook, "sent.from = 'payload'\nhard = '100s'");
        let period = Duration::from_micros(500);
        let pump = Pump::start(sender, period, |payload| Frame::udp(7, payload).tagged(7, 10));
        let fail_each_cable = |link: &RedundantLink| {
            for cable in &link.cables {
                for fail in [testbed::Cable::set_cut, testbed::Cable::set_muted] {
                    fail(cable, true);
                    pump.wait(50);
                    fail(cable, false);
                    cable.wait_until_working();
                }
            }
        };
        pump.wait(50);
        fail_each_cable(&link);
        link.switches.iter_mut().for_each(Switch::kill);
        fail_each_cable(&link);
        (0..2).for_each(|side| link.restart(&lab, side));
        for side in 0..2 {
            link.switches[side].process.signal(SIGUSR2);
            assert!(link.switches[side].process.wait().success());
            link.restart(&lab, side);
        }
        fail_each_cable(&link);
        let sent = pump.sent();
        assert_eq!(pump.losses(&receiver), [0; 0], "{format:?}, of {sent}");
        let [talker, listener] = link.switches.each_ref();
        assert_eq!(talker.verdicts("out"), listener.verdicts("in"));
    }
}

fn a_stamp_and_a_number_share_a_frame(hook: &str) {
    let lab = Lab::enter();
    let [sender, receiver] = [1, 2].map(|number| lab.wire(number));
    let streams = streams(Format::Frer, "sent.from = 'stamp'\nhard = '100s'");
    let configs = [1, 2].map(|side| {
        let trunk = |path| format!("[[port]]\nname = '{path}{side}'\ntrunk = true\n");
        ["a", "b"].map(trunk).concat() + &streams
    });
    let configs = configs.each_ref().map(String::as_str);
    let link = RedundantLink::start(&lab, TIDEGATE.as_ref(), Format::Frer, hook, configs);
    let tap = link.cables[1].listen(0);
    // The paths have no room for a stamp on a frame of full size.
    let frames: Vec<_> =
        kinds_of_frame().iter().map(Frame::bytes).filter(|it| it.len() < 1400).collect();
    for frame in &frames {
        sender.send(frame);
        receiver.expect(frame);
        let copy = tap.receive();
        let tagged = Format::Frer.copy(frame, Format::Frer.sequence(&copy), 1);
        assert!(copy.starts_with(&tagged) && copy.ends_with(b"TGs1"), "{copy:02x?}");
    }
    receiver.expect_nothing();
    assert_eq!(link.switches[1].verdicts("in"), [frames.len() as u64, 0, 0, 0, 0]);
    assert_eq!(link.switches[1].stream("in")["frer"]["discarded"], frames.len());
}

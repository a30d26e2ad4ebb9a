//! What the data path does with echoes, with the test in the neighbour's place.

use testbed::{Lab, Wire, pcap, run, wait_until};

use super::{wait_for_echoes, wait_for_state};
use crate::rig::{Rig, start};

const LIVENESS: &str = "port = [{ name = 's1', liveness = '20ms' }]";
const TTL: usize = 22;

/// An echo of another switch, as `docs/messages.md` lays it out.
fn foreign_echo() -> Vec<u8> {
    let parts = [
        "0354474c5001 020000000009 0800",
        "45c0003c 00000000 ff1166f1 a9fe0001 a9fe0002",
        "c0000ec9 00280000",
        "20c00318 00000007 00000007 000f4240 000f4240 00000000 0000000000000001",
    ];
    with_checksum(hex::decode(parts.concat().replace(' ', "")).unwrap())
}

fn with_checksum(mut echo: Vec<u8>) -> Vec<u8> {
    let checksum = pnet::util::checksum(&echo[14..34], 5);
    echo[24..26].copy_from_slice(&checksum.to_be_bytes());
    echo
}

fn looped_back(echo: &[u8]) -> Vec<u8> {
    let mut echo = echo.to_vec();
    echo[TTL] -= 1;
    with_checksum(echo)
}

/// Answers echoes until port 1 is up, and returns them.
fn answer_until_up(rig: &Rig) -> Vec<Vec<u8>> {
    let mut echoes = Vec::new();
    // Without a pause, as a data path would.
    while echoes.last().is_none_or(|echo: &Vec<u8>| echo[43] >> 6 != 3) {
        assert!(echoes.len() < 1000, "the port did not come up");
        echoes.push(rig.wires[0].receive());
        rig.wires[0].send(&looped_back(echoes.last().unwrap()));
    }
    echoes
}

on_both_hooks!(an_echo_is_looped_back_once_and_goes_nowhere_else);

fn an_echo_is_looped_back_once_and_goes_nowhere_else(hook: &str) {
    let config = "port = [{ name = 's2', trunk = true }]
        stream = [{ name = 'all', match = { udp_dst = 3785 } }]";
    let mut rig = Rig::managed(hook, config, "");
    rig.switch.ofctl("add-flow", "actions=all,controller");
    for flag in ["no-receive", "no-forward"] {
        rig.switch.ofctl("mod-port", &format!("3 {flag}"));
    }
    rig.controller.drain();
    let echo = foreign_echo();
    for (wire, name) in rig.wires.iter().zip(["s1", "s2", "s3"]) {
        let host = Wire::of_type(name, 0x0800);
        let address = format!("02:00:00:00:01:0{}", &name[1..]);
        run(&format!("ip link set {name} address {address}"));
        wait_until("the address", || rig.switch.ofctl("dump-ports-desc", "").contains(&address));
        let mut answer = looped_back(&echo);
        answer[6..12].copy_from_slice(&hex::decode(address.replace(':', "")).unwrap());
        wire.send(&echo);
        wire.expect(&answer);

        let tagged = [&echo[..12], &[0x81, 0, 0, 5], &echo[12..]].concat();
        let long = [&echo[..], &[0; 100]].concat();
        let mut other_port = echo.clone();
        other_port[37] += 1;
        for ignored in [&looped_back(&echo), &tagged, &long, &other_port, &echo[..60]] {
            wire.send(ignored);
        }
        host.expect_nothing();
    }
    rig.expect_nothing();
    let messages = rig.controller.drain();
    assert!(messages.iter().all(|message| matches!(message, openflow::Message::PortStatus(_))));
    let status = rig.switch.show();
    let counters = &status["counters"];
    assert_eq!([&counters["echoes_answered"], &counters["echoes_ignored"]], [3, 15]);
    assert_eq!(status["ports"][0]["rx_packets"], 0);
    assert_eq!(rig.switch.verdicts("all"), [0; 5]);
    let trace = rig.switch.ask(&format!("trace in_port=1 --hex {}", hex::encode(&echo)));
    assert!(trace.ends_with("result: kept from the flow tables\n"), "{trace}");
}

#[test]
fn only_a_fresh_echo_of_the_port_itself_is_a_sign_of_life() {
    let config = "port = [{ name = 's1', liveness = '20ms' }, { name = 's2', liveness = '20ms' }]";
    let rig = Rig::managed("tc", config, "");
    let old = looped_back(answer_until_up(&rig).last().unwrap());
    wait_for_state(&rig.switch, 0, "mute");
    // Enough for a port that believed any of these to leave the state Down.
    for _ in 0..30 {
        let echo = rig.wires[0].receive();
        let answer = looped_back(&echo);
        let changed = |at: usize| {
            let mut answer = answer.clone();
            answer[at] ^= 1;
            answer
        };
        let two_hops = looped_back(&answer);
        for false_sign in [&old, &echo, &two_hops, &changed(49), &changed(69)] {
            rig.wires[0].send(false_sign);
        }
        rig.wires[0].send(&looped_back(&foreign_echo()));
        rig.wires[1].send(&answer);
    }
    wait_until("all to be ignored", || rig.switch.show()["counters"]["echoes_ignored"] == 210);
    let status = rig.switch.show();
    assert_eq!(
        [0, 1].map(|port| &status["ports"][port]["liveness"]["state"]),
        ["mute", "unanswered"]
    );
    assert_eq!(status["counters"]["echoes_answered"], 0);
}

#[test]
fn a_port_that_is_blocked_for_a_loop_stays_up() {
    let lab = Lab::enter();
    let sender = lab.wire(3);
    lab.link("s1", "s2");
    let config =
        "port = [{ name = 's1', liveness = '100ms' }, { name = 's2', liveness = '100ms' }]";
    let switch = start(&lab, config, "s3");
    sender.send(&testbed::Frame::arp().bytes());
    let is_any_blocked = || {
        let status = switch.show();
        status["ports"].as_array().unwrap().iter().any(|port| port["blocked"] == true)
    };
    wait_until("a port to be blocked", is_any_blocked);
    wait_for_echoes(&switch, 1, 6);
    [1, 2].into_iter().for_each(|index| wait_for_state(&switch, index, "up"));
    assert!(is_any_blocked());
}

#[test]
fn tshark_decodes_the_echoes() {
    let rig = Rig::managed("tc", LIVENESS, "");
    let mut echoes = answer_until_up(&rig);
    while echoes.last().unwrap()[42] != 0x22 {
        echoes.push(rig.wires[0].receive());
    }
    rig.wires[1].send(&foreign_echo());
    echoes.push(rig.wires[1].receive());
    let count = echoes.len();
    let capture = rig.lab.dir().join("echoes.pcap");
    pcap::write(&capture, (0..).zip(echoes));
    let tshark = |arguments: &str| {
        run(&format!("tshark -n -r {} -o ip.check_checksum:TRUE {arguments}", capture.display()))
    };
    let sound = "-Y bfd_echo&&ip.checksum.status==1&&!_ws.malformed";
    assert_eq!(tshark(sound).lines().count(), count);
    let fields = "-e ip.ttl -e bfd.version -e bfd.sta -e bfd.diag -e bfd.detect_time_multiplier";
    let decoded = tshark(&format!("-d udp.port==3785,bfd -T fields -E separator=, {fields}"));
    let mut lines: Vec<_> = decoded.lines().collect();
    lines.dedup();
    let [down, init, up, failed] = ["0x01,0x00", "0x02,0x00", "0x03,0x00", "0x01,0x02"]
        .map(|state| format!("255,1,{state},3"));
    assert_eq!(lines[0], down);
    assert_eq!(lines[lines.len() - 4..], [&init, &up, &failed, "254,1,0x03,0x00,3"]);
}

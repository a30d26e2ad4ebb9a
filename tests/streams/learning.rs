//! `tidegate learn`: what it prints has to pass the frames that it saw, and to catch a late one.

use std::{path::Path, thread, time::Duration};

use testbed::{Frame, Lab, command, pcap, run, senders::*, tai_ns};

use super::{audit, captures::sample};
use crate::{commands::failure, rig::*};

fn learn(capture: &Path) -> String {
    run(&format!("{TIDEGATE} learn {} --tai-offset 0s", capture.display()))
}

#[test]
fn the_real_captures_yield_their_streams() {
    let lab = Lab::enter();
    for (name, source, verdict, frames) in [
        (
            "sv_abb_epm.pcapng",
            "from = \"sv\", rate = 4000, clock_offset = \"31.9",
            "passed",
            12_777,
        ),
        ("profinet_plc4x.pcapng", "from = \"profinet\"", "untimed", 218),
    ] {
        let Some(capture) = sample(name) else { return };
        let config = learn(&capture);
        let found = audit(&lab, &config, &capture, "--tai-offset 0s");
        assert!(
            config.contains(source) && found["streams"][0][verdict] == frames,
            "{config}\n{found}"
        );
    }
}

#[test]
fn each_kind_of_sender_is_recognised_among_others() {
    type Sender = fn(u64, u32) -> Frame;
    let senders: [(&str, Sender); 7] = [
        ("from = \"iperf2\"", |sent, number| iperf2(sent, number as i32)),
        ("from = \"iperf3\"", |sent, number| iperf3(sent - NOW + 500 * SECOND, number)),
        ("from = \"twamp\"", twamp),
        ("from = \"isochron\"", |sent, number| isochron(sent, number).tagged(5, 1)),
        ("from = \"avtp\"", |sent, number| {
            avtp(u64::MAX, Some(sent + 2 * MILLI), number as u8).tagged(3, 2)
        }),
        ("offset = 10, format = \"u64-ns-le\"", |sent, number| {
            Frame::udp(
                9,
                [&number.to_be_bytes()[..], &[0x55; 6], &sent.to_le_bytes(), &[0x55; 6]].concat(),
            )
        }),
        ("clock_offset = \"37s\"", |sent, _| Frame::udp(10, stamp(sent - 37 * SECOND, 0))),
    ];
    let lab = Lab::enter();
    let capture = lab.dir().join("a.pcap");
    let write = |delay: fn(u32) -> u64| {
        let round = |number: u32| {
            let sent = NOW + u64::from(number) * 10 * MILLI;
            let noise = Frame::udp(20_000 + number as u16, [number as u8; 40]);
            let frames = senders.map(|(_, sender)| sender(sent, number)).into_iter().chain([noise]);
            frames.map(move |frame| (sent + delay(number), frame.bytes()))
        };
        pcap::write(&capture, (1..=50).flat_map(round));
    };
    write(|number| 100_000 + u64::from(number % 7) * 30_000);
    let config = learn(&capture);
    let streams: Vec<_> = config.split("[[stream]]").skip(1).collect();
    assert_eq!(streams.len(), senders.len(), "{config}");
    for (stream, (expected, _)) in streams.iter().zip(senders) {
        assert!(stream.contains(expected), "{stream}");
    }

    write(|number| if number == 25 { 5 * MILLI } else { 200_000 });
    let found = audit(&lab, &config, &capture, "--tai-offset 0s");
    for stream in found["streams"].as_array().unwrap() {
        assert!(
            stream["passed"] == 49 && stream["hard"] == 1 && stream["missing"] == 0,
            "{config}\n{stream}"
        );
    }
}

#[test]
fn it_listens_on_a_port_of_a_running_switch() {
    let rig = Rig::new("tc");
    let mut learn = command(TIDEGATE);
    let mut learn = rig.lab.spawn("learn", learn.args(["learn", "s1", "--duration", "2s"]));
    for number in 0..30_000 {
        if learn.exited().is_some() {
            break;
        }
        rig.wires[0].send(&arm_frame(tai_ns(), number).bytes());
        thread::sleep(Duration::from_millis(2));
    }
    let config = learn.log();
    for expected in [
        "udp_dst = 5001, vlan_vid = 10, vlan_pcp = 7",
        "offset = 0, format = \"u64-ns\"",
        "sequence = { offset = 8",
    ] {
        assert!(config.contains(expected), "{config}");
    }
    assert!(
        failure(command(TIDEGATE).args(["learn", "eth9"]))
            .contains("no file or interface named eth9")
    );
}

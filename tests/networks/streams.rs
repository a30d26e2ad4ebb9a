//! Streams with deadlines.

use std::{net::UdpSocket, time::Duration};

use serde_json::{Value, json};
use testbed::{Frame, Pump, TEST_TIMEOUT, frame::mac, run, tai_ns, wait_until};

use crate::rig::*;

pub const TRIANGLE: &str = "h1-s1 h2-s2 s1-s2 s1-s3 s3-s2";
const DEADLINE: Duration = Duration::from_millis(30);

pub fn arm() -> Value {
    json!({
        "name": "arm",
        "from": "10.0.0.1",
        "to": "10.0.0.2",
        "match": {"udp_dst": 5001},
        "sent": {"from": "payload"},
        "sequence": {"offset": 8, "format": "u32"},
        "deadline": "30ms",
        "retransmit": "10.0.0.1:5002",
    })
}

pub fn arm_frame(payload: Vec<u8>) -> Frame {
    Frame::udp(5001, payload).tagged(7, 10)
}

pub fn late_frame(number: u32, by: Duration) -> Vec<u8> {
    arm_frame(
        [
            &(tai_ns() - (DEADLINE + by).as_nanos() as u64).to_be_bytes()[..],
            &Pump::payload(number)[8..],
        ]
        .concat(),
    )
    .bytes()
}

/// Neither host has sent anything, so the controller has to ask for them.
fn declare(rig: &Rig, stream: &Value) -> Value {
    assert_eq!(rig.controller.post("streams", stream).status, 201);
    rig.controller.wait_for("streams/arm", |stream| stream["state"] == "active")
}

/// Slows the link down, and keeps its queue full of frames that the next switch drops.
fn congest(rig: &Rig, from: usize, to: usize) -> Pump {
    run(&format!(
        "tc qdisc add dev {} root tbf rate 4mbit burst 3000 latency 150ms",
        rig.fabric.towards(from, to)
    ));
    let bulk = testbed::Wire::open(&rig.fabric.towards(from, to));
    Pump::start(bulk, 2 * MILLI, |_| {
        Frame::other(PLAIN, [0; 1400]).between(mac(70), [1, 0x80, 0xc2, 0, 0, 3])
    })
}

#[test]
fn a_stream_that_is_congested_on_its_primary_is_back_within_its_deadline_on_the_backup() {
    let _alone = monopolise();
    // The queue would hold up echoes too, and it is the deadline that has to move the stream.
    let rig = Rig::new(TRIANGLE, "discovery.liveness = 'off'");
    let (feed, receiver) = (rig.controller.feed(), rig.host(2).wire());
    assert_eq!(path(&declare(&rig, &arm())["route"], "primary"), [1, 2]);
    receiver.keep_times();
    let pump = Pump::start(rig.host(1).wire(), MILLI, arm_frame);
    pump.wait(200);
    let congestion = congest(&rig, 1, 2);
    let moved = rig
        .controller
        .wait_for("streams/arm", |stream| stream["moves"] == 1 && stream["state"] == "active");
    assert_eq!(
        (path(&moved["route"], "primary"), path(&moved["route"], "backup")),
        (vec![1, 3, 2], vec![1, 2])
    );
    assert!(
        moved["counts"]["late"].as_u64() >= Some(10)
            && feed.of("loss")[0]["at"] == format!("{}:2", dpid(2)),
        "{moved}"
    );

    let first = pump.sent();
    pump.wait(1000);
    drop(congestion);
    pump.wait(500);
    let sent = pump.stop();
    let timely = Pump::arrivals(&receiver, 200 * MILLI)
        .into_iter()
        .filter(|arrival| arrival.number >= first && arrival.delay <= DEADLINE);
    assert_eq!(timely.count() as u32, sent - first);
    assert_eq!(
        feed.of("moved"),
        [json!({"type": "moved", "stream": "arm", "congested": format!("{}:2", dpid(2))})]
    );
    rig.controller.wait_for("streams/arm", |stream| {
        stream["counts"]["passed"].as_u64() >= Some((sent - first).into())
    });
}

#[test]
fn with_both_ways_congested_it_waits_ever_longer_between_moves() {
    let _shared = share();
    let rig = Rig::new(TRIANGLE, "");
    let mut stream = arm();
    stream["hold"] = "600ms".into();
    declare(&rig, &stream);
    let (_pump, _congestion) = (
        Pump::start(rig.host(1).wire(), MILLI, arm_frame),
        [congest(&rig, 1, 2), congest(&rig, 1, 3)],
    );
    let began = std::time::Instant::now();
    rig.controller.wait_for("streams/arm", |stream| stream["moves"].as_u64() >= Some(4));
    assert!(began.elapsed() >= (600 + 1200 + 2400) * MILLI);
}

#[test]
fn a_late_frame_is_published_and_asked_for_again_and_its_senders_lateness_moves_nothing() {
    let _shared = share();
    let rig = Rig::new(TRIANGLE, "");
    let (feed, socket) =
        (rig.controller.feed(), rig.host(1).inside(|| UdpSocket::bind("10.0.0.1:5002").unwrap()));
    socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    declare(&rig, &arm());
    assert!(rig.switches.iter().all(|switch| switch.stream("route:arm")["passed"] == 0));

    let (sender, mut request) = (rig.host(1).wire(), [0; 100]);
    sender.send(&late_frame(41, Duration::from_secs(2)));
    let (len, from) = socket.recv_from(&mut request).unwrap();
    let number = |at: usize| u64::from_be_bytes(request[at..][..8].try_into().unwrap());
    assert_eq!(
        (from.ip().to_string(), &request[..8], &request[32..len]),
        ("10.0.0.2".into(), &b"TGrr\x01\x02\x01\x03"[..], &b"arm"[..])
    );
    assert_eq!((number(8), number(16), number(24) / 1_000_000_000), (1, 41, 2));
    wait_until("the event", || {
        feed.of("loss")
            .first()
            .is_some_and(|loss| loss["sequence"] == 41 && loss["reason"] == "hard")
    });

    // Sent again as it was, it is as late as it was. That has to end.
    for (late, requests) in [(2, 2), (3, 3), (4, 3)] {
        sender.send(&late_frame(41, Duration::from_secs(2)));
        let now = rig.controller.wait_for("streams/arm", |stream| stream["counts"]["late"] == late);
        assert_eq!(now["counts"]["retransmit_requests"], requests);
    }

    (42..97).for_each(|number| sender.send(&late_frame(number, MILLI)));
    assert_eq!(
        rig.controller.wait_for("streams/arm", |stream| stream["counts"]["late"] == 59)["moves"],
        0
    );
    assert_eq!(rig.controller.metric(r#"stream_frames_total{stream="arm",fate="late"}"#), 59.0);

    assert_eq!(rig.controller.call("DELETE /api/streams/arm", &[], "").status, 204);
    wait_until("its guards to go", || {
        rig.switches.iter().all(|switch| list(&switch.show()["streams"]).is_empty())
    });
}

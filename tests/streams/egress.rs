//! Shaped ports, and timed release. How punctual they are is for the benchmarks.

use std::time::{Duration, Instant};

use nix::sys::signal::SIGKILL;
use openflow::{Action, FlowMod};
use testbed::{Frame, Lab, run, tai_ns, wait_until};

use super::stream;
use crate::{
    commands::{failure, interface_state, run_command},
    rig::*,
};

on_both_hooks!(
    real_time_frames_and_higher_queues_overtake,
    a_frame_waits_for_its_release_and_keeps_its_place,
);

const SHAPED: &str = "port = [{ name = 's2', shape = '200kbit' }]\n";

fn released_after(wait: &str) -> String {
    format!("{ARM}release = '{wait}'\n")
}

fn real_time_frames_and_higher_queues_overtake(hook: &str) {
    let mut rig = Rig::with(hook, &format!("{SHAPED}{ARM}"), "").forwarding();
    rig.controller.install([FlowMod::add(9, udp_to(3), [Action::SetQueue(3), Action::output(2)])]);
    let [bulk, queued] = [9, 3].map(|port| Frame::udp(port, [0; 954]).tagged(0, 10).bytes());
    let urgent = arm_frame(tai_ns(), 0).bytes();

    let began = Instant::now();
    (0..50).for_each(|_| rig.wires[0].send(&bulk));
    rig.wires[0].send(&queued);
    rig.wires[0].send(&urgent);
    let arrived: Vec<_> = (0..52).map(|_| rig.wires[1].receive()).collect();
    assert!(began.elapsed() > Duration::from_millis(1800), "51 kB take 2 s");
    let [urgent, queued] =
        [urgent, queued].map(|frame| arrived.iter().position(|other| *other == frame).unwrap());
    assert!(urgent < 25 && queued < 25, "they left as frames {urgent} and {queued}");

    wait_until("the queues' counts", || {
        let stats = rig.switch.ofctl("queue-stats", "2");
        [(0, 50), (3, 1), (7, 1), (5, 0)].iter().all(|(queue, frames)| {
            stats.lines().any(|line| {
                line.contains(&format!("queue {queue}:"))
                    && line.contains(&format!("pkts={frames},"))
            })
        })
    });
    assert_eq!(rig.switch.ofctl("queue-get-config", "2").matches("queue ").count(), 8);
}

#[test]
fn shaping_is_undone_and_leaves_a_foreign_qdisc_alone() {
    let lab = Lab::enter();
    let _wires = [1, 2].map(|number| lab.wire(number));
    let before = interface_state();
    let switch = start(&lab, SHAPED, "s1");
    assert!(run("tc class show dev s2").contains("ceil 200Kbit"));
    switch.ask("stop");
    assert_eq!(interface_state(), before);

    run("tc qdisc add dev s2 root tbf rate 1mbit burst 3000 latency 1ms");
    let before = interface_state();
    let line = failure(&mut run_command(
        &lab,
        "",
        &format!("--config {}", lab.file("a.toml", SHAPED).display()),
    ));
    assert!(line.contains("cannot shape s2: it has a tbf qdisc"), "{line}");
    assert_eq!(interface_state(), before);
}

fn a_frame_waits_for_its_release_and_keeps_its_place(hook: &str) {
    let rig = Rig::with(hook, &released_after("2s"), "").forwarding();
    let sent = tai_ns() - SECOND;
    let frames: Vec<_> = (0..100)
        .map(|number| arm_frame(sent + u64::from(number / 10) * MILLI, number).bytes())
        .collect();
    frames.iter().for_each(|frame| rig.wires[0].send(frame));
    rig.wires[0].send(&elastic(1).bytes());
    rig.wires[1].expect(&elastic(1).bytes());
    for (number, frame) in (0..).zip(&frames) {
        rig.wires[1].expect(frame);
        assert!(tai_ns() >= sent + 2 * SECOND + number / 10 * MILLI);
    }
    rig.expect_path(&arm_frame(tai_ns() - 3 * SECOND, 100), &[2]);
    assert_eq!(rig.switch.show()["counters"]["releases_shed"], 0);
}

#[test]
fn the_queue_for_release_is_bounded_and_is_emptied_at_the_end() {
    const FRAMES: u64 = 20_000;
    let rig =
        Rig::with("tc", &stream("slow", "sent.from = 'stamp'; release = '30min'"), "").forwarding();
    let frame = Frame::udp(1, [0; 18]).tagged(7, 10).bytes();
    let shed = || rig.switch.show()["counters"]["releases_shed"].as_u64().unwrap();
    for _ in 0..FRAMES / 1000 {
        (0..1000).for_each(|_| rig.wires[0].send(&frame));
        shed();
    }
    wait_until("the excess to be counted", || shed() >= FRAMES - 16_384);
    rig.expect_nothing();
    let shed = shed();
    rig.switch.ask("stop");
    assert_eq!(rig.wires[1].drain().len() as u64, FRAMES - shed);
}

#[test]
fn without_its_agent_a_frame_leaves_at_once() {
    let mut rig = Rig::with("tc", &released_after("30min"), "").forwarding();
    rig.switch.process.signal(SIGKILL);
    rig.switch.process.wait();
    wait_until("the programs to notice", || {
        rig.wires[0].send(&arm_frame(tai_ns(), 0).bytes());
        !rig.wires[1].drain().is_empty()
    });
}

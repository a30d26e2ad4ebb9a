//! What only IEEE 802.1CB has: vector recovery, its counters, and latent error detection.

use std::{thread, time::Duration};

use openflow::{Action, Field, FlowMod, Oxm, VLAN_PRESENT, port};
use testbed::{redundancy::Format, run, wait_until};

use super::{rig::*, *};
use crate::rig::*;

on_both_hooks!(
    each_case_of_vector_recovery_has_its_counter,
    recovery_starts_afresh_after_a_talker_restarts,
    member_streams_may_differ_in_their_vlan,
);

const COUNTERS: &str = "passed discarded rogue out_of_order lost tagless resets";

fn recovering(hook: &str, recovery: &str) -> TwoPaths {
    let keys = format!("frer = 'recover'\nrecovery = {{ {recovery} }}");
    TwoPaths::new(Format::Frer, hook, &stream_of_all(&keys))
}

/// Sends a copy by the first path, and asserts whether it passes.
#[track_caller]
fn expect_recovery(rig: &TwoPaths, sequence: u16, passes: bool) {
    let frame = numbered(sequence.into());
    rig.send_copy(0, &frame, sequence);
    // One that should not have passed is found in the place of the next.
    if passes {
        rig.expect_delivery(&frame);
    }
}

fn each_case_of_vector_recovery_has_its_counter(hook: &str) {
    let rig = recovering(hook, "history = 8, reset = '60s'");
    assert_eq!(rig.status()["function"], "recover");
    for (sequence, passes, expected) in [
        // The first frame may have any number.
        (65_533, true, "passed=1"),
        (65_534, true, "passed=2"),
        (65_534, false, "passed=2 discarded=1"),
        // Seven ahead is the most, across the wrap.
        (6, false, "passed=2 discarded=1 rogue=1"),
        (5, true, "passed=3 discarded=1 rogue=1 out_of_order=1"),
        (0, true, "passed=4 discarded=1 rogue=1 out_of_order=2"),
        (0, false, "passed=4 discarded=2 rogue=1 out_of_order=2"),
        // Seven behind is the most.
        (65_534, false, "passed=4 discarded=3 rogue=1 out_of_order=2"),
        (65_533, false, "passed=4 discarded=3 rogue=2 out_of_order=2"),
        (32_773, false, "passed=4 discarded=3 rogue=3 out_of_order=2"),
        (6, true, "passed=5 discarded=3 rogue=3 out_of_order=2"),
    ] {
        expect_recovery(&rig, sequence, passes);
        let found = counts(&rig.status(), "passed discarded rogue out_of_order");
        assert_eq!(found, expected, "after {sequence}");
    }
    // 65,535 and 1 to 4 leave the history without having come.
    (7..20).for_each(|sequence| expect_recovery(&rig, sequence, true));
    rig.paths[0].send(&numbered(0).bytes());
    rig.expect_nothing();
    let expected = "passed=18 discarded=3 rogue=3 out_of_order=2 lost=5 tagless=1";
    assert_eq!(counts(&rig.status(), COUNTERS), expected);
    assert_eq!(rig.switch.verdicts("all").iter().sum::<u64>(), 18);
}

#[test]
fn frames_without_a_tag_pass_if_that_is_asked_for() {
    let rig = recovering("tc", "tagless = 'pass'");
    for frame in kinds_of_frame() {
        rig.paths[1].send(&frame.bytes());
        rig.host.expect(&frame.bytes());
    }
    assert_eq!(rig.status()["tagless"], kinds_of_frame().len());

    // A tag on a frame of no stream is another switch's to remove.
    let foreign = Format::Frer.copy(&numbered(0).between([2; 6], [4; 6]).bytes(), 5, 0);
    for path in &rig.paths {
        path.send(&foreign);
        rig.host.expect(&foreign);
    }
}

/// Its frames are rogue until the timeout, which they must not put off.
fn recovery_starts_afresh_after_a_talker_restarts(hook: &str) {
    let rig = recovering(hook, "reset = '500ms'");
    rig.send_both(&numbered(0), 30_000);
    rig.expect_delivery(&numbered(0));
    let mut sequence = 0;
    wait_until("a frame to pass", || {
        sequence += 1;
        rig.send_both(&numbered(sequence.into()), sequence);
        rig.host.receive_within(Duration::from_millis(20)).is_some()
    });
    rig.host.drain();
    for sequence in sequence + 1..sequence + 11 {
        rig.send_both(&numbered(sequence.into()), sequence);
        rig.expect_delivery(&numbered(sequence.into()));
    }
    let status = rig.status();
    let [passed, discarded, rogue, resets] =
        ["passed", "discarded", "rogue", "resets"].map(|key| status[key].as_u64().unwrap());
    assert!(rogue > 0 && resets > 0 && status["lost"] == 0, "{status}");
    assert_eq!(passed + discarded + rogue, 2 * (u64::from(sequence) + 11));

    // After a pause, even a number that has passed before is a new frame.
    thread::sleep(Duration::from_millis(600));
    expect_recovery(&rig, sequence + 10, true);
    rig.expect_nothing();
}

#[test]
fn a_path_that_brings_nothing_is_a_latent_error() {
    let rig = recovering("tc", "latent_error_difference = 10, reset = '60s'");
    // A few missing copies are no error.
    for sequence in 0..100 {
        expect_recovery(&rig, sequence, true);
        if sequence >= 5 {
            rig.send_copy(1, &numbered(sequence.into()), sequence);
        }
    }
    thread::sleep(Duration::from_millis(2900));
    assert_eq!(rig.status()["latent_error"], false);
    assert_eq!(rig.switch.show()["healthy"], true);

    (100..130).for_each(|sequence| expect_recovery(&rig, sequence, true));
    wait_until("the latent error", || rig.status()["latent_error"] == true);
    assert_eq!(rig.switch.show()["healthy"], false);
    assert_eq!(rig.path_counts(), ["received=130", "received=95 missing=35"]);
    assert!(rig.status()["latent_error_resets"].is_u64());
    assert_eq!(counts(&rig.switch.stream("all"), "hard missing"), "");
}

fn member_streams_may_differ_in_their_vlan(hook: &str) {
    let in_vlan = |vid| Frame::udp(7, [0xa5; 30]).tagged(7, vid);
    let set_vid = |vid: u16| Action::SetField(Oxm::exact(Field::VlanVid, vid | VLAN_PRESENT));
    let mut talker = TwoPaths::new(Format::Frer, hook, &stream_of_all("frer = 'generate'"));
    let actions = [
        set_vid(11),
        Action::output(2),
        Action::output(port::CONTROLLER),
        set_vid(12),
        Action::output(2),
        Action::PopVlan,
        Action::output(port::FLOOD),
    ];
    talker.controller.install([FlowMod::add(9, udp_to(7), actions)]);
    talker.host.send(&in_vlan(10).bytes());
    let copies = talker.paths[0].drain();
    let untagged = Frame::udp(7, [0xa5; 30]);
    let sequence = Format::Frer.sequence(&copies[0]);
    let copy = |frame: &Frame| Format::Frer.copy(&frame.bytes(), sequence, 0);
    assert_eq!(copies, [&in_vlan(11), &in_vlan(12), &untagged].map(copy));
    assert_eq!(talker.paths[1].drain(), [copy(&untagged)]);
    assert_eq!(talker.controller.packet_in().data, in_vlan(11).bytes());
    assert_eq!(talker.status()["generated"], 1);
    drop(talker);

    let listener = recovering(hook, "paths = 3");
    copies.iter().for_each(|copy| listener.paths[0].send(copy));
    listener.expect_delivery(&in_vlan(11));
    listener.expect_nothing();
    let status = listener.status();
    let paths = status["paths"].as_array().unwrap().iter();
    let paths: Vec<_> =
        paths.map(|path| (path["port"].as_u64(), path["vlan"].as_u64().unwrap_or(0))).collect();
    assert_eq!(paths, [11, 12, 0].map(|vlan| (Some(2), vlan)));
    assert_eq!(status["discarded"], 2);
}

#[test]
fn a_frame_that_its_tag_makes_too_large_is_counted() {
    let rig = TwoPaths::new(Format::Frer, "tc", &stream_of_all("frer = 'generate'"));
    run("ip link set s3 mtu 1400");
    let frame = Frame::udp(7, [0xa5; 1372]).tagged(7, 10);
    wait_until("the smaller MTU", || rig.switch.show()["ports"][2]["repairs"]["mtu"] == 1);
    rig.host.send(&frame.bytes());
    assert_eq!(rig.paths.each_ref().map(|path| path.drain().len()), [1, 0]);
    assert_eq!(rig.switch.show()["counters"]["too_large"], 1);
}

#[test]
fn a_frame_can_have_both_an_r_tag_and_a_trailer() {
    let talker = TwoPaths::prp("tc", &stream_of_all("frer = 'generate'"));
    let frames: Vec<_> = [30, 300].map(|len| Frame::udp(7, vec![1; len]).tagged(7, 10)).into();
    let exchange = |frame: &Frame| {
        talker.host.send(&frame.bytes());
        talker.paths.each_ref().map(Path::receive)
    };
    let copies: Vec<_> = frames.iter().map(exchange).collect();
    drop(talker);

    let listener = TwoPaths::prp("tc", &stream_of_all("frer = 'recover'"));
    for (frame, copies) in frames.iter().zip(&copies) {
        for (lan, copy) in copies.iter().enumerate() {
            let tagged = Format::Frer.copy(&frame.bytes(), Format::Frer.sequence(copy), lan);
            assert_eq!(*copy, Format::Prp.copy(&tagged, Format::Prp.sequence(copy), lan));
            listener.paths[lan].send(copy);
        }
        listener.expect_delivery(frame);
    }
    listener.expect_nothing();
    assert_eq!(listener.switch.verdicts("all").iter().sum::<u64>(), 2);
}

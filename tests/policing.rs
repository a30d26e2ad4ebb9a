//! Holding a stream to its rate and burst.

use std::{
    thread,
    time::{Duration, Instant},
};

use openflow::tidegate::LossReport;
use testbed::{Frame, command, tai_ns};

use crate::{commands::failure, rig::*};

on_both_hooks!(
    a_burst_passes_and_the_excess_is_dropped_counted_and_reported,
    a_stream_that_only_reports_forwards_its_excess,
    two_ports_share_a_bucket_that_outlasts_the_agent,
);

/// The bucket holds ten of [`kilobyte`], and takes a quarter of an hour to gain one.
fn policed(keys: &str) -> String {
    format!("{ARM}rate = '8bit'\nburst = '10500B'\n{keys}\n")
}

/// A frame of 1,000 bytes.
fn kilobyte(sent: u64, sequence: u32) -> Frame {
    arm_frame(sent, sequence).with_payload(|payload| payload.resize(954, 0))
}

/// The stream's counts of `passed`, `hard`, `untimed`, `excess` and `missing`.
fn counts(rig: &Rig) -> [u64; 5] {
    let stream = rig.switch.stream("arm");
    ["passed", "hard", "untimed", "excess", "missing"].map(|key| stream[key].as_u64().unwrap())
}

/// Reads reports until they tell of `count` frames.
fn reports(rig: &mut Rig, count: u64) -> Vec<LossReport> {
    let mut reports: Vec<LossReport> = Vec::new();
    while reports.iter().map(|report| report.count).sum::<u64>() < count {
        reports.push(rig.controller.loss_report());
    }
    assert_eq!(rig.controller.drain(), []);
    reports
}

fn count_of(reports: &[LossReport], reason: &str) -> u64 {
    reports.iter().filter(|report| report.reason.name() == reason).map(|report| report.count).sum()
}

fn a_burst_passes_and_the_excess_is_dropped_counted_and_reported(hook: &str) {
    let mut rig = Rig::with(hook, &policed(""), "--metrics 127.0.0.1:9100").forwarding();
    // Late frames take no tokens.
    (0..20).for_each(|sequence| {
        rig.wires[0].send(&kilobyte(tai_ns() - 200 * SECOND, sequence).bytes())
    });
    for sequence in 20..50 {
        let frame = kilobyte(tai_ns(), sequence).bytes();
        rig.wires[0].send(&frame);
        if sequence < 30 {
            rig.wires[1].expect(&frame);
        }
    }
    // What is left in the bucket is enough for a small frame, and other traffic needs none.
    rig.expect_path(&arm_frame(tai_ns(), 50), &[2]);
    rig.expect_path(&Frame::udp(9, [0; 954]).tagged(7, 10), &[2]);
    assert_eq!(counts(&rig), [11, 20, 0, 20, 0]);

    let reports = reports(&mut rig, 40);
    assert_eq!(["hard", "excess"].map(|reason| count_of(&reports, reason)), [20, 20]);
    let last = reports.iter().rfind(|report| report.reason.name() == "excess").unwrap();
    assert_eq!((last.stream.as_str(), last.port, last.frame_len), ("arm", 1, 1000));
    assert_eq!(rig.switch.show()["ports"][0]["rx_dropped"], 40);
    let metrics = get("/metrics");
    let is_excess = |line: &&str| line.contains("excess") && line.contains("\"arm\"");
    assert!(metrics.lines().find(is_excess).unwrap().ends_with(" 20"), "{metrics}");
}

fn a_stream_that_only_reports_forwards_its_excess(hook: &str) {
    let mut rig = Rig::with(hook, &policed("action = 'report'"), "").forwarding();
    for sequence in 0..30 {
        let frame = kilobyte(tai_ns(), sequence).bytes();
        rig.wires[0].send(&frame);
        rig.wires[1].expect(&frame);
    }
    assert_eq!(counts(&rig), [10, 0, 0, 20, 0]);
    assert_eq!(count_of(&reports(&mut rig, 20), "excess"), 20);
}

/// Each frame is flooded, which on XDP takes the TC program too, and has to be charged once.
fn two_ports_share_a_bucket_that_outlasts_the_agent(hook: &str) {
    let config = "[[stream]]\nname = 'arm'\nmatch.udp_dst = 5001\nrate = '8bit'\nburst = '10500B'";
    let mut rig = Rig::with(hook, config, "");
    let flood = openflow::Action::output(openflow::port::FLOOD);
    rig.controller.install([openflow::FlowMod::add(1, any(), [flood])]);
    let passing = |rig: &Rig, count| {
        (0..count).for_each(|index| rig.wires[index % 2].send(&kilobyte(0, 0).bytes()));
        rig.wires[2].drain().len()
    };
    assert_eq!(passing(&rig, 4), 4);
    rig.switch.kill();
    assert_eq!(passing(&rig, 4), 4);
    rig.restart(config);
    assert_eq!(passing(&rig, 4), 2);
    rig.switch.ask("reload");
    assert_eq!(passing(&rig, 4), 0);
    rig.switch.kill();
    rig.restart(config);
    assert_eq!(passing(&rig, 4), 0);
    let [passed, _, untimed, excess, _] = counts(&rig);
    assert_eq!([passed + untimed, excess], [10, 10]);
}

/// However the sender is held up, the bucket has gained tokens for no less time than lay between its
/// sends, and for no more than they took in all.
#[test]
fn the_bucket_fills_at_the_rate_and_no_further_than_the_burst() {
    const FRAMES_PER_SECOND: f64 = 100.0;
    let config = format!("{ARM}rate = '800kbit'\nburst = '50kB'");
    let rig = Rig::with("tc", &config, "").forwarding();
    let empty_the_bucket = || {
        (0..200).for_each(|_| rig.wires[0].send(&kilobyte(tai_ns(), 0).bytes()));
    };
    let mut began = Instant::now();
    empty_the_bucket();
    for (pause, least) in [(0.2, 19.0), (1.0, 50.0)] {
        let ended = Instant::now();
        rig.wires[1].drain();
        thread::sleep(Duration::from_secs_f64(pause).saturating_sub(ended.elapsed()));
        let previous = std::mem::replace(&mut began, Instant::now());
        empty_the_bucket();
        let gained = |since: Instant| since.elapsed().as_secs_f64() * FRAMES_PER_SECOND;
        let most = gained(previous).min(50.0 + gained(began)) + 1.0;
        let passed =
            std::iter::from_fn(|| rig.wires[1].receive_within(Duration::ZERO)).count() as f64;
        assert!(
            (least..=most).contains(&passed),
            "{passed} after {pause} s, and not {least} to {most}"
        );
    }
}

#[test]
fn a_bad_contract_is_refused_with_its_cause() {
    let lab = testbed::Lab::enter();
    for (keys, word) in [
        ("burst = '1kB'", "rate"),
        ("rate = '0bit'", "rate"),
        ("rate = 'fast'", "fast"),
        ("rate = '1Mbit'\nburst = '0B'", "burst"),
        ("rate = '1Mbit'\nburst = '100GB'", "burst"),
    ] {
        let config = lab.file("wrong.toml", format!("{ARM}{keys}"));
        let line = failure(command(TIDEGATE).arg("check").arg(config));
        assert!(line.contains(word), "{keys}: {line}");
    }
}

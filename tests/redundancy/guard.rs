//! The guard judges each copy, and a stream counts each frame once.

use std::time::{Duration, Instant};

use openflow::{
    Message,
    tidegate::{LossReason, LossReport},
};
use testbed::{redundancy::Format, tai_ns, wait_until};

use super::{rig::*, *};
use crate::rig::*;

on_both_hooks!(
    a_late_copy_never_takes_the_place_of_a_timely_one,
    a_frame_without_a_timely_copy_is_lost_once,
    a_stream_that_only_reports_forwards_one_late_copy,
    duplicates_and_late_copies_take_no_tokens,
);

fn guarded(format: Format, hook: &str, keys: &str) -> TwoPaths {
    TwoPaths::with_function(format, hook, &format!("{ARM}{keys}"), "recover")
}

fn timely(number: u16) -> Frame {
    arm_frame(tai_ns(), number.into())
}

fn late(number: u16) -> Frame {
    late_frame(number.into())
}

fn early(number: u16) -> Frame {
    arm_frame(tai_ns() + 9999 * SECOND, number.into())
}

fn stream_counts(rig: &TwoPaths) -> String {
    counts(&rig.switch.stream("arm"), "passed early hard idle untimed excess missing")
}

/// How many frames have been reported as lost since this was last asked.
fn reported(rig: &mut TwoPaths) -> u64 {
    let count = |message| match message {
        Message::Experimenter(report) => LossReport::from_experimenter(&report).unwrap().count,
        _ => 0,
    };
    rig.controller.drain().into_iter().map(count).sum()
}

/// Real copies differ in when they arrive. These differ in their send time, which the guard cannot
/// tell from that, and which no stall of the test can change.
fn a_late_copy_never_takes_the_place_of_a_timely_one(hook: &str) {
    for format in Format::ALL {
        let mut rig = guarded(format, hook, "");
        for number in 0..30 {
            let frame = timely(number);
            let failed = if number % 3 == 2 { early(number) } else { late(number) };
            let mut copies = [(1, &failed), (0, &frame)];
            copies.rotate_left(usize::from(number) % 2);
            copies.into_iter().for_each(|(path, copy)| rig.send_copy(path, copy, number));
            rig.expect_delivery(&frame);
        }
        if format == Format::Prp {
            wait_for_problem(&rig.switch, &["LAN B", "late"]);
        }
        wait_for_stragglers();
        rig.expect_nothing();
        assert_eq!(stream_counts(&rig), "passed=30");
        assert_eq!(rig.path_counts(), ["received=30", "received=30 late=30"]);
        assert_eq!((rig.duplicates(), reported(&mut rig)), (0, 0));
    }
}

fn a_frame_without_a_timely_copy_is_lost_once(hook: &str) {
    for format in Format::ALL {
        let mut rig = guarded(format, hook, "");
        let frame = timely(0);
        rig.send_both(&frame, 0);
        rig.expect_delivery(&frame);

        rig.send_both(&late(1), 1);
        let report = rig.controller.loss_report();
        assert_eq!(
            (report.reason, report.count, report.sequence()),
            (LossReason::Hard, 1, Some(1))
        );
        assert_eq!(stream_counts(&rig), "passed=1 hard=1");

        // The report has to wait for the other copy, which might have been timely.
        let sent = Instant::now();
        rig.send_copy(1, &late(2), 2);
        let report = rig.controller.loss_report();
        assert!(sent.elapsed() > Duration::from_millis(350), "{:?}", sent.elapsed());
        assert_eq!(
            (report.reason, report.count, report.sequence()),
            (LossReason::Hard, 1, Some(2))
        );
        assert_eq!(report.port, if format == Format::Prp { BUS } else { 3 });

        // Among many, each loss is reported once, and no frame that was saved.
        for number in 3..103 {
            rig.send_copy(0, &late(number), number);
            match number % 4 {
                0 => {}
                1 => rig.send_copy(1, &late(number), number),
                _ => {
                    let frame = timely(number);
                    rig.send_copy(1, &frame, number);
                    rig.expect_delivery(&frame);
                }
            }
        }
        wait_for_stragglers();
        let mut total = 0;
        wait_until("the reports", || {
            total += reported(&mut rig);
            total >= 50
        });
        assert_eq!(total + reported(&mut rig), 50);
        rig.expect_nothing();
        assert_eq!(stream_counts(&rig), "passed=51 hard=52");
        let expected = ["received=102 missing=1 late=101", "received=78 missing=25 late=27"];
        assert_eq!(rig.path_counts(), expected);
    }
}

fn a_stream_that_only_reports_forwards_one_late_copy(hook: &str) {
    for format in Format::ALL {
        let mut rig = guarded(format, hook, "action = 'report'");
        let frame = late(0);
        rig.send_both(&frame, 0);
        rig.expect_delivery(&frame);
        assert_eq!(rig.controller.loss_report().count, 1);
        rig.expect_nothing();
        assert_eq!((stream_counts(&rig).as_str(), reported(&mut rig)), ("hard=1", 0));
    }
}

/// The bucket holds ten frames with their numbers, and too little for eleven without.
fn duplicates_and_late_copies_take_no_tokens(hook: &str) {
    for format in Format::ALL {
        let mut rig = guarded(format, hook, "rate = '8bit'\nburst = '10500B'");
        let long = |frame: Frame| frame.with_payload(|payload| payload.resize(954, 0));
        (0..20).for_each(|number| rig.send_both(&long(late(number)), number));
        for number in 20..40 {
            let frame = long(timely(number));
            if number % 2 == 0 {
                rig.send_copy(1, &long(late(number)), number);
            }
            rig.send_copy(0, &frame, number);
            if number % 2 == 1 {
                rig.send_copy(1, &frame, number);
            }
        }
        assert_eq!(rig.host.drain().len(), 10);
        wait_for_stragglers();
        assert_eq!(stream_counts(&rig), "passed=10 hard=20 excess=10");
        assert_eq!(reported(&mut rig), 30);
    }
}

#[test]
fn a_late_frame_is_not_sent_on_either_path_and_takes_no_number() {
    for format in Format::ALL {
        let rig = TwoPaths::with_function(format, "tc", ARM, "generate");
        let frames = [timely(0), late(1), timely(2)];
        frames.iter().for_each(|frame| rig.host.send(&frame.bytes()));
        let [first, second] = [0, 2].map(|index| rig.expect_copies(&frames[index]));
        rig.expect_nothing();
        assert_eq!(stream_counts(&rig), "passed=2 hard=1");
        if format == Format::Frer {
            assert_eq!(second.wrapping_sub(first), 1);
        }
    }
}

#[test]
fn a_frame_that_waits_for_its_release_leaves_once_and_with_its_number() {
    let released = format!("{ARM}release = '300ms'");
    for format in Format::ALL {
        let rig = TwoPaths::with_function(format, "tc", &released, "recover");
        let sent = tai_ns();
        let frames: Vec<_> = (0..5).map(|number| arm_frame(sent, number)).collect();
        (0..).zip(&frames).for_each(|(number, frame)| rig.send_both(frame, number));
        frames.iter().for_each(|frame| rig.expect_delivery(frame));
        assert!(tai_ns() >= sent + 300 * MILLI);
        rig.expect_nothing();
        assert_eq!((stream_counts(&rig).as_str(), rig.duplicates()), ("passed=5", 5));
        drop(rig);

        let rig = TwoPaths::with_function(format, "tc", &released, "generate");
        let sent = tai_ns();
        let frames: Vec<_> = (0..5).map(|number| arm_frame(sent, number)).collect();
        frames.iter().for_each(|frame| rig.host.send(&frame.bytes()));
        let mut numbers: Vec<_> = frames.iter().map(|frame| rig.expect_copies(frame)).collect();
        assert!(tai_ns() >= sent + 300 * MILLI);
        numbers.dedup();
        assert_eq!(numbers.len(), 5);
        rig.expect_nothing();
    }
}

//! Elimination against a plain model, and the cases in which the two formats differ.

extern crate std;

use std::{collections::BTreeMap, vec::Vec};

use bytemuck::Zeroable;

use super::{
    Outcome::*,
    frer::{Path, Recovery, RecoverySettings},
    prp::{Node, Supervision},
    *,
};
use crate::{
    avalanche,
    guard::{Arrival, Continuity, Judgement, Reading, Stream, StreamState},
    packet::Packet,
};

const MS: u64 = 1_000_000;
const START: u64 = 5000 * MS;
const SETTINGS: RecoverySettings = RecoverySettings {
    reset_timeout: 2000 * MS,
    history_len: 512,
    latent_error_difference: 10,
    paths: 2,
    takes_tagless: 0,
};

fn copy(time: u64, sequence: u64, verdict: Verdict) -> Reception {
    Reception::new(START + time, sequence as u16, verdict, verdict.is_loss())
}

fn on_lan(node: &mut Node, lan: u32, mut reception: Reception) -> Reception {
    reception.path = lan;
    node.receive(&mut reception, false);
    reception
}

fn by_port(recovery: &mut Recovery, port: u32, mut reception: Reception) -> Reception {
    recovery.receive(&SETTINGS, &Path { port, vlan: 0 }, &mut reception);
    reception
}

fn timely(recovery: &mut Recovery, port: u32, time: u64, sequence: u64) -> Outcome {
    by_port(recovery, port, copy(time, sequence, Verdict::Passed)).outcome
}

/// Frames 250 µs apart, over two paths of unequal delay that lose some copies and delay others past
/// their window. Each copy is its time, its frame, its path and its verdict.
fn schedule(seed: u64, frames: u64) -> Vec<(u64, u64, u32, Verdict)> {
    let mut copies = Vec::new();
    for (frame, path) in (0..frames).flat_map(|frame| [(frame, 0), (frame, 1)]) {
        let random = u64::from(avalanche(seed << 32 | frame << 1 | u64::from(path)));
        let delay = u64::from(path) * seed * 7 * MS + (random >> 8) % MS;
        match random % 16 {
            _ if frame == 0 => copies.push((path.into(), frame, path, Verdict::Passed)),
            0 | 1 => {}
            2 => copies.push((frame * MS / 4 + delay, frame, path, Verdict::Hard)),
            _ => copies.push((frame * MS / 4 + delay, frame, path, Verdict::Passed)),
        }
    }
    copies.sort_by_key(|&(time, frame, path, _)| (time, frame, path));
    copies
}

#[test]
fn each_frame_with_a_timely_copy_passes_once_and_each_missing_copy_is_counted() {
    for seed in 0..8 {
        let mut node = Node::zeroed();
        let mut recovery = Recovery::zeroed();
        let mut model: BTreeMap<u64, [Option<Verdict>; 2]> = BTreeMap::new();
        let mut end = 0;
        for (time, frame, path, verdict) in schedule(seed, 70_000) {
            let known = model.entry(frame).or_default();
            let expected = match (known[1 - path as usize], verdict) {
                (None, _) => First,
                (Some(Verdict::Passed), _) => Duplicate,
                (Some(_), Verdict::Passed) => Replacement,
                (Some(_), _) => SecondFailure,
            };
            known[path as usize] = Some(verdict);
            let reception = copy(time, frame + seed * 9000, verdict);
            assert_eq!(on_lan(&mut node, path, reception).outcome, expected, "{seed} {frame}");
            assert_eq!(by_port(&mut recovery, path + 1, reception).outcome, expected);
            end = START + time + 401 * MS;
        }
        for path in 0..2 {
            let missing = model.values().filter(|copies| copies[path].is_none()).count() as u64;
            assert_eq!(node.history.missing(path, &node.unsettled(end)), missing);
            assert_eq!(recovery.history.missing(path, &recovery.unsettled(end)), missing);
        }
        let last = model.keys().last().unwrap();
        assert_eq!(recovery.lost(&SETTINGS, end), last + 1 - model.len() as u64);
        let passed = model.values().filter(|copies| copies.contains(&Some(Verdict::Passed)));
        assert_eq!((recovery.passed, recovery.rogue), (passed.count() as u64, 0));
    }
}

#[test]
fn a_copy_that_is_on_its_way_is_never_counted_missing_and_a_lost_one_is_within_a_second() {
    let mut recovery = Recovery::zeroed();
    // The second path lags by 100 ms, and loses frame 1,000.
    for frame in 0..3000 {
        timely(&mut recovery, 1, frame * MS, frame);
        if frame >= 100 && frame != 1100 {
            timely(&mut recovery, 2, frame * MS, frame - 100);
        }
        let now = START + frame * MS;
        let missing = recovery.history.missing(1, &recovery.unsettled(now));
        assert_eq!(recovery.imbalance(&SETTINGS, now), missing as i64);
        match frame {
            ..1400 => assert_eq!(missing, 0, "at {frame}"),
            1805.. => assert_eq!(missing, 1, "at {frame}"),
            _ => assert!(missing <= 1),
        }
    }
}

#[test]
fn a_stream_misses_only_the_frames_that_no_path_brings_however_far_one_lags() {
    for seed in 0..8 {
        let mut node = Node::zeroed();
        let mut state = StreamState::zeroed();
        let mut continuity = Continuity::zeroed();
        let mut frames = Vec::new();
        for (time, frame, path, verdict) in schedule(seed, 5000) {
            let reception = on_lan(&mut node, path, copy(time, frame, verdict));
            if reception.outcome != First {
                continue;
            }
            frames.push(frame);
            let arrival = Arrival {
                time: reception.time,
                port: 1,
                bucket: 0,
                reading: Reading {
                    sequence: frame,
                    has_sequence: true,
                    step: 1,
                    ..Reading::default()
                },
                judgement: Judgement { verdict, lateness: 0, age: 0 },
            };
            let record = if reception.is_overtaken {
                StreamState::record_overtaken
            } else {
                StreamState::record_with
            };
            record(&mut state, &Stream::zeroed(), &arrival, &mut continuity);
        }
        let lost = frames.iter().max().unwrap() + 1 - frames.len() as u64;
        assert_eq!((state.sequence.missing, continuity.unchecked), (lost, 0), "{seed}");
    }
}

#[test]
fn a_replacement_names_the_copy_that_failed() {
    let mut recovery = Recovery::zeroed();
    timely(&mut recovery, 7, 0, 0);
    by_port(&mut recovery, 8, copy(0, 1, Verdict::Idle));
    assert_eq!(by_port(&mut recovery, 8, copy(0, 1, Verdict::Hard)).outcome, Duplicate);
    let passed = by_port(&mut recovery, 7, copy(0, 1, Verdict::Passed));
    assert_eq!((passed.outcome, passed.failed_verdict), (Replacement, Verdict::Idle as u8));
    assert_eq!(recovery.paths[passed.failed_path as usize].port, 8);
    assert_eq!(timely(&mut recovery, 9, 0, 1), Duplicate);
}

#[test]
fn prp_forgets_a_number_after_400_ms_or_a_wrap() {
    let mut node = Node::zeroed();
    let mut send =
        |time, sequence| on_lan(&mut node, 0, copy(time, sequence, Verdict::Passed)).outcome;
    assert_eq!([0, 390 * MS, 410 * MS].map(|time| send(time, 5)), [First, Duplicate, First]);
    // A million frames a second, of which every seventh comes here.
    assert!((1..40_000).all(|frame| send(410 * MS + frame * 7000, 5 + frame * 7) == First));
    assert!((0..200_000).all(|frame| send(2000 * MS + frame * 1000, frame) == First));
}

#[test]
fn vector_recovery_drops_what_lies_outside_the_history_until_the_timeout() {
    let mut recovery = Recovery::zeroed();
    let outcomes = [1000, 1512, 1511, 999, 1000, 1001].map(|n| timely(&mut recovery, 1, 0, n));
    assert_eq!(outcomes, [First, Rejected, First, Rejected, Duplicate, First]);
    assert_eq!((recovery.rogue, recovery.out_of_order), (2, 2));
    assert_eq!(recovery.lost(&SETTINGS, START), 0, "the others may still come");
    // The talker restarts.
    assert_eq!(timely(&mut recovery, 1, 2000 * MS, 0), Rejected);
    assert_eq!(recovery.resets(&SETTINGS, START + 2000 * MS), 0);
    assert_eq!(recovery.resets(&SETTINGS, START + 2001 * MS), 1);
    assert_eq!(
        [1, 2, 1].map(|n| timely(&mut recovery, 1, 2001 * MS, n)),
        [First, First, Duplicate]
    );
    assert_eq!(recovery.resets(&SETTINGS, START + 2001 * MS), 1);
    assert_eq!(recovery.lost(&SETTINGS, START + 2001 * MS), 509);
}

#[test]
fn late_copies_neither_hold_nor_lose_the_history() {
    let mut recovery = Recovery::zeroed();
    by_port(&mut recovery, 2, copy(0, 30_000, Verdict::Hard));
    assert_eq!(timely(&mut recovery, 1, 1, 0), First, "a stale copy came first");
    for frame in 1..2000 {
        assert_eq!(by_port(&mut recovery, 1, copy(frame, frame, Verdict::Hard)).outcome, First);
    }
    assert_eq!(
        timely(&mut recovery, 1, 2000, 2000),
        First,
        "more were late than the history holds"
    );
}

#[test]
fn a_new_path_answers_only_for_the_frames_since_it_came() {
    let mut recovery = Recovery::zeroed();
    for frame in 0..60 {
        timely(&mut recovery, 1, frame * MS, frame);
        timely(&mut recovery, 2 + frame as u32 / 10, frame * MS, frame);
    }
    let unsettled = recovery.unsettled(START + 1000 * MS);
    let missing =
        |path: usize| (recovery.paths[path].port, recovery.history.missing(path, &unsettled));
    assert_eq!([0, 1, 2, 3].map(missing), [(1, 0), (5, 20), (6, 10), (7, 0)]);
}

#[test]
fn a_supervision_frame_is_read_as_it_was_written_and_a_short_one_is_not() {
    let sent = Supervision { node: *b"\x02node!", red_box: *b"\x02rdbox" };
    let frame = sent.emit(0x0102);
    assert_eq!(&frame[12..20], b"\x88\xfb\x00\x01\x01\x02\x14\x06");
    let read = |frame: &[u8]| {
        let packet = Packet::from_frame(frame);
        assert!(Supervision::is_type_of(&packet));
        Supervision::parse(&packet)
    };
    assert_eq!(read(&frame), Some(sent));
    assert_eq!(read(&[&frame[..12], b"\x81\x00\x00\x05", &frame[12..]].concat()), Some(sent));
    assert_eq!(read(&frame[..33]), Some(Supervision { red_box: [0; 6], ..sent }));
    assert_eq!(read(&frame[..25]), None);
}

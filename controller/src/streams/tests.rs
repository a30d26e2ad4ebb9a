//! Counting a stream's losses, and what is done about them.

use super::*;
use crate::{
    address::Port,
    config::Config,
    fixture::{self, commands, declaration, name, port},
};

/// The stream goes from switch 1 straight to switch 2.
fn network(keys: &str) -> Context {
    let mut cx = fixture::ring(Config::default());
    let stream = "match = { udp_dst = 1 }\nsent = { from = 'payload' }\ndeadline = '9ms'";
    fixture::add_flow(&mut cx, declaration("s", &format!("{stream}\n{keys}")));
    cx
}

fn lose(streams: &mut Streams, cx: &Context, at: Port, reason: Reason) -> Vec<Command> {
    let loss = Loss {
        stream: name("s"),
        at,
        reason,
        count: 1,
        lateness_ns: 5,
        sequence: Some(7),
        forwarded: false,
    };
    commands(|out| streams.handle_loss(cx, &loss, out))
}

fn moves(commands: &[Command]) -> bool {
    commands.iter().any(|command| matches!(command, Command::Install { .. }))
}

#[test]
fn a_stream_moves_at_its_threshold_of_late_frames_on_the_path() {
    let cx = network("threshold = 3");
    for (at, expected) in [(port(2, 3), [false, false, true]), (port(1, 1), [false; 3])] {
        let mut streams = Streams::default();
        assert_eq!([(); 3].map(|()| moves(&lose(&mut streams, &cx, at, Reason::Hard))), expected);
        assert_eq!(streams.counts(&name("s")).late, 3);
    }
}

#[test]
fn a_gap_from_the_sender_is_counted_once_and_moves_nothing() {
    let cx = network("threshold = 1");
    let mut streams = Streams::default();
    for at in [port(1, 1), port(2, 3)] {
        assert!(!moves(&lose(&mut streams, &cx, at, Reason::Missing)));
    }
    assert_eq!(streams.counts(&name("s")).missing, 1);
}

#[test]
fn one_frame_is_asked_for_three_times_at_most() {
    let cx = network("sequence = { offset = 8 }\nretransmit = '10.0.0.1:9'");
    let mut streams = Streams::default();
    (0..5).for_each(|_| _ = lose(&mut streams, &cx, port(1, 1), Reason::Hard));
    assert_eq!(streams.counts(&name("s")).retransmit_requests, 3);
}

fn guarded(keys: &str) -> Context {
    let mut cx = network(keys);
    cx.state.switches.values_mut().for_each(|switch| switch.has_guard = true);
    cx
}

fn stats(passed: u64, untimed: u64) -> Vec<StreamStats> {
    let stream = "route:s".into();
    vec![StreamStats {
        stream_id: 1,
        stream,
        passed,
        early: 0,
        hard: 0,
        idle: 0,
        untimed,
        silence: 0,
        missing: 0,
    }]
}

#[test]
fn a_silence_moves_the_stream_only_while_its_sender_sends() {
    for (sent, resumes, expected) in [(5, false, false), (6, false, true), (6, true, false)] {
        let mut cx = guarded("silence = '10ms'");
        let mut streams = Streams::default();
        lose(&mut streams, &cx, port(2, 3), Reason::Silence);
        for count in [5, sent] {
            commands(|out| streams.handle_switch_counts(&cx, Dpid(1), stats(count, 0), out));
        }
        assert!(!moves(&commands(|out| streams.check_silences(&cx, out))));
        if resumes {
            lose(&mut streams, &cx, port(2, 3), Reason::Resumed);
        }
        cx.now += Duration::from_millis(50);
        assert_eq!(moves(&commands(|out| streams.check_silences(&cx, out))), expected);
        assert_eq!(streams.problem(&cx, &name("s")).is_some(), !resumes);
    }
}

#[test]
fn a_guard_says_when_it_matches_no_frame_or_cannot_judge_them() {
    use GuardState::*;
    let mut streams = Streams::default();
    assert_eq!(streams.guard(&network(""), &name("s")), Absent);
    let mut cx = guarded("");
    let steps = [(0, 0, Unknown), (0, 0, NoFrames), (0, 4, Untimed), (1, 4, Judging), (1, 4, Idle)];
    for (passed, untimed, expected) in steps {
        cx.now += Duration::from_secs(3);
        commands(|out| streams.handle_switch_counts(&cx, Dpid(2), stats(passed, untimed), out));
        assert_eq!(streams.guard(&cx, &name("s")), expected);
        assert_eq!(
            streams.problem(&cx, &name("s")).is_some(),
            matches!(expected, NoFrames | Untimed)
        );
    }
}

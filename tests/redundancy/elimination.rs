//! Passing one copy of each frame, in both formats.

use std::{
    hint,
    sync::atomic::{AtomicU32, Ordering::SeqCst},
    thread,
};

use openflow::{Action, FlowMod, port};
use testbed::{cpus, on_cpu, on_one_cpu, redundancy::Format, skip};

use super::{rig::*, *};
use crate::rig::*;

on_both_hooks!(
    every_kind_of_frame_is_delivered_once_as_it_was_sent,
    a_frame_that_one_path_loses_counts_against_that_path,
    one_of_two_copies_passes_when_they_arrive_on_two_cpus,
    history_and_counts_outlast_the_agent,
);

fn recovering(format: Format, hook: &str) -> TwoPaths {
    TwoPaths::with_function(format, hook, &stream_of_all(""), "recover")
}

fn every_kind_of_frame_is_delivered_once_as_it_was_sent(hook: &str) {
    for format in Format::ALL {
        let mut rig = recovering(format, hook);
        let frames = kinds_of_frame();
        for (sequence, frame) in (0..).zip(&frames) {
            // Either path may be the faster.
            let first = usize::from(sequence) % 2;
            rig.send_copy(first, frame, sequence);
            rig.expect_delivery(frame);
            rig.send_copy(1 - first, frame, sequence);
        }
        rig.expect_nothing();
        let count = frames.len() as u64;
        assert_eq!(rig.duplicates(), count);
        assert_eq!(rig.switch.verdicts("all").iter().sum::<u64>(), count);

        // The tables match on what is behind the tag, count without it, and can edit the frame.
        let actions = [port::CONTROLLER, 1].map(Action::output);
        let actions = [&actions[..], &[Action::PopVlan, Action::output(4)]].concat();
        rig.controller.install([FlowMod::add(9, udp_to(7), actions)]);
        let frame = numbered(0);
        rig.send_copy(1, &frame, count as u16);
        rig.expect_delivery(&frame);
        rig.send_copy(0, &frame, count as u16);
        rig.bystander.expect(&Frame { tags: Vec::new(), ..frame.clone() }.bytes());
        let packet = rig.controller.packet_in();
        assert_eq!(packet.in_port(), Some(if format == Format::Prp { BUS } else { 3 }));
        assert_eq!(packet.data, frame.bytes());
        rig.expect_nothing();
        let flow = rig.controller.flows().into_iter().find(|flow| flow.priority == 9).unwrap();
        assert_eq!((flow.packet_count, flow.byte_count), (1, frame.bytes().len() as u64));
    }
}

/// The numbers wrap, and the second path is ten frames behind.
fn a_frame_that_one_path_loses_counts_against_that_path(hook: &str) {
    for format in Format::ALL {
        let rig = recovering(format, hook);
        let send = |path, number: u32| {
            rig.send_copy(path, &numbered(number), (65_400 + number) as u16);
        };
        on_one_cpu(|| {
            for step in 0..310 {
                if step < 300 && !(100..150).contains(&step) {
                    send(0, step);
                }
                if step >= 10 && !(210..230).contains(&step) {
                    send(1, step - 10);
                }
            }
        });
        let mut arrived = rig.host.drain();
        let mut expected: Vec<_> = (0..300).map(|number| numbered(number).bytes()).collect();
        arrived.sort();
        expected.sort();
        assert!(arrived == expected, "{format:?}: {} frames arrived", arrived.len());
        wait_for_stragglers();
        assert_eq!(rig.path_counts(), ["received=250 missing=50", "received=280 missing=20"]);
        assert_eq!(rig.duplicates(), 230);
        assert_eq!(rig.switch.verdicts("all").iter().sum::<u64>(), 300);
        if format == Format::Frer {
            assert_eq!(counts(&rig.status(), "passed lost rogue tagless"), "passed=300");
        }
    }
}

/// A veth runs the program on the sender's CPU, so two threads that send in step race for each number.
fn one_of_two_copies_passes_when_they_arrive_on_two_cpus(hook: &str) {
    const FRAMES: u32 = 3000;
    /// After so many looks at its partner, a thread lets others run.
    const SPINS: u32 = 10_000;
    let &[one, other, ..] = &cpus()[..] else { skip("it needs two CPUs") };
    for format in Format::ALL {
        // A thread may be held up for longer than the usual timeout.
        let keys = if format == Format::Frer { "recovery.reset = '60s'" } else { "" };
        let rig = TwoPaths::with_function(format, hook, &stream_of_all(keys), "recover");
        let ready = AtomicU32::new(0);
        let send_all = |path: usize, wire: &Path| {
            for number in 0..FRAMES {
                let copy = format.copy(&numbered(number).bytes(), number as u16, path);
                ready.fetch_add(1, SeqCst);
                for look in (1..).take_while(|_| ready.load(SeqCst) < 2 * (number + 1)) {
                    if look % SPINS == 0 { thread::yield_now() } else { hint::spin_loop() }
                }
                // XDP's queue is short, and says when it is full.
                while !wire.0.try_send(&copy) {
                    thread::yield_now();
                }
            }
        };
        thread::scope(|scope| {
            for (path, (cpu, wire)) in [one, other].into_iter().zip(&rig.paths).enumerate() {
                scope.spawn(move || on_cpu(cpu, || send_all(path, wire)));
            }
        });
        let mut arrived: Vec<_> = (0..FRAMES).map(|_| rig.host.receive()).collect();
        rig.expect_nothing();
        arrived.sort();
        arrived.dedup();
        assert_eq!((arrived.len(), rig.duplicates()), (FRAMES as usize, FRAMES.into()));
        assert_eq!(rig.switch.verdicts("all").iter().sum::<u64>(), u64::from(FRAMES));
        let each = format!("received={FRAMES}");
        assert_eq!(rig.path_counts(), [each.as_str(); 2]);
    }
}

fn history_and_counts_outlast_the_agent(hook: &str) {
    for format in Format::ALL {
        let keys = if format == Format::Frer { "recovery.reset = '60s'" } else { "" };
        let mut rig = TwoPaths::with_function(format, hook, &stream_of_all(keys), "recover");
        let exchange = |rig: &TwoPaths, number: u16| {
            rig.send_both(&numbered(number.into()), number);
            rig.expect_delivery(&numbered(number.into()));
        };
        exchange(&rig, 1);
        rig.send_copy(0, &numbered(2), 2);
        rig.expect_delivery(&numbered(2));
        rig.switch.kill();
        exchange(&rig, 3);
        rig.restart();
        exchange(&rig, 4);
        wait_for_stragglers();
        assert_eq!(rig.path_counts(), ["received=4", "received=3 missing=1"]);
        assert_eq!(rig.duplicates(), 3);
        if format == Format::Frer {
            // PRP has forgotten the frame by now.
            rig.send_copy(1, &numbered(2), 2);
        }
        rig.expect_nothing();
    }
}

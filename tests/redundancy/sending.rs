//! Numbering frames and sending them twice, in both formats.

use openflow::{
    Action, Bucket, Field, FlowMod, GroupCommand, GroupKind, Message, Oxm, PacketOut, VLAN_PRESENT,
    port,
};
use testbed::{Frame, frame::mac, redundancy::Format};

use super::{rig::*, *};
use crate::rig::*;

on_both_hooks!(
    every_kind_of_frame_is_numbered_on_both_paths,
    every_way_to_the_paths_numbers_the_frame_as_it_leaves,
    a_red_box_numbers_only_what_leaves_by_its_prp_port,
);

fn generating(format: Format, hook: &str) -> TwoPaths {
    TwoPaths::with_function(format, hook, &stream_of_all(""), "generate")
}

fn set_vid(vid: u16) -> Action {
    Action::SetField(Oxm::exact(Field::VlanVid, vid | VLAN_PRESENT))
}

/// Whether `later` is the number after `earlier`. With PRP, a supervision frame may take one too.
fn follows(format: Format, earlier: u16, later: u16) -> bool {
    let step = later.wrapping_sub(earlier);
    step == 1 || format == Format::Prp && step == 2
}

fn every_kind_of_frame_is_numbered_on_both_paths(hook: &str) {
    for format in Format::ALL {
        let rig = generating(format, hook);
        let frames = kinds_of_frame();
        let exchange = |frame: &Frame| {
            rig.host.send(&frame.bytes());
            rig.expect_copies(frame)
        };
        let numbers: Vec<_> = frames.iter().map(exchange).collect();
        assert!(numbers.is_sorted_by(|a, b| follows(format, *a, *b)), "{numbers:?}");
        rig.expect_nothing();
        let stream = rig.switch.stream("all");
        assert_eq!(rig.switch.verdicts("all").iter().sum::<u64>(), frames.len() as u64);
        if format == Format::Frer {
            assert_eq!(stream["frer"]["function"], "generate");
            assert_eq!(stream["frer"]["generated"], frames.len());
        }
        assert_eq!(rig.switch.show()["ports"][0]["rx_packets"], frames.len());
    }
}

fn every_way_to_the_paths_numbers_the_frame_as_it_leaves(hook: &str) {
    for format in Format::ALL {
        let mut rig = generating(format, hook);
        let both = rig.to_both_paths();
        let buckets = both.iter().map(|output| Bucket::new([output.clone()]));
        let popping = both.iter().map(|output| Bucket::new([Action::PopVlan, output.clone()]));
        let watching = Bucket { watch_port: 1, ..Bucket::new([Action::Group(1)]) };
        let groups = [
            (GroupKind::All, buckets.collect()),
            (GroupKind::All, popping.collect()),
            (GroupKind::Indirect, vec![Bucket::new([Action::Group(1)])]),
            (GroupKind::FastFailover, vec![watching]),
        ];
        let groups = (1..).zip(groups);
        let add = |(id, (kind, buckets))| group_mod(GroupCommand::Add, id, kind, buckets);
        rig.controller.apply_all(groups.map(add)).unwrap();

        let after = |edits: &[Action]| [edits, &both].concat();
        let push = [Action::PushVlan(0x8100), set_vid(30)];
        // Padding depends on the tag that the frame leaves with.
        for len in [1, 30, 1468] {
            let plain = Frame::udp(7, vec![0xa5; len]);
            let tagged = plain.clone().tagged(7, 10);
            let mut cases = vec![
                (&tagged, vec![Action::Group(1)], tagged.clone()),
                (&tagged, vec![Action::Group(2)], plain.clone()),
                (&tagged, vec![Action::Group(3)], tagged.clone()),
                (&tagged, vec![Action::Group(4)], tagged.clone()),
                (&tagged, after(&[Action::PopVlan]), plain.clone()),
                (&tagged, after(&[set_vid(11)]), plain.clone().tagged(7, 11)),
                (&plain, after(&push), plain.clone().tagged(0, 30)),
                (&tagged, after(&[set_source(mac(7))]), Frame { src: mac(7), ..tagged.clone() }),
            ];
            if len > 1 {
                cases.push((&tagged, after(&push), tagged.clone().tagged(7, 30)));
            }
            for (sent, actions, expected) in cases {
                println!("{format:?}, {len} bytes, {actions:?}");
                // The tables have to see the frame as it came.
                rig.controller.install([FlowMod::add(3, udp_to(7), actions)]);
                rig.host.send(&sent.bytes());
                let mut expected = expected.bytes();
                if expected.len() < sent.bytes().len() {
                    // The switch pads any frame that it has shortened.
                    expected.resize(expected.len().max(60), 0);
                }
                rig.expect_copies_of_bytes(&expected);
            }
        }
        rig.expect_nothing();
    }
}

fn a_red_box_numbers_only_what_leaves_by_its_prp_port(hook: &str) {
    let mut rig = TwoPaths::prp(hook, "");
    let short = Frame::udp(7, [1]).tagged(7, 10);
    for frame in [short, numbered(0)] {
        for (outputs, to_bystander) in [
            (&[port::FLOOD][..], 1),
            (&[port::ALL], 1),
            (&[BUS, 4], 1),
            (&[4, BUS, 4], 2),
            (&[BUS, port::CONTROLLER], 0),
        ] {
            let actions: Vec<_> = outputs.iter().copied().map(Action::output).collect();
            rig.controller.install([FlowMod::add(3, from_port(1), actions.clone())]);
            for is_packet_out in [false, true] {
                let packet = PacketOut { in_port: 1, ..PacketOut::new(&*actions, frame.bytes()) };
                match is_packet_out {
                    true => _ = rig.controller.send(Message::PacketOut(packet)),
                    false => rig.host.send(&frame.bytes()),
                }
                rig.expect_copies(&frame);
                (0..to_bystander).for_each(|_| rig.bystander.expect(&frame.bytes()));
                if to_bystander == 0 {
                    assert_eq!(rig.controller.packet_in().data, frame.bytes());
                }
            }
        }
    }

    // With one number, the receiver would take the second VLAN's frame for a duplicate.
    let twice = [Action::output(BUS), set_vid(11), Action::output(BUS)];
    rig.controller.install([FlowMod::add(3, from_port(1), twice)]);
    let frame = Frame::udp(7, [0xa5; 30]);
    rig.host.send(&frame.clone().tagged(7, 10).bytes());
    let [first, second] = [10, 11].map(|vid| rig.expect_copies(&frame.clone().tagged(7, vid)));
    assert_ne!(first, second);

    // A flood from one LAN does not enter the other; only `IN_PORT` sends a frame back.
    rig.controller.install([FlowMod::add(3, from_port(BUS), [Action::output(port::FLOOD)])]);
    let remote = numbered(1).between(mac(20), mac(21));
    rig.send_both(&remote, 1);
    rig.host.expect(&remote.bytes());
    rig.bystander.expect(&remote.bytes());
    rig.expect_nothing();
    let back = [set_source(mac(22)), Action::output(port::IN_PORT)];
    rig.controller.install([FlowMod::add(3, from_port(BUS), back)]);
    rig.send_both(&remote, 2);
    rig.expect_copies(&Frame { src: mac(22), ..remote });
    rig.expect_nothing();
}

#[test]
fn numbers_wrap_and_go_on_under_the_next_agent() {
    for format in Format::ALL {
        let mut rig = generating(format, "tc");
        let frame = numbered(0);
        let mut last = None;
        let mut exchange = |rig: &TwoPaths, count| {
            for _ in 0..count {
                rig.host.send(&frame.bytes());
                let number = rig.expect_copies(&frame);
                assert!(
                    last.is_none_or(|last| follows(format, last, number)),
                    "{last:?}, {number}"
                );
                last = Some(number);
            }
        };
        exchange(&rig, 66_000);
        rig.switch.kill();
        exchange(&rig, 10);
        rig.restart();
        exchange(&rig, 10);
        if format == Format::Frer {
            assert_eq!(rig.status()["generated"], 66_020);
        }
    }
}

#[test]
fn each_host_behind_a_red_box_has_its_own_numbers() {
    let rig = TwoPaths::prp("tc", "");
    let exchange = |host| {
        let frame = numbered(0).between(mac(host), mac(2));
        rig.host.send(&frame.bytes());
        rig.expect_copies(&frame)
    };
    let first = exchange(10);
    (0..50).for_each(|_| _ = exchange(11));
    assert!(follows(Format::Prp, first, exchange(10)));
    let mut proxied = rig.status()["proxied"].as_array().unwrap().clone();
    proxied.sort_by_key(Value::to_string);
    assert_eq!(proxied, [10, 11].map(|host| address_text(mac(host))));
}

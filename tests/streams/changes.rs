//! Changing streams while the switch runs.

use std::thread;

use nix::sys::signal::SIGHUP;
use openflow::{
    ErrorCode, Message, Role,
    multipart::{Reply, Request},
    tidegate::{
        self, ADD_STREAM, DELETE_STREAM, LIST_STREAMS, STREAM_STATS, StreamDefinition, StreamStats,
    },
};
use testbed::{Controller, Frame, Lab, command, wait_until};

use super::stream;
use crate::{commands::failure, rig::*};

on_both_hooks!(no_frame_is_misjudged_during_reloads);

const TIMED: &str = "sent.from = 'payload'; hard = '1ms'";

fn aged(port: u16, age: u64) -> Frame {
    Frame::udp(port, stamp(NOW - age, 0)).tagged(7, 10)
}

fn change(exp_type: u32, body: &str) -> Message {
    Message::Experimenter(tidegate::message(exp_type, body.to_owned()))
}

fn ask<T>(
    controller: &mut Controller,
    exp_type: u32,
    name: &str,
    read: fn(&openflow::Experimenter) -> Result<Vec<T>, ErrorCode>,
) -> Vec<T> {
    let parts =
        controller.multipart(Request::Experimenter(tidegate::message(exp_type, name.to_owned())));
    let records = |part| match part {
        Reply::Experimenter(part) => read(&part).unwrap(),
        other => panic!("{other:?}"),
    };
    parts.unwrap().into_iter().flat_map(records).collect()
}

/// The two files agree on every frame. A mixture of them would not: they put the time in different
/// places, and list the streams in different orders, before one that drops everything.
fn no_frame_is_misjudged_during_reloads(hook: &str) {
    let file = |version: usize| {
        let keys = [
            "match.udp_dst = 1; sent = { from = 'payload', offset = 0 }; hard = '1ms'",
            "match.udp_src = 4000; sent = { from = 'payload', offset = 8, format = 'u64-ns-le' }; hard = '2ms'",
        ];
        let others = (0..50).map(|index| {
            stream(&format!("{version}-{index}"), &format!("match.udp_dst = {}", 100 + index))
        });
        let mut streams: Vec<_> = others.collect();
        streams.insert(50 * version, stream("kept", keys[version]));
        streams.concat() + &stream("trap", "sent = { from = 'payload', offset = 16 }; hard = '1ms'")
    };
    let rig = frozen(hook, &file(0));
    let [timely, late] = [NOW, NOW - SECOND].map(|sent| {
        Frame::udp(1, [sent.to_be_bytes(), sent.to_le_bytes(), [0; 8]].concat())
            .tagged(7, 10)
            .bytes()
    });
    let mut pairs = 0;
    thread::scope(|scope| {
        let reloads = scope.spawn(|| {
            for round in 1..=20 {
                rig.lab.file("sw0.toml", file(round % 2));
                assert_eq!(rig.switch.ask("reload"), "reloaded 52 streams\n");
            }
        });
        while !reloads.is_finished() {
            rig.wires[0].send(&late);
            rig.wires[0].send(&timely);
            rig.wires[1].expect(&timely);
            pairs += 1;
        }
    });
    assert!(pairs > 100);
    assert_eq!(
        ["kept", "trap"].map(|name| rig.switch.verdicts(name)),
        [[pairs, 0, pairs, 0, 0], [0; 5]]
    );
}

#[test]
fn sighup_reloads_and_a_faulty_file_changes_nothing() {
    let rig = frozen("tc", &stream("a", TIMED));
    rig.expect_path(&aged(1, 2 * MILLI), &[]);
    rig.lab.file("sw0.toml", stream("a", &TIMED.replace("1ms", "3ms")));
    rig.switch.process.signal(SIGHUP);
    rig.switch.process.wait_for_log("reloaded 1 stream");
    rig.expect_path(&aged(1, 2 * MILLI), &[2]);

    rig.lab.file("sw0.toml", stream("a", &TIMED.replace("'1ms'", "1")));
    assert!(failure(&mut rig.switch.command("reload")).contains("sw0.toml:4: stream.hard = 1"));
    rig.switch.process.signal(SIGHUP);
    rig.switch.process.wait_for_log("the streams stay as they were");
    rig.expect_path(&aged(1, 2 * MILLI), &[2]);
    assert_eq!(rig.switch.verdicts("a"), [2, 0, 1, 0, 0]);

    rig.lab.file("sw0.toml", "dpid = '7'");
    assert!(rig.switch.ask("reload").contains("other changes take a restart"));
    rig.expect_path(&aged(1, SECOND), &[2]);
}

#[test]
fn a_controller_adds_reads_replaces_and_deletes_a_stream() {
    let mut rig = frozen("tc", &stream("file", "match.udp_dst = 2"));
    let keys = "name = 'new'\nmatch = { udp_dst = 1 }\nsent = { from = 'payload' }\nhard = '1ms'\n";
    rig.controller.apply(change(ADD_STREAM, keys)).unwrap();
    rig.expect_path(&aged(1, 2 * MILLI), &[]);
    assert_eq!(rig.controller.loss_report().stream.as_str(), "new");
    let listed = ask(&mut rig.controller, LIST_STREAMS, "", StreamDefinition::from_reply);
    assert_eq!((listed.len(), &listed[1].toml[..]), (2, keys.as_bytes()));

    rig.controller.apply(change(ADD_STREAM, &keys.replace("1ms", "2ms"))).unwrap();
    rig.switch.ask("reload");
    rig.expect_path(&aged(1, 2 * MILLI), &[2]);
    let stats = &ask(&mut rig.controller, STREAM_STATS, "new", StreamStats::from_reply)[0];
    assert_eq!((stats.stream_id, stats.passed, stats.hard), (listed[1].stream_id, 1, 1));

    rig.controller.apply(change(DELETE_STREAM, "new")).unwrap();
    rig.expect_path(&aged(1, SECOND), &[2]);
    for (message, why) in [
        (change(DELETE_STREAM, "new"), "no stream is named \"new\""),
        (
            change(ADD_STREAM, &keys.replace("hard", "hrad")),
            "line 4: hrad: unknown key; did you mean `hard`?",
        ),
    ] {
        rig.controller.send(message);
        let Message::Error(error) = rig.controller.next() else { panic!() };
        assert_eq!((error.code.kind, &error.data[4..]), (0xffff, why.as_bytes()));
    }
}

#[test]
fn a_slave_reads_streams_and_cannot_change_them() {
    let config: String = (0..2000)
        .map(|port| stream(&port.to_string(), &format!("match.udp_dst = {port}")))
        .collect();
    let mut rig = frozen("tc", &config);
    rig.controller.ask_role(Role::Slave, 1).unwrap();
    for message in [change(ADD_STREAM, "name = 'a'"), change(DELETE_STREAM, "0")] {
        assert_eq!(rig.controller.apply(message), Err(ErrorCode::IS_SLAVE));
    }
    let all = ask(&mut rig.controller, STREAM_STATS, "", StreamStats::from_reply);
    assert!(
        all.iter().map(|stats| stats.stream.to_string()).eq((0..2000).map(|port| port.to_string()))
    );
}

#[test]
fn the_os_ken_example_installs_its_streams_and_reads_their_counts() {
    let lab = Lab::enter();
    let wire = lab.wire(1);
    let streams = lab.dir().join("streams");
    std::fs::create_dir(&streams).unwrap();
    lab.file("streams/arm.toml", ARM.replace("[[stream]]", ""));
    lab.file("streams/wrong.toml", "name = 'wrong'\nhard = 1");
    let mut os_ken = command("osken-manager");
    os_ken.args(["--ofp-listen-host", "127.0.0.1"]).arg(source("contrib/loss_monitor.py"));
    let controller = lab.spawn(
        "os-ken",
        os_ken.env("PYTHONDONTWRITEBYTECODE", "1").env("TIDEGATE_STREAMS", streams),
    );
    let switch = start(&lab, &stream("stale", ""), "--controller tcp:127.0.0.1 s1");
    controller.wait_for_log("refused: line 2: hard = 1");
    wait_until("the streams to change", || {
        let streams = switch.show()["streams"].take();
        streams[0]["name"] == "arm" && streams[1].is_null()
    });
    wire.send(&late_frame(0).bytes());
    wire.send(&late_frame(3).bytes());
    controller.wait_for_log("stream arm on port 1: 2 missing");
    controller.wait_for_log(
        "stream arm has 0 passed, 0 early, 2 hard, 0 idle, 0 untimed, 0 silence, 2 missing",
    );
}

//! What the next agent takes over, and when it refuses to.

use std::fs;

use openflow::{
    ConfigFlags, ErrorCode, Experimenter, FlowMod, Message, Role, SwitchConfig,
    tidegate::{ADD_STREAM, EXPERIMENTER_ID, LossReason},
};
use serde_json::Value;
use testbed::{Lab, Switch, command, run, tai_ns, wait_until};

use super::install_pipeline;
use crate::{
    commands::{failure, interface_state, run_command},
    rig::*,
};

on_both_hooks!(everything_is_adopted, losses_without_an_agent_are_reported_by_the_next);

/// All that a controller can read, less how long things have existed.
fn everything(switch: &Switch) -> (Value, Vec<String>) {
    let verbs = [
        "show",
        "dump-flows",
        "dump-groups",
        "dump-group-stats",
        "dump-meters",
        "meter-stats",
        "dump-tables",
    ];
    let dumps = verbs.map(|verb| switch.ofctl(verb, "")).concat();
    let words = dumps.split([' ', ',']).filter(|word| !word.starts_with("duration"));
    (switch.show(), words.map(str::to_owned).collect())
}

fn everything_is_adopted(hook: &str) {
    let mut rig = Rig::with(hook, ARM, "");
    let _fourth = rig.lab.wire(4);
    rig.switch.ask("port add s4=40");
    rig.switch.ofctl("mod-port", "40 no-receive");
    install_pipeline(&mut rig.controller);
    let data = "name = 'added'\nmatch = { udp_dst = 7 }".into();
    let stream = Experimenter { experimenter: EXPERIMENTER_ID, exp_type: ADD_STREAM, data };
    let config = SwitchConfig { flags: ConfigFlags::FRAG_DROP, miss_send_len: 99 };
    rig.controller.apply_all([Message::Experimenter(stream), Message::SetConfig(config)]).unwrap();
    rig.controller.ask_role(Role::Equal, 0).unwrap();
    rig.switch.manage().ask_role(Role::Master, 77).unwrap();
    for frame in [elastic(1), elastic(7).tagged(7, 1), arm_frame(tai_ns(), 0)] {
        rig.expect_path(&frame, &[2]);
    }

    let before = everything(&rig.switch);
    rig.switch.kill();
    rig.restart(ARM);
    assert_eq!(everything(&rig.switch), before);
    assert_eq!(
        rig.controller.request(Message::GetConfigRequest),
        Ok(Message::GetConfigReply(config))
    );
    assert_eq!(rig.controller.ask_role(Role::Master, 76), Err(ErrorCode::ROLE_STALE));

    // New flows get counters of their own, and the groups still follow their ports.
    rig.controller.install([forward(3, 1)]);
    let counts = rig.controller.flows().iter().map(|flow| flow.packet_count).sum::<u64>();
    assert_eq!(counts, 2 * 3);
    run("ip link set h2 down");
    wait_until("the link's news", || rig.switch.show()["ports"][1]["up"] == false);
    rig.wires[0].send(&elastic(1).bytes());
    rig.wires[2].expect(&elastic(1).bytes());
}

fn losses_without_an_agent_are_reported_by_the_next(hook: &str) {
    let config =
        format!("{ARM}[[stream]]\nname = 'pulse'\nmatch = {{ udp_dst = 7 }}\nsilence = '10ms'");
    let mut rig = Rig::with(hook, &config, "").forwarding();
    rig.expect_path(&late_frame(0), &[]);
    assert_eq!(rig.controller.loss_report().count, 1);
    rig.switch.kill();
    (1..100).for_each(|sequence| rig.wires[0].send(&late_frame(sequence).bytes()));
    rig.expect_path(&arm_frame(tai_ns(), 103), &[2]);
    rig.expect_path(&elastic(7).tagged(7, 1), &[2]);

    rig.restart(&config);
    let mut reports =
        [0; 3].map(|_| rig.controller.loss_report()).map(|report| (report.reason, report.count));
    reports.sort_by_key(|&(reason, _)| reason as u8);
    assert_eq!(
        reports,
        [(LossReason::Hard, 99), (LossReason::Missing, 3), (LossReason::Silence, 1)]
    );
    let events = rig.lab.spawn("events", &mut rig.switch.command("events"));
    events.wait_for_log("99 dropped (hard)");

    rig.switch.kill();
    rig.restart(&config);
    assert_eq!(rig.controller.drain(), [], "each is reported once");
    assert_eq!(rig.switch.stream("pulse")["silence"], 1);
}

#[test]
fn a_data_plane_without_the_later_maps_is_adopted_with_its_counts() {
    let mut rig = Rig::with("tc", ARM, "").forwarding();
    (0..3).for_each(|sequence| rig.expect_path(&arm_frame(tai_ns(), sequence), &[2]));
    rig.switch.kill();
    let state = fs::read(rig.switch.state_file()).unwrap();
    let older = rename_in_records(&state, b"CONTINUITY", b"OTHER_NAME");
    assert_ne!(older, state);
    fs::write(rig.switch.state_file(), older).unwrap();

    rig.restart(ARM);
    rig.expect_path(&arm_frame(tai_ns(), 7), &[2]);
    assert_eq!(rig.controller.loss_report().count, 4);
    assert_eq!(rig.switch.verdicts("arm"), [4, 0, 0, 0, 0]);
}

/// Each record of a state file is its length, the inverse of that, its checksum and its body.
fn rename_in_records<const N: usize>(state: &[u8], from: &[u8; N], to: &[u8; N]) -> Vec<u8> {
    let mut state = state.to_vec();
    let mut rest = &mut state["tidegate state 1\n".len()..];
    while let Some((head, after)) = rest.split_first_chunk_mut::<12>() {
        let body;
        (body, rest) = after.split_at_mut(u32::from_le_bytes(head.as_chunks().0[0]) as usize);
        if let Some(at) = body.windows(N).position(|name| name == from) {
            body[at..at + N].copy_from_slice(to);
        }
        head[8..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
    }
    state
}

#[test]
fn the_new_command_line_decides_ports_hooks_and_streams() {
    let lab = Lab::enter();
    let wires = [1, 2, 3].map(|number| lab.wire(number));
    let untouched = interface_state();
    let mut first = start(&lab, ARM, "--hook xdp --keep s1 s2 s3");
    first.manage().install([forward(1, 3)]);
    first.process.signal(nix::sys::signal::SIGTERM);
    assert!(first.process.wait().success());

    // With nothing named, all is as it was.
    let mut second = Switch::start(&lab, TIDEGATE.as_ref(), "sw0", "");
    wires[0].send(&late_frame(0).bytes());
    wires[0].send(&elastic(1).bytes());
    wires[2].expect(&elastic(1).bytes());
    assert!(
        !run("ip link show s1").contains("xdp")
            && run("ethtool -k s1").contains("rx-vlan-offload: on")
    );
    second.kill();

    let third = start(&lab, "", "s3=3");
    let status = third.show();
    assert_eq!(interface_state(), untouched);
    assert_eq!((&status["ports"][0]["tx_packets"], &status["flows"]), (&1.into(), &1.into()));
    assert_eq!(status["streams"], serde_json::json!([]));
}

#[test]
fn a_switch_that_had_a_controller_does_not_start_to_learn_at_once() {
    let mut rig = Rig::with("tc", "", "--fail-mode standalone").forwarding();
    rig.switch.kill();
    let switch = start(&rig.lab, "", "--fail-mode standalone --controller tcp:127.0.0.1 s1 s2 s3");
    rig.expect_path(&elastic(1), &[2]);
    wait_until("it to give up on its controller", || switch.show()["standalone"] == true);
}

#[test]
fn what_cannot_be_adopted_is_refused_and_left_whole() {
    let mut rig = Rig::with("tc", ARM, "").forwarding();
    rig.controller.install([FlowMod::add(1, udp_to(9), [])]);
    rig.switch.kill();
    let path = rig.switch.state_file();
    let interfaces = interface_state();
    let state = fs::read(&path).unwrap();
    let newer = [b"tidegate state 2", &state["tidegate state 1".len()..]].concat();
    let mut damaged = state.clone();
    damaged[40] ^= 1;
    let small = format!("--config {}", rig.lab.file("small.toml", "limits.flows = 1").display());
    let cases = [
        (&newer, "", "", "has format version 2, and this tidegate knows only 1"),
        (&damaged, "", "", "is damaged"),
        (&state, "", &*small, "raise `limits`"),
        (&state, "", "s1 eth9", "there is no interface named eth9"),
        (&state, "unshare --net", "", "is in another network namespace"),
        (&state, "setpriv --bounding-set -sys_admin", "", "takes CAP_SYS_ADMIN"),
    ];
    for (file, wrapper, arguments, expected) in cases {
        fs::write(&path, file).unwrap();
        let line = failure(&mut run_command(&rig.lab, wrapper, arguments));
        assert!(line.contains(expected), "{line}");
        assert!(*file == state || failure(&mut rig.switch.command("stop")).contains(expected));
        assert!(fs::read(&path).unwrap() == *file && interface_state() == interfaces, "{expected}");
        rig.expect_path(&elastic(1), &[2]);
    }
    rig.restart(ARM);
    assert_eq!(rig.controller.flows().len(), 2);
}

#[test]
fn a_data_plane_that_is_gone_is_not_brought_back() {
    let mut rig = Rig::new("tc").forwarding();
    rig.switch.kill();
    for number in 1..=3 {
        run(&format!("ip link delete s{number}"));
        rig.wires[number - 1] = rig.lab.wire(number);
    }
    rig.restart("");
    assert_eq!(rig.controller.flows(), []);
}

#[test]
fn it_all_works_under_ip_netns_exec() {
    let lab = Lab::enter();
    let wires = [1, 2].map(|number| lab.wire(number));
    let untouched = interface_state();
    // The namespace gets its name where only this command sees it.
    let inside = || {
        let script = "mkdir -p /run/netns && mount -t tmpfs none /run/netns && ip netns attach lab $$ && exec ip netns exec lab \"$@\"";
        let mut shell = command("unshare");
        shell.args(["--mount", "sh", "-c", script, "sh", TIDEGATE]);
        shell
    };
    for round in 1..=2 {
        let mut switch =
            Switch::start_by(inside(), &lab, TIDEGATE.as_ref(), "sw0", "--fail-mode secure s1 s2");
        if round == 1 {
            switch.manage().install([forward(1, 2)]);
        }
        wires[0].send(&elastic(1).bytes());
        wires[1].expect(&elastic(1).bytes());
        assert_eq!(switch.manage().flows()[0].packet_count, round);
        switch.kill();
    }
    assert!(inside().args(["stop", "--run-dir"]).arg(lab.dir()).status().unwrap().success());
    assert_eq!(interface_state(), untouched);
}

//! What comes and goes a thousand times leaves nothing behind.

use std::fs;

use openflow::{Message, Role, port::Reason};
use testbed::{Controller, Switch, run, wait_until};

use crate::rig::*;

/// Runs `cycle` a thousand times, after a hundred in which the allocator settles.
fn leaks_nothing(mut rig: Rig, mut cycle: impl FnMut(&mut Rig, u64)) {
    let held = |switch: &Switch| {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", switch.process.id())).unwrap();
        (descriptors.count(), switch.bpf_ids("map"), switch.bpf_ids("prog"))
    };
    let before = held(&rig.switch);
    (0..100).for_each(|round| cycle(&mut rig, round));
    let memory = rig.switch.process.memory_kib("RssAnon");
    (100..1100).for_each(|round| cycle(&mut rig, round));
    wait_until("every descriptor to be closed", || held(&rig.switch) == before);
    let grown = rig.switch.process.memory_kib("RssAnon").saturating_sub(memory);
    assert!(grown < 500, "the agent has grown by {grown} KiB");
    assert!(fs::metadata(rig.switch.state_file()).unwrap().len() < 1_100_000);
    rig.expect_path(&elastic(1), &[2]);
}

fn wait_for_status(controller: &mut Controller, is_it: impl Fn(Reason, bool) -> bool) {
    loop {
        let Message::PortStatus(status) = controller.next() else { panic!() };
        if is_it(status.reason, status.desc.state.contains(openflow::port::State::LIVE)) {
            return;
        }
    }
}

#[test]
fn a_thousand_port_flaps_leak_nothing() {
    leaks_nothing(Rig::new("xdp").forwarding(), |rig, round| {
        if round % 20 == 0 {
            run("ip link delete s3");
            wait_for_status(&mut rig.controller, |reason, _| reason == Reason::Delete);
            rig.lab.link("s3", "h3");
        } else {
            run("ip link set s3 down");
            wait_for_status(&mut rig.controller, |_, live| !live);
            run("ip link set s3 up");
        }
        wait_for_status(&mut rig.controller, |_, live| live);
        if round == 1099 {
            rig.wires[2] = testbed::Wire::open("h3");
        }
    });
}

#[test]
fn a_thousand_reconnects_leak_nothing() {
    leaks_nothing(Rig::with("tc", ARM, "--listen ptcp:6654").forwarding(), |rig, round| {
        Controller::tcp(6654).ask_role(Role::Master, round).unwrap();
        rig.switch.manage().send(Message::FeaturesRequest);
        rig.controller.echo();
    });
}

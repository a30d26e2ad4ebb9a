//! Loss reports: their counts, and who gets them.

use bytemuck::Zeroable;
use openflow::{
    tidegate::{self, ADD_STREAM, LossReport, ReportForms},
    *,
};
use switch_common::{
    guard::Verdict,
    maps::{Loss, LossKey},
};

use super::rig::*;
use crate::switch::Peer;

fn with_stream() -> Rig {
    let mut rig = Rig::new();
    let stream = "name = 'arm'\nmatch.udp_dst = 5001\nsent.from = 'iperf2'\nhard = '2ms'";
    rig.send(Message::Experimenter(tidegate::message(ADD_STREAM, stream))).unwrap();
    rig
}

/// The kernel's record of the stream's late frames so far. It holds back further wake-ups.
fn late(total: u64) -> Loss {
    let key = LossKey { stream: 0, port: 1, verdict: Verdict::Hard as u64 };
    Loss { key, total, quiet_at: u64::MAX, ..Loss::zeroed() }
}

fn counts(messages: Vec<Message>) -> Vec<u64> {
    let count = |message| match message {
        Message::Experimenter(report) => {
            Some(LossReport::from_experimenter(&report).unwrap().count)
        }
        _ => None,
    };
    messages.into_iter().filter_map(count).collect()
}

#[test]
fn reports_add_up_to_the_total_and_a_slave_gets_none() {
    let mut rig = with_stream();
    let slave = rig.connect(Peer::Controller(1));
    rig.ask(slave, role(Role::Slave, 1)).unwrap();
    for total in [1, 1, 4] {
        rig.switch.handle_loss(&late(total));
    }
    rig.datapath.maps().losses.insert(late(10).key, late(10));
    rig.advance_ms(50);
    assert_eq!(counts(rig.read(rig.first)), [1, 3, 6]);
    assert_eq!(rig.read(slave), []);
}

#[test]
fn a_peer_that_hangs_up_on_a_report_gets_none_until_it_asks() {
    let mut rig = with_stream();
    let wary = rig.connect(Peer::Controller(1));
    rig.switch.handle_loss(&late(1));
    assert_eq!(counts(rig.read(wary)), [1]);
    rig.switch.handle_hang_up(wary);
    rig.switch.handle_disconnected(wary);

    let wary = rig.connect(Peer::Controller(1));
    rig.switch.handle_loss(&late(2));
    assert_eq!(rig.read(wary), []);
    rig.ask(wary, Message::Experimenter(ReportForms::EXPERIMENTER.to_experimenter())).unwrap();
    rig.switch.handle_loss(&late(5));
    assert_eq!(counts(rig.read(wary)), [3]);
}

#[test]
fn losses_during_a_restart_wait_for_each_controller() {
    let mut rig = with_stream();
    rig.switch.handle_loss(&late(2));
    rig.datapath.maps().losses.insert(late(7).key, late(7));
    let mut rig = rig.restart();
    rig.advance_ms(1000);
    let second = rig.switch.handle_connected(Peer::Controller(1));
    assert_eq!(counts(rig.ask(second, Message::Hello(Hello::OURS)).unwrap()), [5]);
}

/// Sets one of the three totals of a stream that is sent twice, and wakes the agent.
fn count_copies(rig: &mut Rig, copies: u64, total: u64) {
    let mut loss = Loss { quiet_at: 0, ..late(total) };
    loss.key.verdict |= copies;
    rig.datapath.maps().losses.insert(loss.key, loss);
    rig.switch.handle_loss(&loss);
}

#[test]
fn a_frame_that_is_sent_twice_is_reported_only_once_no_copy_can_pass() {
    let mut rig = with_stream();
    count_copies(&mut rig, LossKey::FIRST_COPY, 10);
    count_copies(&mut rig, LossKey::BOTH_COPIES, 2);
    assert_eq!(counts(rig.read(rig.first)), [2]);
    rig.advance_ms(350);
    count_copies(&mut rig, LossKey::REPLACED, 5);
    assert_eq!(rig.read(rig.first), []);
    rig.advance_ms(50);
    assert_eq!(counts(rig.read(rig.first)), [3], "those whose second copy never came");

    let mut rig = rig.restart();
    count_copies(&mut rig, LossKey::FIRST_COPY, 11);
    count_copies(&mut rig, LossKey::REPLACED, 6);
    rig.advance_ms(1000);
    assert_eq!(counts(rig.read(rig.first)), [0; 0]);
}

//! A PRP port as controllers see it, and what its node table tells the operator.

use bytemuck::Zeroable;
use openflow::{
    ErrorCode, Message,
    multipart::{Reply, Request},
    port::{Config as PortConfig, Features, Mod, Reason, State},
};
use switch_common::{
    guard::Verdict,
    redundancy::{
        Generator, Reception,
        prp::{Node, NodeKey, member_number},
    },
};

use super::rig::*;
use crate::{
    config::{Config, PrpConfig},
    status::PrpStatus,
};

const BUS: u32 = 9;
const LANS: [u32; 2] = [member_number(0, 0), member_number(0, 1)];

fn red_box() -> Rig {
    let bus =
        PrpConfig { name: "bus".into(), number: Some(BUS), interfaces: ["a", "b"].map(Into::into) };
    let mut rig = Rig::with(Config { prp: vec![bus], ..config() });
    LANS.into_iter().for_each(|member| rig.add_port(member));
    rig
}

fn key(node: u8) -> NodeKey {
    NodeKey { port: BUS, address: [2, 0, 0, 0, 1, node], padding: 0 }
}

/// Gives the node table a copy, as the programs do.
fn receive(rig: &Rig, node: u8, sequence: u16, (lan, marked): (u32, u32), verdict: Verdict) {
    let mut copy =
        Reception::new(rig.now().as_nanos() as u64, sequence, verdict, verdict.is_loss());
    copy.path = lan;
    let nodes = &mut rig.datapath.maps().redundancy.nodes;
    nodes.entry(key(node)).or_insert(Node::zeroed()).receive(&mut copy, lan != marked);
}

fn status(rig: &Rig) -> PrpStatus {
    rig.switch.status(0).prp.remove(0)
}

fn changes(rig: &mut Rig) -> Vec<(Reason, u32, State)> {
    let change = |message| match message {
        Message::PortStatus(status) => (status.reason, status.desc.port_no, status.desc.state),
        other => panic!("{other:?}"),
    };
    rig.read(rig.first).into_iter().map(change).collect()
}

#[test]
fn controllers_see_one_port_that_lasts_while_either_lan_does() {
    let mut rig = red_box();
    assert_eq!(changes(&mut rig), [(Reason::Add, BUS, State::LIVE)]);
    let Ok(Reply::PortDesc(ports)) = rig.stats(Request::PortDesc) else { panic!() };
    let numbers: Vec<_> = ports.iter().map(|port| port.port_no).collect();
    assert_eq!(numbers, [1, 2, 3, 4, BUS, openflow::port::LOCAL]);

    rig.set_carrier(LANS[1], false);
    assert_eq!(changes(&mut rig), []);
    rig.set_carrier(LANS[0], false);
    rig.set_carrier(LANS[1], true);
    rig.switch.handle_port_removed(LANS[1]);
    rig.switch.handle_port_removed(LANS[0]);
    let expected = [
        (Reason::Modify, BUS, State::LINK_DOWN),
        (Reason::Modify, BUS, State::LIVE),
        (Reason::Modify, BUS, State::LINK_DOWN),
        (Reason::Delete, BUS, State::LINK_DOWN),
    ];
    assert_eq!(changes(&mut rig), expected);
}

#[test]
fn a_port_mod_reaches_both_interfaces_and_cannot_name_one() {
    let mut rig = red_box();
    let down = Mod {
        port_no: BUS,
        hw_addr: link(LANS[0]).address,
        config: PortConfig::PORT_DOWN,
        mask: PortConfig::PORT_DOWN,
        advertise: Features::empty(),
    };
    let of_member = Mod { port_no: LANS[0], ..down.clone() };
    assert_eq!(rig.send(Message::PortMod(of_member)), Err(ErrorCode::PORT_BAD_PORT));
    rig.send(Message::PortMod(down)).unwrap();
    let asked: Vec<_> = std::iter::from_fn(|| rig.switch.poll_admin_change()).collect();
    assert_eq!(asked, [(LANS[1], false), (LANS[0], false)]);
    assert!(status(&rig).lans().iter().all(|lan| !lan.port.as_ref().unwrap().up));
}

#[test]
fn a_quiet_node_is_named_until_it_is_heard_or_forgotten_and_its_counts_stay() {
    let mut rig = red_box();
    for sequence in 0..5 {
        receive(&rig, 1, sequence, (0, 0), Verdict::Passed);
        receive(&rig, 2, sequence, (0, 0), Verdict::Passed);
    }
    assert_eq!(status(&rig).problems, [""; 0], "the other copies may be on their way");
    rig.advance_ms(500);
    receive(&rig, 1, 5, (1, 1), Verdict::Passed);
    let [problem] = &status(&rig).problems[..] else { panic!() };
    assert!(problem.starts_with("LAN B (b) has gone quiet for 02:00:00:00:01:02, so"), "{problem}");
    assert!(rig.switch.status(0).problems.contains(&format!("bus: {problem}")));

    rig.advance_ms(63_000);
    let PrpStatus { nodes, problems, lan_a, lan_b, .. } = status(&rig);
    assert!(nodes.is_empty() && problems.is_empty());
    assert_eq!([lan_a.received, lan_a.missing, lan_b.received, lan_b.missing], [10, 1, 1, 10]);
}

#[test]
fn swapped_cables_are_placed_here_or_at_the_node() {
    let rig = red_box();
    receive(&rig, 1, 0, (0, 1), Verdict::Passed);
    assert!(status(&rig).problems[0].ends_with("exchange those of a and b"));
    receive(&rig, 2, 0, (0, 0), Verdict::Passed);
    assert!(status(&rig).problems[0].starts_with("the frames of 02:00:00:00:01:01 are marked"));
}

#[test]
fn a_lan_is_blamed_for_late_copies_only_if_the_other_has_none() {
    let mut rig = red_box();
    receive(&rig, 1, 0, (0, 0), Verdict::Passed);
    receive(&rig, 1, 0, (1, 1), Verdict::Hard);
    assert!(status(&rig).problems[0].starts_with("LAN B (b) brings late copies"));
    rig.advance_ms(5050);
    assert_eq!(status(&rig).problems, [""; 0]);
    receive(&rig, 1, 1, (0, 0), Verdict::Hard);
    receive(&rig, 1, 1, (1, 1), Verdict::Hard);
    assert_eq!(status(&rig).problems, [""; 0]);
}

#[test]
fn the_switch_and_each_recent_host_are_announced_every_two_seconds() {
    let mut rig = red_box();
    let host = Generator { next: 0, time: rig.now().as_nanos() as u64 };
    rig.datapath.maps().redundancy.proxied.extend((0..200).map(|node| (key(node), host)));
    let mut sent_within = |millis| {
        rig.advance_ms(millis);
        let sent = std::mem::take(&mut rig.datapath.maps().injected);
        sent.iter().filter(|outcome| outcome.ports == [BUS]).count()
    };
    assert_eq!(sent_within(4000), 2 * 201);
    sent_within(58_000);
    assert_eq!(sent_within(4000), 2);
}

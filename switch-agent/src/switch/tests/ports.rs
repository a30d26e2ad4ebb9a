//! Port-mods and port-status messages (OpenFlow 1.3, 7.4.3).

use openflow::{
    ErrorCode, Message, Role,
    multipart::{Reply, Request},
    port::{ANY, Config, Features, Mod, Reason, State},
    tidegate::{self, PortLiveness, Trunks},
};

use super::rig::*;

fn set(port_no: u32, bits: Config) -> Mod {
    Mod {
        port_no,
        hw_addr: link(port_no).address,
        config: bits,
        mask: bits,
        advertise: Features::empty(),
    }
}

#[test]
fn each_change_of_a_port_is_reported_once() {
    let mut rig = Rig::new();
    rig.add_port(5);
    rig.add_port(5);
    rig.set_carrier(5, false);
    rig.set_carrier(5, false);
    rig.switch.handle_port_removed(5);
    let change = |message| match message {
        Message::PortStatus(status) => (status.reason, status.desc.state),
        other => panic!("{other:?}"),
    };
    let changes: Vec<_> = rig.read(rig.first).into_iter().map(change).collect();
    assert_eq!(
        changes,
        [
            (Reason::Add, State::LIVE),
            (Reason::Modify, State::LINK_DOWN),
            (Reason::Delete, State::LINK_DOWN)
        ]
    );
}

#[test]
fn no_fwd_and_no_recv_each_close_one_direction() {
    let mut rig = Rig::new();
    rig.install([flow(1, 2), flow(2, 3), flow(3, 4)]);
    rig.send(Message::PortMod(set(2, Config::NO_FWD))).unwrap();
    rig.send(Message::PortMod(set(3, Config::NO_RECV))).unwrap();
    assert_eq!([1, 2, 3].map(|port| rig.forward(port)), [vec![], vec![3], vec![]]);
}

#[test]
fn port_down_is_reported_and_asks_for_the_link_to_go_down() {
    let mut rig = Rig::new();
    let [Message::PortStatus(status)] =
        &rig.send(Message::PortMod(set(2, Config::PORT_DOWN))).unwrap()[..]
    else {
        panic!("no port status")
    };
    assert_eq!((status.desc.config, status.desc.state), (Config::PORT_DOWN, State::empty()));
    assert_eq!(rig.switch.poll_admin_change(), Some((2, false)));
}

#[test]
fn a_port_mod_needs_the_number_and_the_address_of_a_port() {
    let mut rig = Rig::new();
    assert_eq!(rig.send(Message::PortMod(set(9, Config::NO_FWD))), Err(ErrorCode::PORT_BAD_PORT));
    let moved = Mod { hw_addr: link(3).address, ..set(2, Config::NO_FWD) };
    assert_eq!(rig.send(Message::PortMod(moved)), Err(ErrorCode::PORT_BAD_HW_ADDR));
}

#[test]
fn a_switch_that_stops_tells_of_it_and_goes_on_forwarding() {
    let mut rig = Rig::new();
    rig.install([flow(1, 2)]);
    rig.stats(Request::Experimenter(PortLiveness::request(ANY))).unwrap();
    assert!(rig.switch.announce_stop());
    rig.set_carrier(3, false);
    let told = rig.read(rig.first);
    assert_eq!(told[0], Message::Experimenter(tidegate::message(tidegate::STOPPING, "")));
    let is_deletion =
        |it: &Message| matches!(it, Message::PortStatus(it) if it.reason == Reason::Delete);
    assert!(told.len() == 5 && told[1..].iter().all(is_deletion), "{told:?}");
    assert!(matches!(rig.stats(Request::PortDesc), Ok(Reply::PortDesc(local)) if local.len() == 1));
    assert_eq!(rig.forward(1), [2]);
}

#[test]
fn the_trunks_that_a_master_sets_replace_the_earlier_ones_and_outlast_the_agent() {
    let mut rig = Rig::new();
    let set = |ports: &[u32]| Message::Experimenter(Trunks(ports.into()).to_experimenter());
    rig.send(set(&[1, 2])).unwrap();
    rig.send(set(&[2, 3, 99])).unwrap();
    let mut rig = rig.restart();
    rig.send(role(Role::Slave, 1)).unwrap();
    assert_eq!(rig.send(set(&[])), Err(ErrorCode::IS_SLAVE));
    let listed = rig.stats(Request::Experimenter(tidegate::message(tidegate::LIST_TRUNKS, "")));
    assert_eq!(listed, Ok(Reply::Experimenter(Trunks(vec![2, 3]).to_reply())));
}

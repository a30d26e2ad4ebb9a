//! Connections to emulated switches.

use super::*;
use crate::{
    config::Config,
    fixture::{self, commands, connect, exchange, mac, serve, tell},
    rules::{Owner, fabric},
};

fn packet_ins(commands: &[Command]) -> Vec<bool> {
    let was_held = |command: &Command| match command {
        Command::FromSwitch(_, SwitchEvent::PacketIn { was_held, .. }) => Some(*was_held),
        _ => None,
    };
    commands.iter().filter_map(was_held).collect()
}

#[test]
fn a_second_switch_with_the_same_datapath_id_is_refused_if_the_first_answers() {
    for (first_answers, kept) in [(true, "192.0.2.1:1"), (false, "192.0.2.2:1")] {
        let mut cx = fixture::empty(Config::default());
        let mut first = connect(&mut cx, 1, 7);
        connect(&mut cx, 2, 7);
        cx.now += DUPLICATE_TIMEOUT;
        if first_answers {
            exchange(&mut cx, 1, &mut first, Vec::new());
        }
        commands(|out| cx.switches.check_timeouts(cx.now, &cx.state, out));
        assert_eq!(cx.switches.get(Dpid(7)).unwrap().peer, kept);
        assert_eq!(cx.switches.channels.len(), 1);
    }
}

#[test]
fn a_silent_switch_is_disconnected_unless_we_did_not_run() {
    for (stall, is_connected) in [(0, false), (5, true)] {
        let mut cx = fixture::empty(Config::default());
        connect(&mut cx, 1, 1);
        cx.now += Duration::from_secs(6);
        cx.switches.discount_stall(Duration::from_secs(stall), cx.now);
        commands(|out| cx.switches.check_timeouts(cx.now, &cx.state, out));
        assert_eq!(cx.switches.get(Dpid(1)).is_some(), is_connected);
    }
}

#[test]
fn only_a_master_sends_rules_and_only_those_that_the_switch_lacks() {
    let mut cx = fixture::empty(Config::default());
    let host = crate::state::Host::new(fixture::port(1, 1), Vec::new());
    let rules =
        || SwitchCommand::SetRules(Owner::Host(mac(1)), fabric::host(mac(1), &host, Dpid(1)));
    let mut switches = [(1, serve(&mut cx, 1)), (2, connect(&mut cx, 2, 2))];
    for (dpid, switch) in &mut switches {
        tell(&mut cx, *dpid, rules());
        tell(&mut cx, *dpid, rules());
        exchange(&mut cx, *dpid, switch, Vec::new());
    }
    assert_eq!(switches.map(|(_, switch)| switch.additions), [1, 0]);
}

#[test]
fn held_packet_ins_come_out_once_when_they_are_released() {
    let mut cx = fixture::empty(Config::default());
    let mut switch = serve(&mut cx, 1);
    let mut send = |cx: &mut _| {
        let reactions = switch.packet_in(1, Bytes::from_static(&[0; 60]));
        packet_ins(&exchange(cx, 1, &mut switch, reactions))
    };
    assert_eq!(send(&mut cx), [false]);
    tell(&mut cx, 1, SwitchCommand::HoldPacketIns);
    assert!(send(&mut cx).is_empty());
    assert_eq!(packet_ins(&tell(&mut cx, 1, SwitchCommand::ReleasePacketIns)), [true]);
    assert_eq!(send(&mut cx), [false]);
}

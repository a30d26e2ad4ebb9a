//! Where a packet-in goes, and which are shed.

use openflow::{Match, NO_BUFFER, PacketInReason};

use super::*;
use crate::{
    config::Config,
    fixture::{self, commands, mac, port},
};

/// A frame from host 1.
fn receive(packet_ins: &mut PacketIns, cx: &Context, at: Port, to: Mac) -> Vec<Command> {
    let packet = PacketIn {
        buffer_id: NO_BUFFER,
        total_len: 60,
        reason: PacketInReason::NoMatch,
        table_id: 0,
        cookie: 0,
        fields: Match::default().with(Field::InPort, at.number),
        data: [&to.0[..], &mac(1).0, &[0x88, 0xb5], &[0; 46]].concat().into(),
    };
    commands(|out| packet_ins.handle(cx, at.switch, &packet, false, out))
}

#[test]
fn a_frame_is_routed_flooded_or_left_by_its_destination() {
    let cx = fixture::ring(Config::default());
    let receive = |at, to| receive(&mut PacketIns::default(), &cx, at, to);
    assert!(matches!(receive(port(1, 1), mac(2))[..], [Command::RouteFrame(..)]));
    assert!(matches!(receive(port(1, 1), Mac([0xff; 6]))[..], [Command::ToSwitch(..)]));
    assert!(receive(port(1, 1), Mac([0x01, 0x80, 0xc2, 0, 0, 2])).is_empty());
    // The link from 4 to 1 is not in the tree.
    assert!(receive(port(1, 3), Mac([0xff; 6])).is_empty());
}

#[test]
fn what_exceeds_a_ports_rate_is_shed_and_counted() {
    let cx = fixture::ring(Config { packet_in_rate: 100, ..Config::default() });
    for (to, allowed) in [(mac(2), 200), (mac(99), 5)] {
        let mut packet_ins = PacketIns::default();
        let passed = (0..300).flat_map(|_| receive(&mut packet_ins, &cx, port(1, 1), to)).count();
        assert_eq!([passed as u64, packet_ins.counters().shed], [allowed, 300 - allowed]);
    }
}

#[test]
fn unicast_at_a_blocked_port_is_delivered_only_if_the_forwarding_port_has_no_route_for_it() {
    for has_route in [false, true] {
        let mut cx = fixture::ring(Config::default());
        if has_route {
            fixture::add_flow(&mut cx, fixture::declaration("f", ""));
        }
        cx.state.switches.get_mut(&Dpid(3)).unwrap().blocked.insert(1, port(1, 1));
        cx.topology = crate::topology::Topology::new(&cx.state, &cx.config, &cx.topology);
        let mut packet_ins = PacketIns::default();
        for is_delivered in [false, !has_route] {
            let sent = receive(&mut packet_ins, &cx, port(3, 1), mac(2));
            assert_eq!(matches!(sent[..], [Command::ToSwitch(Dpid(2), _)]), is_delivered);
            assert!(receive(&mut packet_ins, &cx, port(3, 1), Mac([0xff; 6])).is_empty());
            cx.now += std::time::Duration::from_secs(1);
        }
    }
}

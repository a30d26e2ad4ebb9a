//! Which port gives way, and for how long.

use super::*;
use crate::{
    config::Config,
    fixture::{self, commands, port},
    frames::lldp,
};

fn loops(secret: &str) -> Loops {
    Loops::new(lldp::key(secret.as_bytes()), fastrand::Rng::with_seed(1))
}

/// The port `at` hears a probe that the network of `sender` has sent now. Returns how many frames
/// it sends for that.
fn hear(loops: &mut Loops, cx: &Context, at: Port, sender: &Loops, from: Port) -> usize {
    let probe =
        LoopProbe { network: sender.network, from, state: PortState::Forwarding, sent: cx.now };
    let frame = probe.emit(&sender.key, VlanTag(None)).into();
    let sent = commands(|out| loops.handle_probe(cx, at, &frame, out));
    sent.iter().filter(|command| matches!(command, Command::ToSwitch(..))).count()
}

#[test]
fn a_port_gives_way_to_a_lower_one_to_itself_and_to_the_tree_but_not_to_a_stranger() {
    let cx = fixture::ring(Config::default());
    for (secret, from, is_blocked) in [
        ("ours", port(1, 1), true),
        ("ours", port(2, 1), true),
        ("ours", port(3, 1), false),
        ("ours", port(3, 0), true),
        ("other", port(1, 1), false),
    ] {
        let mut ours = loops("ours");
        hear(&mut ours, &cx, port(2, 1), &loops(secret), from);
        assert_eq!(ours.blocked_by(port(2, 1)), is_blocked.then_some(from));
    }
}

#[test]
fn the_lower_port_gives_way_if_the_other_does_not() {
    let mut cx = fixture::ring(Config::default());
    let mut ours = loops("ours");
    for is_blocked in [false, true] {
        assert_eq!(hear(&mut ours, &cx, port(1, 1), &loops("ours"), port(2, 1)), 1);
        assert_eq!(ours.blocked_by(port(1, 1)).is_some(), is_blocked);
        cx.now += Duration::from_secs(1);
    }
}

#[test]
fn a_port_is_unblocked_when_the_probes_have_stopped() {
    let mut cx = fixture::ring(Config::default());
    let mut ours = loops("ours");
    hear(&mut ours, &cx, port(2, 1), &loops("ours"), port(1, 1));
    for (seconds, is_blocked) in [(4, true), (1, false)] {
        cx.now += Duration::from_secs(seconds);
        commands(|out| ours.probe(&cx, Dpid(2), out));
        assert_eq!(ours.blocked_by(port(2, 1)).is_some(), is_blocked);
    }
}

#[test]
fn of_two_networks_one_passes_the_others_probe_on_and_only_once() {
    let cx = fixture::ring(Config::default());
    let mut passed = [["a", "b"], ["b", "a"]].map(|[ours, theirs]| {
        let mut ours = loops(ours);
        [1, 2].map(|dpid| hear(&mut ours, &cx, port(dpid, 1), &loops(theirs), port(9, 1)))
    });
    passed.sort();
    assert_eq!(passed, [[0, 0], [1, 0]]);
}

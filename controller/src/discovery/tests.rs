//! Links and switches, as probes come and stop.

use super::*;
use crate::{
    config::Config,
    fixture::{self, apply, commands, port},
    frames::Ethernet,
    topology::Role,
};

fn discovery(cx: &Context) -> Discovery {
    let mut discovery = Discovery::new(b"ours", fastrand::Rng::with_seed(1));
    for dpid in cx.switches.served() {
        discovery.channel_changed(cx, dpid);
        commands(|out| discovery.serving_began(cx, dpid, out));
    }
    discovery
}

#[test]
fn only_a_fresh_probe_with_our_signature_makes_a_link() {
    for (secret, age, is_link) in [("ours", 0, true), ("other", 0, false), ("ours", 31, false)] {
        let mut cx = fixture::ring(Config::default());
        let mut discovery = discovery(&cx);
        let probe =
            Probe { from: port(3, 1), sent: cx.now - Duration::from_secs(age), domain: None };
        let frame = probe.emit(&lldp::key(secret.as_bytes()));
        let tlvs = Ethernet::parse(&frame).unwrap().payload;
        let heard = commands(|out| discovery.handle_lldp(&cx, port(1, 1), tlvs, out));
        apply(&mut cx, heard);
        assert_eq!(cx.state.links.contains_key(&port(1, 1)), is_link);
        assert_eq!(discovery.forged_probes(), u64::from(!is_link));
    }
}

#[test]
fn a_link_whose_probes_stop_is_not_used_and_not_taken_for_a_host_port() {
    let mut cx = fixture::ring(Config::default());
    let mut discovery = discovery(&cx);
    for (seconds, links) in [(9, 4), (2, 0)] {
        cx.now += Duration::from_secs(seconds);
        let probes = commands(|out| discovery.send_due_probes(&cx, out));
        apply(&mut cx, probes);
        cx.topology = TopologySchedule::default().rebuild(&cx);
        assert_eq!(cx.topology.graph.steps().count(), links);
    }
    assert_eq!(cx.topology.role(port(1, 2)), Some(Role::Trunk));
}

#[test]
fn a_switch_without_a_master_keeps_its_links_and_is_forgotten_five_minutes_after_they_go() {
    let mut cx = fixture::ring(Config::default());
    let mut discovery = discovery(&cx);
    commands(|out| cx.switches.close(4, "its agent has died", &cx.state, out));
    cx.topology.unmanaged.update(&[Dpid(4)].into(), cx.now);
    let mut wait = |cx: &mut Context, seconds| {
        cx.now += Duration::from_secs(seconds);
        let changes = commands(|out| {
            discovery.send_due_probes(cx, out);
            discovery.forget_lost_switches(cx, out);
        });
        apply(cx, changes);
        cx.topology = TopologySchedule::default().rebuild(cx);
        [cx.state.switches.len(), cx.state.hosts.len()]
    };
    assert_eq!([0, 301].map(|seconds| wait(&mut cx, seconds)), [[4; 2]; 2]);
    assert_eq!(cx.topology.graph.steps().count(), 2);
    for end in [port(4, 2), port(4, 3)] {
        cx.apply(Change::Link(end, None));
    }
    assert_eq!([0, 0, 300, 1].map(|seconds| wait(&mut cx, seconds)[0]), [4, 4, 4, 3]);
    assert_eq!(cx.state.hosts.len(), 3);
}

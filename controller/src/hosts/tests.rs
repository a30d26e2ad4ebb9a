//! Learning, ageing and searching for hosts.

use std::{path::Path, time::Duration};

use super::{declared::Declarations, *};
use crate::{
    config::{Config, End},
    fixture::{self, address, apply, commands, declaration, mac, port},
};

/// The host with this number, at the host port of a switch.
fn seen(host: u64, switch: u64, vlan: u16) -> Sighting {
    Sighting { at: port(switch, 1), mac: mac(host), vlan }
}

/// A ring whose hosts are learned as the controller would.
struct Ring {
    cx: Context,
    claims: Claims,
    declarations: Declarations,
}

fn config(text: &str) -> Config {
    Config::parse(text, Path::new("test")).unwrap()
}

impl Ring {
    fn new(text: &str) -> Self {
        let cx = fixture::ring(config(text));
        Self { cx, claims: Claims::default(), declarations: Declarations::default() }
    }

    fn carry_out(&mut self, list: Vec<Command>) {
        for command in list {
            match command {
                Command::Claim(claim) => _ = commands(|out| self.claims.add(&self.cx, *claim, out)),
                Command::Write(change, _) => {
                    if let Change::Host(mac, old) = self.cx.apply(change) {
                        self.claims.host_changed(&self.cx, mac, old.as_ref());
                    }
                }
                _ => {}
            }
        }
    }

    fn hear(&mut self, seen: Sighting, address: Option<IpAddr>, is_answer: bool) {
        self.carry_out(commands(|out| {
            if learn(&self.cx, seen, address, is_answer, out) == Learned::Elsewhere {
                out.push(Command::Claim(Claim { seen, address: None, frame: None }.into()));
            }
        }));
    }

    /// Lets time pass, in which the hosts that are `present` answer for host 1's address.
    fn wait(&mut self, seconds: u32, present: &[Sighting]) {
        for _ in 0..10 * seconds {
            present.iter().for_each(|&seen| self.hear(seen, Some(address(1)), true));
            self.cx.now += Duration::from_millis(100);
            let list = commands(|out| {
                self.claims.record_conflicts(&self.cx, out);
                self.claims.advance(&self.cx, out);
                self.declarations.review(&self.cx, out);
            });
            self.carry_out(list);
            let list = commands(|out| self.declarations.advance(&self.cx, out));
            self.carry_out(list);
        }
    }

    fn problems(&self) -> String {
        let mut problems = Problems::default();
        find_problems(&self.cx, &mut problems);
        problems.sentences().concat()
    }

    fn switch_of(&self, end: End) -> u64 {
        self.cx.locate(&end).unwrap().0.switch.0
    }
}

#[test]
fn an_address_stays_while_its_owner_answers_and_then_goes_to_a_rival_that_is_still_there() {
    for rival in [seen(2, 2, 0), seen(1, 2, 0)] {
        for (rivals, heir) in [(&[rival][..], 2), (&[], 1)] {
            let mut ring = Ring::new("");
            ring.hear(rival, Some(address(1)), false);
            ring.wait(5, &[seen(1, 1, 0)]);
            assert_eq!(ring.switch_of(End::Address(address(1))), 1);
            assert!(ring.problems().contains("which stays"));
            ring.wait(5, rivals);
            assert_eq!(ring.switch_of(End::Address(address(1))), heir);
            assert_eq!(ring.problems(), "");
        }
    }
}

#[test]
fn a_host_that_has_moved_is_followed_unless_its_frame_came_round_a_loop() {
    for (is_loop, switch) in [(false, 2), (true, 1)] {
        let mut ring = Ring::new("");
        ring.hear(seen(1, 2, 0), None, false);
        if is_loop {
            ring.claims.loop_found(port(2, 1));
        }
        ring.wait(1, &[]);
        assert_eq!(ring.switch_of(End::Mac(mac(1))), switch);
    }
}

#[test]
fn a_host_that_cannot_be_asked_keeps_its_address_once_it_has_taken_it_back() {
    let mut ring = Ring::new("");
    for (heard_at, is_at) in [(1, 1), (2, 2), (1, 1), (2, 1)] {
        ring.hear(seen(9, heard_at, 0), None, false);
        ring.wait(1, &[]);
        assert_eq!(ring.switch_of(End::Mac(mac(9))), is_at);
    }
    assert!(ring.problems().contains("a second host at s2"));
}

#[test]
fn each_vlan_has_its_own_owners() {
    let mut ring = Ring::new("");
    ring.hear(seen(2, 2, 10), Some(address(1)), false);
    ring.hear(seen(3, 4, 20), None, false);
    ring.wait(1, &[seen(1, 1, 0)]);
    let on_vlan = |end, vlan| {
        let vid = crate::address::VlanTag::of(vlan).vlan_vid();
        let fields = openflow::Match::default().with(openflow::Field::VlanVid, vid);
        ring.switch_of(vlans::end_of_flow(&ring.cx, &end, &fields))
    };
    assert_eq!([0, 10].map(|vlan| on_vlan(End::Address(address(1)), vlan)), [1, 2]);
    assert_eq!([0, 20].map(|vlan| on_vlan(End::Mac(mac(3)), vlan)), [3, 4]);
    assert_eq!(ring.problems(), "");
}

#[test]
fn a_declared_host_keeps_its_addresses_unasked_and_follows_the_configuration() {
    let entry =
        |at| format!("host = [{{ name = 'r', mac = '{}', ip = '10.0.0.1', at = '{at}' }}]", mac(9));
    let mut ring = Ring::new(&entry("s3:1"));
    ring.wait(2, &[seen(1, 1, 0), seen(9, 2, 0)]);
    assert_eq!(ring.cx.host_with(address(1)).map(|it| (it.0, it.1.at)), Some((mac(9), port(3, 1))));
    assert_eq!(ring.problems().matches("which stays").count(), 2);
    for (at, switch, problem) in [("s4:1", 4, false), ("s4:2", 4, true)] {
        ring.cx.config = config(&entry(at));
        ring.wait(1, &[]);
        assert_eq!(ring.switch_of(End::Address(address(1))), switch);
        assert_eq!(ring.problems().contains("is declared at"), problem);
    }
}

#[test]
fn one_port_cannot_use_up_the_room_for_hosts() {
    let mut cx = fixture::ring(Config::default());
    for [high, low] in (0..2000u16).map(u16::to_be_bytes) {
        let seen = Sighting { mac: Mac([2, 1, 0, 0, high, low]), ..seen(1, 1, 0) };
        let changes = commands(|out| learn(&cx, seen, None, false, out));
        apply(&mut cx, changes);
    }
    assert_eq!(cx.index.hosts_at(port(1, 1)).len(), MAX_HOSTS_ON_PORT);
    assert_eq!(learn(&cx, seen(9, 2, 0), None, false, &mut Commands::default()), Learned::Here);
}

#[test]
fn a_silent_host_is_kept_while_a_route_ends_at_it() {
    let mut cx = fixture::ring(Config::default());
    fixture::add_flow(&mut cx, declaration("f", ""));
    for (host, is_kept) in [(2, true), (3, false)] {
        let changes = commands(|out| rule_expired(&cx, Dpid(host), mac(host), out));
        apply(&mut cx, changes);
        assert_eq!(cx.state.hosts.contains_key(&mac(host)), is_kept);
    }
}

#[test]
fn a_search_goes_to_the_other_instances_and_each_switch_but_not_twice_at_once() {
    let mut cx = fixture::ring(Config::default());
    let mut searches = HostSearches::default();
    for (ms, sent) in [(0, 5), (899, 0), (1, 5)] {
        cx.now += Duration::from_millis(ms);
        assert_eq!(commands(|out| searches.search(&cx, address(9), out)).len(), sent);
    }
}

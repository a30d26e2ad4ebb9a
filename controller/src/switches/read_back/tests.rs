//! Reading an emulated switch back, after it has been tampered with.

use openflow::{FlowMod, Instruction};
use testbed::emulated::Emulated;

use super::*;
use crate::{
    address::Dpid,
    config::Config,
    context::Context,
    fixture::{self, exchange, name, serve, tell},
    messages::{findings::Findings, switch::SwitchCommand},
    rules::{Effect, NextHop, Owner, ROUTE, Rule},
    state::RouteId,
};

struct Rig {
    cx: Context,
    switch: Emulated,
}

fn id() -> RouteId {
    RouteId::Flow(name("f"))
}

impl Rig {
    fn new(rules: u32) -> Self {
        let mut cx = fixture::empty(Config::default());
        let switch = serve(&mut cx, 1);
        let mut rig = Self { cx, switch };
        rig.set(rules);
        rig.deliver();
        rig
    }

    fn set(&mut self, rules: u32) {
        let next_hop = NextHop::Failover([NextHop::Port(2), NextHop::Port(3)].into());
        let rule = |port| Rule {
            table: ROUTE,
            priority: 1,
            in_port: Some(port),
            fields: Default::default(),
            idle_timeout: 0,
            effect: Effect::Forward { next_hop: next_hop.clone(), gateway_to: None, snoops: false },
        };
        tell(
            &mut self.cx,
            1,
            SwitchCommand::SetRules(Owner::Route(id()), (1..=rules).map(rule).collect()),
        );
    }

    fn deliver(&mut self) {
        exchange(&mut self.cx, 1, &mut self.switch, Vec::new());
    }

    fn ask(&mut self) {
        self.cx.now += READ_INTERVAL;
        self.cx.switches.read_back(self.cx.now);
    }

    fn read(&mut self) -> Findings {
        self.ask();
        self.deliver();
        self.findings()
    }

    fn findings(&mut self) -> Findings {
        self.cx.switches.touch_switch(Dpid(1)).unwrap().update_findings(self.cx.now);
        self.cx.switches.get(Dpid(1)).unwrap().findings().unwrap().clone()
    }
}

fn a_flow(switch: &mut Emulated) -> &mut FlowMod {
    switch.flows.as_mut().unwrap().values_mut().next().unwrap()
}

#[test]
fn what_was_deleted_changed_or_added_is_shown_put_right_and_counted() {
    type Tamper = fn(&mut Emulated);
    let cases: [(Tamper, _, _); 6] = [
        (|it| it.flows.as_mut().unwrap().clear(), "lacks a rule", 2),
        (
            |it| a_flow(it).instructions = vec![Instruction::GotoTable(3)],
            "has had a rule changed",
            1,
        ),
        (|it| a_flow(it).hard_timeout = 5, "has had a rule changed", 1),
        (|it| a_flow(it).cookie = 0, "lacks a rule", 2),
        (|it| it.groups.clear(), "lacks group", 1),
        (|it| it.groups.values_mut().for_each(|it| it.buckets.reverse()), "has had group", 1),
    ];
    for (tamper, fault, repairs) in cases {
        let mut rig = Rig::new(2);
        assert_eq!(rig.read(), Findings::default());
        let sound = (rig.switch.flows.clone(), rig.switch.groups.clone());
        tamper(&mut rig.switch);
        let findings = rig.read();
        assert!(findings.routes[&id()].starts_with(fault), "{findings:?}");
        assert_eq!(rig.cx.switches.counters().repairs, 0);
        assert_eq!(rig.read(), Findings::default());
        assert_eq!(rig.cx.switches.counters().repairs, repairs);
        assert_eq!((rig.switch.flows, rig.switch.groups), sound);
    }
}

#[test]
fn a_refused_rule_is_shown_at_once_and_sent_until_it_is_taken() {
    let mut rig = Rig::new(1);
    rig.switch.max_flows = Some(1);
    rig.set(2);
    rig.deliver();
    for findings in [rig.findings(), rig.read(), rig.read()] {
        assert!(findings.routes[&id()].starts_with("has refused a rule"), "{findings:?}");
    }
    rig.switch.max_flows = None;
    assert_eq!([rig.read().faults, rig.read().faults], [1, 0]);
    assert_eq!(rig.cx.switches.counters().repairs, 1);
}

#[test]
fn our_own_changes_during_a_listing_are_no_faults() {
    let mut rig = Rig::new(2);
    for rules in [3, 1] {
        rig.ask();
        rig.set(rules);
        rig.deliver();
        assert_eq!(rig.findings(), Findings::default());
    }
}

#[test]
fn a_switch_that_does_not_answer_is_not_vouched_for() {
    let mut rig = Rig::new(1);
    (0..3).for_each(|_| rig.ask());
    assert!(rig.findings().is_unreadable);
    rig.deliver();
    assert!(!rig.findings().is_unreadable);
}

#[test]
fn a_large_table_is_read_in_slices_that_together_cover_it() {
    let mut rig = Rig::new(2 * RULES_PER_SLICE as u32);
    rig.switch.flows.as_mut().unwrap().clear();
    assert!((1800..2200).contains(&rig.read().faults));
    (0..3).for_each(|_| _ = rig.read());
    assert_eq!(rig.cx.switches.counters().repairs, 2 * RULES_PER_SLICE as u64);
}

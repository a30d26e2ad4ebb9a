//! The order and the timing of installs, with switches that confirm or stay silent.

use bytes::Bytes;

use super::*;
use crate::{
    config::{Config, Install},
    fixture::{self, commands, declaration, mac, port},
};

/// The installs, with as much of the controller as they need.
struct Rig {
    cx: Context,
    installs: Installs,
    /// The switches that were given rules, and 0 for a frame that was sent on.
    sent: Vec<u64>,
    mute: Option<Dpid>,
}

impl Rig {
    /// With a flow from switch 1 to switch 2, whose backup goes round the ring.
    fn new(install: Install) -> (Self, RouteId, Version) {
        let mut cx = fixture::ring(Config { install, ..Config::default() });
        let id = fixture::add_flow(&mut cx, declaration("f", ""));
        let version = cx.state.routes[&id].current.clone();
        (Self { cx, installs: Installs::default(), sent: Vec::new(), mute: None }, id, version)
    }

    fn run<T>(&mut self, call: impl FnOnce(&mut Installs, &Context, &mut Commands) -> T) {
        let commands = commands(|out| call(&mut self.installs, &self.cx, out));
        self.execute(commands);
    }

    fn execute(&mut self, commands: Vec<Command>) {
        for command in commands {
            match command {
                Command::Write(change, _)
                    if let Change::Route(id, old) = self.cx.apply(change.clone()) =>
                {
                    self.run(|it, cx, out| {
                        it.route_changed(cx, &id, old.as_deref(), cx.state.route(&id), out)
                    })
                }
                Command::ToSwitch(dpid, SwitchCommand::SetRules(..)) => self.sent.push(dpid.0),
                Command::ToSwitch(_, SwitchCommand::Forward { .. }) => self.sent.push(0),
                Command::ToSwitch(
                    dpid,
                    SwitchCommand::Barrier(Barrier::RouteStage { route, serial, .. }),
                ) if self.mute != Some(dpid) => {
                    self.run(|it, cx, out| it.stage_confirmed(cx, dpid, &route, serial, out))
                }
                _ => {}
            }
        }
    }

    /// Returns how long it took.
    fn finish(&mut self) -> Duration {
        let began = self.cx.now;
        while let Some(due) = self.installs.deadline() {
            if self.installs.to_resume.is_empty() {
                self.cx.now = due;
            }
            self.run(Installs::advance);
        }
        self.cx.now - began
    }
}

#[test]
fn the_first_frame_is_sent_on_only_after_every_switch_has_been_given_its_rules() {
    for method in [Install::Schedule, Install::Barrier] {
        let (mut rig, _, version) = Rig::new(method);
        let id = RouteId::Hosts(mac(1), mac(2), None);
        let frame = Some((port(1, 1), Bytes::new()));
        rig.run(|it, cx, out| it.install(cx, id, version, None, frame, out));
        rig.finish();
        assert_eq!(rig.sent.pop(), Some(0));
        assert_eq!(BTreeSet::from_iter(rig.sent), [1, 2, 3, 4].into());
        assert_eq!(rig.installs.counters().setups, 1);
    }
}

#[test]
fn a_changed_route_keeps_its_old_path_until_that_has_drained() {
    let (mut rig, id, version) = Rig::new(Install::Schedule);
    let swapped = version.swapped().unwrap();
    rig.run(|it, cx, out| it.install(cx, id.clone(), swapped.clone(), None, None, out));
    assert_eq!(rig.finish(), DRAIN_TIME + Duration::from_millis(3));
    assert_eq!(rig.cx.state.routes[&id].versions().collect::<Vec<_>>(), [&swapped]);
}

#[test]
fn a_switch_that_never_confirms_delays_a_transition_but_does_not_stop_it() {
    let (mut rig, id, version) = Rig::new(Install::Schedule);
    rig.mute = Some(Dpid(3));
    rig.run(|it, cx, out| it.install(cx, id.clone(), version.swapped().unwrap(), None, None, out));
    assert!(rig.finish() > CONFIRM_TIMEOUT);
    assert_eq!(rig.cx.state.routes[&id].transition, None);
}

//! BFD echoes: links that fail with their carrier up.

mod echoes;
mod failures;
mod settings;

use std::{thread, time::Duration};

use openflow::{Message, port};
use serde_json::Value;
use testbed::{Controller, Lab, Switch, Wire, run, wait_until};

use crate::rig::{TIDEGATE, elastic, start};

const LIVENESS: &str = "port = [{ name = 'near', liveness = '20ms' }]";

/// `sw0` has the ports `s1`, `near` and `s3`, and fails over from the second to the third. `near`
/// leads through a bridge to `far`, the port of a neighbour that has no `liveness` itself.
struct Pair {
    switch: Switch,
    neighbour: Switch,
    sender: Wire,
    backup: Wire,
    /// What arrives at the neighbour.
    far: Wire,
    arguments: String,
    lab: Lab,
}

impl Pair {
    fn new(hook: &str, config: &str) -> Self {
        let lab = Lab::enter();
        let [sender, backup] = [1, 3].map(|number| lab.wire(number));
        run("ip link add middle up type bridge mcast_snooping 0");
        for end in ["near", "far"] {
            lab.link(end, &format!("to-{end}"));
            run(&format!("ip link set to-{end} master middle"));
        }
        let common = format!("--hook {hook} --fail-mode secure");
        let neighbour = Switch::start(&lab, TIDEGATE.as_ref(), "sw1", &format!("{common} far"));
        let arguments = format!("{common} --metrics 127.0.0.1:9100 s1 near s3");
        let switch = start(&lab, config, &arguments);
        let buckets = "bucket=watch_port:2,output:2,bucket=watch_port:3,output:3";
        switch.ofctl("add-group", &format!("group_id=1,type=ff,{buckets}"));
        switch.ofctl("add-flow", "in_port=1,actions=group:1");
        Self { switch, neighbour, sender, backup, far: Wire::open("far"), arguments, lab }
    }

    /// One whose neighbour has answered.
    fn answered(hook: &str) -> Self {
        let pair = Self::new(hook, LIVENESS);
        pair.wait_for("up");
        pair
    }

    fn restart(&mut self, config: &str) {
        self.switch = start(&self.lab, config, &self.arguments);
    }

    fn reload(&self, config: &str) -> String {
        self.lab.file("sw0.toml", config);
        self.switch.ask("reload")
    }

    fn port(&self) -> Value {
        self.switch.show()["ports"][1].clone()
    }

    #[track_caller]
    fn wait_for(&self, state: &str) {
        wait_for_state(&self.switch, 1, state);
    }

    /// Asserts that a frame takes the link under test, or else the backup.
    #[track_caller]
    fn expect_link_in_use(&self, is_in_use: bool) {
        let frame = elastic(7).bytes();
        self.sender.send(&frame);
        if is_in_use {
            wait_until("the frame", || {
                std::iter::from_fn(|| self.far.receive_within(Duration::ZERO)).any(|f| f == frame)
            });
            self.backup.expect_nothing();
        } else {
            self.backup.expect(&frame);
        }
    }
}

/// Has the bridge stop passing frames, or pass them again. No carrier changes.
fn set_mute(is_mute: bool) {
    run(&format!("ip link set to-far {}", if is_mute { "nomaster" } else { "master middle" }));
}

#[track_caller]
fn wait_for_state(switch: &Switch, index: usize, state: &str) {
    wait_until(&format!("the port to be {state}"), || {
        switch.show()["ports"][index]["liveness"]["state"] == state
    });
}

/// Waits until the port has sent so many more echoes.
#[track_caller]
fn wait_for_echoes(switch: &Switch, index: usize, count: u64) {
    let sent = || switch.show()["ports"][index]["liveness"]["sent"].as_u64().unwrap();
    let until = sent() + count;
    wait_until("echoes to be sent", || {
        thread::sleep(Duration::from_millis(20));
        sent() >= until
    });
}

/// The state in the next message, which has to be a port status.
#[track_caller]
fn next_port_state(controller: &mut Controller) -> port::State {
    match controller.next() {
        Message::PortStatus(status) => status.desc.state,
        other => panic!("not a port status: {other:?}"),
    }
}

//! Turning the echoes on and off, in the file and from a controller.

use openflow::{
    ErrorCode, Message, Role,
    multipart::{Reply, Request},
    port::{ANY, State},
    tidegate::{self, LivenessFlags, LivenessState, PortLiveness, SET_LIVENESS, SetLiveness},
};
use serde_json::Value;
use testbed::{Controller, Lab, command};

use super::{LIVENESS, Pair, next_port_state, set_mute};
use crate::rig::TIDEGATE;

fn set(controller: &mut Controller, port: u32, interval_us: u32) -> Result<(), ErrorCode> {
    controller.apply(Message::Experimenter(SetLiveness { port, interval_us }.to_experimenter()))
}

fn query(controller: &mut Controller, port: u32) -> Vec<PortLiveness> {
    match &controller.multipart(Request::Experimenter(PortLiveness::request(port))).unwrap()[..] {
        [Reply::Experimenter(reply)] => PortLiveness::from_reply(reply).unwrap(),
        other => panic!("not the ports' liveness: {other:?}"),
    }
}

/// The state in the next message, which has to tell of port 2.
#[track_caller]
fn next_liveness(controller: &mut Controller) -> LivenessState {
    let Message::Experimenter(message) = controller.next() else { panic!("another message came") };
    let status = PortLiveness::from_experimenter(&message).unwrap();
    assert_eq!(status.port, 2);
    status.state
}

#[test]
fn a_controller_turns_echoes_on_and_follows_them() {
    let mut pair = Pair::new("tc", "");
    let [mut controller, mut bystander] = [(); 2].map(|()| pair.switch.manage());
    assert_eq!(pair.port()["liveness"], Value::Null);
    set(&mut controller, 2, 20_000).unwrap();
    assert_eq!(next_liveness(&mut controller), LivenessState::Unanswered);
    assert_eq!(next_liveness(&mut controller), LivenessState::Up);
    set_mute(true);
    assert_eq!(next_port_state(&mut controller), State::empty());
    assert_eq!(next_liveness(&mut controller), LivenessState::Mute);
    assert!(matches!(bystander.drain()[..], [Message::PortStatus(_)]));

    pair.switch.kill();
    pair.restart("");
    let mut controller = pair.switch.manage();
    let ports = query(&mut controller, ANY);
    let states: Vec<_> = ports.iter().map(|port| port.state).collect();
    assert_eq!(states, [LivenessState::Off, LivenessState::Mute, LivenessState::Off]);
    assert_eq!((ports[1].interval_us, ports[1].flags), (20_000, LivenessFlags::SET_BY_CONTROLLER));

    set(&mut controller, 2, SetLiveness::OFF).unwrap();
    assert_eq!(next_port_state(&mut controller), State::LIVE);
    assert_eq!(next_liveness(&mut controller), LivenessState::Off);
    set_mute(false);
    pair.expect_link_in_use(true);
}

#[test]
fn a_controller_goes_before_the_file_and_a_bad_request_changes_nothing() {
    let mut pair = Pair::answered("tc");
    let mut controller = pair.switch.manage();
    let refused = Err(tidegate::refusal(SET_LIVENESS, "").code);
    assert_eq!(set(&mut controller, 9, 20_000), refused);
    assert_eq!(set(&mut controller, 2, 999), refused);
    assert_eq!(set(&mut controller, 2, 1_000_001), refused);
    let short = Message::Experimenter(tidegate::message(SET_LIVENESS, vec![0; 4]));
    assert_eq!(controller.apply(short), Err(ErrorCode::BAD_LEN));
    controller.ask_role(Role::Slave, 1).unwrap();
    assert_eq!(set(&mut controller, 2, SetLiveness::OFF), Err(ErrorCode::IS_SLAVE));
    assert_eq!(query(&mut controller, 2)[0].state, LivenessState::Up);

    set(&mut pair.switch.manage(), 2, SetLiveness::OFF).unwrap();
    pair.reload(LIVENESS);
    pair.switch.kill();
    pair.restart(LIVENESS);
    let mut controller = pair.switch.manage();
    let port = query(&mut controller, 2).remove(0);
    assert_eq!((port.state, port.configured_us), (LivenessState::Off, 20_000));
    set(&mut controller, 2, SetLiveness::AS_CONFIGURED).unwrap();
    pair.wait_for("up");
}

#[test]
fn a_reload_turns_echoes_on_changes_them_and_turns_them_off() {
    const WITHOUT: &str = "port = [{ name = 'near' }]";
    let pair = Pair::new("tc", WITHOUT);
    assert_eq!(pair.reload(LIVENESS), "reloaded 0 streams\n");
    pair.wait_for("up");
    set_mute(true);
    pair.wait_for("mute");
    pair.reload(&LIVENESS.replace("20ms", "30ms"));
    let session = &pair.port()["liveness"];
    assert!(session["state"] == "mute" && session["interval_ns"] == 30_000_000, "{session}");

    pair.reload(WITHOUT);
    assert_eq!(pair.port()["live"], true);
    let link = testbed::Wire::open("to-near");
    link.drain();
    assert_eq!(link.receive_within(std::time::Duration::from_millis(250)), None);
    pair.reload(LIVENESS);
    assert_eq!(pair.port()["liveness"]["state"], "unanswered");
}

#[test]
fn check_names_what_is_wrong_with_an_interval() {
    let lab = Lab::enter();
    for (keys, cause) in [
        ("liveness = '500us'", "from 1ms to 1s"),
        ("liveness = '2s'", "from 1ms to 1s"),
        ("liveness = 5", "a number with a unit"),
        ("liveness = '5ms'\nshape = '1Mbit'", "send one every 20ms"),
        ("liveness = '1s'\nshape = '8kbit'", "raise `shape`"),
    ] {
        let file = lab.file("bad.toml", format!("[[port]]\nname = 'eth1'\n{keys}"));
        let output = command(TIDEGATE).arg("check").arg(file).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(error.contains("bad.toml:3") && error.contains(cause), "{error}");
        assert!(!output.status.success());
    }
}

//! What makes a port mute, and what does not.

use std::{thread, time::Duration};

use openflow::port::State;
use testbed::{
    Frame, Lab,
    open_vswitch::{OpenVswitch, Ports},
    run, wait_until,
};

use super::{LIVENESS, Pair, next_port_state, set_mute, wait_for_echoes, wait_for_state};
use crate::rig::{get, source, start};

on_both_hooks!(a_mute_link_fails_over_and_comes_back);

fn a_mute_link_fails_over_and_comes_back(hook: &str) {
    let mut pair = Pair::answered(hook);
    let mut controller = pair.switch.manage();
    pair.neighbour.kill();
    wait_for_echoes(&pair.switch, 1, 10);
    pair.expect_link_in_use(true);
    assert_eq!(pair.switch.show()["healthy"], true);

    set_mute(true);
    assert_eq!(next_port_state(&mut controller), State::empty());
    pair.expect_link_in_use(false);
    let status = pair.switch.show();
    assert_eq!(
        [&status["healthy"], &pair.port()["live"], &pair.port()["up"]],
        [false, false, true]
    );
    let problem = status["problems"][0].as_str().unwrap();
    assert!(problem.starts_with("near: it is not live, since 3 echoes"), "{problem}");
    pair.switch.process.wait_for_log(problem);
    let text = pair.switch.ask("show");
    assert_eq!(text.lines().filter(|line| line.contains(" mute ")).count(), 2, "{text}");
    let metrics = get("/metrics");
    for line in [
        r#"tidegate_port_live{port="near"} 0"#,
        r#"tidegate_port_liveness{port="near",state="mute"} 1"#,
        r#"tidegate_port_liveness_failures_total{port="near"} 1"#,
    ] {
        assert!(metrics.contains(line), "{metrics}");
    }

    set_mute(false);
    assert_eq!(next_port_state(&mut controller), State::LIVE);
    pair.expect_link_in_use(true);
    assert_eq!(pair.switch.show()["healthy"], true);
    pair.switch.process.wait_for_log("near: its echoes return again");
}

#[test]
fn a_failure_of_either_direction_is_found() {
    let pair = Pair::answered("tc");
    for towards in ["far", "near"] {
        run(&format!("bridge link set dev to-{towards} mcast_flood off"));
        pair.wait_for("mute");
        run(&format!("bridge link set dev to-{towards} mcast_flood on"));
        pair.wait_for("up");
    }
}

#[test]
fn a_stalled_agent_raises_no_alarm() {
    let pair = Pair::answered("tc");
    for _ in 0..5 {
        pair.switch.process.set_paused(true);
        thread::sleep(Duration::from_millis(150));
        pair.switch.process.set_paused(false);
        wait_for_echoes(&pair.switch, 1, 2);
    }
    assert_eq!(pair.port()["liveness"]["failures"], 0);
    set_mute(true);
    pair.wait_for("mute");
}

#[test]
fn bulk_traffic_on_a_shaped_port_delays_no_echo_in_either_direction() {
    let lab = Lab::enter();
    let sender = lab.wire(1);
    // The switch is its own neighbour, so port 2 both sends echoes and loops those of port 3 back.
    lab.link("s2", "s3");
    let config = "port = [{ name = 's2', shape = '600kbit', liveness = '20ms' },
        { name = 's3', liveness = '20ms' }]";
    let switch = start(&lab, config, "--fail-mode secure s1 s2 s3");
    switch.ofctl("add-flow", "in_port=1,actions=output:2");
    [1, 2].into_iter().for_each(|index| wait_for_state(&switch, index, "up"));
    // This fills the queue, which takes most of a second to drain.
    (0..200).for_each(|_| sender.send(&Frame::udp(7, [0; 400]).bytes()));
    wait_for_echoes(&switch, 1, 30);
    wait_until("the queue to overflow", || switch.show()["ports"][1]["tx_dropped"] != 0);
    let ports = &switch.show()["ports"];
    assert_eq!([1, 2].map(|index| &ports[index]["liveness"]["failures"]), [0, 0]);
}

#[test]
fn a_new_agent_knows_what_the_echoes_have_shown() {
    let mut pair = Pair::answered("tc");
    pair.switch.kill();
    pair.restart(LIVENESS);
    wait_for_echoes(&pair.switch, 1, 20);
    let session = &pair.port()["liveness"];
    assert!(session["state"] == "up" && session["failures"] == 0, "{session}");

    // The link fails while there is no agent.
    pair.switch.kill();
    set_mute(true);
    pair.restart(LIVENESS);
    pair.wait_for("mute");

    pair.switch.kill();
    pair.restart(LIVENESS);
    pair.expect_link_in_use(false);
    let session = &pair.port()["liveness"];
    assert!(session["state"] == "mute" && session["failures"] == 0, "{session}");
    set_mute(false);
    pair.wait_for("up");
}

#[test]
fn a_carrier_that_returns_does_not_make_a_mute_port_live() {
    let pair = Pair::answered("tc");
    set_mute(true);
    pair.wait_for("mute");
    for (state, is_up) in [("down", false), ("up", true)] {
        run(&format!("ip link set to-near {state}"));
        wait_until("the carrier", || pair.port()["up"] == is_up);
        assert_eq!(pair.port()["problems"].as_array().unwrap().len(), 1);
    }
    assert_eq!(pair.port()["live"], false);
}

#[test]
fn open_vswitch_answers_once_it_has_the_flow_of_the_manual() {
    let manual = std::fs::read_to_string(source("docs/ports.md")).unwrap();
    let flow = manual.split('\'').find(|text| text.contains("dl_dst=03:54:47:4c:50:01")).unwrap();
    let lab = Lab::enter();
    lab.link("near", "far");
    let ovs = OpenVswitch::empty(&lab, Ports::Stock);
    ovs.add_bridge("ovs", [("far".into(), 1)].into_iter());
    let ofctl = |verb: &str, flow: &str| {
        run(&format!("ovs-ofctl -O OpenFlow13 {verb} unix:{}/ovs.mgmt {flow}", lab.dir().display()))
    };
    let switch = start(&lab, LIVENESS, "--fail-mode secure");
    wait_for_echoes(&switch, 0, 10);
    let status = switch.show();
    let port = &status["ports"][0];
    assert_eq!(port["liveness"]["state"], "unanswered");
    assert_eq!([&status["healthy"], &port["live"]], [true, true]);
    assert!(port["warnings"].to_string().contains("has never answered"), "{port}");
    assert!(switch.ask("show").contains("  never answered  "));

    ofctl("add-flow", flow);
    wait_for_state(&switch, 0, "up");
    ofctl("del-flows", "");
    wait_for_state(&switch, 0, "mute");
}

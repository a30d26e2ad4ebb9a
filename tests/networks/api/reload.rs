//! Reading the configuration again, and `state_dir`.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    thread,
};

use nix::sys::signal::{SIGHUP, SIGKILL};
use testbed::{Lab, command, run, wait_until};

use crate::{
    cluster::etcd::{declare, wait_for_flows, wait_for_problem},
    rig::*,
};

fn flow(port: usize) -> String {
    format!(
        "[[flow]]\nname = '{port}'\nfrom = '10.0.0.1'\nto = '10.0.0.2'\nmatch.udp_dst = {port}\n"
    )
}

/// What `reload` complains of.
fn reload(lab: &Lab, config: &str) -> String {
    lab.file("c1.toml", config);
    let output = command(CONTROLLER).args(["reload", "--api", "127.0.0.1:8001"]).output().unwrap();
    assert_eq!(output.status.success(), output.stderr.is_empty());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_reload_changes_flows_and_settings_and_loses_no_frame() {
    let _shared = share();
    let rig = Rig::new(RING, &flow(1));
    wait_for_ping(rig.host(1), "10.0.0.2");
    declare(&rig.controller, 9);
    wait_for_flows(&rig.controller, &["1", "9"]);
    let (pump, receiver) = pump(&rig.fabric, 1, 2);

    let settings = "routing.protection = 'node'\ndiscovery.packet_in_rate = 777\n[[port]]\nat = 's1:2'\ncapacity = '7Mbit'\n";
    rig.lab.file("c1.toml", format!("{settings}{}", flow(2)));
    rig.controller.process.signal(SIGHUP);
    wait_for_flows(&rig.controller, &["2", "9"]);
    rig.controller
        .wait_for("topology", |it| list(&it["links"]).iter().any(|link| link["capacity"] == 7e6));
    let meters = format!(
        "ovs-ofctl -O OpenFlow13 dump-meters unix:{}",
        rig.switches[0].management_socket().display()
    );
    wait_until("the new rate", || run(&meters).contains("rate=777"));

    for (bad, why) in [
        (flow(3) + "rate = 'fast'", "c1.toml:6: flow.rate"),
        (format!("cluster.prefix = 'x'\n{}", flow(3)), "cluster.prefix needs a restart"),
        (flow(9).replace("'9'", "'twin'"), "would belong to `9` too"),
    ] {
        assert!(reload(&rig.lab, &bad).contains(why), "{bad}");
        wait_for_problem(&rig.controller, why);
        wait_for_flows(&rig.controller, &["2", "9"]);
    }
    assert_eq!(reload(&rig.lab, &flow(3)), "");
    wait_for_flows(&rig.controller, &["3", "9"]);
    rig.controller.wait_for("status", |status| status["healthy"] == true);
    pump.wait(300);
    assert_eq!(pump.losses(&receiver), NONE);
}

#[test]
fn a_reload_replaces_the_token() {
    let (_shared, lab) = (share(), Lab::enter());
    let controller = start(&lab, 1, "", "");
    assert_eq!(reload(&lab, "api_token = '0123456789abcdef'"), "");
    let status = |headers| controller.call("GET /api/status", headers, "").status;
    assert_eq!([status(&[]), status(&["Authorization: Bearer 0123456789abcdef"])], [401, 200]);
}

/// Whether the controller has acknowledged it. It may be killed meanwhile.
fn try_to_declare(port: usize) -> bool {
    let body = udp_flow(port, "1Mbit").to_string();
    let head = "POST /api/flows HTTP/1.0\r\nHost: localhost\r\nContent-Type: application/json";
    let mut reply = String::new();
    _ = TcpStream::connect("127.0.0.1:8001").and_then(|mut stream| {
        write!(stream, "{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len())?;
        stream.read_to_string(&mut reply)
    });
    reply.starts_with("HTTP/1.0 201")
}

#[test]
fn what_was_acknowledged_outlasts_a_kill_among_writes() {
    let (_shared, lab) = (share(), Lab::enter());
    let mut acknowledged = Vec::new();
    for round in 0..6 {
        let mut controller = start(&lab, 1, "state_dir = 'state'", "");
        let flows = controller.get("flows");
        let is_kept = |port: &usize| {
            list(&flows).iter().any(|flow| flow["name"] == port.to_string().as_str())
        };
        assert!(acknowledged.iter().all(is_kept), "{flows} lacks one of {acknowledged:?}");
        let first = 1000 * round + 1;
        thread::scope(|scope| {
            let writer = scope.spawn(|| {
                Vec::from_iter((first..first + 999).take_while(|&port| try_to_declare(port)))
            });
            controller.wait_for("flows", |now| list(now).len() > list(&flows).len() + round + 1);
            controller.process.signal(SIGKILL);
            acknowledged.extend(writer.join().unwrap());
        });
        controller.process.wait();
    }
    assert!(acknowledged.len() >= 6);
}

#[test]
fn a_state_dir_that_cannot_be_written_is_shown_and_refuses_changes() {
    let (_shared, lab) = (share(), Lab::enter());
    let config = format!("state_dir = 'state'\n{}", flow(5));
    let mut controller = start(&lab, 1, &config, "");
    declare(&controller, 1);
    let obstacle = lab.dir().join("state/declarations.json.new");
    fs::create_dir(&obstacle).unwrap();
    for (port, consequence) in [(2, "a restart would undo it"), (3, "nothing was changed")] {
        let reply = controller.post("flows", &udp_flow(port, "1Mbit"));
        assert!(reply.status == 503 && reply.body.to_string().contains(consequence), "{reply:?}");
    }
    wait_for_problem(&controller, "declarations cannot be kept");
    fs::remove_dir(&obstacle).unwrap();
    controller.wait_for("status", |status| status["state_error"].is_null());
    assert_eq!(controller.call("DELETE /api/flows/1", &[], "").status, 204);
    controller.process.signal(SIGKILL);
    controller.process.wait();
    let flows = start(&lab, 1, "state_dir = 'state'", "").get("flows");
    assert!(list(&flows).iter().map(|flow| &flow["name"]).eq(["2"]), "{flows}");
}

//! Unmodified iperf 2 and iperf3.

use std::net::UdpSocket;

use testbed::{Host, Lab, Switch, command, run, wait_until};

use super::stream;
use crate::rig::*;

on_both_hooks!(iperf2_is_judged_live, iperf3_is_judged_live);

/// The sender's link, which takes 3 s to empty once [`fill_queue`] has been at it.
fn sender_and_receiver(lab: &Lab, hook: &str, from: &str) -> ([Host; 2], Switch) {
    let hosts = [1, 2].map(|number| lab.host(number));
    hosts[0].run("tc qdisc add dev eth0 root tbf rate 200kbit burst 1600 limit 200000");
    let keys = format!(
        "match = {{ ipv4_dst = '10.0.0.2', udp_dst = 5001, vlan_pcp = 'any' }}; sent.from = '{from}'; hard = '1s'"
    );
    let switch = start(lab, &stream("iperf", &keys), &format!("--hook {hook} s1 s2"));
    hosts[0].run("ping -c 1 -w 20 10.0.0.2");
    (hosts, switch)
}

fn fill_queue(host: &Host) {
    let socket = host.inside(|| UdpSocket::bind("10.0.0.1:0").unwrap());
    (0..52).for_each(|_| _ = socket.send_to(&[0; 1400], "10.0.0.2:9").unwrap());
}

fn iperf2_is_judged_live(hook: &str) {
    let lab = Lab::enter();
    let ([sender, receiver], switch) = sender_and_receiver(&lab, hook, "iperf2");
    let server = receiver
        .inside(|| lab.spawn("server", command("iperf").args(["-s", "-u", "-B", "10.0.0.2"])));
    server.wait_for_log("listening");
    let client = "timeout 60 iperf -c 10.0.0.2 -u -l 200 -b 80k -n 4000";
    let said = sender.run(client);
    let [passed, early, hard, idle, ending] = switch.verdicts("iperf");
    assert!(passed >= 19 && ending > 0 && [early, hard, idle] == [0; 3], "{}", switch.ask("show"));
    assert!(said.contains(&format!("0/{} (0%)", passed + 1)), "{passed} passed: {said}");

    fill_queue(&sender);
    sender.run(client);
    wait_until("the late frames", || switch.verdicts("iperf")[2] == passed);
    assert_eq!(
        (switch.verdicts("iperf")[0], &switch.stream("iperf")["missing"]),
        (passed, &0.into())
    );
}

fn iperf3_is_judged_live(hook: &str) {
    let lab = Lab::enter();
    let ([sender, receiver], switch) = sender_and_receiver(&lab, hook, "iperf3");
    let server = receiver.inside(|| {
        lab.spawn("server", command("iperf3").args(["-s", "-p", "5001", "--forceflush"]))
    });
    server.wait_for_log("listening");
    let client = "timeout 60 iperf3 -c 10.0.0.2 -p 5001 -u -l 200 -b 32k -k";
    let said = sender.run(&format!("{client} 20"));
    assert_eq!(switch.verdicts("iperf"), [20, 0, 0, 0, 1], "{said}");

    // Its handshake would wait out a queue that was full before.
    server.wait_for_log("(test #2)");
    let said = std::thread::scope(|scope| {
        let talk = scope.spawn(|| sender.inside(|| run(&format!("{client} 100"))));
        wait_until("the second run", || switch.verdicts("iperf")[0] > 20);
        fill_queue(&sender);
        talk.join().unwrap()
    });
    let [passed, early, hard, idle, untimed] = switch.verdicts("iperf");
    assert!(
        hard > 20 && [passed + hard, early, idle, untimed] == [120, 0, 0, 2],
        "{said}\n{}",
        switch.ask("show")
    );
    assert_eq!(switch.stream("iperf")["missing"], 0);
}

//! A cluster of the last release becomes one of this build. `docs/testing.md` says how to run it.

use nix::sys::signal::SIGTERM;
use testbed::{Instance, path_or_skip, run};

use super::{
    SPREAD,
    etcd::{declare, ring, wait_for_flows},
};
use crate::rig::*;

fn upgrade(drains: bool) {
    let release = path_or_skip("TIDEGATE_RELEASED_CONTROLLER");
    let _alone = monopolise();
    let mut cluster =
        ring("", |lab, number, flags| Instance::start(lab, &release, number, SPREAD, flags));
    wait_for_ping(&cluster.fabric.hosts[&1], "10.0.0.2");
    for (from, to) in [(1, 2), (2, 1)] {
        wait_for_route(&cluster.instances[0], from, to, |route| route["protected"] == true);
    }
    declare(&cluster.instances[0], 1);
    let pumps = [pump(&cluster.fabric, 1, 2), pump(&cluster.fabric, 2, 1)];
    for index in 0..3 {
        let number = index as u16 + 1;
        let drain = format!("{CONTROLLER} drain --api 127.0.0.1:{}", 8000 + number);
        if drains {
            run(&drain);
        }
        cluster.instances[index].process.signal(SIGTERM);
        assert!(cluster.instances[index].process.wait().success());
        cluster.wait_for_masters(|masters| !masters.contains(&index));
        cluster.instances[index] = start(&cluster.lab, number, SPREAD, &cluster.etcd.flags(1));
        cluster.wait_until_whole();
        if drains {
            run(&format!("{drain} --undo"));
        }
        // By turns a new instance and, while there is one, an old one.
        declare(&cluster.instances[if drains { index } else { 2 }], index + 2);
        for instance in &cluster.instances {
            wait_for_flows(instance, &["1", "2", "3", "4"][..index + 2]);
        }
        wait_for_ping(&cluster.fabric.hosts[&3], "10.0.0.2");
        pumps[0].0.wait(1000);
    }
    pumps.into_iter().for_each(|(pump, receiver)| assert_eq!(pump.losses(&receiver), NONE));
    cluster
        .instances
        .iter()
        .for_each(|it| _ = it.wait_for("status", |status| status["healthy"] == true));
}

#[test]
fn nothing_is_lost_if_each_instance_is_drained_first() {
    upgrade(true);
}

#[test]
fn nor_if_each_is_only_restarted() {
    upgrade(false);
}

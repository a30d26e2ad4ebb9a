//! Three instances on three members of etcd, with real switches.

pub mod etcd;
mod upgrade;

use std::collections::BTreeSet;

use serde_json::Value;
use testbed::{Etcd, Fabric, Instance, Lab, Switch, command, run, wait_for, wait_until};

use crate::{
    rig::*,
    streams::{arm, late_frame},
};

/// So that a path of the ring has several masters, and any one instance can fail.
pub const SPREAD: &str = "[cluster.limits]\nswitches = 2";

pub struct Cluster {
    pub instances: Vec<Instance>,
    pub switches: Vec<Switch>,
    pub etcd: Etcd,
    pub fabric: Fabric,
    pub lab: Lab,
}

impl Cluster {
    pub fn new(cables: &str, config: &str) -> Self {
        let lab = Lab::enter();
        let (fabric, etcd) = (Fabric::new(&lab, cables), Etcd::start(&lab, 3));
        let instances: Vec<_> =
            (1..=3).map(|number| start(&lab, number, config, &etcd.flags(number.into()))).collect();
        let switches = fabric.start(&lab, &tidegate(), |_| {
            instances.iter().map(Instance::target).collect::<Vec<_>>().join(" ")
        });
        instances
            .iter()
            .for_each(|instance| instance.wait_for_network(switches.len(), fabric.links.len()));
        let cluster = Self { instances, switches, etcd, fabric, lab };
        cluster.wait_for_masters(|_| true);
        cluster
    }

    /// Each switch's master as an index of the instances, by the switches' own word.
    pub fn masters(&self) -> Option<Vec<usize>> {
        let master = |switch: &Switch| {
            list(&switch.show()["controllers"])
                .iter()
                .position(|each| each["connected"] == true && each["role"] == "master")
        };
        self.switches.iter().map(master).collect()
    }

    #[track_caller]
    pub fn wait_for_masters(&self, are_right: impl Fn(&[usize]) -> bool) -> Vec<usize> {
        wait_for("the masters", || self.masters().filter(|masters| are_right(masters)))
    }

    /// Runs frames both ways between two hosts during `trouble`, and asserts that none is lost and
    /// that no rule is put in again.
    fn loses_nothing(&mut self, trouble: impl FnOnce(&mut Self)) {
        wait_for_ping(&self.fabric.hosts[&1], "10.0.0.2");
        for instance in &self.instances {
            [(1, 2), (2, 1)].into_iter().for_each(|(from, to)| {
                _ = wait_for_route(instance, from, to, |route| route["protected"] == true)
            });
        }
        let before: Vec<_> = self.switches.iter().map(rules).collect();
        let (began, pumps) =
            (std::time::Instant::now(), [pump(&self.fabric, 1, 2), pump(&self.fabric, 2, 1)]);
        trouble(self);
        pumps[0].0.wait(1000);
        let span = began.elapsed();
        pumps.into_iter().for_each(|(pump, receiver)| assert_eq!(pump.losses(&receiver), NONE));
        for (switch, before) in self.switches.iter().zip(before) {
            let after = rules(switch);
            assert!(
                before.keys().all(|cookie| after.get(cookie) >= Some(&span)),
                "{before:?} became {after:?}"
            );
        }
    }

    /// A flow that no controller has seen yet gets a route, across the masters.
    fn sets_up_a_new_flow(&self) {
        wait_for_ping(&self.fabric.hosts[&3], "10.0.0.2");
    }

    /// Drops all of an instance's connections that `filter` matches, in both directions.
    fn firewall(&self, instance: usize, filter: &str) {
        let rules = format!(
            "table ip lab {{ chain out {{ type filter hook output priority 0; meta skgid {} {filter} ct mark set 1; ct mark 1 drop; }}; }}",
            9001 + instance
        );
        run(&format!("nft -f {}", self.lab.file("rules.nft", rules).display()));
    }

    /// Until every instance has etcd and hears the others.
    fn wait_until_whole(&self) {
        let is_whole = |cluster: &Value| {
            cluster["etcd"] == true
                && list(&cluster["instances"]).iter().filter(|each| each["alive"] == true).count()
                    == 3
        };
        self.instances.iter().for_each(|instance| _ = instance.wait_for("cluster", is_whole));
    }
}

fn ring() -> Cluster {
    Cluster::new(&format!("{RING} h3-s1"), SPREAD)
}

#[test]
fn a_killed_master_is_replaced_and_no_frame_is_lost() {
    let _shared = share();
    ring().loses_nothing(|cluster| {
        let victim = cluster.wait_for_masters(|_| true)[0];
        cluster.instances[victim].process.signal(nix::sys::signal::SIGKILL);
        cluster.wait_for_masters(|masters| !masters.contains(&victim));
        cluster.sets_up_a_new_flow();
        cluster.instances[victim] =
            start(&cluster.lab, victim as u16 + 1, SPREAD, &cluster.etcd.flags(1));
        cluster.wait_until_whole();
        wait_for_route(&cluster.instances[victim], 3, 2, |_| true);
    });
}

#[test]
fn so_is_a_frozen_one_which_does_no_harm_when_it_thaws() {
    let _shared = share();
    ring().loses_nothing(|cluster| {
        let victim = cluster.wait_for_masters(|_| true)[0];
        cluster.instances[victim].process.set_paused(true);
        cluster.wait_for_masters(|masters| !masters.contains(&victim));
        cluster.sets_up_a_new_flow();
        // Past its lease, and past the time after which it would take its links for lost.
        cluster.instances[(victim + 1) % 3]
            .wait_for("cluster", |view| list(&view["instances"]).len() == 2);
        cluster.instances[victim].process.set_paused(false);
        cluster.wait_until_whole();
    });
}

#[test]
fn so_is_one_that_is_cut_off_from_everything_or_only_from_its_switches() {
    let _shared = share();
    for filter in ["tcp sport != 8001-8003", "tcp sport 6601-6603"] {
        ring().loses_nothing(|cluster| {
            let victim = cluster.wait_for_masters(|_| true)[0];
            cluster.firewall(victim, filter);
            cluster.wait_for_masters(|masters| !masters.contains(&victim));
            cluster.sets_up_a_new_flow();
            run("nft flush ruleset");
            cluster.wait_until_whole();
        });
    }
}

#[test]
fn the_loss_of_an_etcd_member_and_then_of_the_quorum_loses_no_frame() {
    let _shared = share();
    ring().loses_nothing(|cluster| {
        let flow = |port| udp_flow(port, "1Mbit");
        cluster.etcd.members[0].signal(nix::sys::signal::SIGKILL);
        // A write whose answer was lost may have been stored.
        wait_until("a write", || {
            [201, 409].contains(&cluster.instances[0].post("flows", &flow(1)).status)
        });
        cluster.wait_until_whole();

        cluster.etcd.members[1].signal(nix::sys::signal::SIGKILL);
        cluster
            .instances
            .iter()
            .for_each(|instance| _ = instance.wait_for("cluster", |view| view["etcd"] == false));
        let masters = cluster.wait_for_masters(|_| true);
        let refusal = cluster.instances[2].post("flows", &flow(2));
        assert!(
            refusal.status == 503
                && refusal.body["error"].as_str().unwrap().starts_with("etcd cannot be reached"),
            "{refusal:?}"
        );
        cluster.sets_up_a_new_flow();
        assert_eq!(cluster.masters(), Some(masters));

        cluster.etcd.members[1] = Etcd::member(&cluster.lab, 2, 3);
        wait_until("a write", || {
            [201, 409].contains(&cluster.instances[2].post("flows", &flow(2)).status)
        });
        // What was set up meanwhile has been stored since.
        let newcomer = start(&cluster.lab, 4, SPREAD, &cluster.etcd.flags(2));
        newcomer.wait_for("routes", |routes| {
            list(routes)
                .iter()
                .any(|route| route["id"] == "hosts/02:00:00:00:00:03/02:00:00:00:00:02")
        });
    });
}

#[test]
fn any_instance_shows_and_changes_the_whole_network() {
    let _shared = share();
    let cluster = ring();
    let masters =
        cluster.wait_for_masters(|masters| masters.iter().collect::<BTreeSet<_>>().len() > 1);
    let outsider = &cluster.instances[(masters[0] + 1) % 3];
    assert_eq!(outsider.post("streams", &arm()).status, 201);
    outsider.wait_for("streams/arm", |stream| stream["state"] == "active");
    assert!(cluster.switches.iter().all(|switch| switch.stream("route:arm")["hard"] == 0));
    cluster.fabric.hosts[&1].wire().send(&late_frame(0, MILLI));
    for instance in &cluster.instances {
        instance.wait_for("streams/arm", |stream| {
            stream["counts"]["late"] == 1 && stream["route"]["protected"] == true
        });
        instance.wait_for("topology", |topology| {
            let is_right = |(switch, master): (&Value, usize)| {
                switch["master"] == format!("c{}", master + 1)
                    && switch["backup"].is_string()
                    && switch["backup"] != switch["master"]
            };
            list(&topology["hosts"]).len() >= 2
                && cluster.masters().is_some_and(|masters| {
                    list(&topology["switches"]).iter().zip(masters).all(is_right)
                })
        });
    }
    let mut page = testbed::Browser::open(&cluster.lab, "http://localhost:8002/");
    (1..=4).for_each(|switch| _ = page.wait_for_text("map", &format!("s{switch} (c")));
    page.wait_for_text("instances", "c3");
}

#[test]
fn two_instances_never_admit_flows_to_the_same_capacity() {
    let _shared = share();
    let cluster = Cluster::new("h1-s1 h2-s2 s1-s2", "[[port]]\nat = 's1:2'\ncapacity = '10Mbit'");
    wait_for_ping(&cluster.fabric.hosts[&1], "10.0.0.2");
    cluster.instances.iter().for_each(|instance| _ = wait_for_route(instance, 2, 1, |_| true));
    let declare =
        |port: usize| cluster.instances[port % 3].post("flows", &udp_flow(port, "3Mbit")).status;
    let mut statuses = std::thread::scope(|scope| {
        [1, 2, 3, 4, 5, 6]
            .map(|port| scope.spawn(move || declare(port)))
            .map(|thread| thread.join().unwrap())
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [201, 201, 201, 409, 409, 409]);
}

#[test]
fn a_switch_that_has_seen_higher_generations_is_still_taken() {
    let _shared = share();
    let cluster = Cluster::new("h1-s1 h2-s1", "");
    let mut outsider = cluster.switches[0].manage();
    outsider.ask_role(openflow::Role::Master, 1 << 40).unwrap();
    wait_until("the cluster to take it back", || {
        outsider.ask_role(openflow::Role::NoChange, 0).unwrap().1 > 1 << 40
    });
    wait_for_ping(&cluster.fabric.hosts[&1], "10.0.0.2");
}

#[test]
fn a_cluster_of_another_format_is_left_alone() {
    let (_shared, lab) = (share(), Lab::enter());
    let etcd = Etcd::start(&lab, 1);
    let etcdctl = |line: &str| {
        String::from_utf8(
            command("etcdctl")
                .arg("--endpoints=127.0.0.1:2371")
                .args(line.split(' '))
                .output()
                .unwrap()
                .stdout,
        )
        .unwrap()
    };
    etcdctl("put /tidegate/setting/format \"2\"");
    let output =
        command(CONTROLLER).arg("run").args(etcd.flags(1).split_whitespace()).output().unwrap();
    assert!(
        !output.status.success()
            && String::from_utf8(output.stderr).unwrap().contains(
                "a cluster of format \"2\" under /tidegate/, and this version reads format 1"
            )
    );
    assert_eq!(etcdctl("get --prefix --keys-only /").trim(), "/tidegate/setting/format");
}

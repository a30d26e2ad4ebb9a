//! What can go wrong with etcd, and TLS towards it and between the instances.

use std::{fs, process::Output};

use nix::sys::signal::SIGKILL;
use serde_json::{Value, json};
use testbed::{Etcd, Fabric, Instance, Lab, Process, command, run, wait_until};

use super::{Cluster, SPREAD};
use crate::rig::*;

const PLAIN_URL: &str = "http://127.0.0.1:2371";

fn member(lab: &Lab, url: &str, flags: &str) -> Process {
    let mut etcd = command("etcd");
    etcd.args(["--listen-client-urls", url, "--advertise-client-urls", url, "--data-dir", "etcd"]);
    let etcd = lab.spawn("etcd", etcd.args(flags.split_whitespace()).current_dir(lab.dir()));
    wait_until("etcd to listen", || std::net::TcpStream::connect("127.0.0.1:2371").is_ok());
    etcd
}

fn try_etcdctl(line: &str) -> Output {
    let endpoint = (!line.contains("--endpoints")).then_some("--endpoints=127.0.0.1:2371");
    command("etcdctl").args(endpoint).args(line.split_whitespace()).output().unwrap()
}

#[track_caller]
fn etcdctl(line: &str) -> String {
    let output = try_etcdctl(line);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn compact() {
    let reply: Value = serde_json::from_str(&etcdctl("get none -w json")).unwrap();
    etcdctl(&format!("compact --physical {}", reply["header"]["revision"]));
}

/// Three instances on the ring, with an etcd of one member. `start` starts each by its number.
pub fn ring(etcd_flags: &str, start: impl Fn(&Lab, u16, &str) -> Instance) -> Cluster {
    let lab = Lab::enter();
    let fabric = Fabric::new(&lab, &format!("{RING} h3-s1"));
    let etcd = Etcd { members: vec![member(&lab, PLAIN_URL, etcd_flags)] };
    let instances: Vec<_> = (1..=3).map(|number| start(&lab, number, &etcd.flags(1))).collect();
    let targets = instances.iter().map(Instance::target).collect::<Vec<_>>().join(" ");
    let switches = fabric.start(&lab, &tidegate(), |_| targets.clone());
    instances.iter().for_each(|it| it.wait_for_network(switches.len(), fabric.links.len()));
    Cluster { instances, switches, etcd, fabric, lab }
}

fn spread(lab: &Lab, number: u16, flags: &str) -> Instance {
    start(lab, number, SPREAD, flags)
}

/// A write whose answer was lost may have been stored.
pub fn declare(instance: &Instance, port: usize) {
    wait_until("a write", || {
        [201, 409].contains(&instance.post("flows", &udp_flow(port, "1Mbit")).status)
    });
}

pub fn wait_for_flows(instance: &Instance, names: &[&str]) {
    instance.wait_for("flows", |flows| {
        list(flows).iter().map(|flow| flow["name"].as_str().unwrap()).eq(names.iter().copied())
            && list(flows).iter().all(|flow| flow["state"] == "active")
    });
}

pub fn wait_for_problem(instance: &Instance, text: &str) {
    let status =
        instance.wait_for("status", |status| status["problems"].to_string().contains(text));
    assert_eq!(status["healthy"], false);
}

fn wait_until_healthy(instance: &Instance) {
    instance.wait_for("status", |status| status["healthy"] == true);
}

#[test]
fn an_etcd_that_returns_empty_or_from_a_backup_is_given_all_it_had() {
    let _shared = share();
    ring("", spread).loses_nothing(|cluster| {
        let data = cluster.lab.dir().join("etcd");
        let backup = cluster.lab.dir().join("backup.db");
        let replace_etcd = |cluster: &mut Cluster, restore: &dyn Fn()| {
            cluster.etcd.members[0].signal(SIGKILL);
            cluster.etcd.members[0].wait();
            fs::remove_dir_all(&data).unwrap();
            restore();
            cluster.etcd.members[0] = member(&cluster.lab, PLAIN_URL, "");
        };
        let is_restored = |cluster: &Cluster, losses: u32, flows: &[&str]| {
            for instance in &cluster.instances {
                instance
                    .wait_for("cluster", |it| it["etcd_losses"] == losses && it["etcd"] == true);
                wait_for_flows(instance, flows);
                wait_until_healthy(instance);
            }
            let keys = etcdctl("get --prefix --keys-only /tidegate/flow/");
            assert!(
                keys.split_whitespace().map(|key| &key[15..]).eq(flows.iter().copied()),
                "{keys}"
            );
        };
        declare(&cluster.instances[0], 1);
        cluster.instances.iter().for_each(|instance| wait_for_flows(instance, &["1"]));
        replace_etcd(cluster, &|| ());
        is_restored(cluster, 1, &["1"]);

        etcdctl(&format!("snapshot save {}", backup.display()));
        declare(&cluster.instances[1], 2);
        assert_eq!(cluster.instances[1].call("DELETE /api/flows/1", &[], "").status, 204);
        cluster.instances.iter().for_each(|instance| wait_for_flows(instance, &["2"]));
        let restore =
            format!("snapshot restore {} --data-dir {}", backup.display(), data.display());
        replace_etcd(cluster, &|| _ = etcdctl(&restore));
        is_restored(cluster, 2, &["2"]);

        etcdctl("del --prefix /tidegate/");
        is_restored(cluster, 3, &["2"]);
        let victim = cluster.wait_for_masters(|_| true)[0];
        cluster.instances[victim].process.signal(SIGKILL);
        cluster.wait_for_masters(|masters| !masters.contains(&victim));
        cluster.sets_up_a_new_flow();
    });
}

#[test]
fn a_full_quota_is_named_and_outlasted() {
    let _shared = share();
    ring("--quota-backend-bytes 2000000", spread).loses_nothing(|cluster| {
        declare(&cluster.instances[0], 1);
        let filler = format!("put filler {}", "x".repeat(100_000));
        wait_until("etcd to be full", || !try_etcdctl(&filler).status.success());
        cluster.instances.iter().for_each(|it| wait_for_problem(it, "its quota is full"));
        assert_eq!(cluster.instances[1].post("flows", &udp_flow(2, "1Mbit")).status, 503);
        cluster.sets_up_a_new_flow();

        compact();
        etcdctl("defrag");
        etcdctl("alarm disarm");
        declare(&cluster.instances[1], 2);
        cluster.instances.iter().for_each(|instance| wait_for_flows(instance, &["1", "2"]));
        cluster.instances.iter().for_each(wait_until_healthy);
        let route = "/tidegate/route/hosts/02:00:00:00:00:03/02:00:00:00:00:02";
        wait_until("the route to be stored", || etcdctl(&format!("get {route}")).contains(route));
    });
}

/// Puts records into etcd, in transactions as large as it takes.
pub fn put_all(lab: &Lab, records: &[(String, Value)]) {
    for chunk in records.chunks(128) {
        let put = |(key, value): &(String, Value)| {
            format!("put /tidegate/{key} {}\n", json!(value.to_string()))
        };
        let script = lab.file("txn", format!("\n{}\n\n", String::from_iter(chunk.iter().map(put))));
        let mut txn = command("etcdctl");
        txn.args(["--endpoints=127.0.0.1:2371", "txn"]).stdin(fs::File::open(script).unwrap());
        let output = txn.output().unwrap();
        assert!(output.stdout.starts_with(b"SUCCESS"), "{output:?}");
    }
}

#[test]
fn an_instance_that_has_missed_a_compaction_reads_all_pages_again() {
    let (_shared, lab) = (share(), Lab::enter());
    let etcd = Etcd::start(&lab, 1);
    let instance = start(&lab, 1, "", &etcd.flags(1));
    declare(&instance, 1);
    let rules = "table ip lab { chain out { type filter hook output priority 0; meta skgid 9001 tcp dport 2371 drop; }; }";
    run(&format!("nft -f {}", lab.file("rules.nft", rules).display()));
    wait_for_problem(&instance, "cannot use etcd");
    // They sort before the flows, and have no other effect.
    let drains: Vec<_> = (0..2100).map(|number| (format!("drain/{number}"), json!(true))).collect();
    put_all(&lab, &drains);
    etcdctl("del /tidegate/flow/1");
    let toml = "name = 'last'\nfrom = '10.0.0.1'\nto = '10.0.0.2'\n";
    put_all(&lab, &[("flow/last".into(), json!({"is_stream": false, "toml": toml}))]);
    compact();
    run("nft flush ruleset");
    instance.wait_for("flows", |flows| list(flows).len() == 1 && flows[0]["name"] == "last");
    assert_eq!(instance.get("cluster")["etcd_losses"], 0);
}

fn tls_files(name: &str) -> String {
    format!("{{ private_key = '{name}.key', certificate = '{name}.pem', ca_cert = 'ca.pem' }}")
}

#[test]
fn etcd_is_reached_with_tls_and_a_user_and_no_password_is_shown() {
    let (_shared, lab) = (share(), Lab::enter());
    let dir = lab.dir().display();
    run(&format!("{CONTROLLER} certificates --dir {dir} 127.0.0.1 root client"));
    let url = "https://127.0.0.1:2371";
    let _etcd = member(
        &lab,
        url,
        "--cert-file 127.0.0.1.pem --key-file 127.0.0.1.key --trusted-ca-file ca.pem --client-cert-auth",
    );
    let as_root = format!(
        "--endpoints={url} --cacert {dir}/ca.pem --cert {dir}/root.pem --key {dir}/root.key"
    );
    wait_until("etcd", || try_etcdctl(&format!("{as_root} get none")).status.success());
    for line in [
        "user add root:root",
        "user add operator:hunter2",
        "role add tidegate",
        "role grant-permission tidegate --prefix=true readwrite /tidegate/",
        "user grant-role operator tidegate",
        "user grant-role root root",
        "auth enable",
    ] {
        etcdctl(&format!("{as_root} {line}"));
    }
    let config = format!("[cluster]\netcd_tls = {}\n", tls_files("client"));
    let login = |password| format!("--etcd https://operator:{password}@127.0.0.1:2371");
    let good = start(&lab, 1, &config, &login("hunter2"));
    declare(&good, 1);
    let wrong = start(&lab, 2, &config, &login("hunter22"));
    wait_for_problem(&wrong, "check cluster.etcd_user");
    let elsewhere = start(&lab, 3, &format!("{config}prefix = '/other'"), &login("hunter2"));
    wait_for_problem(&elsewhere, "permission denied");
    run(&format!("{CONTROLLER} certificates --dir {dir}/other client"));
    let doubting = start(&lab, 4, &config.replace("ca.pem", "other/ca.pem"), &login("hunter2"));
    wait_for_problem(&doubting, "certificate");
    for instance in [good, wrong, elsewhere, doubting] {
        let told = format!(
            "{}{}{}",
            instance.get("status"),
            instance.get("cluster"),
            instance.process.log()
        );
        assert!(!told.contains("hunter2"), "{told}");
    }
}

#[test]
fn instances_with_tls_hear_only_those_with_their_own_certificate() {
    let (_shared, lab) = (share(), Lab::enter());
    let etcd = Etcd::start(&lab, 1);
    run(&format!("{CONTROLLER} certificates --dir {} c1 c2", lab.dir().display()));
    let with = |number, tls: Option<&str>, rest: &str| {
        let tls = tls.map_or(String::new(), |name| format!("tls = {}", tls_files(name)));
        start(&lab, number, &format!("[cluster]\n{tls}\n{rest}"), &etcd.flags(1))
    };
    let strict = with(1, Some("c1"), "");
    let changing_over = with(2, Some("c2"), "allow_plain = true");
    let plain = with(3, None, "");
    let _misnamed = with(4, Some("c2"), "");
    wait_for_problem(&strict, "cannot connect to instance c3: TLS has failed");
    wait_for_problem(&strict, "cannot connect to instance c4: TLS has failed");
    for (instance, heard) in [
        (&changing_over, [true, true, true, false]),
        (&plain, [false, true, true, false]),
        (&strict, [true, true, false, false]),
    ] {
        instance.wait_for("cluster", |view| {
            list(&view["instances"]).iter().map(|it| it["alive"] == true).eq(heard)
        });
    }
}

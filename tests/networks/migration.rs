//! Moving switches between live instances.

use testbed::{Frame, Pump, frame::mac, run, wait_until};

use crate::{cluster::Cluster, rig::*};

/// Only a failure may cost a packet-in, so a busy machine must not look like one.
const CALM: &str = "[discovery]\npacket_in_rate = 100000\n[cluster]\nheartbeat = '300ms'\n";

/// Each frame is for an unknown host, and so gets anywhere only by a packet-in and a packet-out.
fn packet_ins(cluster: &Cluster, host: u8, period: std::time::Duration) -> Pump {
    Pump::start(cluster.fabric.hosts[&host.into()].wire(), period, move |payload| {
        Frame::other(PLAIN, payload).between(mac(host), mac(99))
    })
}

#[test]
fn under_load_each_packet_in_is_handled_exactly_once_through_ten_migrations() {
    let _shared = share();
    let cluster = Cluster::new("h1-s1 h2-s1", CALM);
    let receiver = cluster.fabric.hosts[&2].wire();
    let pump = packet_ins(&cluster, 1, MILLI / 4);
    for _ in 0..10 {
        pump.wait(200);
        let master = cluster.wait_for_masters(|_| true)[0];
        let drain = format!("{CONTROLLER} drain c{} --api 127.0.0.1:8001", master + 1);
        assert!(run(&drain).contains("has no switches"));
        cluster.wait_for_masters(|masters| masters != [master]);
        run(&format!("{drain} --undo"));
    }
    pump.wait(200);
    assert_eq!(pump.losses(&receiver), NONE);
    assert_eq!(
        cluster.instances.iter().map(|instance| instance.metric("handovers_total")).sum::<f64>(),
        10.0
    );
}

#[test]
fn an_overloaded_instance_sheds_switches_which_gather_again_when_the_load_is_gone() {
    let _shared = share();
    let cluster = Cluster::new(
        "h1-s1 h2-s2 h3-s3 h4-s4",
        &format!("{CALM}gather_after = '300ms'\nlimits = {{ packet_ins = 500 }}"),
    );
    let is_gathered = |masters: &[usize]| masters.iter().all(|&master| master == masters[0]);
    cluster.wait_for_masters(is_gathered);
    let pumps = [1, 2, 3, 4].map(|host| packet_ins(&cluster, host, 5 * MILLI));
    let loads = || {
        list(&cluster.instances[0].get("cluster")["instances"])
            .iter()
            .map(|each| each["load"]["packet_ins"].as_f64().unwrap_or(0.0))
            .collect::<Vec<_>>()
    };
    wait_until("all to be under their limits", || {
        loads().iter().sum::<f64>() > 700.0 && loads().iter().all(|&load| load <= 500.0)
    });
    let masters = cluster.wait_for_masters(|_| true);
    let mut counts =
        [0, 1, 2].map(|instance| masters.iter().filter(|&&master| master == instance).count());
    counts.sort_unstable();
    assert_eq!(counts, [0, 2, 2]);
    drop(pumps);
    cluster.wait_for_masters(is_gathered);
}

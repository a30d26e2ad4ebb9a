//! Single rules. The `simulation` module tests whole clusters under random faults.

use std::time::Duration;

use super::*;
use crate::{
    command::Command,
    config::Config,
    fixture::{self, apply, commands, mac, port},
    messages::{Output, cluster},
    state::Host,
};

/// Instance `a`, which is registered in an etcd that is at revision 1.
fn member() -> (Context, Cluster) {
    let mut config = Config::default();
    config.cluster.etcd = vec![String::new()];
    let mut cx = fixture::empty(config);
    let mut cluster = Cluster::new(b"", fastrand::Rng::with_seed(1));
    let instance = cluster.registration(&cx, ([127, 0, 0, 1], 1).into());
    cx.apply(Change::Instance(fixture::name("a"), Some(instance)));
    commands(|out| cx.membership.instances_changed(&cx.state, out));
    cx.membership.set_store_reachable(true);
    commands(|out| cluster.handle_snapshot(&cx, 1, Vec::new(), out));
    assert_eq!(commit(&cx, &mut cluster, true), ["setting/format", "setting/secret"]);
    (cx, cluster)
}

/// Answers what is sent to etcd, and returns its keys.
fn commit(cx: &Context, cluster: &mut Cluster, held: bool) -> Vec<String> {
    let Some(Command::Output(Output::Cluster(cluster::Output::Commit(batch)))) =
        commands(|out| cluster.replication().flush(out)).pop()
    else {
        return Vec::new();
    };
    commands(|out| cluster.handle_answer(cx.now, Some((2, vec![held; batch.len()])), out));
    batch.into_iter().flat_map(|transaction| transaction.writes).map(|(key, _)| key).collect()
}

#[test]
fn a_new_switch_is_claimed_once_the_leader_has_had_time_to_plan() {
    let (mut cx, mut cluster) = member();
    fixture::connect(&mut cx, 1, 1);
    for (ms, claims) in [(0, 0), (299, 0), (1, 1), (199, 0), (1, 1)] {
        cx.now += Duration::from_millis(ms);
        commands(|out| cluster.review_all(&cx, out));
        assert_eq!(commit(&cx, &mut cluster, false).len(), claims, "after {ms} ms");
    }
}

#[test]
fn a_write_that_etcd_refuses_for_its_fence_is_undone() {
    let (mut cx, mut cluster) = member();
    let change = Change::Host(mac(1), Some(Host::new(port(1, 1), Vec::new())));
    commands(|out| cluster.replicate(&cx, &change, Some(Dpid(1)), out));
    cx.apply(change);
    commands(|out| cluster.replication().flush(out));
    let answer = commands(|out| cluster.handle_answer(cx.now, Some((2, vec![false])), out));
    let [Command::Reload(key)] = &answer[..] else { panic!("nothing is undone") };
    apply(&mut cx, commands(|out| cluster.replication().reload(key, out)));
    assert!(cx.state.hosts.is_empty());
}

#[test]
fn a_cluster_of_another_format_is_left_alone() {
    let (cx, mut cluster) = member();
    let format = Record { key: "setting/format".into(), value: Some("\"2\"".into()), revision: 3 };
    let answer = commands(|out| cluster.handle_snapshot(&cx, 3, vec![format], out));
    assert!(matches!(answer[..], [Command::Output(Output::Fatal(_))]));
    assert!(commit(&cx, &mut cluster, true).is_empty());
}

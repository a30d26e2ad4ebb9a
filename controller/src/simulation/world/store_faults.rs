//! An etcd that loses its records, is full, or drops its watches, while instances are slow or cut off.

use super::*;
use crate::config::Declaration;

impl World {
    /// What the shell does before it hands etcd's records to the controller.
    pub(super) fn repair_store(&mut self, instance: usize) {
        let records: Vec<_> = self.store.records.values().cloned().collect();
        let controller = self.nodes[instance].controller.as_ref();
        for repair in
            controller.map(|it| it.repairs(self.store.revision, &records)).unwrap_or_default()
        {
            self.commit(vec![repair]);
        }
    }
}

/// All connections to etcd end, with what is on its way.
fn end_sessions(world: &mut World) {
    world.queue.retain(|_, event| !matches!(event, Event::ToStore(..)));
    for instance in 0..INSTANCES {
        if world.nodes[instance].session.take().is_some() {
            world.give(instance, Input::Cluster(cluster::Input::StoreLost(String::new())));
        }
    }
}

/// Asks the first instance, and gives all the time to hear of it.
fn request(world: &mut World, request: Request) {
    world.give(0, Input::Request(0, request));
    world.run_for(ROUND);
}

fn declare(world: &mut World, port: u16) {
    let keys =
        format!("name = '{port}'\nfrom = '10.0.0.1'\nto = '10.0.0.2'\nmatch.udp_dst = {port}");
    let flow = Declaration::parse(&keys, false).unwrap().into();
    request(world, Request::Declare { flow, may_replace: false });
}

fn run(seed: u64) -> u64 {
    let mut random = Rng::with_seed(seed);
    let mut world = World::new(seed);
    world.run_for(5 * ROUND);
    declare(&mut world, 1);
    let backup = (world.store.revision, world.store.records.clone());
    declare(&mut world, 2);
    declare(&mut world, 3);
    request(&mut world, Request::Withdraw { name: name(1), is_stream: false });

    for _ in 0..5 {
        let instance = random.usize(..INSTANCES);
        let span = Duration::from_millis(random.u64(20..40) << random.u32(..8));
        match random.u8(..6) {
            0 => world.pause(instance, span),
            1 => world.cut(instance, Party::Store, span),
            // To the controller, a full etcd is one that cannot be reached.
            2 => (0..INSTANCES).for_each(|each| world.cut(each, Party::Store, span)),
            // As a compaction does.
            3 => end_sessions(&mut world),
            fault => {
                end_sessions(&mut world);
                let (revision, records) =
                    if fault == 4 { backup.clone() } else { Default::default() };
                world.store = Store { revision, records, ..Store::default() };
            }
        }
        world.run_for(Duration::from_millis(random.u64(1..30) << random.u32(..7)));
        for controller in world.nodes.iter().filter_map(|node| node.controller.as_ref()) {
            let flows = &controller.context().state.flows;
            assert!(flows.contains_key(&name(2)) && flows.contains_key(&name(3)), "seed {seed}");
        }
    }
    world.run_until_healed();
    world.run_for(LEASE);
    assert!(world.masters().is_some(), "with seed {seed}: {}", world.describe());
    let stored = world.store.records.keys().filter(|key| key.starts_with("flow/"));
    assert!(stored.eq(["flow/2", "flow/3"]), "with seed {seed}: {}", world.describe());
    world.nodes[0].controller.as_ref().map_or(0, |it| views::counters(it).etcd_losses)
}

/// The world itself asserts that no switch has two masters meanwhile.
#[test]
fn nothing_declared_is_lost_and_every_switch_ends_with_one_master() {
    let losses: u64 = (0..100).map(run).sum();
    assert!(losses > 50, "too tame: {losses} losses");
}

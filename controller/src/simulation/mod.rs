//! Whole controllers on virtual time, with switches and an etcd of models, under random faults.

mod floods;
mod store;
mod switch_faults;
mod world;

use std::time::Duration;

use fastrand::Rng;

use self::world::{INSTANCES, Party, SWITCHES, Statistics, World};

const FAULTS: usize = 8;
/// Longer than a lease and the slowest timeout together.
const RECOVERY: Duration = Duration::from_secs(30);

fn random_fault(world: &mut World, random: &mut Rng) {
    let instance = random.usize(..INSTANCES);
    // From less than a heartbeat to more than a lease.
    let span = Duration::from_millis(random.u64(20..40) << random.u32(..9));
    let others = || (0..INSTANCES).map(Party::Instance);
    match random.u8(..9) {
        0 => world.crash(instance, span),
        1 | 2 => world.pause(instance, span),
        3 => others()
            .chain((0..SWITCHES).map(Party::Switch))
            .chain([Party::Store])
            .for_each(|party| world.cut(instance, party, span)),
        4 => others()
            .filter(|_| random.u8(..3) > 0)
            .for_each(|party| world.cut(instance, party, span)),
        5 => world.cut(instance, Party::Switch(random.usize(..SWITCHES)), span),
        6 => (0..INSTANCES)
            .filter(|&other| other == instance || random.bool())
            .for_each(|other| world.cut(other, Party::Store, span)),
        _ => world.drain_a_master(instance, random.usize(..SWITCHES)),
    }
}

/// The world itself asserts, at each write that a switch accepts, that it is the one master's.
fn run(seed: u64) -> Statistics {
    let mut random = Rng::with_seed(seed);
    let mut world = World::new(seed);
    for _ in 0..FAULTS {
        world.run_for(Duration::from_millis(random.u64(1..30) << random.u32(..7)));
        random_fault(&mut world, &mut random);
    }
    world.run_until_healed();
    let step = Duration::from_millis(250);
    let mut calm = 0;
    for _ in 0..RECOVERY.div_duration_f64(step) as u32 {
        let masters = world.masters();
        world.run_for(step);
        calm = if masters.is_some() && masters == world.masters() { calm + 1 } else { 0 };
        if calm == 6 {
            return world.statistics;
        }
    }
    panic!("with seed {seed}, not every switch has one master that stays: {}", world.describe());
}

#[test]
fn a_switch_never_takes_writes_from_two_masters_and_always_ends_with_one() {
    let half =
        |parity| (0..1000).filter(move |seed| seed % 2 == parity).map(run).collect::<Vec<_>>();
    let runs = std::thread::scope(|scope| {
        [0, 1]
            .map(|parity| scope.spawn(move || half(parity)))
            .map(|half| half.join().unwrap())
            .concat()
    });
    let sum = |count: fn(&Statistics) -> u64| runs.iter().map(count).sum::<u64>();
    let [masters, fenced, handovers] = [
        sum(|statistics| statistics.masters),
        sum(|statistics| statistics.fenced),
        sum(|statistics| statistics.handovers),
    ];
    assert!(
        masters > 6000 && fenced > 100 && handovers > 500,
        "too tame: {masters} masters, {fenced} fenced, {handovers} handovers"
    );
}

//! The guard on real traffic.

mod captures;
mod changes;
mod egress;
mod iperf;
mod learning;
mod protocols;
mod stamps;
mod visibility;
mod watching;

use std::path::Path;

use aya::{
    maps::{Array, Map, MapData, MapInfo},
    programs::loaded_programs,
};
use serde_json::Value;
use testbed::{Lab, Switch, run};

use crate::rig::*;

/// A `[[stream]]` whose `keys` are separated by semicolons.
fn stream(name: &str, keys: &str) -> String {
    format!("[[stream]]\nname = '{name}'\n{}\n", keys.replace("; ", "\n"))
}

/// `tidegate audit --json`, without any privilege.
#[track_caller]
fn audit(lab: &Lab, config: &str, capture: &Path, flags: &str) -> Value {
    let config = lab.file("audit.toml", config);
    let (config, capture) = (config.display(), capture.display());
    let line = format!(
        "setpriv --bounding-set -all --inh-caps -all {TIDEGATE} audit --json --config {config} {capture} {flags}"
    );
    serde_json::from_str(&run(&line)).unwrap()
}

/// The clock of a [`frozen`] switch.
struct TestClock(Array<MapData, u64>);

impl TestClock {
    fn of(switch: &Switch) -> Self {
        let own = switch.bpf_ids("prog");
        let program = loaded_programs().flatten().find(|program| own.contains(&program.id()));
        let maps = program.unwrap().map_ids().unwrap().unwrap();
        let is_clock = |&id: &u32| MapInfo::from_id(id).unwrap().name() == b"TEST_CLOCK";
        let map = MapData::from_id(maps.into_iter().find(is_clock).unwrap()).unwrap();
        Self(Map::Array(map).try_into().unwrap())
    }

    fn set(&mut self, time: u64) {
        self.0.set(0, time, 0).unwrap();
    }
}

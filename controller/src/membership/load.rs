//! Measuring this instance's load, which the leader compares with its limits.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    Time,
    address::Dpid,
    config::{Load, Measure},
    switches::Switches,
};

/// What the other components have counted.
#[derive(Default)]
pub struct Work {
    /// The packet-ins of each switch since the last measurement.
    pub packet_ins: BTreeMap<Dpid, u64>,
    /// The routes that were set up since the start, and the time that they took together.
    pub setups: u64,
    pub setup_time: Duration,
}

/// Turns counts into rates, over the time between two measurements.
#[derive(Default)]
pub struct LoadMeter {
    measured_at: Time,
    last: Work,
    /// In seconds, between the last two measurements.
    interval: f64,
    cpu: f64,
    memory: f64,
}

impl LoadMeter {
    pub fn since(measured_at: Time) -> Self {
        Self { measured_at, ..Self::default() }
    }

    pub fn set_usage(&mut self, cpu: f64, memory: f64) {
        self.cpu = cpu;
        self.memory = memory;
    }

    pub fn packet_in_rate(&self, switch: Dpid) -> f64 {
        self.last.packet_ins.get(&switch).map_or(0.0, |&count| count as f64 / self.interval)
    }

    pub fn measure(&mut self, work: Work, switches: &Switches, now: Time) -> Load {
        let setups = (work.setups - self.last.setups).max(1);
        let setup_ms = (work.setup_time - self.last.setup_time).as_secs_f64() * 1e3;
        self.interval = (now - self.measured_at).as_secs_f64().max(1e-3);
        self.measured_at = now;
        self.last = work;
        let packet_ins = switches.served().fold(0.0, |sum, dpid| sum + self.packet_in_rate(dpid));
        Load::from([
            (Measure::Switches, switches.served().count() as f64),
            (Measure::Flows, switches.flow_entries() as f64),
            (Measure::PacketIns, packet_ins),
            (Measure::SetupDelay, setup_ms / setups as f64),
            (Measure::Cpu, self.cpu),
            (Measure::Memory, self.memory),
        ])
    }
}

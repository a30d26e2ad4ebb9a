//! Loop protection of a standalone switch: applying what the [`LoopDetector`] decides to the ports.

use openflow::{Action, NO_BUFFER, PacketOut, port};
use switch_common::maps::{EventCounter, REAL_TIME_QUEUE, queue_class};
use tracing::{info, warn};

use super::ports::{Port, Ports};
use crate::{
    datapath::{Datapath, Write},
    loops::{Activity, LoopDetector, Probe},
    pipeline::arena::Arena,
};

/// A frame to send straight from an interface, whether its port is blocked or not.
pub struct OutgoingProbe {
    pub ifindex: u32,
    /// That of the port's qdisc, or zero.
    pub class: u32,
    pub frame: Vec<u8>,
}

fn activity(datapath: &dyn Datapath) -> Activity {
    Activity {
        moves: datapath.event_count(EventCounter::FdbMoves),
        floods: datapath.event_count(EventCounter::Floods),
    }
}

pub struct LoopProtection {
    loops: LoopDetector,
}

impl LoopProtection {
    pub fn new(arena: &Arena, datapath_id: u64) -> Self {
        Self { loops: LoopDetector::new(datapath_id, arena.now, activity(&*arena.datapath)) }
    }

    /// Keeps a port blocked if an earlier agent had blocked it.
    pub fn adopt(&mut self, arena: &Arena, port: &Port) {
        if port.is_blocked {
            self.loops.adopt(port.spec.number, arena.now);
        }
    }

    /// Call it with each tick. Under a controller every port is unblocked.
    pub fn poll_probes(
        &mut self,
        arena: &mut Arena,
        ports: &mut Ports,
        is_standalone: bool,
    ) -> Vec<OutgoingProbe> {
        if !is_standalone && self.loops.blocked().is_empty() {
            return Vec::new();
        }
        let bridged = ports.visible().filter(|port| is_standalone && port.can_bridge());
        let bridged = bridged.map(|port| port.spec.number).collect();
        let round = self.loops.handle_tick(arena.now, &bridged, activity(&*arena.datapath));
        self.apply(arena, ports);
        if round.flushes_fdb {
            arena.datapath.write(Write::FlushFdb);
        }
        let outgoing = |probe: &Probe, Port { spec, link, .. }: &Port| {
            let class = spec.shape.map_or(0, |_| queue_class(REAL_TIME_QUEUE));
            OutgoingProbe { ifindex: spec.ifindex, class, frame: probe.emit(link.address) }
        };
        let on_each_interface = |probe| {
            let probe: &Probe = probe;
            ports.interfaces_of(probe.port).into_iter().map(move |port| outgoing(probe, port))
        };
        round.probes.iter().flat_map(on_each_interface).collect()
    }

    /// Returns the packet-out that relays the probe, if it is to be relayed.
    pub fn handle_probe(
        &mut self,
        arena: &Arena,
        ports: &Ports,
        ifindex: u32,
        frame: &[u8],
    ) -> Option<PacketOut> {
        let interface = ports.by_ifindex(ifindex)?.spec.number;
        let in_port = ports.prp_port_of(interface).unwrap_or(interface);
        let port = ports.get(in_port).filter(|port| port.can_bridge())?;
        let probe = Probe::parse(frame)?;
        // Where a PRP port's two LANs are connected, nothing circles. The node table shows that.
        if port.is_prp() && probe.port == in_port && self.loops.is_own(&probe) {
            return None;
        }
        // Through the tables, so that it goes where a storm would.
        self.loops.handle_probe(arena.now, in_port, &probe).then(|| PacketOut {
            buffer_id: NO_BUFFER,
            in_port,
            actions: vec![Action::output(port::TABLE)],
            data: frame.to_vec().into(),
        })
    }

    /// Blocks and unblocks the ports as the detector has decided.
    pub fn apply(&self, arena: &mut Arena, ports: &mut Ports) {
        let is_blocked = |port: &Port| self.loops.blocked().contains_key(&port.spec.number);
        let changed = ports.visible().filter(|port| port.is_blocked != is_blocked(port));
        let changed: Vec<_> =
            changed.map(|port| (port.spec.number, port.spec.name.clone())).collect();
        for (number, name) in changed {
            let problem = self.problem(ports, number);
            match &problem {
                Some(problem) => warn!("{name}: {problem}"),
                None => info!("{name} is no longer blocked"),
            }
            ports.set_blocked(arena, number, problem.is_some());
        }
    }

    pub fn problem(&self, ports: &Ports, number: u32) -> Option<String> {
        let other = ports.get(*self.loops.blocked().get(&number)?);
        let place = match other.filter(|other| other.spec.number != number) {
            Some(other) => format!("it closes a loop with {}", other.spec.name),
            None => "there is a loop behind it".into(),
        };
        Some(format!("it is blocked, since {place}; remedy: remove a cable of the loop"))
    }
}

//! The agent's part of a PRP RedBox (IEC 62439-3, clause 4): supervision frames, ageing the node
//! table, and telling what that table shows.
//!
//! Trailers and the duplicate discard are the kernel's, and go on without the agent.

mod nodes;
mod problems;

use std::{collections::VecDeque, time::Duration};

use openflow::{Action, NO_BUFFER, PacketOut, port};
use switch_common::redundancy::prp::{CountsKey, NodeKey, PortCounts, Supervision};
use tracing::{info, warn};

use super::ports::Ports;
use crate::{
    config::PrpConfig,
    datapath::{RedundancyWrite, Time, Write},
    pipeline::arena::Arena,
    state::{self, Record},
    status::{PrpStatus, show_address},
};

/// `LifeCheckInterval`.
const LIFE_CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// `NodeForgetTime`, and `ProxyNodeTableForgetTime`.
const NODE_FORGET_TIME: Duration = Duration::from_secs(60);
/// With a tick every 50 ms, this covers a full table of hosts in one `LifeCheckInterval`.
const FRAMES_PER_TICK: usize = 64;

pub struct RedBox {
    ports: Vec<PrpConfig>,
    next_round: Time,
    /// The nodes that are yet to be announced in this round.
    unannounced: VecDeque<NodeKey>,
    /// `SupSequenceNumber`.
    supervision_count: u16,
    /// The problems that are in the log, after their ports' names.
    logged: Vec<String>,
}

impl RedBox {
    /// A port keeps the counts that an earlier agent's port of its number had.
    pub fn new(arena: &mut Arena, ports: &[PrpConfig]) -> Self {
        let known = arena.datapath.redundancy().prp_counts();
        for (key, _) in &known {
            if ports.iter().all(|prp| prp.number() != key.port) {
                write(arena, RedundancyWrite::PrpCounts(*key, None));
            }
        }
        for (index, prp) in (0..).zip(ports) {
            let key = CountsKey { port: prp.number(), is_of_forgotten: 0 };
            if known.iter().all(|(known, _)| *known != key) {
                write(arena, RedundancyWrite::PrpCounts(key, Some(PortCounts::default())));
            }
            let PrpConfig { name, interfaces, .. } = prp.clone();
            let record = state::PrpPort { index, name, number: prp.number(), interfaces };
            arena.records.push(Record::PrpPort(record));
        }
        Self {
            ports: ports.to_vec(),
            next_round: Time::ZERO,
            unannounced: VecDeque::new(),
            supervision_count: 0,
            logged: Vec::new(),
        }
    }

    /// Does what is due, and returns the supervision frames to send.
    pub fn handle_tick(&mut self, arena: &mut Arena, ports: &Ports) -> Vec<PacketOut> {
        let is_any_there = self.ports.iter().any(|prp| ports.exists(prp.number()));
        if is_any_there && arena.now >= self.next_round && self.unannounced.is_empty() {
            self.next_round = arena.now + LIFE_CHECK_INTERVAL;
            nodes::forget_silent(arena, &self.ports);
            self.log_problems(arena);
            for prp in &self.ports {
                let Some(port) = ports.get(prp.number()).filter(|port| port.can_bridge()) else {
                    continue;
                };
                let own = NodeKey { port: prp.number(), address: port.link.address, padding: 0 };
                self.unannounced.push_back(own);
                self.unannounced.extend(proxied(arena, ports, prp));
            }
        }
        let due: Vec<_> =
            self.unannounced.drain(..self.unannounced.len().min(FRAMES_PER_TICK)).collect();
        due.iter().filter_map(|node| self.supervision_frame(ports, node)).collect()
    }

    fn supervision_frame(&mut self, ports: &Ports, node: &NodeKey) -> Option<PacketOut> {
        let red_box = ports.get(node.port).filter(|port| !port.is_blocked)?.link.address;
        self.supervision_count = self.supervision_count.wrapping_add(1);
        let frame = Supervision { node: node.address, red_box }.emit(self.supervision_count);
        Some(PacketOut {
            buffer_id: NO_BUFFER,
            in_port: port::CONTROLLER,
            actions: vec![Action::output(node.port)],
            data: frame.to_vec().into(),
        })
    }

    fn log_problems(&mut self, arena: &Arena) {
        let named = |status: PrpStatus| {
            let name = status.name;
            status.problems.into_iter().map(move |problem| format!("{name}: {problem}"))
        };
        let problems: Vec<_> =
            nodes::read(arena, &self.ports).into_iter().flat_map(named).collect();
        for new in problems.iter().filter(|problem| !self.logged.contains(problem)) {
            warn!("{new}");
        }
        if problems.is_empty() && !self.logged.is_empty() {
            info!("every PRP node is heard on both LANs again");
        }
        self.logged = problems;
    }

    /// It lacks the counts of the interfaces.
    pub fn status(&self, arena: &Arena, ports: &Ports) -> Vec<PrpStatus> {
        let mut all = nodes::read(arena, &self.ports);
        for (status, prp) in all.iter_mut().zip(&self.ports) {
            status.proxied =
                proxied(arena, ports, prp).map(|host| show_address(host.address)).collect();
        }
        all
    }
}

/// The hosts behind the switch that have sent by this port.
fn proxied(arena: &Arena, ports: &Ports, prp: &PrpConfig) -> impl Iterator<Item = NodeKey> {
    let own: Vec<_> =
        ports.interfaces_of(prp.number()).iter().map(|port| port.link.address).collect();
    let hosts = arena.datapath.redundancy().proxied().into_iter().map(|(host, _)| host);
    hosts.filter(move |host| {
        host.port == prp.number() && host.address[0] & 1 == 0 && !own.contains(&host.address)
    })
}

fn write(arena: &mut Arena, write: RedundancyWrite) {
    arena.datapath.write(Write::Redundancy(write));
}

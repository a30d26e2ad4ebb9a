//! Floods and addresses, while bridges, agents, controllers and hosts come and go at random.
//!
//! Four switches form a ring with their ports 2 and 3. Each has a host at port 1, and a port 4 that a
//! bridge may join to others.

mod network;

use std::{collections::BTreeMap, path::Path, time::Duration};

use bytes::Bytes;
use fastrand::Rng;

use self::network::{HOP, Network};
use crate::{
    address::{Dpid, Mac, Port, VlanTag},
    config::Config,
    fixture::{address, mac, port},
    frames::{self, Ethernet, neighbours},
};

const SWITCHES: usize = 4;
const EVENTS: usize = 6;
/// Host 3's port carries only untagged frames.
const CONFIG: &str = "discovery.probe = '400ms'\nport = [{ at = '3:1', vlans = [0] }]";
const PLAIN: [u8; 2] = [0x88, 0xb5];
/// A frame may be multiplied while a new loop is found, but not for long.
const MAX_COPIES: usize = 8;

struct Scenario {
    seed: u64,
    random: Rng,
    network: Network,
    /// Each switch's controller.
    controllers: [usize; SWITCHES],
    /// Where each host is.
    hosts: [Port; SWITCHES],
    broadcasts: u32,
    /// By the broadcast's number, and the port.
    copies: BTreeMap<(u32, Port), usize>,
    history: Vec<String>,
}

/// Says that a `host` has the address of the `owner`.
fn arp_reply(to: Mac, host: usize, owner: usize) -> Bytes {
    let sender = mac(host as u64).0;
    let header = [8, 6, 0, 1, 8, 0, 6, 4, 0, 2];
    [&to.0[..], &sender, &header, &sender, &[10, 0, 0, owner as u8], &[0; 28]].concat().into()
}

impl Scenario {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut network = Network::new(SWITCHES);
        for dpid in 0..SWITCHES as u64 {
            let ends = [port(dpid, 2), port((dpid + 1) % SWITCHES as u64, 3)];
            network.cables.extend(ends.into_iter().zip(ends.into_iter().rev()));
        }
        // Half of the networks have one controller, and the others up to three.
        let mut controllers: [usize; SWITCHES] =
            std::array::from_fn(|_| if seed.is_multiple_of(2) { 0 } else { random.usize(..3) });
        // Each has one stretch of the ring.
        controllers.sort();
        let hosts = std::array::from_fn(|host| port(host as u64, 1));
        let mut scenario = Self {
            seed,
            random,
            network,
            controllers,
            hosts,
            broadcasts: 0,
            copies: BTreeMap::new(),
            history: vec![format!("controllers {controllers:?}")],
        };
        (0..=*controllers.iter().max().unwrap()).for_each(|index| scenario.start_controller(index));
        scenario.start_agents();
        scenario
    }

    fn start_controller(&mut self, index: usize) {
        let config = Config::parse(CONFIG, Path::new("")).unwrap();
        self.network.start_controller(index, config, self.random.u64(..));
    }

    fn start_agents(&mut self) {
        for switch in 0..SWITCHES {
            if self.network.controller_of(switch).is_none() {
                self.network.start_agent(switch, self.controllers[switch]);
            }
        }
    }

    /// Returns its number.
    fn broadcast(&mut self, host: usize, vlan: u16) -> u32 {
        self.broadcasts += 1;
        let number = self.broadcasts.to_be_bytes();
        let frame = [&[0xff; 6][..], &mac(host as u64).0, &PLAIN, &number].concat();
        self.network.send(self.hosts[host], frames::tagged(frame, VlanTag::of(vlan)).into());
        self.broadcasts
    }

    #[track_caller]
    fn check(&self, holds: bool, what: &str) {
        assert!(holds, "with seed {}, {what}, after {:#?}", self.seed, self.history);
    }

    /// The hosts answer ARP requests, and count the broadcasts.
    fn run_for(&mut self, milliseconds: u64) {
        for _ in 0..Duration::from_millis(milliseconds).div_duration_f64(HOP) as u64 {
            let is_calm = self.network.step();
            self.check(is_calm, "there is a storm");
            for (at, bytes) in std::mem::take(&mut self.network.delivered) {
                let frame = Ethernet::parse(&bytes).unwrap();
                let Some(host) = self.hosts.iter().position(|&port| port == at) else { continue };
                self.check(at != port(3, 1) || frame.tags.is_empty(), "a VLAN has leaked");
                let wanted = neighbours::Message::parse(frame).and_then(|it| it.wanted);
                if wanted == Some(address(host as u64)) {
                    self.network.send(at, arp_reply(frame.source, host, host));
                } else if frame.eth_type.to_be_bytes() == PLAIN {
                    let number = u32::from_be_bytes(*frame.payload.first_chunk().unwrap());
                    let copies = self.copies.entry((number, at)).or_default();
                    *copies += 1;
                    let is_few = *copies <= MAX_COPIES;
                    self.check(is_few, "a broadcast goes round");
                }
            }
        }
    }

    fn random_event(&mut self) {
        let switch = self.random.usize(..SWITCHES);
        let event = match self.random.u8(..7) {
            0 | 1 => {
                let spare = (0..SWITCHES as u64).map(|dpid| port(dpid, 4));
                let free = spare.filter(|port| !self.hosts.contains(port));
                self.network.bridged = free.filter(|_| self.random.bool()).collect();
                format!(
                    "a bridge joins {:?}",
                    Vec::from_iter(self.network.bridged.iter().map(|it| it.switch.0))
                )
            }
            // A loop is not found if it passes only host ports of switches that have no agent. That
            // takes two such switches, or one that borders another controller's.
            2 if (0..SWITCHES).all(|other| self.network.controller_of(other) == Some(0)) => {
                self.network.kill_agent(switch);
                format!("the agent of {switch} dies")
            }
            2 => {
                self.start_agents();
                "the agent is back".into()
            }
            3 => {
                self.start_controller(self.controllers[switch]);
                format!("controller {} restarts", self.controllers[switch])
            }
            4 => {
                let to = Dpid(switch as u64).port(4);
                if !self.network.bridged.contains(&to) {
                    self.hosts[1] = to;
                }
                format!("host 1 is at {}", self.hosts[1])
            }
            _ => {
                self.network.send(self.hosts[0], arp_reply(Mac([0xff; 6]), 0, 0));
                "host 0 announces itself".into()
            }
        };
        self.history.push(event);
    }

    /// The broadcasts of these hosts reach every other host once, and no tagged one reaches host 3.
    fn check_floods(&mut self, senders: &[usize], receivers: &[usize]) {
        for (&sender, vlan) in senders.iter().flat_map(|sender| [(sender, 0), (sender, 10)]) {
            // If the sender has moved, each network on the way may drop one while it checks that.
            let number = [0; 4].map(|_| {
                let number = self.broadcast(sender, vlan);
                self.run_for(600);
                number
            })[3];
            for &host in receivers {
                let copies = self.copies.get(&(number, self.hosts[host])).copied().unwrap_or(0);
                let expected = usize::from(host != sender && (vlan == 0 || host != 3));
                self.check(
                    copies == expected,
                    &format!("host {host} gets {copies} of {sender} on VLAN {vlan}"),
                );
            }
        }
    }

    /// Host 2 claims host 0's address.
    fn check_second_owner(&mut self) {
        for (host, milliseconds) in [(0, 1000), (2, 2000)] {
            self.network.send(self.hosts[host], arp_reply(Mac([0xff; 6]), host, 0));
            self.run_for(milliseconds);
        }
        let cx = self.network.controllers[self.controllers[0]].context();
        self.check(
            cx.host_with(address(0)).is_some_and(|it| it.0 == mac(0)),
            "an address is taken",
        );
        let is_shown = cx.state.switches.values().any(|switch| !switch.conflicts.is_empty());
        self.check(is_shown, "a conflict is not shown");
    }
}

/// Returns how many ports are blocked in the end.
fn run(seed: u64) -> usize {
    let mut scenario = Scenario::new(seed);
    scenario.run_for(1500);
    for _ in 0..EVENTS {
        scenario.random_event();
        for _ in 0..scenario.random.u8(1..12) {
            let (host, vlan) = (scenario.random.usize(..SWITCHES), 10 * scenario.random.u16(..2));
            scenario.broadcast(host, vlan);
            scenario.run_for(300);
        }
    }
    scenario.start_agents();
    scenario.run_for(8000);
    scenario.check_floods(&[0, 1], &[0, 1, 2, 3]);
    scenario.check_second_owner();
    let switches =
        scenario.network.controllers.iter().flat_map(|it| it.context().state.switches.values());
    switches.map(|switch| switch.blocked.len()).sum()
}

#[test]
fn no_sequence_of_events_makes_a_storm_and_broadcasts_end_up_reaching_each_host_once() {
    // Each seed runs, so that one failure does not hide how many there are.
    let runs: Vec<_> = (0..60).map(|seed| std::panic::catch_unwind(|| run(seed)).ok()).collect();
    let blocked: usize = runs.into_iter().sum::<Option<_>>().expect("no seed fails");
    assert!(blocked > 30, "too tame: {blocked} ports were blocked");
}

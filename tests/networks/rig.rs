//! What these tests share.

use std::{
    path::{Path, PathBuf},
    sync::{RwLock, RwLockReadGuard, RwLockWriteGuard},
    time::Duration,
};

use serde_json::{Value, json};
use testbed::{Fabric, Frame, Host, Instance, Lab, Pump, Switch, Wire, frame::mac, wait_until};

pub const CONTROLLER: &str = env!("CARGO_BIN_EXE_tidegate-controller");
pub const MILLI: Duration = Duration::from_millis(1);
pub const NONE: [u32; 0] = [];
/// For experiments.
pub const PLAIN: u16 = 0x88b5;
/// A host at each end of a ring of four.
pub const RING: &str = "h1-s1 h2-s3 s1-s2 s2-s3 s3-s4 s4-s1";

static MACHINE: RwLock<()> = RwLock::new(());

/// For a test that may run beside others.
pub fn share() -> RwLockReadGuard<'static, ()> {
    MACHINE.read().unwrap_or_else(|poisoned| poisoned.into_inner())
}

/// For one that counts the frames of a few milliseconds, and so cannot share two cores.
pub fn monopolise() -> RwLockWriteGuard<'static, ()> {
    MACHINE.write().unwrap_or_else(|poisoned| poisoned.into_inner())
}

pub fn tidegate() -> PathBuf {
    let binary = Path::new(CONTROLLER).with_file_name("tidegate");
    assert!(binary.exists(), "the switch is not built; `cargo xtask test` builds it");
    binary
}

pub fn start(lab: &Lab, number: u16, config: &str, arguments: &str) -> Instance {
    Instance::start(lab, CONTROLLER.as_ref(), number, config, arguments)
}

/// A declaration of the UDP from the first host to this port of the second.
pub fn udp_flow(port: usize, rate: &str) -> Value {
    json!({
        "name": port.to_string(),
        "from": "10.0.0.1",
        "to": "10.0.0.2",
        "match": {"udp_dst": port},
        "rate": rate,
    })
}

/// A controller that runs alone, and its network.
pub struct Rig {
    pub controller: Instance,
    pub switches: Vec<Switch>,
    pub fabric: Fabric,
    pub lab: Lab,
}

impl Rig {
    pub fn new(cables: &str, config: &str) -> Self {
        let lab = Lab::enter();
        let (fabric, controller) = (Fabric::new(&lab, cables), start(&lab, 1, config, ""));
        let switches = fabric.start(&lab, &tidegate(), |_| controller.target());
        controller.wait_for_network(switches.len(), fabric.links.len());
        Self { controller, switches, fabric, lab }
    }

    pub fn host(&self, number: usize) -> &Host {
        &self.fabric.hosts[&number]
    }
}

#[track_caller]
pub fn wait_for_ping(host: &Host, address: &str) {
    wait_until(&format!("{address} to answer"), || host.pings(address));
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// As the API writes it.
pub fn dpid(number: usize) -> String {
    format!("{number:016x}")
}

/// The numbers of the switches of a route's `primary` or `backup`.
pub fn path(route: &Value, role: &str) -> Vec<usize> {
    list(&route[role][0]["switches"])
        .iter()
        .map(|dpid| usize::from_str_radix(dpid.as_str().unwrap(), 16).unwrap())
        .collect()
}

/// Waits until the route from one host to another is active and `is_ready`.
#[track_caller]
pub fn wait_for_route(
    controller: &Instance,
    from: u8,
    to: u8,
    is_ready: impl Fn(&Value) -> bool,
) -> Value {
    let id = format!("hosts/02:00:00:00:00:{from:02x}/02:00:00:00:00:{to:02x}");
    let find = |routes: &Value| {
        list(routes)
            .iter()
            .find(|route| route["id"] == id && route["state"] == "active" && is_ready(route))
            .cloned()
    };
    find(&controller.wait_for("routes", |routes| find(routes).is_some())).unwrap()
}

/// A thousand frames a second from one host to another, and the wire on which they should arrive.
pub fn pump(fabric: &Fabric, from: u8, to: u8) -> (Pump, Wire) {
    let [sender, receiver] = [from, to].map(|number| fabric.hosts[&number.into()].wire());
    (
        Pump::start(sender, MILLI, move |payload| {
            Frame::other(PLAIN, payload).between(mac(from), mac(to))
        }),
        receiver,
    )
}

/// Each rule's age by its cookie, which tells one that was left alone from one that was put in again.
pub fn rules(switch: &Switch) -> std::collections::BTreeMap<u64, Duration> {
    switch.manage().flows().into_iter().map(|flow| (flow.cookie, flow.duration)).collect()
}

//! Seamless redundancy: PRP and IEEE 802.1CB.

mod elimination;
mod files;
mod frer;
mod guard;
mod hosts;
mod linux;
mod members;
mod nodes;
mod rig;
mod sending;
mod wireshark;

use serde_json::Value;
use testbed::{
    Frame, Switch,
    frame::{Mac, Transport},
    wait_for,
};

/// A stream of all the frames that tests send from host 1, with `keys`.
fn stream_of_all(keys: &str) -> String {
    format!(
        "[[stream]]\nname = 'all'\nmatch = {{ eth_src = '02:00:00:00:00:01', vlan_pcp = 'any' }}\n{keys}\n"
    )
}

/// Frames of each kind and size that padding, a trailer or a tag could go wrong on.
fn kinds_of_frame() -> Vec<Frame> {
    let bytes = |len: usize| (0..len).map(|index| index as u8 | 1).collect::<Vec<_>>();
    // Around the least length, around the part that the programs copy, and the most.
    let sizes = [0, 1, 17, 18, 19, 205, 206, 210, 214, 215, 1471, 1472];
    let mut untagged: Vec<_> = sizes.map(|len| Frame::udp(7, bytes(len))).into();
    untagged.extend([
        Frame::arp(),
        Frame::ip(true, Transport::Tcp { src: 4000, dst: 7 }, bytes(33)),
        Frame::other(0x88b5, bytes(2)),
        Frame::other(0x88b5, bytes(1500)),
    ]);
    let tagged = untagged.iter().map(|frame| frame.clone().tagged(7, 10));
    let others = [Frame::udp(7, bytes(1)).tagged(4, 0)]
        .into_iter()
        .chain([30, 1468].map(|len| Frame::udp(7, bytes(len)).tagged(7, 10).tagged(5, 20)));
    untagged.iter().cloned().chain(tagged).chain(others).collect()
}

/// A frame from host 1 that needs no padding. It is tagged, so that on veth XDP sees it first.
fn numbered(number: u32) -> Frame {
    Frame::udp(7, [&number.to_be_bytes()[..], &[0x5a; 26]].concat()).tagged(7, 10)
}

/// As `show` prints it.
fn address_text(address: Mac) -> String {
    address.map(|byte| format!("{byte:02x}")).join(":")
}

/// Those of the `keys` that are not zero, as in `passed=3 rogue=1`.
#[track_caller]
fn counts(object: &Value, keys: &str) -> String {
    let count = |key| object[key].as_u64().unwrap_or_else(|| panic!("no `{key}` in {object}"));
    let keys = keys.split(' ').filter(|&key| count(key) != 0);
    keys.map(|key| format!("{key}={}", count(key))).collect::<Vec<_>>().join(" ")
}

/// The entry of the node table for `address`, or null.
fn node(switch: &Switch, address: Mac) -> Value {
    let status = switch.show();
    let mut nodes = status["prp"][0]["nodes"].as_array().unwrap().iter();
    nodes.find(|node| node["address"] == address_text(address)).cloned().unwrap_or_default()
}

/// The entry of `ports` for the PRP port.
#[track_caller]
fn prp_port(status: &Value) -> &Value {
    let mut ports = status["ports"].as_array().unwrap().iter();
    ports.find(|port| port["name"] == "bus").expect("the PRP port is listed")
}

/// Waits until one problem of the PRP port has all these words, and returns it.
#[track_caller]
fn wait_for_problem(switch: &Switch, words: &[&str]) -> String {
    wait_for(&format!("a problem with {words:?}"), || {
        let status = switch.show();
        let mut problems = prp_port(&status)["problems"].as_array()?.iter().flat_map(Value::as_str);
        let found = problems.find(|problem| words.iter().all(|word| problem.contains(word)))?;
        assert_eq!(status["healthy"], false, "in spite of: {found}");
        Some(found.to_owned())
    })
}

/// Waits for longer than a copy may take to count as missing.
fn wait_for_stragglers() {
    std::thread::sleep(std::time::Duration::from_millis(900));
}

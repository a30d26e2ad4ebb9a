//! What a PRP port's node table says is wrong, in sentences.

use switch_common::redundancy::prp::MAX_NODES;

use crate::{
    config::{PrpConfig, prp::lan_name},
    status::NodeStatus,
};

/// A sentence names this many nodes, and counts the rest.
const NAMED_NODES: usize = 3;

/// `table_len` counts the nodes of all ports. `has_returned` tells whether one of the switch's own
/// copies has lately come back.
pub fn find(
    prp: &PrpConfig,
    nodes: &[NodeStatus],
    table_len: usize,
    has_returned: bool,
) -> Vec<String> {
    let mut problems = Vec::new();
    let named = |is_chosen: &dyn Fn(&NodeStatus) -> bool| {
        list(&nodes.iter().filter(|node| is_chosen(node)).collect::<Vec<_>>())
    };
    for (lan, interface) in prp.interfaces.iter().enumerate() {
        let name = lan_name(lan);
        if let Some(nodes) = named(&|node| node.lans()[lan].quiet) {
            problems.push(format!(
                "{name} ({interface}) has gone quiet for {nodes}, so one more failure loses frames; \
                 remedy: check that LAN's cables and switches"
            ));
        }
        // What is late on both LANs is the stream's trouble.
        if let Some(nodes) =
            named(&|node| node.lans()[lan].is_late && !node.lans()[1 - lan].is_late)
        {
            problems.push(format!(
                "{name} ({interface}) brings late copies from {nodes}, so one more failure loses \
                 frames; remedy: find the delay on that LAN"
            ));
        }
    }
    let is_wrong = |node: &NodeStatus| node.lan_a.is_wrong_lan || node.lan_b.is_wrong_lan;
    let mut senders = nodes.iter().filter(|node| node.lan_a.received + node.lan_b.received != 0);
    let [lan_a, lan_b] = &prp.interfaces;
    if has_returned {
        problems.push(
            "its own frames come back on the other LAN, so the two LANs are connected; remedy: part them"
                .into(),
        );
    } else if let Some(wrong) = named(&is_wrong) {
        problems.push(if senders.all(is_wrong) {
            format!(
                "the frames of all nodes ({wrong}) are marked for the other LAN, so cables are \
                 swapped; remedy: exchange those of {lan_a} and {lan_b}"
            )
        } else {
            format!(
                "the frames of {wrong} are marked for the other LAN, so cables are swapped there; \
                 remedy: exchange them"
            )
        });
    }
    if table_len >= MAX_NODES {
        problems.push(format!(
            "the node table is full with {MAX_NODES} nodes, so both copies of a new node's frames \
             pass; remedy: find who sends from so many addresses"
        ));
    }
    problems
}

fn list(nodes: &[&NodeStatus]) -> Option<String> {
    let named: Vec<_> = nodes.iter().take(NAMED_NODES).map(|node| &*node.address).collect();
    match nodes.len() {
        0 => None,
        1..=NAMED_NODES => Some(named.join(", ")),
        count => Some(format!("{} and {} more", named.join(", "), count - NAMED_NODES)),
    }
}

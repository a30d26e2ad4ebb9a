//! The tables of PRP and IEEE 802.1CB in `tidegate show`.

use anyhow::Result;

use crate::{
    cli::print_table,
    config::prp::lan_name,
    status::{FrerStatus, NodeLanStatus, NodeStatus, PrpStatus, StreamStatus},
};

pub fn print_prp(ports: &[PrpStatus]) -> Result<()> {
    let lan_rows = |port: &PrpStatus| {
        [0, 1].map(|index| {
            let lan = port.lans()[index];
            let name = format!("{} {} ({})", port.name, lan_name(index), lan.interface);
            row(&name, [lan.received, lan.missing, lan.late, lan.wrong_lan, lan.singly_attached])
        })
    };
    print_table(
        ["PRP", "RECEIVED", "MISSING", "LATE", "WRONG LAN", "NO TRAILER"],
        ports.iter().flat_map(lan_rows),
    )?;
    let port_row = |port: &PrpStatus| {
        row(&port.name, [port.duplicates, port.nodes.len() as u64, port.proxied.len() as u64])
    };
    print_table(["PRP", "DUPLICATES", "NODES", "HOSTS BEHIND"], ports.iter().map(port_row))?;
    let node_row = |port: &PrpStatus, node: &NodeStatus| {
        let [lan_a, lan_b] = node.lans().map(describe_lan);
        let red_box = node.red_box.clone().unwrap_or("-".into());
        [node.address.clone(), port.name.clone(), red_box, lan_a, lan_b]
    };
    print_table(
        ["NODE", "PORT", "REDBOX", "LAN A", "LAN B"],
        ports.iter().flat_map(|port| port.nodes.iter().map(move |node| node_row(port, node))),
    )
}

fn describe_lan(lan: &NodeLanStatus) -> String {
    let mut parts = Vec::from_iter(lan.quiet.then(|| "QUIET".to_owned()));
    parts.push(format!("{} received", lan.received));
    for (count, what) in
        [(lan.missing, "missing"), (lan.late, "late"), (lan.wrong_lan, "wrong LAN")]
    {
        parts.extend((count != 0).then(|| format!("{count} {what}")));
    }
    parts.join(", ")
}

pub fn print_frer(streams: &[StreamStatus]) -> Result<()> {
    let generated = streams.iter().filter_map(|stream| match stream.frer {
        Some(FrerStatus::Generate { generated }) => Some(row(&stream.name, [generated])),
        _ => None,
    });
    print_table(["STREAM", "R-TAGS GENERATED"], generated)?;
    let recovered = || streams.iter().filter_map(|stream| Some((&stream.name, stream.recovery()?)));
    print_table(
        ["RECOVERED", "PASSED", "DISCARDED", "LOST", "OUT OF ORDER", "ROGUE", "TAGLESS", "RESETS"],
        recovered().map(|(name, found)| {
            row(
                name,
                [
                    found.passed,
                    found.discarded,
                    found.lost,
                    found.out_of_order,
                    found.rogue,
                    found.tagless,
                    found.resets,
                ],
            )
        }),
    )?;
    let paths =
        recovered().flat_map(|(name, found)| found.paths.iter().map(move |path| (name, path)));
    print_table(
        ["PATH", "RECEIVED", "MISSING", "LATE"],
        paths.map(|(name, path)| {
            row(&format!("{name}, {path}"), [path.received, path.missing, path.late])
        }),
    )
}

/// A name, and then the counts.
fn row<const COUNTS: usize, const LEN: usize>(name: &str, counts: [u64; COUNTS]) -> [String; LEN] {
    const { assert!(LEN == COUNTS + 1) };
    std::array::from_fn(|column| match column.checked_sub(1) {
        None => name.to_owned(),
        Some(index) => counts[index].to_string(),
    })
}

//! The metrics of PRP and IEEE 802.1CB.

use std::fmt;

use prometheus_client::{
    encoding::DescriptorEncoder,
    metrics::MetricType::{Counter, Gauge},
};

use super::family;
use crate::status::{
    FrerStatus, LanStatus, NodeLanStatus, PathStatus, PrpStatus, RecoveryStatus, StreamStatus,
};

const LANS: [&str; 2] = ["A", "B"];

pub fn encode_prp(encoder: &mut DescriptorEncoder<'_>, ports: &[PrpStatus]) -> fmt::Result {
    let mut each_port = |kind, about, value: fn(&PrpStatus) -> u64| {
        let samples = ports.iter().map(|port| (vec![("port", &*port.name)], value(port)));
        family(encoder, kind, about, samples)
    };
    each_port(Counter, ("prp_duplicates", "Copies discarded."), |port| port.duplicates)?;
    each_port(Counter, ("prp_unchecked", "Copies of nodes beyond the table."), |port| {
        port.unchecked
    })?;
    each_port(Counter, ("prp_returned", "Own copies that came back."), |port| port.returned)?;
    each_port(Gauge, ("prp_nodes", "Nodes in the table."), |port| port.nodes.len() as u64)?;

    let mut each_lan = |about, value: fn(&LanStatus) -> u64| {
        let samples = ports.iter().flat_map(|port| {
            let labels = LANS.map(|lan| vec![("port", &*port.name), ("lan", lan)]);
            labels.into_iter().zip(port.lans().map(value))
        });
        family(encoder, Counter, about, samples)
    };
    each_lan(("prp_received", "Copies with a trailer."), |lan| lan.received)?;
    each_lan(("prp_missing", "Frames that came only on the other LAN."), |lan| lan.missing)?;
    each_lan(("prp_late", "Copies that failed the guard."), |lan| lan.late)?;
    each_lan(("prp_wrong_lan", "Copies marked for the other LAN."), |lan| lan.wrong_lan)?;
    each_lan(("prp_singly_attached", "Frames without a trailer."), |lan| lan.singly_attached)?;

    let mut each_node = |kind, about, value: fn(&NodeLanStatus) -> u64| {
        let nodes = ports.iter().flat_map(|port| port.nodes.iter().map(move |node| (port, node)));
        let samples = nodes.flat_map(|(port, node)| {
            let labels = |lan| vec![("port", &*port.name), ("node", &*node.address), ("lan", lan)];
            LANS.map(labels).into_iter().zip(node.lans().map(value))
        });
        family(encoder, kind, about, samples)
    };
    each_node(Counter, ("prp_node_received", "A node's copies."), |lan| lan.received)?;
    each_node(Counter, ("prp_node_missing", "Those that did not come."), |lan| lan.missing)?;
    each_node(Counter, ("prp_node_late", "Those that failed the guard."), |lan| lan.late)?;
    each_node(Counter, ("prp_node_wrong_lan", "Those marked for the other LAN."), |lan| {
        lan.wrong_lan
    })?;
    each_node(Gauge, ("prp_node_quiet", "Whether it is heard only on the other LAN."), |lan| {
        lan.quiet.into()
    })
}

pub fn encode_frer(encoder: &mut DescriptorEncoder<'_>, streams: &[StreamStatus]) -> fmt::Result {
    let generated = streams.iter().filter_map(|stream| match stream.frer {
        Some(FrerStatus::Generate { generated }) => {
            Some((vec![("stream", &*stream.name)], generated))
        }
        _ => None,
    });
    family(encoder, Counter, ("frer_generated", "Frames given an R-TAG."), generated)?;

    let recovered =
        || streams.iter().filter_map(|stream| Some((&*stream.name, stream.recovery()?)));
    let mut each = |kind, about, value: fn(&RecoveryStatus) -> u64| {
        let samples = recovered().map(|(name, found)| (vec![("stream", name)], value(found)));
        family(encoder, kind, about, samples)
    };
    each(Counter, ("frer_passed", "Frames recovered."), |found| found.passed)?;
    each(Counter, ("frer_discarded", "Duplicates discarded."), |found| found.discarded)?;
    each(Counter, ("frer_rogue", "Copies outside the history."), |found| found.rogue)?;
    each(Counter, ("frer_out_of_order", "Frames out of order."), |found| found.out_of_order)?;
    each(Counter, ("frer_lost", "Frames that came by no path."), |found| found.lost)?;
    each(Counter, ("frer_tagless", "Frames without an R-TAG."), |found| found.tagless)?;
    each(Counter, ("frer_resets", "Reset timeouts."), |found| found.resets)?;
    each(Counter, ("frer_latent_error_resets", "Resets of the latent error test."), |found| {
        found.latent_error_resets
    })?;
    each(Gauge, ("frer_latent_error", "Whether a path has failed."), |found| {
        found.latent_error.into()
    })?;

    let paths: Vec<_> = recovered()
        .flat_map(|(name, found)| {
            found.paths.iter().map(move |path| (name, path.to_string(), path))
        })
        .collect();
    let mut each_path = |about, value: fn(&PathStatus) -> u64| {
        let samples = paths
            .iter()
            .map(|(name, label, path)| (vec![("stream", *name), ("path", label)], value(path)));
        family(encoder, Counter, about, samples)
    };
    each_path(("frer_path_received", "A path's copies."), |path| path.received)?;
    each_path(("frer_path_missing", "Those that did not come."), |path| path.missing)?;
    each_path(("frer_path_late", "Those that failed the guard."), |path| path.late)
}

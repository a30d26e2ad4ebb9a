//! `/api/domains`.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::Serialize;

use crate::{
    address::{Name, Port},
    controller::Controller,
    domains::routes,
    messages::east_west::Summary,
    state::{DomainHop, DomainRouteId},
};

#[derive(Default, Serialize, JsonSchema)]
pub struct DomainsView<'a> {
    name: Option<&'a Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    summary: Option<&'a Summary>,
    peers: Vec<PeerView<'a>>,
    #[serde(rename = "journeys")]
    routes: Vec<DomainRouteView<'a>>,
    #[serde(rename = "legs")]
    segments: Vec<SegmentView<'a>>,
}

#[derive(Serialize, JsonSchema)]
struct PeerView<'a> {
    name: &'a Name,
    connected: bool,
    problem: Option<&'a String>,
    summary: Option<&'a Summary>,
}

#[derive(Serialize, JsonSchema)]
struct DomainRouteView<'a> {
    id: &'a DomainRouteId,
    source: IpAddr,
    destination: IpAddr,
    flow: Option<&'a Name>,
    #[serde(rename = "stops")]
    hops: &'a [DomainHop],
}

#[derive(Serialize, JsonSchema)]
struct SegmentView<'a> {
    id: &'a DomainRouteId,
    source: IpAddr,
    destination: IpAddr,
    entry: Option<Port>,
    exit: Option<Port>,
    rate: f64,
}

pub fn domains(Controller { cx, domains, .. }: &Controller) -> DomainsView<'_> {
    let Some(domain) = &cx.config.domain else { return DomainsView::default() };
    let peers = domain.peers.iter().map(|peer| {
        let summary = domains.peers().summary(&peer.name);
        let problem = domains.peers().problem(&peer.name);
        PeerView { name: &peer.name, connected: summary.is_some(), problem, summary }
    });
    let routes = routes::active(cx).map(|(id, route)| DomainRouteView {
        id,
        source: route.source,
        destination: route.destination,
        flow: route.flow.as_ref(),
        hops: &route.hops,
    });
    let segments = cx.state.domain_segments.iter().map(|(id, segment)| SegmentView {
        id,
        source: segment.source,
        destination: segment.destination,
        entry: segment.entry,
        exit: segment.exit,
        rate: segment.rate,
    });
    DomainsView {
        name: Some(&domain.name),
        summary: Some(domains.peers().own_summary()),
        peers: peers.collect(),
        routes: routes.collect(),
        segments: segments.collect(),
    }
}

//! What a route is to achieve, in one form for declared flows, pairs of hosts and inter-domain
//! segments.

use std::sync::Arc;

use openflow::{Field, Match, Oxm};

use crate::{
    config::{Declaration, End, Protection, with_address},
    context::Context,
    hosts::vlans,
    rules::priority,
    state::{Direction, DomainSegment, Fields, RouteId},
};

pub struct Intent {
    pub fields: Fields,
    pub priority: u16,
    pub from: End,
    pub to: End,
    /// To be reserved, in bit/s.
    pub rate: f64,
    pub protection: Protection,
    pub idle_timeout: u16,
    /// Whether its frames were sent to the gateway, and so need a host's address put in.
    pub is_routed: bool,
    pub declaration: Option<Arc<Declaration>>,
}

impl Intent {
    /// `None` if nobody wants the route any more.
    pub fn of(cx: &Context, id: &RouteId) -> Option<Self> {
        match id {
            RouteId::Flow(name) => Self::of_flow(cx, cx.state.flows.get(name)?),
            RouteId::Segment(route, direction) => {
                Some(Self::of_segment(cx, cx.state.domain_segments.get(route)?, *direction))
            }
            &RouteId::Hosts(source, destination, tag) => {
                let [from, to] = vlans::ends(cx, [source, destination], tag)?;
                let mut fields =
                    Match::default().with(Field::EthDst, destination).with(Field::EthSrc, source);
                fields.0.extend(tag.map(|tag| Oxm::exact(Field::VlanVid, tag.vlan_vid())));
                Some(Self {
                    fields: fields.into(),
                    priority: priority::HOSTS + u16::from(tag.is_some()),
                    from,
                    to,
                    rate: 0.0,
                    protection: cx.config.protection,
                    idle_timeout: cx.config.idle_timeout,
                    is_routed: false,
                    declaration: None,
                })
            }
        }
    }

    /// `None` for a flow to another domain, which has segments instead.
    pub fn of_flow(cx: &Context, flow: &Arc<Declaration>) -> Option<Self> {
        flow.inter_domain_hosts(cx.config.domain.as_ref()).is_none().then(|| Self {
            fields: flow.fields.clone().into(),
            priority: priority::FLOW + flow.matched_bits(),
            from: vlans::end_of_flow(cx, &flow.from, &flow.fields),
            to: vlans::end_of_flow(cx, &flow.to, &flow.fields),
            rate: flow.rate,
            protection: flow.protection.unwrap_or(cx.config.protection),
            idle_timeout: 0,
            is_routed: false,
            declaration: Some(flow.clone()),
        })
    }

    pub fn of_segment(cx: &Context, segment: &DomainSegment, direction: Direction) -> Self {
        let mut ends = [(segment.source, segment.entry), (segment.destination, segment.exit)];
        let is_forward = direction == Direction::Forward;
        if !is_forward {
            ends.reverse();
        }
        let [from, to] =
            ends.map(|(address, border)| border.map_or(End::Address(address), End::Port));
        Self {
            fields: with_address(ends[0].0, ends[1].0).into(),
            priority: priority::DOMAIN_SEGMENT + segment.rank,
            from,
            to,
            rate: if is_forward { segment.rate } else { 0.0 },
            protection: cx.config.protection,
            idle_timeout: if is_forward && segment.idles { cx.config.idle_timeout } else { 0 },
            is_routed: true,
            declaration: None,
        }
    }
}

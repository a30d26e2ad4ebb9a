//! A route, with all that it takes to derive its rules.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    str::FromStr,
    sync::Arc,
};

use notation::units::Parsed;
use openflow::{Match, Oxm};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::DomainRouteId;
use crate::{
    address::{Dpid, Mac, Name, Port, VlanTag, as_text},
    config::Protection,
};

/// Whom a route serves. The order of the variants matters: the many routes between hosts sort last,
/// so that the others can be listed without them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum RouteId {
    /// A declared flow or stream.
    Flow(Name),
    /// Our part of an inter-domain route.
    Segment(DomainRouteId, Direction),
    /// From the one to the other: on all VLANs, unless that would lead some to the wrong port.
    Hosts(Mac, Mac, Option<VlanTag>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Direction {
    Forward,
    Back,
}

/// The record holds paths and no rules. Every instance derives the same rules from it, so any of
/// them can program a switch, or finish a transition that another began.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Route {
    pub current: Version,
    /// While `current` is being put in place.
    pub transition: Option<Transition>,
    /// New with every change, so that a late barrier reply is not taken for that of a later stage.
    pub serial: u64,
    /// When it was last moved for its losses.
    #[serde(rename = "escape")]
    pub reroute: Option<Reroute>,
}

/// How far the change from one version to the next has got.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Transition {
    /// Its rules stay, unless they are in the way of those that are switched.
    pub previous: Option<Version>,
    /// The switches of the primary that are fewer hops than this from its end have their new rules.
    pub switched: usize,
}

/// A stream's last move to its backup. It is in the record, so that a new master keeps the
/// hold-down.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reroute {
    pub moves: u32,
    /// Where the frames arrived late.
    pub congested: Port,
    /// In seconds: since the epoch, and for how long it then stays.
    pub at: f64,
    pub hold: f64,
}

/// A route's match and paths at one time. A route has two of these during a transition.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Version {
    pub fields: Fields,
    pub priority: u16,
    /// The ports by which frames enter and leave the network.
    pub from: Port,
    pub to: Port,
    /// Empty within one switch. Routes between the same two switches share them.
    pub segments: Arc<[Segment]>,
    pub protection: Protection,
    /// What it reserves, in bit/s.
    pub rate: f64,
    /// In seconds; zero for none.
    pub idle_timeout: u16,
    /// The host that gets the frames as if from the gateway.
    pub gateway_to: Option<Mac>,
    /// A stream's definition for each switch.
    pub guards: BTreeMap<Dpid, String>,
}

/// The part of a route between two switches at which its primary and its backup meet. Each segment
/// fails over by itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    /// Several for multipath.
    pub primary: Vec<Branch>,
    /// None if there is no other way.
    pub backup: Vec<Branch>,
}

/// One path through a segment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Branch {
    pub steps: Vec<Step>,
    /// Its part of the traffic, from 0 to 1.
    pub share: f64,
}

/// Across a link.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
pub struct Step {
    pub from: Port,
    pub to: Port,
}

/// Each step, with the share of the branches that take it.
pub fn shares(branches: &[Branch]) -> BTreeMap<Step, f64> {
    let mut shares = BTreeMap::new();
    for branch in branches {
        branch.steps.iter().for_each(|&step| *shares.entry(step).or_default() += branch.share);
    }
    shares
}

/// The switches that these versions cross, each once and in rising order.
pub fn switches_of<'a>(versions: impl IntoIterator<Item = &'a Version>) -> Vec<Dpid> {
    let mut switches = Vec::new();
    for version in versions {
        switches.push(version.from.switch);
        version.steps().for_each(|step| switches.push(step.to.switch));
    }
    switches.sort_unstable();
    switches.dedup();
    switches
}

impl Segment {
    /// Its first and its last switch.
    pub fn ends(&self) -> Option<(Dpid, Dpid)> {
        let steps = &self.primary.first()?.steps;
        Some((steps.first()?.from.switch, steps.last()?.to.switch))
    }
}

impl Version {
    pub fn primary_steps(&self) -> impl Iterator<Item = &Step> {
        self.segments.iter().flat_map(|segment| &segment.primary).flat_map(|branch| &branch.steps)
    }

    pub fn branches(&self) -> impl Iterator<Item = &Branch> {
        self.segments.iter().flat_map(|segment| segment.primary.iter().chain(&segment.backup))
    }

    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        self.branches().flat_map(|branch| &branch.steps)
    }

    /// The links and the switches whose failure it should survive, and would not.
    pub fn exposures(&self) -> (Vec<Step>, Vec<Dpid>) {
        let bare = self
            .segments
            .iter()
            .filter(|segment| segment.backup.is_empty() && self.protection != Protection::None);
        let links: Vec<_> = bare.flat_map(|segment| shares(&segment.primary).into_keys()).collect();
        let joints = self
            .segments
            .iter()
            .filter_map(|segment| Some(segment.ends()?.1))
            .chain(links.iter().map(|step| step.to.switch));
        let joints: BTreeSet<_> = joints
            .filter(|&switch| switch != self.to.switch && self.protection == Protection::Node)
            .collect();
        (links, joints.into_iter().collect())
    }

    pub fn exposure_count(&self) -> usize {
        let (links, switches) = self.exposures();
        links.len() + switches.len()
    }

    pub fn is_protected(&self) -> bool {
        self.protection != Protection::None && self.exposure_count() == 0
    }

    /// The same with the backup for its primary, if it has one.
    pub fn swapped(&self) -> Option<Self> {
        let swap = |segment: &Segment| match segment.backup.is_empty() {
            true => segment.clone(),
            false => Segment { primary: segment.backup.clone(), backup: segment.primary.clone() },
        };
        let has_backup = self.segments.iter().any(|segment| !segment.backup.is_empty());
        has_backup
            .then(|| Self { segments: self.segments.iter().map(swap).collect(), ..self.clone() })
    }
}

impl Route {
    /// The record with which the transition from the `old` route to `version` begins.
    pub fn begin_transition(
        old: Option<&Arc<Self>>,
        version: Version,
        serial: u64,
        reroute: Option<Reroute>,
    ) -> Arc<Self> {
        let previous = old.map(|route| route.current.clone());
        let transition = Some(Transition { previous, switched: 0 });
        Arc::new(Self { current: version, transition, serial, reroute })
    }

    /// The current one first.
    pub fn versions(&self) -> impl Iterator<Item = &Version> {
        [&self.current]
            .into_iter()
            .chain(self.transition.iter().flat_map(|transition| &transition.previous))
    }

    pub fn switches(&self) -> Vec<Dpid> {
        switches_of(self.versions())
    }

    /// Whether frames can take it.
    pub fn is_open(&self) -> bool {
        self.transition.as_ref().is_none_or(|transition| transition.previous.is_some())
    }
}

/// What a route's frames have in common.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Fields(pub Arc<Match>);

impl From<Match> for Fields {
    fn from(fields: Match) -> Self {
        Self(fields.into())
    }
}

as_text!(RouteId, Fields);

impl fmt::Display for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, Oxm { field, value, mask }) in self.0.0.iter().enumerate() {
            write!(f, "{}{field}={value:#x}", if index == 0 { "" } else { "," })?;
            mask.map_or(Ok(()), |mask| write!(f, "/{mask:#x}"))?;
        }
        Ok(())
    }
}

impl FromStr for Fields {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        let oxm = |text: &str| {
            let (field, value) = text.split_once('=')?;
            let mut numbers = value.split('/').map(notation::units::integer);
            Some(Oxm {
                field: field.parse().ok()?,
                value: numbers.next()?.ok()?,
                mask: numbers.next().transpose().ok()?,
            })
        };
        let fields = text.split_terminator(',').map(oxm).collect::<Option<_>>();
        fields.map(|fields| Match(fields).into()).ok_or_else(|| "this is no match".into())
    }
}

impl fmt::Display for RouteId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flow(name) => write!(f, "flow/{name}"),
            Self::Segment(id, Direction::Forward) => write!(f, "forward/{id}"),
            Self::Segment(id, Direction::Back) => write!(f, "back/{id}"),
            Self::Hosts(from, to, None) => write!(f, "hosts/{from}/{to}"),
            Self::Hosts(from, to, Some(tag)) => write!(f, "hosts/{from}/{to}/{tag}"),
        }
    }
}

impl FromStr for RouteId {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        match text.split_once('/') {
            Some(("flow", name)) => name.parse().map(Self::Flow),
            Some(("forward", id)) => Ok(Self::Segment(id.parse()?, Direction::Forward)),
            Some(("back", id)) => Ok(Self::Segment(id.parse()?, Direction::Back)),
            Some(("hosts", both)) if let Some((from, to)) = both.split_once('/') => {
                let (to, tag) = to.split_once('/').map_or((to, None), |(to, tag)| (to, Some(tag)));
                Ok(Self::Hosts(from.parse()?, to.parse()?, tag.map(str::parse).transpose()?))
            }
            _ => Err("this is no route's id".into()),
        }
    }
}

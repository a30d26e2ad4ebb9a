//! Keeping a route to the VLANs that both of its ends carry.
//!
//! It is done where frames enter the route, so the rules behind that need not know.

use openflow::{Field, Match, Oxm};

use super::{Rule, routes::Placed};
use crate::{
    address::VlanTag,
    state::{Route, Version},
    topology::PortVlans,
};

/// Why [`tags`] may be empty.
pub const DISJOINT: &str = "none of its VLANs is among the `vlans` of both its ends";

/// The tags of the route's frames that may pass, or `None` if all may.
pub fn tags(vlans: &PortVlans, version: &Version) -> Option<Vec<VlanTag>> {
    let tags = vlans.tags_between(version.from, version.to)?;
    let wanted = version.fields.0.get(Field::VlanVid);
    let is_wanted = |tag: &VlanTag| {
        wanted.is_none_or(|it| (u128::from(tag.vlan_vid()) ^ it.value) & it.effective_mask() == 0)
    };
    Some(tags.filter(is_wanted).collect())
}

fn with_tag(rule: &Rule, tag: VlanTag) -> Rule {
    let others = rule.fields.0.0.iter().copied().filter(|oxm| oxm.field != Field::VlanVid);
    let mut fields: Vec<_> = others.chain([Oxm::exact(Field::VlanVid, tag.vlan_vid())]).collect();
    // A field comes after its prerequisites (OpenFlow 1.3.5, 7.2.3.6).
    fields.sort_by_key(|oxm| oxm.field);
    Rule { fields: Match(fields).into(), ..rule.clone() }
}

/// Replaces the rule at the route's first port with one for each tag that may pass.
pub fn restrict(vlans: &PortVlans, route: &Route, rules: &mut Vec<Placed>) {
    let mut narrowed = Vec::new();
    for version in route.versions().filter(|_| !vlans.is_empty()) {
        let Some(tags) = tags(vlans, version) else { continue };
        let is_first = |placed: &mut Placed| {
            placed.rule.in_port.map(|number| placed.switch.port(number)) == Some(version.from)
                && placed.rule.fields == version.fields
        };
        for first in rules.extract_if(.., is_first) {
            narrowed.extend(
                tags.iter().map(|&tag| Placed { rule: with_tag(&first.rule, tag), ..first }),
            );
        }
    }
    rules.append(&mut narrowed);
}

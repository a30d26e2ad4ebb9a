//! Comparing what a switch lists with what it should have, and putting the differences right.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use openflow::{
    GroupCommand, GroupKind, GroupMod, Message, MeterCommand,
    multipart::{FlowStats, GroupDesc, MeterConfig, Reply},
    tidegate::{self, Trunks},
};

use super::{
    Table, children, delete_group,
    faults::{Comparison, Fault, Item, Outcome},
    guards::our_guards,
    next_hop_of,
};
use crate::{
    messages::findings::Findings,
    rules::{Owner, PUNT, Rule},
    state::RouteId,
    switches::{compare, encode, outbox::Outbox},
};

/// Of each kind. Far more than a slice has, unless someone else has filled the switch.
const MAX_LISTED: usize = 100_000;
/// So many of the routes that a switch's faults affect are named.
const MAX_NAMED_ROUTES: usize = 256;

/// The rules whose cookies have this `value` under the `mask`. Cookies are hashes, so the slices of
/// one mask are about equal.
#[derive(Clone, Copy, Default)]
pub struct Slice {
    pub value: u64,
    pub mask: u64,
}

/// A switch's answers. A kind that it was not asked for, or has refused to list, is `None`.
#[derive(Default)]
pub struct Listing {
    slice: Slice,
    flows: Option<Vec<FlowStats>>,
    groups: Option<Vec<GroupDesc>>,
    meters: Option<Vec<MeterConfig>>,
    guards: Option<BTreeMap<String, String>>,
    trunks: Option<BTreeSet<u32>>,
    /// Whether a part was lost. What is listed is there, but what is not may be there too.
    pub has_gaps: bool,
}

/// Returns whether there was room.
fn append<T>(list: &mut Option<Vec<T>>, part: Vec<T>) -> bool {
    let list = list.get_or_insert_default();
    let has_room = list.len() < MAX_LISTED;
    list.extend(part.into_iter().filter(|_| has_room));
    has_room
}

impl Listing {
    /// Takes one part of a multipart reply.
    pub fn add(&mut self, reply: Reply) {
        self.has_gaps |= !match reply {
            Reply::Flow(part) => append(&mut self.flows, part),
            Reply::GroupDesc(part) => append(&mut self.groups, part),
            Reply::MeterConfig(part) => append(&mut self.meters, part),
            Reply::Experimenter(part) if part.exp_type == tidegate::LIST_STREAMS => {
                let guards = self.guards.get_or_insert_default();
                let has_room = guards.len() < MAX_LISTED;
                guards.extend(our_guards(&part).filter(|_| has_room));
                has_room
            }
            Reply::Experimenter(part) if let Ok(Trunks(ports)) = Trunks::from_reply(&part) => {
                self.trunks = Some(ports.into_iter().collect());
                true
            }
            _ => true,
        };
    }

    /// Whether it shows that the rules of its slice, and the groups, are there or not.
    pub fn is_conclusive(&self) -> bool {
        !self.has_gaps && self.flows.is_some() && self.groups.is_some()
    }

    fn covers(&self, item: &Item) -> bool {
        !self.has_gaps
            && match item {
                Item::Rule(cookie) => {
                    self.flows.is_some() && cookie & self.slice.mask == self.slice.value
                }
                Item::Group(_) => self.groups.is_some(),
                Item::Meter(_) => self.meters.is_some(),
                Item::Guard(_) => self.guards.is_some(),
                Item::Trunk(_) => self.trunks.is_some(),
            }
    }
}

/// The entry that a refused message was to add or change. An error carries the beginning of that
/// message (OpenFlow 1.3.5, 7.4.4).
fn refused_item(message: &[u8]) -> Option<Item> {
    let id = u32::from_be_bytes(*message.get(12..)?.first_chunk()?);
    let is_deletion = message[9] == 2;
    match message[1] {
        14 if *message.get(25)? == 0 => {
            Some(Item::Rule(u64::from_be_bytes(*message[8..].first_chunk()?)))
        }
        15 if !is_deletion => Some(Item::Group(id)),
        29 if !is_deletion => Some(Item::Meter(id)),
        _ => None,
    }
}

fn delete_flow(flow: FlowStats, out: &mut Outbox) {
    let deletion = encode::deletion(flow.table_id, flow.priority, flow.fields, flow.cookie);
    out.send(&Message::FlowMod(deletion));
}

impl Table {
    /// To be called when the switch is asked for its lists.
    pub fn begin_listing(&mut self, slice: Slice) -> Listing {
        self.faults.begin_listing();
        Listing { slice, ..Listing::default() }
    }

    /// The groups, meters and guards, in units of the work that one listed rule takes.
    pub fn weight_beside_rules(&self) -> usize {
        self.groups.len() + self.meters.len() + 4 * self.guards.len()
    }

    /// `data` is that of the error, and `xid` its transaction id.
    pub fn note_refusal(&mut self, xid: u32, data: &[u8], is_experimenter: bool, cause: &str) {
        let item = if is_experimenter { self.guards.added_by(xid) } else { refused_item(data) };
        if let Some(item) = item {
            self.faults
                .refuse(item, notation::text::printable(&cause[..cause.floor_char_boundary(120)]));
        }
    }

    /// What a rule names goes in before the rule, and goes out after it.
    pub fn repair(&mut self, mut listing: Listing, out: &mut Outbox) -> Outcome {
        let Some(mut comparison) = self.faults.compare(|item| listing.covers(item)) else {
            return Outcome::default();
        };
        let comparing = &mut comparison;
        if listing.has_gaps {
            // Clearing out what is not ours may make room for the rest.
            let flows = listing.flows.into_iter().flatten();
            flows.filter(|flow| flow.cookie >> 56 != 0x54).for_each(|flow| delete_flow(flow, out));
            return self.faults.conclude(comparison);
        }
        let meters = listing.meters.take().map(|it| self.repair_meters(it, comparing, out));
        let groups = listing.groups.take().map(|it| self.repair_groups(it, comparing, out));
        if let Some(flows) = listing.flows {
            self.repair_rules(flows, listing.slice, comparing, out);
        }
        groups.into_iter().flatten().for_each(|id| delete_group(id, out));
        for id in meters.into_iter().flatten() {
            out.send(&Message::MeterMod(encode::meter(MeterCommand::Delete, id, 0)));
        }
        if let Some(guards) = listing.guards {
            self.guards.repair(guards, comparing, out);
        }
        if let Some(trunks) = &listing.trunks {
            self.guards.repair_trunks(trunks, comparing, out);
        }
        self.faults.conclude(comparison)
    }

    /// Returns those to delete.
    fn repair_meters(
        &self,
        listed: Vec<MeterConfig>,
        comparison: &mut Comparison,
        out: &mut Outbox,
    ) -> Vec<u32> {
        let mut listed: BTreeMap<_, _> = listed.into_iter().map(|it| (it.meter_id, it)).collect();
        for (&id, &rate) in &self.meters {
            let found = listed.remove(&id);
            let command = if found.is_some() { MeterCommand::Modify } else { MeterCommand::Add };
            let wanted = encode::meter(command, id, rate);
            let fault = found.map_or(Some(Fault::Missing), |found| {
                (!compare::is_same_meter(&wanted, &found)).then_some(Fault::Changed)
            });
            if comparison.judge(Item::Meter(id), fault) {
                out.send(&Message::MeterMod(wanted));
                out.send(&Message::BarrierRequest);
            }
        }
        listed
            .into_keys()
            .filter(|&id| comparison.judge(Item::Meter(id), Some(Fault::Foreign)))
            .collect()
    }

    /// Returns those to delete, in an order in which they can be.
    fn repair_groups(
        &self,
        listed: Vec<GroupDesc>,
        comparison: &mut Comparison,
        out: &mut Outbox,
    ) -> Vec<u32> {
        let mut listed: BTreeMap<_, _> = listed.into_iter().map(|it| (it.group_id, it)).collect();
        let mut ours: Vec<_> = self.groups.iter().collect();
        ours.sort_by_key(|(_, group)| !children(&group.next_hop).is_empty());
        for (&group_id, group) in ours {
            let found = listed.remove(&group_id);
            let command = if found.is_some() { GroupCommand::Modify } else { GroupCommand::Add };
            let (kind, buckets) = encode::buckets(&group.next_hop, &|child| self.group_id(child));
            let wanted = GroupMod { command, kind, group_id, buckets };
            let fault = found.map_or(Some(Fault::Missing), |found| {
                (!compare::is_same_group(&wanted, &found)).then_some(Fault::Changed)
            });
            if comparison.judge(Item::Group(group_id), fault) {
                out.send(&Message::GroupMod(wanted));
                out.send(&Message::BarrierRequest);
            }
        }
        let mut foreign: Vec<_> = listed.into_values().collect();
        foreign.retain(|it| comparison.judge(Item::Group(it.group_id), Some(Fault::Foreign)));
        foreign.sort_by_key(|group| group.kind != GroupKind::FastFailover);
        foreign.into_iter().map(|group| group.group_id).collect()
    }

    fn repair_rules(
        &self,
        flows: Vec<FlowStats>,
        slice: Slice,
        comparison: &mut Comparison,
        out: &mut Outbox,
    ) {
        let mut listed = HashMap::<u64, Vec<FlowStats>>::with_capacity(flows.len());
        flows.into_iter().for_each(|flow| listed.entry(flow.cookie).or_default().push(flow));
        let ours = self.rules.values().flatten().filter(|(_, it)| it & slice.mask == slice.value);
        for &(ref rule, cookie) in ours {
            let wanted = encode::addition(rule, cookie, &|next_hop| self.group_id(next_hop));
            let mut found = listed.remove(&cookie).unwrap_or_default();
            let in_place = found.extract_if(.., |it| compare::is_same_place(&wanted, it)).next();
            let fault = match &in_place {
                None if rule.idle_timeout > 0 => Some(Fault::MayHaveExpired),
                None => Some(Fault::Missing),
                Some(it) if compare::is_same_effect(&wanted, it) && found.is_empty() => None,
                Some(_) => Some(Fault::Changed),
            };
            if comparison.judge(Item::Rule(cookie), fault) {
                out.send(&Message::FlowMod(wanted));
                // Others with its cookie are copies, unless the switch words our own match anew.
                found
                    .into_iter()
                    .filter(|_| in_place.is_some())
                    .for_each(|it| delete_flow(it, out));
            }
        }
        for (cookie, flows) in listed.into_iter().filter(|(it, _)| it & slice.mask == slice.value) {
            if comparison.judge(Item::Rule(cookie), Some(Fault::Foreign)) {
                flows.into_iter().for_each(|flow| delete_flow(flow, out));
            }
        }
    }

    /// Whether the faults have changed since they were last [described](Self::describe_faults).
    pub fn has_news(&self) -> bool {
        self.faults.has_changed()
    }

    /// Puts into `findings` what the faults are, and which routes they affect.
    pub fn describe_faults(&mut self, findings: &mut Findings) {
        self.faults.mark_seen();
        findings.faults = self.faults.iter().count();
        let is_refusal = |(_, fault): &(_, &Fault)| matches!(fault, Fault::Refused(_));
        let first = self.faults.iter().find(is_refusal).or_else(|| self.faults.iter().next());
        findings.first_fault = first.map(|(item, fault)| fault.describe(item));
        findings.routes.clear();
        findings.ports.clear();
        findings.is_incomplete = false;
        if findings.faults == 0 {
            return;
        }
        let mut routes = BTreeMap::new();
        for (owner, rules) in &self.rules {
            for (rule, cookie) in rules {
                let Some((item, fault)) = self.fault_of(rule, *cookie) else { continue };
                match (owner, rule.in_port) {
                    (Owner::Route(id), _) => _ = routes.insert(id.clone(), (item, fault)),
                    // Without that table, only the way to the controller is lost.
                    (Owner::Port(_), Some(port)) if rule.table != PUNT => {
                        _ = findings.ports.insert(port, fault.describe(&item))
                    }
                    (Owner::Host(..), Some(port)) => {
                        _ = findings.ports.insert(port, fault.describe(&item))
                    }
                    _ => {}
                }
            }
        }
        for (stream, item) in self.guards.needs() {
            if let Some(fault) = self.faults.get(&item) {
                routes.insert(RouteId::Flow(stream), (item, fault));
            }
        }
        findings.is_incomplete = routes.len() > MAX_NAMED_ROUTES;
        let named = routes.into_iter().take(MAX_NAMED_ROUTES);
        findings.routes = named.map(|(id, (item, fault))| (id, fault.describe(&item))).collect();
    }

    /// That of a group that the rule needs comes first, since it would be the cause of the rule's.
    fn fault_of(&self, rule: &Rule, cookie: u64) -> Option<(Item, &Fault)> {
        let next_hops =
            next_hop_of(rule).into_iter().flat_map(|it| children(it).iter().chain([it]));
        let groups = next_hops.filter(|it| it.is_group()).map(|it| Item::Group(self.group_id(it)));
        let mut items = groups.chain([Item::Rule(cookie)]);
        items.find_map(|item| self.faults.get(&item).map(|fault| (item, fault)))
    }
}

//! The leader's plans: each switch's backup, and the next master of those that are to move.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use planner::{Link, Network, Node, balance::Traffic};

use super::balancing::{Member, Placement};
use crate::{
    Time,
    address::{Dpid, Name},
    command::Commands,
    context::Context,
    state::{Change, Plan, Version},
};

const PLAN_INTERVAL: Duration = Duration::from_secs(1);
/// After a change of master, the loads mean nothing until they have been measured again.
const MEASUREMENT_DELAY: Duration = Duration::from_millis(2500);

#[derive(Default)]
pub struct MasterPlanner {
    due: Time,
    /// The highest revision of any master's record, and when a switch was last seen to move.
    latest_revision: i64,
    last_move: Time,
    low_load_since: Option<Time>,
    /// Gathering switches before then would only bring an overload back.
    stay_apart_until: Time,
    /// New routes from one switch to another: since `measured_at`, and per second before that.
    crossings: BTreeMap<(Dpid, Dpid), f64>,
    crossing_rates: BTreeMap<(Dpid, Dpid), f64>,
    measured_at: Time,
}

impl MasterPlanner {
    pub fn plan_soon(&mut self) {
        self.due = Time::ZERO;
    }

    /// A new route is work for the master of each switch that it enters.
    pub fn count_route(&mut self, version: &Version) {
        for step in version.primary_steps() {
            *self.crossings.entry((step.from.switch, step.to.switch)).or_default() += 1.0;
        }
    }

    pub fn measure_traffic(&mut self, now: Time) {
        let seconds = (now - std::mem::replace(&mut self.measured_at, now)).as_secs_f64().max(1e-3);
        self.crossing_rates = std::mem::take(&mut self.crossings);
        self.crossing_rates.values_mut().for_each(|count| *count /= seconds);
    }

    /// Does nothing unless we are the leader. It only writes plans; the masters carry them out.
    pub fn plan_if_due(&mut self, cx: &Context, out: &mut Commands) {
        if cx.now < self.due || !cx.membership.is_leader() {
            return;
        }
        self.due = cx.now + PLAN_INTERVAL;
        let candidates = cx.membership.candidates();
        let names: Vec<_> = candidates.keys().copied().cloned().collect();
        let reached = candidates.values().flat_map(|report| report.channels.keys().copied());
        let switches = Vec::from_iter(reached.collect::<BTreeSet<_>>());
        let masters = &cx.state.masters;

        let mut placement = self.placement(cx, &switches, &names);
        // A switch whose master has failed goes to its backup without a plan.
        placement.assign_masters(|switch| !masters.contains_key(&switches[switch]));
        let is_moving = |(switch, planned): (&Dpid, &Option<usize>)| {
            planned.is_some_and(|planned| {
                masters.get(switch).is_none_or(|it| it.instance != names[planned])
            })
        };
        let latest = masters.values().map(|master| master.revision).max().unwrap_or(0);
        if latest != self.latest_revision || switches.iter().zip(&placement.masters).any(is_moving)
        {
            self.latest_revision = latest;
            self.last_move = cx.now;
            self.low_load_since = None;
        } else if cx.now > self.last_move + MEASUREMENT_DELAY {
            self.follow_load(cx, &mut placement, &names, out);
        }

        for ((&switch, planned), backup) in
            switches.iter().zip(&placement.masters).zip(placement.backups())
        {
            let Some(planned) = planned.map(|member| &names[member]) else { continue };
            let present = masters.get(&switch);
            let successor = present
                .is_none_or(|master| master.instance != *planned)
                .then(|| (planned.clone(), present.map_or(0, |master| master.revision)));
            let plan = Plan { backup: backup.map(|backup| names[backup].clone()), successor };
            if cx.state.plans.get(&switch) != Some(&plan) {
                out.write(Change::Plan(switch, Some(plan)), None);
            }
        }
    }

    fn placement(&self, cx: &Context, switches: &[Dpid], names: &[Name]) -> Placement {
        let reports = cx.membership.candidates();
        let index = |switch| switches.binary_search(&switch).ok();
        let channel = |name: &Name, switch: &Dpid| reports.get(name)?.channels.get(switch);
        // Whole milliseconds, or noise would keep changing the plans.
        let delay = |name: &Name, switch| {
            channel(name, switch).map_or(f64::INFINITY, |it| it.delay.floor())
        };
        let member = |name: &Name| Member {
            delays: switches.iter().map(|switch| delay(name, switch)).collect(),
            load: reports[name].load.clone(),
            limits: reports[name].limits.clone(),
            is_draining: cx.state.drains.contains_key(name),
        };
        let present = |switch: &Dpid| cx.state.masters.get(switch).map(|master| &master.instance);
        let master = |switch: &Dpid| {
            let mut choices = [cx.state.successor(*switch), present(switch)].into_iter().flatten();
            let name = choices.find(|name| channel(name, switch).is_some());
            names.iter().position(|other| Some(other) == name)
        };
        let mut network = Network::default();
        switches.iter().for_each(|switch| _ = network.add_node(Node::named(switch.to_string())));
        for step in cx.topology.graph.steps() {
            if let Some((from, to)) = index(step.from.switch).zip(index(step.to.switch)) {
                network.add_link(from, to, Link::default());
            }
        }
        let packet_ins = |switch| {
            present(switch).and_then(|name| channel(name, switch)).map_or(0.0, |it| it.packet_ins)
        };
        let crossing = self
            .crossing_rates
            .iter()
            .filter_map(|(&(from, to), &rate)| Some((index(from).zip(index(to))?, rate)));
        Placement {
            members: names.iter().map(member).collect(),
            masters: switches.iter().map(master).collect(),
            network,
            traffic: Traffic {
                new: switches.iter().map(packet_ins).collect(),
                crossing: crossing.collect(),
            },
        }
    }

    /// Spreads the switches of an overloaded instance, or gathers them after a time of low load.
    fn follow_load(
        &mut self,
        cx: &Context,
        placement: &mut Placement,
        names: &[Name],
        out: &mut Commands,
    ) {
        let gather_after = cx.config.cluster.gather_after;
        if let Some((member, measure)) = placement.overloaded() {
            self.low_load_since = None;
            self.stay_apart_until = cx.now + 5 * gather_after;
            let problem =
                format!("{} is over its limit of {}", names[member], serde_json::json!(measure));
            match placement.relieve(member, measure) {
                true => tracing::info!("{problem}, and sheds switches"),
                false => out.warn(format!("{problem}, and no other instance has room")),
            }
            return;
        }
        match placement.gathered().filter(|_| cx.now >= self.stay_apart_until) {
            Some(masters)
                if cx.now >= *self.low_load_since.get_or_insert(cx.now) + gather_after =>
            {
                placement.masters = masters
            }
            Some(_) => {}
            None => self.low_load_since = None,
        }
    }
}

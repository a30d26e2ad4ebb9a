//! Which instance should be master of which switch, and which its backup.

use planner::{
    Network, backup,
    balance::{self, Limit, Traffic},
    masters::{self, Controller, Objective},
};

use crate::config::{Load, Measure};

/// An instance is given switches up to this share of its limits, so that it need not shed them again.
const HEADROOM: f64 = 0.9;
/// Switches gather only on instances that then use less than this share.
const LOW: f64 = 0.5;

/// An instance that could be a master.
#[derive(Clone)]
pub struct Member {
    /// To each switch, in ms; infinite where it has no channel.
    pub delays: Vec<f64>,
    pub load: Load,
    pub limits: Load,
    pub is_draining: bool,
}

/// A copy of the cluster on which moves are tried out. Instances and switches go by their indexes,
/// as the planner takes them.
pub struct Placement {
    pub members: Vec<Member>,
    /// For each switch, if it has one among the members.
    pub masters: Vec<Option<usize>>,
    pub network: Network,
    pub traffic: Traffic,
}

impl Member {
    fn limit(&self, measure: Measure) -> f64 {
        self.limits.get(&measure).copied().unwrap_or(f64::INFINITY)
    }

    /// What it has the most of, for its limit, and that share.
    fn utilisation(&self) -> (Measure, f64) {
        let shares = self.load.iter().map(|(&measure, load)| (measure, load / self.limit(measure)));
        shares.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or((Measure::Switches, 0.0))
    }

    fn is_overloaded(&self) -> bool {
        self.utilisation().1 > 1.0
    }

    fn can_take(&self, portion: &Load, share: f64) -> bool {
        let fits = |(&measure, load): (&Measure, &f64)| {
            load + portion.get(&measure).unwrap_or(&0.0)
                <= self.limit(measure) * if measure == Measure::Switches { 1.0 } else { share }
        };
        !self.is_draining && self.load.iter().all(fits)
    }
}

impl Placement {
    fn switches_of(&self, member: usize) -> Vec<usize> {
        (0..self.masters.len()).filter(|&switch| self.masters[switch] == Some(member)).collect()
    }

    /// The members as the planner takes them, for these `switches`.
    fn controllers(
        &self,
        switches: &[usize],
        capacity: impl Fn(usize, &Member) -> usize,
    ) -> Vec<Controller> {
        let controller = |(index, member): (usize, &Member)| Controller {
            delays: switches.iter().map(|&switch| member.delays[switch]).collect(),
            capacity: if member.is_draining { 0 } else { capacity(index, member) },
        };
        self.members.iter().enumerate().map(controller).collect()
    }

    /// Finds the nearest masters for the switches that have none, or one that is being drained.
    pub fn assign_masters(&mut self, is_free: impl Fn(usize) -> bool) {
        let needs_master = |&switch: &usize| {
            self.masters[switch].map_or(is_free(switch), |master| self.members[master].is_draining)
                && self
                    .members
                    .iter()
                    .any(|member| !member.is_draining && member.delays[switch].is_finite())
        };
        let unassigned: Vec<_> = (0..self.masters.len()).filter(needs_master).collect();
        let room = |index, member: &Member| match member.is_overloaded() {
            true => 0,
            false => (member.limit(Measure::Switches) as usize)
                .saturating_sub(self.switches_of(index).len()),
        };
        // A master that is overloaded is better than none.
        let found =
            masters::assign(&self.controllers(&unassigned, room), Objective::Avg).or_else(|_| {
                masters::assign(&self.controllers(&unassigned, |_, _| usize::MAX), Objective::Avg)
            });
        for (switch, master) in
            unassigned.into_iter().zip(found.map(|found| found.controllers).unwrap_or_default())
        {
            self.masters[switch] = Some(master);
        }
    }

    /// For each switch, the member that takes it if its master fails.
    pub fn backups(&self) -> Vec<Option<usize>> {
        let has_choice = |&switch: &usize| {
            let mut others = self
                .members
                .iter()
                .enumerate()
                .filter(|&(index, _)| Some(index) != self.masters[switch]);
            self.masters[switch].is_some()
                && others
                    .any(|(_, member)| !member.is_draining && member.delays[switch].is_finite())
        };
        let switches: Vec<_> = (0..self.masters.len()).filter(has_choice).collect();
        let masters: Vec<_> = switches.iter().filter_map(|&switch| self.masters[switch]).collect();
        let find = |capacity: fn(usize, &Member) -> usize| {
            backup::for_masters(&self.controllers(&switches, capacity), &masters, Objective::Avg)
        };
        let found = find(|_, member| member.limit(Measure::Switches) as usize)
            .or_else(|_| find(|_, _| usize::MAX));
        let mut backups = vec![None; self.masters.len()];
        for (switch, backup) in
            switches.into_iter().zip(found.map(|found| found.controllers).unwrap_or_default())
        {
            backups[switch] = Some(backup);
        }
        backups
    }

    /// The member that is furthest over a limit, and that limit.
    pub fn overloaded(&self) -> Option<(usize, Measure)> {
        let utilisations = self
            .members
            .iter()
            .map(Member::utilisation)
            .enumerate()
            .filter(|(_, (_, share))| *share > 1.0);
        utilisations
            .max_by(|a, b| a.1.1.total_cmp(&b.1.1))
            .map(|(member, (measure, _))| (member, measure))
    }

    /// Returns whether it found a way to take load off `member`.
    pub fn relieve(&mut self, member: usize, measure: Measure) -> bool {
        // Grouping knows only of packet-ins and switches, and takes all instances to be alike.
        let regrouped = matches!(measure, Measure::PacketIns | Measure::Switches)
            .then(|| self.regroup(HEADROOM))
            .flatten();
        match regrouped.filter(|masters| *masters != self.masters) {
            Some(masters) => self.masters = masters,
            None => return self.shed(member),
        }
        true
    }

    /// The masters, if the switches would fit on fewer instances with room to spare.
    pub fn gathered(&self) -> Option<Vec<Option<usize>>> {
        let in_use = |masters: &[Option<usize>]| {
            masters.iter().flatten().collect::<std::collections::BTreeSet<_>>().len()
        };
        let masters =
            self.regroup(LOW).filter(|masters| in_use(masters) < in_use(&self.masters))?;
        let mut members = self.members.clone();
        for switch in (0..masters.len()).filter(|&switch| masters[switch] != self.masters[switch]) {
            let (from, to) = self.masters[switch].zip(masters[switch])?;
            let portion = self.portion(from, switch);
            members[to].can_take(&portion, LOW).then(|| shift(&mut members, &portion, from, to))?;
        }
        Some(masters)
    }

    /// Groups that each need at most `share` of any instance, with the fewest migrations.
    fn regroup(&self, share: f64) -> Option<Vec<Option<usize>>> {
        let active: Vec<_> =
            (0..self.members.len()).filter(|&member| !self.members[member].is_draining).collect();
        let least = |measure| {
            active
                .iter()
                .map(|&member| self.members[member].limit(measure))
                .fold(f64::INFINITY, f64::min)
        };
        let limit = Limit {
            load: share * least(Measure::PacketIns),
            switches: least(Measure::Switches) as usize,
        };
        self.traffic.check(&self.network, limit).ok()?;
        let groups = balance::group(&self.network, &self.traffic, limit);
        let before: Vec<_> = self
            .masters
            .iter()
            .map(|master| active.iter().position(|member| Some(member) == master.as_ref()))
            .collect();
        let mut masters = self.masters.clone();
        for (group, member) in
            groups.iter().zip(balance::reassign(&groups, &before, active.len()).ok()?)
        {
            for &switch in group.switches.iter().filter(|&&switch| self.masters[switch].is_some()) {
                masters[switch] = Some(
                    Some(active[member])
                        .filter(|&member| self.members[member].delays[switch].is_finite())?,
                );
            }
        }
        Some(masters)
    }

    /// What a switch is thought to add to its master's load.
    fn portion(&self, master: usize, switch: usize) -> Load {
        let load = &self.members[master].load;
        let even = |measure| {
            (
                measure,
                load.get(&measure).unwrap_or(&0.0)
                    / load.get(&Measure::Switches).unwrap_or(&0.0).max(1.0),
            )
        };
        [
            (Measure::Switches, 1.0),
            (Measure::PacketIns, self.traffic.new[switch]),
            even(Measure::Flows),
            even(Measure::Cpu),
        ]
        .into()
    }

    /// Gives the busiest switches to the least strained instances that have room.
    fn shed(&mut self, from: usize) -> bool {
        let mut switches = self.switches_of(from);
        switches.sort_by(|&a, &b| self.traffic.new[b].total_cmp(&self.traffic.new[a]));
        let mut has_shed = false;
        for switch in switches {
            let (portion, (measure, share)) =
                (self.portion(from, switch), self.members[from].utilisation());
            // What a switch adds to memory or to delays shows only once it has gone.
            if share <= 1.0 || has_shed && !portion.contains_key(&measure) {
                break;
            }
            let is_fit = |&to: &usize| {
                to != from
                    && self.members[to].delays[switch].is_finite()
                    && self.members[to].can_take(&portion, HEADROOM)
            };
            let to = (0..self.members.len()).filter(is_fit).min_by(|&a, &b| {
                self.members[a].utilisation().1.total_cmp(&self.members[b].utilisation().1)
            });
            if let Some(to) = to.filter(|_| portion.get(&measure) != Some(&0.0)) {
                shift(&mut self.members, &portion, from, to);
                self.masters[switch] = Some(to);
                has_shed = true;
            }
        }
        has_shed
    }
}

fn shift(members: &mut [Member], portion: &Load, from: usize, to: usize) {
    for (&measure, amount) in portion {
        *members[from].load.entry(measure).or_default() -= amount;
        *members[to].load.entry(measure).or_default() += amount;
    }
}

#[cfg(test)]
mod tests {
    use planner::{Link, Node};

    use super::*;

    /// A line of four switches, each with its master and its packet-ins; and three instances.
    fn placement(switches: [(usize, f64); 4], limits: &[(Measure, f64)]) -> Placement {
        let mut network = Network::default();
        (0..4).for_each(|node| _ = network.add_node(Node::named(node.to_string())));
        (1..4).for_each(|node| _ = network.add_link(node - 1, node, Link::default()));
        let member = |index: usize| {
            let own = || switches.iter().filter(move |(master, _)| *master == index);
            let count = own().count() as f64;
            let load = [
                (Measure::Switches, count),
                (Measure::PacketIns, own().map(|(_, rate)| rate).sum()),
                (Measure::Flows, 100.0 * count),
                (Measure::Memory, 10.0 * count),
            ];
            Member {
                delays: vec![index as f64; 4],
                load: load.into(),
                limits: limits.iter().copied().collect(),
                is_draining: false,
            }
        };
        let traffic = Traffic { new: switches.map(|(_, rate)| rate).into(), ..Traffic::default() };
        Placement {
            members: (0..3).map(member).collect(),
            masters: switches.map(|(master, _)| Some(master)).into(),
            network,
            traffic,
        }
    }

    fn counts(masters: &[Option<usize>]) -> [usize; 3] {
        [0, 1, 2].map(|member| masters.iter().filter(|&&master| master == Some(member)).count())
    }

    #[test]
    fn each_kind_of_overload_is_relieved() {
        for (limit, left) in [
            ((Measure::PacketIns, 250.0), 2),
            ((Measure::Switches, 3.0), 3),
            ((Measure::Flows, 250.0), 2),
            ((Measure::Memory, 25.0), 3),
        ] {
            let mut placement = placement([(0, 100.0); 4], &[limit]);
            assert_eq!(placement.overloaded(), Some((0, limit.0)));
            assert!(placement.relieve(0, limit.0));
            assert_eq!(counts(&placement.masters)[0], left, "{limit:?}");
        }
    }

    #[test]
    fn a_switch_that_is_too_much_for_any_instance_stays() {
        let mut placement =
            placement([(0, 900.0), (0, 0.0), (1, 0.0), (2, 0.0)], &[(Measure::PacketIns, 250.0)]);
        assert!(!placement.relieve(0, Measure::PacketIns));
    }

    #[test]
    fn switches_gather_only_at_low_load_and_where_most_of_them_are() {
        let spread = [(0, 30.0), (1, 30.0), (1, 30.0), (2, 30.0)];
        assert_eq!(
            counts(&placement(spread, &[(Measure::PacketIns, 250.0)]).gathered().unwrap()),
            [0, 4, 0]
        );
        assert_eq!(placement(spread, &[(Measure::PacketIns, 100.0)]).gathered(), None);
        assert_eq!(placement(spread, &[(Measure::Flows, 500.0)]).gathered(), None);
    }

    #[test]
    fn masters_and_backups_are_the_nearest_that_have_room() {
        let mut placement = placement([(0, 0.0); 4], &[(Measure::Switches, 3.0)]);
        placement.members[0].is_draining = true;
        placement.assign_masters(|_| true);
        assert_eq!(counts(&placement.masters), [0, 3, 1]);
        placement.members[0].is_draining = false;
        assert_eq!(counts(&placement.backups()), [4, 0, 0]);
    }
}

//! The switches that no instance is master of, such as one whose agent has died.
//!
//! Such a switch goes on forwarding by the rules that it was left with. So it and its links stay in
//! the topology, though nothing in it can be changed or checked.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::Graph;
use crate::{Time, address::Dpid};

/// A failover between instances, or the restart of an agent, takes less than this.
const ABANDON_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Default)]
pub struct Unmanaged {
    since: BTreeMap<Dpid, Time>,
    /// Those that have been without a master for [`ABANDON_TIMEOUT`].
    abandoned: BTreeSet<Dpid>,
}

#[derive(Debug, Default, PartialEq)]
pub struct UnmanagedChange {
    /// These have just lost their master.
    pub lost: Vec<Dpid>,
    /// These have now been without one for so long that routes should leave them.
    pub abandoned: Vec<Dpid>,
    /// These have a master again, or are forgotten.
    pub returned: Vec<Dpid>,
}

impl Unmanaged {
    pub fn is_empty(&self) -> bool {
        self.since.is_empty()
    }

    pub fn contains(&self, switch: Dpid) -> bool {
        self.since.contains_key(&switch)
    }

    pub fn is_any(&self) -> bool {
        !self.since.is_empty()
    }

    pub fn is_abandoned(&self, switch: Dpid) -> bool {
        self.abandoned.contains(&switch)
    }

    /// `switches` are all that have no master now. Returns `None` if nothing has changed.
    pub fn update(&mut self, switches: &BTreeSet<Dpid>, now: Time) -> Option<UnmanagedChange> {
        let returned = self.since.extract_if(.., |dpid, _| !switches.contains(dpid));
        let mut change = UnmanagedChange {
            returned: returned.map(|(dpid, _)| dpid).collect(),
            ..UnmanagedChange::default()
        };
        self.abandoned.retain(|dpid| switches.contains(dpid));
        for &dpid in switches {
            let since = *self.since.entry(dpid).or_insert_with(|| {
                change.lost.push(dpid);
                now
            });
            if now >= since + ABANDON_TIMEOUT && self.abandoned.insert(dpid) {
                change.abandoned.push(dpid);
            }
        }
        (change != UnmanagedChange::default()).then_some(change)
    }

    /// Those of them from which no links lead to a switch that has a master.
    pub fn cut_off(&self, graph: &Graph) -> BTreeSet<Dpid> {
        let mut cut_off: BTreeSet<_> = self.since.keys().copied().collect();
        while !cut_off.is_empty() {
            let before = cut_off.len();
            for ends in graph.steps().map(|step| [step.from.switch, step.to.switch]) {
                if ends.iter().any(|end| !cut_off.contains(end)) {
                    ends.iter().for_each(|end| _ = cut_off.remove(end));
                }
            }
            if cut_off.len() == before {
                break;
            }
        }
        cut_off
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_switch_is_lost_at_once_and_abandoned_later() {
        let mut unmanaged = Unmanaged::default();
        let mut update = |switches: &[Dpid], seconds| {
            let change =
                unmanaged.update(&switches.iter().copied().collect(), Time::from_secs(seconds));
            change.map(|it| [it.lost.len(), it.abandoned.len(), it.returned.len()])
        };
        assert_eq!(update(&[Dpid(1)], 0), Some([1, 0, 0]));
        assert_eq!(update(&[Dpid(1)], 1), None);
        assert_eq!(update(&[Dpid(1)], 2), Some([0, 1, 0]));
        assert_eq!(update(&[], 3), Some([0, 0, 1]));
        assert!(!unmanaged.is_abandoned(Dpid(1)));
    }
}

//! Getting the role that we should have at one switch (OpenFlow 1.3.5, 6.3.5).

use std::time::Duration;

use openflow::{Role, RoleMessage};

use crate::{Time, messages::switch::WantedRole};

/// A switch that grants another role than the one we asked for is not asked again sooner.
const MISMATCH_BACKOFF: Duration = Duration::from_millis(200);
const STALE_BACKOFF: Duration = Duration::from_millis(10);

/// A switch does not tell a master that it has been replaced, and requests can cross. So the role
/// that we want, the one that we asked for and the one that was granted are kept apart.
#[derive(Default)]
pub struct RoleState {
    /// `None` until the handshake is done.
    wanted: Option<WantedRole>,
    granted: Option<Role>,
    /// The newest generation that the switch is known to have seen.
    generation: Option<u64>,
    /// The role in our request that is yet to be answered.
    requested: Option<Role>,
    backoff_until: Time,
    /// Whether a controller that is not of our cluster has taken the switch from us.
    is_displaced: bool,
}

#[derive(Debug, PartialEq)]
pub enum NextStep {
    Request(Role, u64),
    /// The switch would refuse our generation, since it has seen this one.
    Outdated(u64),
}

impl RoleState {
    pub fn want(&mut self, wanted: WantedRole) {
        self.wanted = Some(wanted);
    }

    pub fn is_displaced(&self) -> bool {
        self.is_displaced
    }

    pub fn is_pending(&self) -> bool {
        self.requested.is_some()
    }

    /// The role to have, and its generation if that is not ours to choose.
    fn target(&self) -> Option<(Role, Option<u64>)> {
        Some(match self.wanted? {
            WantedRole::SoleMaster if !self.is_displaced => (Role::Master, None),
            WantedRole::Master(generation) => (Role::Master, Some(generation)),
            WantedRole::Equal => (Role::Equal, None),
            WantedRole::Slave | WantedRole::SoleMaster => (Role::Slave, None),
        })
    }

    /// A master that has not begun to read the tables was master in an earlier generation, and so
    /// asks again.
    pub fn next_step(&self, has_tables: bool, now: Time) -> Option<NextStep> {
        let (role, generation) = self.target()?;
        let is_settled = self.granted == Some(role) && (role != Role::Master || has_tables);
        if is_settled || self.is_pending() || now < self.backoff_until {
            return None;
        }
        Some(match (generation, self.generation) {
            // Generations compare by their signed difference, so that they may wrap (6.3.5).
            (Some(ours), Some(seen)) if (ours.wrapping_sub(seen) as i64) < 0 => {
                NextStep::Outdated(seen)
            }
            (Some(ours), _) => NextStep::Request(role, ours),
            (None, Some(seen)) => {
                NextStep::Request(role, seen.wrapping_add((role == Role::Master).into()))
            }
            (None, None) => NextStep::Request(role, 0),
        })
    }

    pub fn request(&mut self, role: Role, generation_id: u64) -> RoleMessage {
        self.requested = Some(role);
        RoleMessage { role, generation_id }
    }

    /// Returns master or equal, if the reply makes us that as we had asked.
    pub fn handle_reply(&mut self, reply: RoleMessage, now: Time) -> Option<Role> {
        self.granted = Some(reply.role);
        // All ones means that it has seen none yet (7.3.9).
        self.generation = Some(reply.generation_id).filter(|&generation| generation != u64::MAX);
        let is_our_term = self.target().is_some_and(|(role, generation)| {
            role == Role::Master && generation.is_none_or(|ours| self.generation == Some(ours))
        });
        match (self.requested.take()?, reply.role) {
            (Role::Master, Role::Master) => is_our_term.then_some(Role::Master),
            (Role::Equal, Role::Equal) => Some(Role::Equal),
            (requested, granted) => {
                if requested != Role::NoChange && requested != granted {
                    self.backoff_until = now + MISMATCH_BACKOFF;
                }
                None
            }
        }
    }

    /// The switch has refused our generation.
    pub fn handle_stale(&mut self, now: Time) {
        self.backoff_until = now + STALE_BACKOFF;
    }

    /// The switch has refused a write. OpenFlow 1.3 tells a master in no other way that it has
    /// been replaced.
    pub fn handle_demotion(&mut self) {
        self.granted = Some(Role::Slave);
        self.is_displaced = self.wanted == Some(WantedRole::SoleMaster);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After a handshake with a switch that has seen this generation.
    fn state(seen: u64, wanted: WantedRole) -> RoleState {
        let mut state = RoleState::default();
        state.request(Role::NoChange, 0);
        state.handle_reply(RoleMessage { role: Role::Equal, generation_id: seen }, Time::ZERO);
        state.want(wanted);
        state
    }

    #[test]
    fn a_sole_master_takes_the_next_generation_and_yields_once_displaced() {
        let mut state = state(7, WantedRole::SoleMaster);
        assert_eq!(state.next_step(false, Time::ZERO), Some(NextStep::Request(Role::Master, 8)));
        let request = state.request(Role::Master, 8);
        assert_eq!(state.handle_reply(request, Time::ZERO), Some(Role::Master));
        state.handle_demotion();
        assert_eq!(state.next_step(false, Time::ZERO), None);
    }

    #[test]
    fn generations_compare_across_the_wrap() {
        let step = |seen, ours| state(seen, WantedRole::Master(ours)).next_step(false, Time::ZERO);
        assert_eq!(step(9, 8), Some(NextStep::Outdated(9)));
        assert_eq!(step(9, 9), Some(NextStep::Request(Role::Master, 9)));
        assert_eq!(step(u64::MAX - 1, 2), Some(NextStep::Request(Role::Master, 2)));
    }

    #[test]
    fn a_grant_in_an_earlier_generation_does_not_make_us_master() {
        let mut state = state(1, WantedRole::Master(2));
        let request = state.request(Role::Master, 2);
        state.want(WantedRole::Master(5));
        assert_eq!(state.handle_reply(request, Time::ZERO), None);
        assert_eq!(state.next_step(false, Time::ZERO), Some(NextStep::Request(Role::Master, 5)));
    }
}

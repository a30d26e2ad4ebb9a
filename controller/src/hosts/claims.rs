//! Deciding between a host that has moved, a second owner of an address, and a loop.
//!
//! All three look alike: a known address turns up at another port. So the port is probed for a
//! loop, and the owner is asked whether it is still there, as in RFC 5227. Until that is settled,
//! nothing changes, and no frame that may have come round a loop is flooded again. The claimant's
//! master decides. It sees the owner's answer in the owner's record, whoever receives it.

use std::{collections::BTreeMap, net::IpAddr, time::Duration};

use openflow::PacketIn;
use tracing::debug;

use super::{
    owners::{self, Check, Owner},
    search,
};
use crate::{
    Time,
    address::{Dpid, Mac, Port},
    command::{Claim, Command, Commands, Sighting},
    context::Context,
    messages::{cluster::Message, switch::SwitchEvent},
    state::{Change, Conflict, Host, Switch},
    topology::Role,
};

const MAX_CLAIMS: usize = 4096;
const MAX_CLAIMS_ON_PORT: usize = 64;
const MAX_HELD_FRAMES: usize = 4;
const MAX_CONFLICTS_ON_SWITCH: usize = 16;
/// How long an answer, or a loop probe, is waited for, beyond the delays of the control channel.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(150);
/// An owner that misses so many requests is gone. One that has answered before gets more.
const REQUESTS: u8 = 3;
const REQUESTS_IN_CONFLICT: u8 = 10;
const RECHECK_INTERVAL: Duration = Duration::from_secs(2);
/// A conflict ends when its rival has been silent for this long.
const CONFLICT_TIMEOUT: Duration = Duration::from_secs(30);
/// A host that is back at a port within this time has never left it.
const RETURN_TIME: Duration = Duration::from_secs(10);

type Key = (Sighting, Option<IpAddr>);

#[derive(Default)]
struct Pending {
    frames: Vec<PacketIn>,
    last_claimed: Time,
    due: Time,
    /// When the present round of requests began, how many it has had, and the owner's count of
    /// answers before it.
    began: Time,
    requests: u8,
    answers: u32,
    conflict: Option<Conflict>,
}

/// A host's latest move.
struct Move {
    from: Port,
    when: Time,
    is_return: bool,
}

#[derive(Default)]
pub struct Claims {
    pending: BTreeMap<Key, Pending>,
    moves: BTreeMap<Mac, Move>,
    dropped_frames: u64,
}

fn keys_at(at: Port) -> std::ops::RangeInclusive<Key> {
    let key = |byte, vlan| (Sighting { at, mac: Mac([byte; 6]), vlan }, None);
    key(0, 0)..=key(0xff, u16::MAX)
}

/// Gives the claimant what it asks for.
fn grant(cx: &Context, (seen, address): Key, frames: Vec<PacketIn>, out: &mut Commands) {
    debug!(?seen, ?address, "claim granted");
    let Some(host) = super::placed(cx, seen, out) else { return };
    super::store(cx, seen, host, address, out);
    for packet in frames {
        let event = SwitchEvent::PacketIn { packet, was_held: true };
        out.push(Command::FromSwitch(seen.at.switch, event));
    }
}

impl Pending {
    /// Takes the check one step further. Returns whether the owner has failed it.
    fn step(&mut self, cx: &Context, key: Key, owner: Option<Owner>, out: &mut Commands) -> bool {
        let (seen, address) = key;
        let Some(Owner { mac, at, check }) = owner else { return true };
        let has_stayed = match check {
            // A loop gets time to show itself first.
            Check::Keeps => self.requests > 0,
            Check::Ask { answers, .. } => self.requests > 0 && answers != self.answers,
            Check::Impossible => false,
        };
        if has_stayed {
            let Sighting { at: rival_at, mac: rival, vlan } = seen;
            let conflict = Conflict { address, vlan, owner: mac, owner_at: at, rival, rival_at };
            out.warn(super::describe(cx, &conflict));
            self.conflict = Some(conflict);
            self.requests = 0;
            self.due = cx.now + RECHECK_INTERVAL;
            return false;
        }
        let allowed = match check {
            Check::Ask { .. } if self.conflict.is_some() => REQUESTS_IN_CONFLICT,
            Check::Ask { .. } => REQUESTS,
            _ => 1,
        };
        if self.requests >= allowed {
            return true;
        }
        if self.requests == 0 && self.conflict.is_some() {
            self.began = cx.now;
        }
        if address.is_none() {
            out.push(Command::CheckForLoop(seen.at, seen.vlan));
        }
        if let Check::Ask { address, answers } = check {
            self.answers = answers;
            out.push(Command::Broadcast(Message::Search(address)));
            search::solicit(cx, address, out);
        }
        // The rival's answer renews its claim.
        let asked = if let Check::Ask { address, .. } = check { Some(address) } else { address };
        if let Some(address) = asked.filter(|_| self.conflict.is_some()) {
            search::ask_port(cx, address, seen.at, seen.vlan, out);
        }
        let delay = |at: Port| cx.state.switches.get(&at.switch).map(|it| it.control_delay);
        let delays: f64 = at.into_iter().chain([seen.at]).filter_map(delay).sum();
        let round_trips = Duration::try_from_secs_f64(2.0 * delays / 1e3).unwrap_or_default();
        self.requests += 1;
        self.due = cx.now + ANSWER_TIMEOUT + round_trips.min(RECHECK_INTERVAL);
        false
    }
}

impl Claims {
    /// Those whose sender's address belongs at another port, since this instance started.
    pub fn dropped_frames(&self) -> u64 {
        self.dropped_frames
    }

    pub fn add(&mut self, cx: &Context, Claim { seen, address, frame }: Claim, out: &mut Commands) {
        let key = (seen, address);
        let is_new = !self.pending.contains_key(&key);
        if is_new
            && (self.pending.len() >= MAX_CLAIMS
                || self.pending.range(keys_at(seen.at)).count() >= MAX_CLAIMS_ON_PORT)
        {
            self.dropped_frames += u64::from(frame.is_some());
            return;
        }
        let owner = is_new.then(|| self.owner(cx, key));
        let pending = self.pending.entry(key).or_default();
        pending.last_claimed = cx.now;
        match frame {
            Some(frame) if pending.conflict.is_none() && pending.frames.len() < MAX_HELD_FRAMES => {
                pending.frames.push(frame)
            }
            frame => self.dropped_frames += u64::from(frame.is_some()),
        }
        if let Some(owner) = owner {
            pending.step(cx, key, owner, out);
        }
    }

    /// The frames that made the open claims `at` this port may be their owners' own.
    pub fn loop_found(&mut self, at: Port) {
        let is_open = |key: &Key, it: &mut Pending| key.1.is_none() && it.conflict.is_none();
        for (_, cancelled) in self.pending.extract_if(keys_at(at), is_open) {
            self.dropped_frames += cancelled.frames.len() as u64;
        }
    }

    /// A host's record has changed, here or at another instance.
    pub fn host_changed(&mut self, cx: &Context, mac: Mac, old: Option<&Host>) {
        let Some((old, new)) = old.zip(cx.state.hosts.get(&mac)) else { return };
        if old.at != new.at && self.moves.len() < MAX_CLAIMS {
            let is_return = self.moves.get(&mac).is_some_and(|last| last.from == new.at);
            self.moves.insert(mac, Move { from: old.at, when: cx.now, is_return });
        }
    }

    fn owner(&self, cx: &Context, (seen, address): Key) -> Option<Owner> {
        if let Some(address) = address {
            return owners::of_address(cx, seen, address);
        }
        let mut owner = owners::of_mac(cx, seen)?;
        // An owner that cannot be asked shows that it is there by taking its address back.
        let has_returned =
            self.moves.get(&seen.mac).is_some_and(|it| it.is_return && it.from == seen.at);
        if owner.check == Check::Impossible && has_returned {
            owner.check = Check::Keeps;
        }
        Some(owner)
    }

    /// Checks the claims that are due, until it has granted one. Returns whether it has.
    pub fn advance(&mut self, cx: &Context, out: &mut Commands) -> bool {
        self.moves.retain(|_, last| cx.now < last.when + RETURN_TIME);
        let due = self.pending.iter().filter(|(_, pending)| pending.due <= cx.now);
        for key in due.map(|(&key, _)| key).collect::<Vec<_>>() {
            let Some(mut pending) = self.pending.remove(&key) else { continue };
            let at = key.0.at;
            let is_valid = cx.serves(at.switch)
                && cx.topology.role(at) == Some(Role::Edge)
                && cx.now < pending.last_claimed + CONFLICT_TIMEOUT;
            let owner = self.owner(cx, key);
            // Not every loop passes probes. Flooded again, a frame from such a one would circle.
            if owner.as_ref().is_some_and(|owner| owner.check == Check::Impossible) {
                let is_multicast =
                    |it: &mut PacketIn| it.data.first().is_some_and(|it| it & 1 == 1);
                self.dropped_frames += pending.frames.extract_if(.., is_multicast).count() as u64;
            }
            let has_won = is_valid && pending.step(cx, key, owner, out);
            // A rival that has gone in the meantime does not inherit the address.
            if has_won && pending.last_claimed >= pending.began {
                grant(cx, key, pending.frames, out);
                return true;
            }
            let is_over = has_won || !is_valid;
            if is_over || pending.conflict.is_some() {
                self.dropped_frames += pending.frames.drain(..).count() as u64;
            }
            if !is_over {
                self.pending.insert(key, pending);
            }
        }
        false
    }

    /// Puts the conflicts into the records of the switches that we serve, for every instance to show.
    pub fn record_conflicts(&self, cx: &Context, out: &mut Commands) {
        let mut by_switch = BTreeMap::<Dpid, Vec<_>>::new();
        for conflict in self.pending.values().filter_map(|pending| pending.conflict.clone()) {
            by_switch.entry(conflict.rival_at.switch).or_default().push(conflict);
        }
        for (&dpid, known) in &cx.state.switches {
            let mut conflicts = by_switch.remove(&dpid).unwrap_or_default();
            conflicts.truncate(MAX_CONFLICTS_ON_SWITCH);
            if known.conflicts != conflicts && cx.serves(dpid) {
                let switch = Switch { conflicts, ..known.clone() };
                out.write(Change::Switch(dpid, Some(switch)), Some(dpid));
            }
        }
    }
}

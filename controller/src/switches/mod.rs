//! The OpenFlow connections: their handshakes, their roles, and what each switch holds of ours.
//!
//! Only this component sends and receives OpenFlow. The others give it [`SwitchCommand`]s, and get
//! [`SwitchEvent`]s from it.

mod channel;
mod compare;
mod description;
mod encode;
mod findings;
mod outbox;
mod read_back;
mod receive;
mod role;
mod table;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use tracing::{debug, info};

pub use self::channel::Channel;
use self::{channel::Stage, read_back::ReadBudget, receive::Received};
use crate::{
    Time,
    address::{Dpid, Port},
    command::{Command, Commands},
    messages::{
        Output,
        event::Event,
        findings::Findings,
        switch::{ChannelId, SwitchCommand, SwitchEvent},
    },
    state::{RouteId, State},
};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(15);
/// How long a connection gets to show that it is alive, when another claims its datapath id.
const DUPLICATE_TIMEOUT: Duration = Duration::from_secs(2);
/// A switch that leaves this many bytes unread is disconnected.
const MAX_BACKLOG: usize = 64 << 20;
/// So many routes are named in one report to the other instances.
const MAX_REPORTED_ROUTES: usize = 4096;

/// Since this instance started.
#[derive(Clone, Copy, Default)]
pub struct Counters {
    /// Packet-ins that had to wait for a master, and found no room.
    pub packet_ins_shed: u64,
    /// Messages that a switch refused.
    pub errors: u64,
    /// Entries that a switch had wrong, and was then seen to have right.
    pub repairs: u64,
}

/// Channels go by the shell's id, since a datapath id is known only after the handshake, and two
/// connections may claim the same one.
#[derive(Default)]
pub struct Switches {
    channels: BTreeMap<ChannelId, Channel>,
    /// The channels that have finished their handshake.
    by_dpid: BTreeMap<Dpid, ChannelId>,
    /// The channels that may have been given something to send, so that a flush need not look at
    /// all.
    touched: BTreeSet<ChannelId>,
    echo_timeout: Duration,
    read_budget: ReadBudget,
    counters: Counters,
}

impl Switches {
    pub fn new(echo_timeout: Duration) -> Self {
        Self { echo_timeout, ..Self::default() }
    }

    /// A silence that the old timeout allowed is not held against a switch.
    pub fn set_echo_timeout(&mut self, timeout: Duration, now: Time) {
        self.discount_stall(self.echo_timeout.saturating_sub(timeout), now);
        self.echo_timeout = timeout;
    }

    /// The switch's channel, whatever our role there.
    pub fn get(&self, dpid: Dpid) -> Option<&Channel> {
        self.channels.get(self.by_dpid.get(&dpid)?)
    }

    /// The switch's channel, if we are its master and have read its tables.
    pub fn get_served(&self, dpid: Dpid) -> Option<&Channel> {
        self.get(dpid).filter(|channel| channel.is_serving())
    }

    pub fn serves(&self, dpid: Dpid) -> bool {
        self.get_served(dpid).is_some()
    }

    pub fn connected(&self) -> impl Iterator<Item = (Dpid, &Channel)> {
        self.by_dpid.iter().map(|(&dpid, id)| (dpid, &self.channels[id]))
    }

    pub fn served(&self) -> impl Iterator<Item = Dpid> {
        self.connected().filter(|(_, channel)| channel.is_serving()).map(|(dpid, _)| dpid)
    }

    pub fn is_port_up(&self, port: Port) -> bool {
        self.get(port.switch).is_some_and(|it| it.description.ports.contains_key(&port.number))
    }

    /// Whether a frame that arrived `at` that port could be forwarded by a rule of the route.
    pub fn has_rule(&self, route: &RouteId, at: Port) -> bool {
        self.get(at.switch).is_some_and(|channel| channel.has_rule(route, at.number))
    }

    /// How many flow entries the switches that we serve have.
    pub fn flow_entries(&self) -> usize {
        self.channels.values().filter_map(Channel::table).map(|table| table.flows).sum()
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    fn touch(&mut self, id: ChannelId) -> Option<&mut Channel> {
        self.touched.insert(id);
        self.channels.get_mut(&id)
    }

    fn touch_switch(&mut self, dpid: Dpid) -> Option<&mut Channel> {
        self.touch(*self.by_dpid.get(&dpid)?)
    }

    pub fn accept(&mut self, id: ChannelId, peer: String, now: Time) {
        self.channels.insert(id, Channel::new(peer, now));
        self.touched.insert(id);
    }

    /// Takes one whole OpenFlow message.
    pub fn receive(
        &mut self,
        id: ChannelId,
        message: &[u8],
        now: Time,
        state: &State,
        out: &mut Commands,
    ) {
        let Some(channel) = self.touch(id) else { return };
        match channel.receive(message, now, state, out) {
            Received::Handled => {}
            Received::HandshakeDone => self.open(id, now, state, out),
            Received::Unsuitable(why) => self.refuse(id, why, state, out),
            Received::PacketInShed => self.counters.packet_ins_shed += 1,
            Received::Error => self.counters.errors += 1,
            Received::Repaired(count) => self.counters.repairs += count,
        }
    }

    pub fn execute(&mut self, dpid: Dpid, command: SwitchCommand, now: Time, out: &mut Commands) {
        if let Some(channel) = self.touch_switch(dpid) {
            channel.execute(command, now, out);
        }
    }

    /// The switch's tables have been read. Returns whether we are still its master.
    pub fn begin_serving(&mut self, dpid: Dpid) -> bool {
        self.touch_switch(dpid).is_some_and(Channel::begin_serving)
    }

    /// Stops serving a switch, because a new generation of its mastership has begun.
    pub fn resign(&mut self, dpid: Dpid) {
        self.touch_switch(dpid).into_iter().for_each(Channel::resign);
    }

    /// To be called once a second.
    pub fn maintain_tables(&mut self) {
        self.touched.extend(self.by_dpid.values());
        self.channels.values_mut().for_each(Channel::maintain_tables);
    }

    /// Asks the switches whose turn it is for their lists, and brings the findings up to date.
    /// Returns whether any have changed.
    pub fn read_back(&mut self, now: Time) -> bool {
        let mut has_changed = false;
        let mut due = Vec::new();
        for (&id, channel) in &mut self.channels {
            has_changed |= channel.update_findings(now);
            let at = channel.read_back.due().filter(|&at| at <= now && channel.may_repair());
            due.extend(at.map(|at| (at, id)));
        }
        due.sort_unstable();
        self.read_budget.refill(now);
        for (_, id) in due {
            if let Some(channel) =
                self.channels.get_mut(&id).filter(|_| !self.read_budget.is_spent())
            {
                channel.begin_read_back(&mut self.read_budget, now);
                self.touched.insert(id);
            }
        }
        has_changed
    }

    /// The findings about the switches that we serve, cut to a size that fits a report.
    pub fn report_findings(&self) -> BTreeMap<Dpid, Findings> {
        let mut room = MAX_REPORTED_ROUTES;
        let of_switch = |(dpid, channel): (Dpid, &Channel)| {
            let mut findings = channel.findings()?.clone();
            match room.checked_sub(findings.routes.len() + findings.ports.len()) {
                Some(left) => room = left,
                None => {
                    findings.routes.clear();
                    findings.ports.clear();
                    findings.is_incomplete = true;
                }
            }
            Some((dpid, findings))
        };
        self.connected().filter_map(of_switch).collect()
    }

    /// Asks the shell to send what has been queued. Returns whether a channel was closed instead.
    pub fn flush(&mut self, state: &State, out: &mut Commands) -> bool {
        while let Some(id) = self.touched.pop_first() {
            match self.channels.get(&id).map_or(0, |channel| channel.outbox.len()) {
                0 => {}
                1..MAX_BACKLOG => out.output(Output::Wake(id)),
                _ => {
                    self.close(id, "it does not read what it is sent", state, out);
                    return true;
                }
            }
        }
        false
    }

    /// Takes the bytes that are to be sent on a connection.
    pub fn transmit(&mut self, id: ChannelId) -> Bytes {
        self.channels.get_mut(&id).map(|channel| channel.outbox.take()).unwrap_or_default()
    }

    /// Time for which this process did not run does not count as a switch's silence.
    pub fn discount_stall(&mut self, stall: Duration, now: Time) {
        for channel in self.channels.values_mut() {
            channel.last_heard = now.min(channel.last_heard + stall);
            channel.read_back.discount_stall(stall);
        }
    }

    /// Closes the channels that are silent or stuck in their handshake, and decides on duplicates.
    pub fn check_timeouts(&mut self, now: Time, state: &State, out: &mut Commands) {
        let due = self.channels.iter().filter(|(_, channel)| {
            channel.stage != Stage::Open || now > channel.last_heard + self.echo_timeout
        });
        for id in due.map(|(&id, _)| id).collect::<Vec<_>>() {
            let Some(channel) = self.channels.get(&id) else { continue };
            match (channel.stage, channel.dpid) {
                (Stage::Open, _) => self.close(id, "it has stopped answering", state, out),
                (Stage::Duplicate(since), Some(dpid)) => {
                    self.resolve_duplicate(id, dpid, since, now, state, out)
                }
                _ if now > channel.opened + HANDSHAKE_TIMEOUT => {
                    self.refuse(id, "it does not finish the handshake", state, out)
                }
                _ => {}
            }
        }
    }

    pub fn close(&mut self, id: ChannelId, why: &str, state: &State, out: &mut Commands) {
        let Some(mut channel) = self.channels.remove(&id) else { return };
        out.output(Output::Close(id, channel.outbox.take()));
        let Some(switch) = channel.open_dpid() else {
            return debug!("{} is gone: {why}", channel.peer);
        };
        info!("switch {} is gone: {why}", state.switch_name(switch));
        self.by_dpid.remove(&switch);
        out.publish(Event::Switch { switch, connected: false });
        out.push(Command::FromSwitch(switch, SwitchEvent::Disconnected));
    }

    fn refuse(&mut self, id: ChannelId, why: &str, state: &State, out: &mut Commands) {
        let Some(Channel { peer, .. }) = self.channels.get(&id) else { return };
        // Without the port, a switch that tries again causes the same warning.
        let host = peer.rsplit_once(':').map_or(peer.as_str(), |(host, _)| host);
        out.warn(format!("refused the switch at {host}: {why}"));
        self.close(id, why, state, out);
    }

    fn open(&mut self, id: ChannelId, now: Time, state: &State, out: &mut Commands) {
        let Some(switch) = self.channels.get(&id).and_then(|channel| channel.dpid) else {
            return self.refuse(id, "it does not tell its datapath id", state, out);
        };
        let is_duplicate = self.touch_switch(switch).map(|holder| holder.send_echo(now)).is_some();
        let Some(channel) = self.touch(id) else { return };
        if is_duplicate {
            channel.stage = Stage::Duplicate(now);
            return;
        }
        channel.stage = Stage::Open;
        info!("switch {} ({switch}) has connected from {}", channel.description.name, channel.peer);
        self.by_dpid.insert(switch, id);
        out.publish(Event::Switch { switch, connected: true });
        out.push(Command::FromSwitch(switch, SwitchEvent::Connected));
    }

    /// If the older connection answers, two switches have one id. If not, this is the same switch.
    fn resolve_duplicate(
        &mut self,
        id: ChannelId,
        dpid: Dpid,
        since: Time,
        now: Time,
        state: &State,
        out: &mut Commands,
    ) {
        match self.get(dpid) {
            Some(holder) if holder.last_heard > since => {
                let why = format!(
                    "it is named `{}`, and its datapath id {dpid} is a duplicate: \
                     switch `{}` at {} has it",
                    self.channels[&id].description.name, holder.description.name, holder.peer
                );
                self.refuse(id, &why, state, out);
            }
            Some(_) if now < since + DUPLICATE_TIMEOUT => {}
            Some(_) => {
                self.close(self.by_dpid[&dpid], "it has connected again", state, out);
                self.open(id, now, state, out);
            }
            None => self.open(id, now, state, out),
        }
    }
}

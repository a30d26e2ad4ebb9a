//! Link liveness: which ports send BFD echoes, and applying what the echoes show to those ports.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use openflow::{
    Experimenter, Message,
    port::{ANY, Name},
    tidegate::{EXPERIMENTER_ID, LIVENESS_STATS, PortLiveness, SET_LIVENESS, SetLiveness},
};
use tracing::{info, warn};

use super::{
    SessionId,
    ports::{Liveness, Port, Ports, Requested},
    sessions::Sessions,
};
use crate::{
    config::{PortConfig, units::Parsed},
    liveness::{Report, State, Target, check_interval},
    pipeline::arena::Arena,
};

pub fn is_write(message: &Experimenter) -> bool {
    message.experimenter == EXPERIMENTER_ID && message.exp_type == SET_LIVENESS
}

pub fn is_query(request: &Experimenter) -> bool {
    request.experimenter == EXPERIMENTER_ID && request.exp_type == LIVENESS_STATS
}

#[derive(Default)]
pub struct LinkLiveness {
    /// The file's intervals, by the ports' names.
    configured: BTreeMap<String, Duration>,
    last_session: u64,
    /// As the agent was last told.
    targets: Vec<Target>,
    /// Whether a port has changed since.
    is_stale: bool,
    /// The connections that have shown that they know these messages.
    subscribers: BTreeSet<SessionId>,
    /// The ports that they are yet to be told of.
    changed: BTreeSet<u32>,
}

fn intervals(file: &[PortConfig]) -> BTreeMap<String, Duration> {
    file.iter().filter_map(|port| Some((port.name.clone(), port.liveness?))).collect()
}

impl LinkLiveness {
    pub fn new(file: &[PortConfig]) -> Self {
        Self { configured: intervals(file), ..Self::default() }
    }

    /// The liveness of a port that is being added, from the `bits` of its earlier record.
    pub fn begin(&mut self, name: &str, bits: u32) -> Liveness {
        self.last_session += 1;
        Liveness::new(self.configured.get(name).copied(), bits, self.last_session)
    }

    /// Follows a file that was read again.
    pub fn load(&mut self, arena: &mut Arena, ports: &mut Ports, file: &[PortConfig]) {
        self.configured = intervals(file);
        let configured = |port: &Port| self.configured.get(&port.spec.name).copied();
        let wanted: Vec<_> = ports
            .iter()
            .map(|port| {
                (port.spec.number, Liveness { configured: configured(port), ..port.liveness })
            })
            .collect();
        for (number, liveness) in wanted {
            self.apply(arena, ports, number, liveness);
        }
    }

    /// Carries out a controller's request, or says why not.
    pub fn set(&mut self, arena: &mut Arena, ports: &mut Ports, set: &SetLiveness) -> Parsed<()> {
        let port = find(ports, set.port)?;
        if port.is_prp() {
            let name = &port.spec.name;
            return Err(format!(
                "{name} has two links; set `liveness` for its interfaces in the file"
            ));
        }
        let requested = match set.interval_us {
            SetLiveness::AS_CONFIGURED => Requested::AsConfigured,
            SetLiveness::OFF => Requested::Off,
            micros => Requested::Every(check_interval(
                Duration::from_micros(micros.into()),
                port.spec.shape,
            )?),
        };
        let liveness = Liveness { requested, ..port.liveness };
        self.apply(arena, ports, set.port, liveness);
        // The sender learns how the port stands, even if nothing has changed.
        self.changed.insert(set.port);
        Ok(())
    }

    pub fn handle_reports(&mut self, arena: &mut Arena, ports: &mut Ports, reports: &[Report]) {
        if reports.is_empty() {
            return;
        }
        let of_port = |port: &Port| (port.liveness.session, (port.spec.number, port.liveness));
        let by_session: BTreeMap<_, _> = ports.iter().map(of_port).collect();
        for &Report { session, state, counts } in reports {
            if let Some(&(number, liveness)) = by_session.get(&session) {
                self.apply(arena, ports, number, Liveness { state, counts, ..liveness });
            }
        }
    }

    fn apply(&mut self, arena: &mut Arena, ports: &mut Ports, number: u32, mut new: Liveness) {
        let Some(port) = ports.get(number) else { return };
        let old = port.liveness;
        if old.interval().is_some() && new.interval().is_none() {
            // Turning the echoes off is how one forgets a neighbour that has been taken away.
            new = Liveness { requested: new.requested, ..self.begin(&port.spec.name, 0) };
        }
        log_change(port, &new);
        if old.bits() != new.bits() || old.configured != new.configured {
            self.changed.insert(number);
            self.is_stale = true;
        }
        ports.set_liveness(arena, number, new);
    }

    /// The parts of the reply to a request about one port, or about all.
    pub fn describe(ports: &Ports, wanted: u32) -> Parsed<Vec<Experimenter>> {
        let describe = |port: &Port| port.liveness.description(port.spec.number);
        let chosen: Vec<_> = match wanted {
            ANY => ports.visible().map(describe).collect(),
            number => vec![describe(find(ports, number)?)],
        };
        Ok(PortLiveness::to_replies(&chosen))
    }

    pub fn subscribe(&mut self, id: SessionId) {
        self.subscribers.insert(id);
    }

    pub fn subscribers(&self) -> impl Iterator<Item = SessionId> {
        self.subscribers.iter().copied()
    }

    pub fn unsubscribe(&mut self, id: SessionId) {
        self.subscribers.remove(&id);
    }

    /// Tells the subscribers of the changes since the last call.
    pub fn announce(&mut self, ports: &Ports, sessions: &mut Sessions) {
        for port in
            std::mem::take(&mut self.changed).into_iter().filter_map(|n| ports.get_visible(n))
        {
            let status = port.liveness.description(port.spec.number).to_experimenter();
            let message = Message::Experimenter(status);
            self.subscribers.iter().for_each(|&id| sessions.notify(id, &message));
        }
    }

    /// A port has come or gone, or its link has changed.
    pub fn handle_ports_changed(&mut self) {
        self.is_stale = true;
    }

    /// The ports that are to send echoes, with their states, if they have changed.
    pub fn take_targets(&mut self, ports: &Ports) -> Option<Vec<(Target, State)>> {
        if !std::mem::take(&mut self.is_stale) {
            return None;
        }
        let with_state = |port: &Port| Some((port.echo_target()?, port.liveness.state));
        let wanted: Vec<_> = ports.iter().filter_map(with_state).collect();
        let targets: Vec<_> = wanted.iter().map(|&(target, _)| target).collect();
        (std::mem::replace(&mut self.targets, targets) != self.targets).then_some(wanted)
    }
}

fn find(ports: &Ports, number: u32) -> Parsed<&Port> {
    ports.get_visible(number).ok_or_else(|| format!("the switch has no port {}", Name(number)))
}

fn log_change(port: &Port, new: &Liveness) {
    let name = &port.spec.name;
    match (port.liveness.state, new.state) {
        (State::Mute, State::Unanswered) => info!("{name} sends no more echoes, and is not mute"),
        (State::Mute, State::Up) => info!("{name}: its echoes return again"),
        (State::Unanswered, State::Up) => info!("{name}: its neighbour answers echoes"),
        // A link that is down has a reason of its own.
        (State::Unanswered | State::Up, State::Mute) if port.is_up() => {
            warn!("{name}: {}", new.complaint().unwrap_or_default())
        }
        _ => {}
    }
}

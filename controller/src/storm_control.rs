//! Reads the flood meters, so that a storm which they hold back is counted and shown.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    address::{Dpid, Port},
    command::Commands,
    context::Context,
    messages::switch::SwitchCommand,
    problems::Problems,
    rules::meters::Meter,
    state::{Change, Switch},
};

/// Each switch is asked in one of so many seconds.
const POLL_SECONDS: u64 = 3;
/// A port is shown as throttled for this many seconds after its last drop.
const SHOWN_SECONDS: u64 = 10;

#[derive(Default)]
pub struct StormControl {
    seconds: u64,
    /// What each flood meter of a switch that we serve had dropped at the last reading.
    readings: BTreeMap<(Dpid, u32), u64>,
    /// The switches that have been read once. Their meters may have older drops than our mastership.
    read: BTreeMap<Dpid, u64>,
    /// The second of each port's last drop.
    dropping: BTreeMap<Port, u64>,
    dropped: u64,
}

impl StormControl {
    /// The frames that flood meters have dropped, since this instance started.
    pub fn dropped(&self) -> u64 {
        self.dropped
    }

    /// To be called once a second.
    pub fn poll(&mut self, cx: &Context, out: &mut Commands) {
        self.seconds += 1;
        self.readings.retain(|&(dpid, _), _| cx.serves(dpid));
        self.read.retain(|&dpid, _| cx.serves(dpid));
        self.dropping.retain(|_, last| self.seconds < *last + SHOWN_SECONDS);
        for dpid in cx.switches.served() {
            if !self.read.contains_key(&dpid)
                || dpid.0 % POLL_SECONDS == self.seconds % POLL_SECONDS
            {
                out.tell_switch(dpid, SwitchCommand::ReadMeters);
            }
            self.record(cx, dpid, out);
        }
    }

    /// Takes one part of a switch's answer: meter ids, and what each has dropped.
    pub fn handle_counts(
        &mut self,
        cx: &Context,
        dpid: Dpid,
        counts: Vec<(u32, u64)>,
        out: &mut Commands,
    ) {
        let Some(channel) = cx.switches.get_served(dpid) else { return };
        let is_first = *self.read.entry(dpid).or_insert(self.seconds) == self.seconds;
        for (id, count) in
            counts.into_iter().filter(|&(id, _)| !cx.switches.is_port_up(dpid.port(id)))
        {
            let Some(number) = Meter::flooding_port(id, channel.description().max_meter) else {
                continue;
            };
            let before = self.readings.insert((dpid, id), count);
            // A meter that is changed may count from zero again.
            let new = match before {
                None if is_first => 0,
                before => count.checked_sub(before.unwrap_or(0)).unwrap_or(count),
            };
            if new > 0 {
                self.dropped = self.dropped.saturating_add(new);
                self.dropping.insert(dpid.port(number), self.seconds);
            }
        }
        self.record(cx, dpid, out);
    }

    fn record(&self, cx: &Context, dpid: Dpid, out: &mut Commands) {
        let throttled: BTreeSet<_> =
            self.dropping.range(dpid.ports()).map(|(port, _)| port.number).collect();
        if let Some(known) = cx.state.switches.get(&dpid).filter(|it| it.throttled != throttled) {
            out.write(
                Change::Switch(dpid, Some(Switch { throttled, ..known.clone() })),
                Some(dpid),
            );
        }
    }
}

/// Where floods are held back, or cannot go.
pub fn find_problems(cx: &Context, problems: &mut Problems) {
    for (dpid, switch) in &cx.state.switches {
        for &number in &switch.throttled {
            problems.add(
                "storm",
                format_args!(
                    "{} receives more broadcast or multicast than `discovery.broadcast_rate` and \
                     `multicast_rate` allow, and the excess is dropped",
                    cx.state.port_name(dpid.port(number))
                ),
            );
        }
    }
    for gap in &cx.topology.flood_gaps {
        problems.add(
            "flood_gap",
            format_args!(
                "broadcasts cannot pass between {} and {}: their link is not in the flood tree, and \
                 cannot join it while either switch has no master",
                cx.state.switch_name(gap.from.switch),
                cx.state.switch_name(gap.to.switch)
            ),
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        config::Config,
        fixture::{self, apply, commands},
    };

    #[test]
    fn new_drops_of_a_flood_meter_are_counted_and_shown_until_they_stop() {
        let mut cx = fixture::ring(Config::default());
        let features = openflow::multipart::MeterFeatures {
            max_meter: 400,
            band_types: 0,
            capabilities: 0,
            max_bands: 1,
            max_color: 0,
        };
        let reply = openflow::multipart::Reply::MeterFeatures(features).into_parts().remove(0);
        let message = openflow::Message::MultipartReply(reply).encode(0).unwrap();
        commands(|out| cx.switches.receive(1, &message, cx.now, &cx.state, out));

        let mut control = StormControl::default();
        let mut second = |broadcast| {
            // Port 2's meters for packet-ins and for broadcasts.
            let counts = vec![(2, 9 * broadcast), (102, broadcast)];
            let changes = commands(|out| {
                control.poll(&cx, out);
                control.handle_counts(&cx, Dpid(1), counts, out);
            });
            apply(&mut cx, changes);
            (control.dropped(), Vec::from_iter(cx.state.switches[&Dpid(1)].throttled.clone()))
        };
        assert_eq!([50, 50, 80].map(&mut second), [(0, vec![]), (0, vec![]), (30, vec![2])]);
        assert_eq!([80; 10].map(second)[8..], [(30, vec![2]), (30, vec![])]);
    }
}

//! Having the switches watch their links with BFD echoes, so that they leave a mute one themselves.
//!
//! A neighbour that does not know the echoes would flood them. So a port sends them only if the
//! switch at the other end is known to answer.

use openflow::tidegate::{LivenessFlags, PortLiveness, SetLiveness};

use super::status::Knowledge;
use crate::{
    address::Port, command::Commands, context::Context, messages::switch::SwitchCommand,
    topology::Role,
};

/// Tells each port of our switches whose setting is not the one that it should have.
pub fn program(cx: &Context, out: &mut Commands) {
    for (dpid, channel) in
        cx.switches.connected().filter(|(_, it)| it.is_serving() && !it.is_holding())
    {
        let switch = channel.description();
        let Some(reported) = &switch.liveness else { continue };
        let unreported = switch.ports.keys().filter(|number| !reported.contains_key(number));
        for &port in reported.keys().chain(unreported) {
            let present = reported.get(&port);
            let is_ours = |it: &&PortLiveness| it.flags.contains(LivenessFlags::SET_BY_CONTROLLER);
            let setting =
                present.filter(is_ours).map_or(SetLiveness::AS_CONFIGURED, |it| it.interval_us);
            let is_configured = present.is_some_and(|it| it.configured_us > 0);
            // Another neighbour may be plugged into a port that is down, and must not find it mute.
            let wanted = match cx.config.liveness {
                Some(interval) if switch.ports.contains_key(&port) && !is_configured => {
                    match neighbour_answers(cx, dpid.port(port), switch.is_mute(port)) {
                        Some(true) => interval.as_micros() as u32,
                        Some(false) => SetLiveness::AS_CONFIGURED,
                        None => setting,
                    }
                }
                _ => SetLiveness::AS_CONFIGURED,
            };
            if wanted != setting {
                out.tell_switch(dpid, SwitchCommand::SetLiveness { port, interval_us: wanted });
            }
        }
    }
}

/// `None` if that is not known now.
fn neighbour_answers(cx: &Context, port: Port, is_mute: bool) -> Option<bool> {
    let Some(link) = cx.state.links.get(&port) else {
        return (cx.topology.role(port) == Some(Role::Edge) && !is_mute).then_some(false);
    };
    if link.domain.is_some() {
        return Some(false);
    }
    match Knowledge::of(cx, link.from.switch).findings() {
        Some(findings) => Some(findings.has_liveness),
        None => cx.state.switches.get(&link.from.switch).filter(|it| !it.has_guard).map(|_| false),
    }
}

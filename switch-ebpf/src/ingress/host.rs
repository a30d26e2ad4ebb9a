//! The frames that the switch shares with its host, or leaves to it.

use switch_common::{
    control::{ECHO_ADDRESS, is_link_local, is_loop_probe, supports_ip},
    maps::Port,
};

use crate::context::{Context, Recipient};

/// A storm can keep a live agent from running. If its probes were flooded then, a second switch
/// would block the same loop. The sum with the agent's own timeout stays below the second for which
/// a port is held blocked, so that a dead agent's switch floods probes in time.
const PROBE_GRACE_NS: u64 = 500_000_000;

#[inline(always)]
pub fn recipient(port: &Port, context: &Context) -> Recipient {
    let key = &context.packet.key;
    if port.has(Port::PTP_TO_HOST) {
        if context.ingress.is_ptp {
            return Recipient::Host;
        }
        if supports_ip(key, port.has(Port::HAS_IPV4_ADDRESS)) {
            return Recipient::TablesAndHost;
        }
    }
    // The agent decides which probes go on. Without it the switch floods them, like any bridge.
    if is_loop_probe(key)
        && context.settings.learn_on_miss != 0
        && context.ingress.coarse_time < context.settings.agent_alive_until + PROBE_GRACE_NS
    {
        return Recipient::Agent;
    }
    if matches!(key.eth_dst, ECHO_ADDRESS) {
        return Recipient::Liveness;
    }
    if is_link_local(key) { Recipient::TablesAndHost } else { Recipient::Tables }
}

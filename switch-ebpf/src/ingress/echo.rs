//! BFD echoes (RFC 9747): looping a neighbour's back, and noting the return of our own.
//!
//! They test the link, so a port that is blocked or closed by a controller handles them too. They
//! are no traffic of the port or of a stream, and are not counted as such.

use aya_ebpf::{bindings::BPF_F_MMAPABLE, btf_maps::Array, macros::btf_map};
use bytemuck::Zeroable;
use switch_common::{
    control::echo::{ECHO_TTL, Echo},
    maps::{EchoSession, EventCounter, MAX_PORTS, Port, echo_priority},
};

use crate::{
    context::Context,
    hook::{Hook, Tc},
    maps::{self, PORTS},
    shared::{Shared, project},
    subprogram::verified_alone_on,
};

#[btf_map]
static ECHO_SESSIONS: Array<EchoSession, MAX_PORTS, { BPF_F_MMAPABLE as usize }> = Array::new();

/// An echo goes back ahead of other traffic, so a long one is refused. This leaves room for the
/// trailers that a link may add.
const MAX_LEN: usize = 128;

verified_alone_on!(
    /// Handles a frame to the echoes' address, and tells whether it is to leave by its own port.
    pub fn receive(hook: Tc, context: &mut Context) -> bool {
        let Some(port) = PORTS.get(context.ingress.slot) else { return false };
        let mut echo = Echo::zeroed();
        let is_echo = hook.hidden_tag() == 0
            && hook.len() <= MAX_LEN
            && hook.load::<{ Echo::LEN }>(0, bytemuck::must_cast_mut(&mut echo))
            && echo.is_valid();
        if is_echo && echo.ttl == ECHO_TTL && loop_back(hook, port, &mut echo) {
            maps::count_event(EventCounter::EchoesAnswered);
            return true;
        }
        if !(is_echo && echo.ttl == ECHO_TTL - 1 && note_return(port, &echo)) {
            maps::count_event(EventCounter::EchoesIgnored);
        }
        false
    }
);

#[inline(always)]
fn loop_back(hook: Tc, port: &Port, echo: &mut Echo) -> bool {
    // On a link that mirrors what is sent, the port would answer itself.
    if echo.is_from(port.address) {
        return false;
    }
    echo.loop_back(port.address);
    hook.set_queue(echo_priority(port.has(Port::SHAPED)));
    hook.store::<{ Echo::LEN }>(0, bytemuck::must_cast_ref(echo), Echo::LEN, 0)
}

/// Only an echo that this port has sent counts, and only if no later one has returned.
#[inline(always)]
fn note_return(port: &Port, echo: &Echo) -> bool {
    let Some(session) = ECHO_SESSIONS.get_ptr_mut(port.slot) else { return false };
    // SAFETY: the pointer comes from a lookup, and this is the only one in that map.
    let session = unsafe { Shared::new(session) };
    let sequence = u64::from_be_bytes(echo.sequence);
    let is_awaited = project!(session.discriminator).read()
        == u64::from(u32::from_be_bytes(echo.my_discriminator))
        && sequence > project!(session.returned).read()
        && sequence <= project!(session.sent).read();
    if is_awaited {
        project!(session.returned).write(sequence);
    }
    is_awaited
}

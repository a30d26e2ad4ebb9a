//! Passing on the loop probes of another controller's network, as a bridge would.
//!
//! Only the probes of networks with a higher id than ours are passed on. So of all the networks on
//! one loop, the highest alone hears itself and blocks a port, and the rest stay connected.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use bytes::Bytes;

use crate::{
    Time,
    address::Port,
    command::Commands,
    context::Context,
    frames::{Ethernet, loop_probe::SIGNATURE_LEN},
    topology::Role,
};

/// Longer than a frame takes round a loop.
const MEMORY_TIME: Duration = Duration::from_secs(2);
const MAX_REMEMBERED: usize = 16_384;

type Signature = [u8; SIGNATURE_LEN];

/// It remembers the probes that it has passed on, or one could circle for ever.
#[derive(Default)]
pub struct Relay {
    passed: BTreeSet<Signature>,
    by_age: VecDeque<(Time, Signature)>,
}

impl Relay {
    pub fn pass_on(
        &mut self,
        cx: &Context,
        at: Port,
        signature: Signature,
        frame: &Bytes,
        out: &mut Commands,
    ) {
        while let Some((_, old)) = self.by_age.pop_front_if(|(at, _)| cx.now > *at + MEMORY_TIME) {
            self.passed.remove(&old);
        }
        let Some(vlan) = Ethernet::parse(frame).map(|frame| frame.tag().vlan()) else { return };
        if cx.topology.role(at) == Some(Role::Edge)
            && self.passed.len() < MAX_REMEMBERED
            && self.passed.insert(signature)
        {
            self.by_age.push_back((cx.now, signature));
            out.flood(at, cx.topology.flooded(at.switch, Some(vlan)), frame.clone());
        }
    }
}

//! Sequence recovery and policing over a capture, in the order in which the switch applies them.

use bytemuck::Zeroable;
use switch_common::{
    guard::{Arrival, Policer, StreamState, Verdict},
    maps::Functions,
    packet::Packet,
    redundancy::{
        Outcome, Reception,
        frer::{Path, R_TAG_LEN, Recovery},
    },
};

use crate::config::StreamConfig;

pub struct FunctionStates {
    /// It is large, and few streams have one.
    recovery: Option<Box<Recovery>>,
    pub policer: Policer,
    /// Whether the latest frame came by a slower path, after later ones.
    pub is_overtaken: bool,
}

impl FunctionStates {
    pub fn new(stream: &StreamConfig) -> Self {
        let recovers = stream.guard.functions & Functions::RECOVERY != 0;
        Self {
            recovery: recovers.then(|| Box::new(Recovery::zeroed())),
            policer: Policer::zeroed(),
            is_overtaken: false,
        }
    }

    /// Tells whether the frame is yet to be recorded, which a second copy is not.
    ///
    /// A frame without an R-TAG counts, since the capture may be from behind the switch.
    pub fn apply(
        &mut self,
        stream: &StreamConfig,
        state: &mut StreamState,
        packet: &Packet,
        arrival: &mut Arrival,
    ) -> bool {
        let judgement = &mut arrival.judgement;
        let is_dropped = stream.guard.drops(judgement.verdict)
            && !stream.guard.excuses(judgement, state.failing);
        self.is_overtaken = false;
        let mut len = packet.frame_len();
        let mut reception = Reception::new(arrival.time, 0, judgement.verdict, is_dropped);
        if let Some(recovery) = &mut self.recovery
            && let Some(sequence) = packet.r_tag_sequence(packet.r_tag_offset())
        {
            len -= R_TAG_LEN;
            reception.sequence = sequence;
            recovery.receive(
                &stream.functions.recovery,
                &Path { port: 1, vlan: 0 },
                &mut reception,
            );
            self.is_overtaken = reception.is_overtaken;
            if !reception.passes() {
                return reception.outcome == Outcome::First;
            }
        }
        if stream.guard.functions & Functions::POLICING != 0
            && !self.policer.admits(
                &stream.functions.contract,
                len as u32,
                arrival.time,
                !is_dropped,
            )
        {
            judgement.verdict = Verdict::Excess;
            judgement.lateness = 0;
        }
        if reception.outcome == Outcome::Replacement {
            state.replace_verdict(reception.failed_verdict, judgement.verdict);
        }
        reception.outcome == Outcome::First
    }
}

//! Telling the agent of losses, without a storm of them reaching it.

use aya_ebpf::bindings::BPF_NOEXIST;
use switch_common::maps::{LOSS_BURST, LOSS_HEADERS_LEN, LOSS_INTERVAL_NS, Loss, LossKey, Tally};

use crate::{
    kernel::{atomic_add, coarse_ns},
    machine::Machine,
    maps::{self, LOSS_RING, LOSSES},
};

static NO_LOSS_YET: Loss = Loss {
    key: LossKey { stream: 0, port: 0, verdict: 0 },
    total: 0,
    quiet_at: 0,
    lateness: 0,
    sequence: 0,
    has_sequence: 0,
    frame_len: 0,
    headers: [0; LOSS_HEADERS_LEN / 8],
};

/// Counts the loss, and wakes the agent unless it was woken too often of late.
#[inline(always)]
pub fn record(machine: &Machine, key: &LossKey) {
    let found = LOSSES.get_ptr_mut(key).or_else(|| {
        // If another CPU gets there first, its entry serves as well.
        let _ = LOSSES.insert(key, &NO_LOSS_YET, BPF_NOEXIST.into());
        LOSSES.get_ptr_mut(key)
    });
    let (Some(loss), Some(headers)) = (maps::entry(found), machine.packet.received_words()) else {
        return maps::tally(Tally::LossesUnreported);
    };
    loss.key = *key;
    loss.lateness = machine.finding.lateness;
    loss.sequence = machine.finding.sequence;
    loss.has_sequence = machine.finding.has_sequence.into();
    loss.frame_len = machine.received_len;
    loss.headers = *headers;
    atomic_add(&mut loss.total, 1);

    let now = coarse_ns();
    let quiet_at = loss.quiet_at.max(now) + LOSS_INTERVAL_NS;
    if quiet_at - now <= LOSS_BURST * LOSS_INTERVAL_NS {
        loss.quiet_at = quiet_at;
        if LOSS_RING.output(&*loss, 0).is_err() {
            maps::tally(Tally::LossRingFull);
        }
    }
}

//! The detour for frames that are yet to be segmented or checksummed.
//!
//! A host with offloads on leaves that work to the last NIC. But each segment needs a sequence number
//! of its own, and a NIC would take a PRP trailer into the checksum. No helper segments a frame, so
//! the agent makes a veth pair without offloads. The kernel does the work when we send the frame
//! there, and the frame's mark tells the program at the far end what it is for.

use switch_common::maps::{EventCounter, MAX_PORTS, queue_class};

use crate::{
    context::Context,
    hook::Tc,
    maps::{self, SEGMENTER},
};

/// What becomes of the segments.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// They arrive again at the port in this slot.
    Ingress(u32),
    /// They leave by the PRP port in this slot.
    Egress(u32),
}

/// A mark has the slot in its low bits, then these, and the queue's class in its upper half.
const IS_OURS: u32 = 1 << 10;
const IS_FOR_INGRESS: u32 = 1 << 11;
const IS_REAL_TIME: u32 = 1 << 12;
const PRIORITY_SHIFT: u32 = 13;
const _: () = assert!(MAX_PORTS as u32 <= IS_OURS);

/// Sends a clone of the frame, and tells whether the segmenter has taken it.
#[inline(always)]
pub fn send(hook: Tc, context: &Context, purpose: Purpose) -> bool {
    let mark = match purpose {
        Purpose::Ingress(slot) => slot | IS_FOR_INGRESS,
        Purpose::Egress(slot) => {
            slot | (u32::from(context.ingress.is_real_time) * IS_REAL_TIME)
                | u32::from(context.ingress.priority & 7) << PRIORITY_SHIFT
                | context.pipeline.queue << 16
        }
    };
    let own_mark = hook.replace_mark(mark | IS_OURS);
    let is_sent = SEGMENTER.get(0).is_some_and(|&ifindex| hook.send_clone(ifindex));
    hook.replace_mark(own_mark);
    if !is_sent {
        maps::count_event(EventCounter::Unsegmented);
    }
    is_sent
}

/// Takes a segment's mark off, and brings back what chooses its queue.
#[inline(always)]
pub fn receive(hook: Tc, context: &mut Context) -> Option<Purpose> {
    let mark = hook.replace_mark(0);
    if mark & IS_OURS == 0 {
        return None;
    }
    // Someone has turned the offloads on again, and the frame must not go round for ever.
    if hook.is_offloaded() {
        maps::count_event(EventCounter::Unsegmented);
        return None;
    }
    context.ingress.is_real_time = mark & IS_REAL_TIME != 0;
    context.ingress.priority = (mark >> PRIORITY_SHIFT) as u8 & 7;
    context.pipeline.queue = (mark >> 16).checked_sub(1).map_or(0, queue_class);
    let slot = mark % IS_OURS;
    Some(if mark & IS_FOR_INGRESS != 0 { Purpose::Ingress(slot) } else { Purpose::Egress(slot) })
}

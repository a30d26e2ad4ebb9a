//! When a switch's tables are read back, and what is asked for.
//!
//! A large table is read in slices, and all switches share one budget. So reading takes the same
//! small part of the controller's time however many rules there are.

#[cfg(test)]
mod tests;

use std::time::Duration;

use openflow::{
    Message,
    multipart::{FlowFilter, Id, Part, Reply, Request},
    tidegate::{self, PortLiveness},
};

use super::{
    description::Description,
    outbox::Outbox,
    table::{Listing, Slice, Table},
};
use crate::Time;

/// The least time between two passes over one switch.
const READ_INTERVAL: Duration = Duration::from_secs(1);
/// A repair is checked after this.
const RECHECK_INTERVAL: Duration = Duration::from_millis(100);
/// A switch that has not answered by then is no longer taken to have its rules.
const LISTING_TIMEOUT: Duration = Duration::from_millis(1500);
const RULES_PER_SLICE: usize = 2000;
const ENTRIES_PER_SECOND: f64 = 5000.0;
/// The requests and replies of one listing are as much work as so many entries.
const ENTRIES_PER_LISTING: usize = 10;

/// How many entries may be read now. It goes below zero for a large listing.
#[derive(Default)]
pub struct ReadBudget {
    entries: f64,
    refilled: Time,
}

impl ReadBudget {
    pub fn refill(&mut self, now: Time) {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.refilled, now));
        let entries = self.entries + elapsed.as_secs_f64() * ENTRIES_PER_SECOND;
        self.entries = entries.min(RULES_PER_SLICE as f64);
    }

    pub fn is_spent(&self) -> bool {
        self.entries <= 0.0
    }
}

struct Pending {
    listing: Listing,
    began: Time,
    /// The transaction ids of the barriers before and after the requests.
    barriers: [u32; 2],
    is_last_slice: bool,
}

#[derive(Default)]
pub struct ReadBack {
    due: Time,
    slices_read: u64,
    pending: Option<Pending>,
    was_inconclusive: bool,
    /// Whether the slice is being read a second time, to check a repair.
    is_recheck: bool,
}

impl ReadBack {
    /// `None` while a listing is under way.
    pub fn due(&self) -> Option<Time> {
        self.pending.is_none().then_some(self.due)
    }

    pub fn read_soon(&mut self, now: Time) {
        self.due = self.due.min(now);
    }

    pub fn is_failing(&self, now: Time) -> bool {
        self.was_inconclusive
            || self.pending.as_ref().is_some_and(|it| now > it.began + LISTING_TIMEOUT)
    }

    pub fn discount_stall(&mut self, stall: Duration) {
        self.pending.iter_mut().for_each(|pending| pending.began += stall);
    }

    /// Between two barriers, the lists show all earlier changes and no later one (OpenFlow 1.3.5,
    /// 6.2).
    pub fn begin(
        &mut self,
        table: &mut Table,
        switch: &Description,
        budget: &mut ReadBudget,
        now: Time,
        out: &mut Outbox,
    ) {
        let slices = table.flows.div_ceil(RULES_PER_SLICE).next_power_of_two();
        let mask = slices as u64 - 1;
        let slice = Slice { value: self.slices_read & mask, mask };
        let mut entries = ENTRIES_PER_LISTING + table.flows / slices;
        let filter = FlowFilter { cookie: slice.value, cookie_mask: mask, ..FlowFilter::default() };
        let mut requests = vec![Request::Flow(filter), Request::GroupDesc];
        if slice.value == 0 {
            entries += table.weight_beside_rules();
            let of_tidegate = |exp_type| Request::Experimenter(tidegate::message(exp_type, ""));
            let others = [
                (switch.max_meter > 0, Request::MeterConfig(Id { id: openflow::METER_ALL })),
                (switch.has_guard, of_tidegate(tidegate::LIST_STREAMS)),
                (switch.has_trunks, of_tidegate(tidegate::LIST_TRUNKS)),
                (
                    switch.liveness.is_some(),
                    Request::Experimenter(PortLiveness::request(openflow::port::ANY)),
                ),
            ];
            requests.extend(others.into_iter().filter(|(has, _)| *has).map(|(_, request)| request));
        }
        budget.entries -= entries as f64;
        let before = out.send(&Message::BarrierRequest);
        for request in requests {
            out.send(&Message::MultipartRequest(Part::last(request)));
        }
        self.pending = Some(Pending {
            listing: table.begin_listing(slice),
            began: now,
            barriers: [before, out.send(&Message::BarrierRequest)],
            is_last_slice: slice.value == mask,
        });
    }

    /// Whether the message with this transaction id answers one of our requests for a list.
    pub fn is_answer(&self, xid: u32) -> bool {
        self.pending.as_ref().is_some_and(|&Pending { barriers: [before, after], .. }| {
            xid.wrapping_sub(before) < after.wrapping_sub(before)
        })
    }

    pub fn add(&mut self, reply: Reply) {
        if let Some(pending) = &mut self.pending {
            pending.listing.add(reply);
        }
    }

    /// A part of the answer could not be decoded.
    pub fn note_gap(&mut self) {
        self.pending.iter_mut().for_each(|pending| pending.listing.has_gaps = true);
    }

    /// If this barrier reply ends the listing, drops it.
    pub fn abandon(&mut self, xid: u32) {
        self.pending.take_if(|it| it.barriers[1] == xid);
    }

    /// If this barrier reply ends the listing, repairs the table. Returns how many earlier repairs
    /// the listing has confirmed.
    pub fn finish(&mut self, xid: u32, table: &mut Table, now: Time, out: &mut Outbox) -> u64 {
        let Some(pending) = self.pending.take_if(|it| it.barriers[1] == xid) else { return 0 };
        self.was_inconclusive = !pending.listing.is_conclusive();
        let outcome = table.repair(pending.listing, out);
        // A switch with new faults at every look must still have its other slices read.
        let rechecks = outcome.has_new_faults && !self.is_recheck;
        self.is_recheck = rechecks;
        self.slices_read += u64::from(!rechecks);
        self.due = match (outcome.has_new_faults, pending.is_last_slice || self.was_inconclusive) {
            (true, _) => now + RECHECK_INTERVAL,
            (false, true) => now + READ_INTERVAL,
            (false, false) => now,
        };
        outcome.repaired
    }
}

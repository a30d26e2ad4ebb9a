//! Loss reporting: turning the kernel's totals into reports, and queueing them for local readers.
//!
//! The queues of OpenFlow connections belong to their sessions. Those here are for `tidegate
//! events`, and for recipients that have not yet reconnected after a restart of the agent.

mod copies;
mod totals;

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use openflow::tidegate::{LossFlags, LossReason, LossReport};
use switch_common::{
    guard::Verdict,
    maps::{Loss, LossKey},
};

use self::{copies::FailedCopies, totals::Totals};
use super::{
    sessions::{LossQueue, Peer, SessionId},
    streams::Streams,
};
use crate::{
    datapath::Time,
    pipeline::arena::Arena,
    state::{Record, Reported},
};

/// How long after a restart reports are kept for a recipient that has not reconnected.
const BACKLOG_TIMEOUT: Duration = Duration::from_secs(60);

/// Those who are sent the losses around a restart, each on its first connection.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Recipient {
    Controller(usize),
    Accepted,
    Management,
    Events,
}

impl From<&Peer> for Recipient {
    fn from(peer: &Peer) -> Self {
        match peer {
            Peer::Controller(index) => Self::Controller(*index),
            Peer::Accepted { .. } => Self::Accepted,
            Peer::Management => Self::Management,
        }
    }
}

#[derive(Default)]
pub struct LossReporter {
    totals: Totals,
    copies: FailedCopies,
    /// The readers of `tidegate events`.
    readers: BTreeMap<SessionId, LossQueue>,
    backlogs: BTreeMap<Recipient, LossQueue>,
    backlogs_until: Time,
}

impl LossReporter {
    /// Takes over how much an earlier agent had reported.
    pub fn adopt(&mut self, arena: &mut Arena, reported: Vec<Reported>) {
        self.totals.adopt(&reported);
        arena.records.extend(reported.into_iter().map(Record::Reported));
    }

    /// Keeps the coming reports for each recipient, until it connects or the timeout passes.
    pub fn start_backlogs(&mut self, controllers: usize, now: Time) {
        let others = [Recipient::Accepted, Recipient::Management, Recipient::Events];
        let recipients = (0..controllers).map(Recipient::Controller).chain(others);
        self.backlogs = recipients.map(|recipient| (recipient, LossQueue::default())).collect();
        self.backlogs_until = now + BACKLOG_TIMEOUT;
    }

    pub fn take_backlog(&mut self, recipient: Recipient) -> LossQueue {
        self.backlogs.remove(&recipient).unwrap_or_default()
    }

    /// Drops expired backlogs, and returns the totals that may have grown without a wake-up.
    pub fn handle_tick(&mut self, arena: &Arena) -> Vec<Loss> {
        if arena.now > self.backlogs_until {
            self.backlogs.clear();
        }
        let mut losses = self.totals.sweep(&*arena.datapath, arena.now);
        losses.extend(self.copies.pending().filter_map(|key| arena.datapath.loss(key)));
        losses
    }

    /// The report of what is new in a running total, if anything is.
    pub fn report_of(
        &mut self,
        arena: &mut Arena,
        streams: &Streams,
        loss: &Loss,
    ) -> Option<LossReport> {
        let loss = &match loss.key.verdict & LossKey::COPIES_MASK {
            0 => *loss,
            _ => self.copies.settle(&*arena.datapath, loss.key, arena.now)?,
        };
        let count = self.totals.take_unreported(loss)?;
        let LossKey { stream, port, verdict } = loss.key;
        let reported = Reported { stream, port, verdict: verdict as u8, total: loss.total };
        arena.records.push(Record::Reported(reported));
        let stream = streams.config(loss.key.stream)?;
        let reason = match Verdict::from((verdict & !LossKey::COPIES_MASK) as u8) {
            Verdict::Early => LossReason::Early,
            Verdict::Hard => LossReason::Hard,
            Verdict::Idle => LossReason::Idle,
            Verdict::Excess => LossReason::Excess,
            Verdict::Passed | Verdict::Untimed => return None,
        };
        let mut flags = LossFlags::empty();
        flags.set(LossFlags::HAS_SEQUENCE, loss.has_sequence != 0);
        flags.set(LossFlags::FORWARDED, loss.forwarded != 0 || stream.guard.report_only != 0);
        let headers: &[u8] = bytemuck::bytes_of(&loss.headers);
        Some(LossReport {
            stream_id: loss.key.stream,
            port: loss.key.port,
            reason,
            flags,
            frame_len: loss.frame_len,
            count,
            lateness_ns: loss.lateness,
            sequence: loss.sequence,
            stream: stream.name.as_str().into(),
            headers: Bytes::copy_from_slice(&headers[..headers.len().min(loss.frame_len as usize)]),
        })
    }

    pub fn publish(&mut self, report: &LossReport) {
        let queues = self.backlogs.values_mut().chain(self.readers.values_mut());
        queues.for_each(|queue| queue.push(report.clone()));
    }

    pub fn add_reader(&mut self, id: SessionId) {
        let backlog = self.take_backlog(Recipient::Events);
        self.readers.insert(id, backlog);
    }

    pub fn remove_reader(&mut self, id: SessionId) {
        self.readers.remove(&id);
    }

    pub fn poll_reader(&mut self, id: SessionId) -> Option<LossReport> {
        self.readers.get_mut(&id)?.pop()
    }
}

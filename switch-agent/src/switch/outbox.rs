//! What waits to be sent on one connection.
//!
//! Replies go first, and packet-ins and loss reports take turns after them. So an echo or a role
//! reply never waits behind a flood.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};
use openflow::{Message, tidegate::LossReport};
use tracing::error;

use super::loss_queue::LossQueue;
use crate::config::LossForm;

/// With this much unsent, no more requests are read.
const REPLY_BACKLOG: usize = 256 << 10;
/// With this much unsent, packet-ins are shed.
const PACKET_IN_BACKLOG: usize = 1 << 20;
/// With this much unsent, flow removals and port changes are shed: a million flows' worth.
const NOTICE_BACKLOG: usize = 96 << 20;
/// How much is handed to the socket at once, which is the most that a reply can find ahead of it.
const BATCH: usize = 16 << 10;

#[derive(Default)]
struct Queue {
    messages: VecDeque<Bytes>,
    bytes: usize,
}

impl Queue {
    fn push(&mut self, message: Bytes) {
        self.bytes += message.len();
        self.messages.push_back(message);
    }

    fn pop_into(&mut self, out: &mut BytesMut) -> bool {
        let Some(message) = self.messages.pop_front() else { return false };
        self.bytes -= message.len();
        out.extend_from_slice(&message);
        true
    }
}

#[derive(Default)]
pub struct Outbox {
    /// Replies, and the notices that a barrier reply must not overtake.
    ordered: Queue,
    packet_ins: Queue,
    pub losses: LossQueue,
    /// Messages that were dropped since the peer read too slowly.
    pub shed: u64,
}

fn encode(message: &Message, xid: u32) -> Option<Bytes> {
    message
        .encode(xid)
        .inspect_err(|error| error!("cannot send a message of type {}: {error}", message.code()))
        .ok()
}

impl Outbox {
    pub fn reply(&mut self, xid: u32, message: &Message) {
        if let Some(bytes) = encode(message, xid) {
            self.ordered.push(bytes);
        }
    }

    /// Queues an asynchronous message, if there is room.
    pub fn notify(&mut self, message: &Message) {
        let (queue, limit) = match message {
            Message::PacketIn(_) => (&mut self.packet_ins, PACKET_IN_BACKLOG),
            _ => (&mut self.ordered, NOTICE_BACKLOG),
        };
        match (queue.bytes < limit).then(|| encode(message, 0)).flatten() {
            Some(bytes) => queue.push(bytes),
            None => self.shed += 1,
        }
    }

    pub fn report(&mut self, report: LossReport) {
        self.losses.push(report);
    }

    /// Drops what only a master or equal may get, so that none of it follows a demotion.
    pub fn demote(&mut self) {
        (self.packet_ins, self.losses) = Default::default();
    }

    pub fn is_backed_up(&self) -> bool {
        self.ordered.bytes >= REPLY_BACKLOG
    }

    /// Appends the next batch to `out`.
    pub fn drain_into(&mut self, out: &mut BytesMut, form: LossForm) {
        while out.len() < BATCH
            && (self.ordered.pop_into(out)
                || self.pop_loss(out, form) | self.packet_ins.pop_into(out))
        {}
    }

    fn pop_loss(&mut self, out: &mut BytesMut, form: LossForm) -> bool {
        let Some(report) = self.losses.pop() else { return false };
        let experimenter =
            (form != LossForm::PacketIn).then(|| Message::Experimenter(report.to_experimenter()));
        let packet_in =
            (form != LossForm::Experimenter).then(|| Message::PacketIn(report.to_packet_in()));
        for bytes in experimenter.iter().chain(&packet_in).filter_map(|message| encode(message, 0))
        {
            out.extend_from_slice(&bytes);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use openflow::{Header, Match, PacketIn, PacketInReason};

    use super::*;

    #[test]
    fn a_reply_overtakes_a_flood_and_the_excess_is_counted() {
        let mut outbox = Outbox::default();
        let packet_in = Message::PacketIn(PacketIn {
            buffer_id: 0,
            total_len: 0,
            reason: PacketInReason::Action,
            table_id: 0,
            cookie: 0,
            fields: Match::default(),
            data: vec![0; 1024 - 34].into(),
        });
        (0..1500).for_each(|_| outbox.notify(&packet_in));
        outbox.reply(7, &Message::EchoReply(Bytes::new()));

        let mut out = BytesMut::new();
        outbox.drain_into(&mut out, LossForm::Experimenter);
        assert_eq!(Header::peek(&out).unwrap().xid, 7);
        assert_eq!(outbox.shed, 1500 - 1024);
    }
}

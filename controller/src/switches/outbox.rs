//! The encoded messages that wait to be sent to a switch.

use bytes::{Bytes, BytesMut};
use openflow::{Action, Message, PacketOut};

/// One buffer, so that all that a turn has produced goes out in one write.
#[derive(Default)]
pub struct Outbox {
    bytes: BytesMut,
    xid: u32,
}

impl Outbox {
    /// Returns the transaction id.
    pub fn send(&mut self, message: &Message) -> u32 {
        self.xid = self.xid.wrapping_add(1).max(1);
        self.reply(self.xid, message);
        self.xid
    }

    /// A reply has its request's transaction id (OpenFlow 1.3.5, 7.1).
    pub fn reply(&mut self, xid: u32, message: &Message) {
        tracing::trace!(xid, body = ?message, "sending");
        match message.encode(xid) {
            Ok(bytes) => self.bytes.extend_from_slice(&bytes),
            Err(error) => tracing::debug!("{error}"),
        }
    }

    /// Has the switch treat `frame` as if it came in by `in_port`.
    pub fn packet(&mut self, in_port: u32, actions: Vec<Action>, frame: Bytes) {
        self.send(&Message::PacketOut(PacketOut { in_port, ..PacketOut::new(actions, frame) }));
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn take(&mut self) -> Bytes {
        std::mem::take(&mut self.bytes).freeze()
    }
}

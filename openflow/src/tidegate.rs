//! Tidegate's experimenter messages. `docs/messages.md` gives their layout.

mod liveness;
mod trunks;

use bytes::Bytes;

pub use self::{
    liveness::{LivenessFlags, LivenessState, PortLiveness, SetLiveness},
    trunks::Trunks,
};
use crate::{
    Error, ErrorCode, Experimenter, Field, MAX_MESSAGE_LEN, Match, NO_BUFFER, PacketIn,
    PacketInReason, TABLE_ALL, Text,
    wire::{Reader, Result, Wire},
};

/// `02:54:47` is locally administered, so the IEEE will never assign it to anyone else.
pub const EXPERIMENTER_ID: u32 = 0x0002_5447;

/// Marks a packet-in as a loss report. No flow entry may have it.
pub const LOSS_COOKIE: u64 = 0xffff_5447_4c4f_5353;

/// The `exp_type` of a [`LossReport`].
pub const LOSS_REPORT: u32 = 1;
/// Adds a stream, or replaces the one of its name. The body is its keys in TOML.
pub const ADD_STREAM: u32 = 2;
/// Deletes a stream. The body is its name.
pub const DELETE_STREAM: u32 = 3;
/// A multipart request, for a [`StreamDefinition`] of the stream that the body names, or of all.
pub const LIST_STREAMS: u32 = 4;
/// Likewise, for [`StreamStats`].
pub const STREAM_STATS: u32 = 5;
/// Asks for loss reports on this connection, or declines them. The body is [`ReportForms`].
pub const SET_LOSS_REPORTS: u32 = 6;
/// Turns a port's BFD echoes on or off. The body is [`SetLiveness`].
pub const SET_LIVENESS: u32 = 7;
/// A multipart request, for the [`PortLiveness`] of one port or of all.
pub const LIVENESS_STATS: u32 = 8;
/// A port's [`PortLiveness`], after a change. Only a connection that has sent one of the two
/// messages above gets it.
pub const LIVENESS_STATUS: u32 = 9;
/// The switch is about to stop forwarding. It has no body, and goes to the same connections.
pub const STOPPING: u32 = 10;
/// Names all ports that are to be trunks beyond those of the switch's file. The body is [`Trunks`].
pub const SET_TRUNKS: u32 = 11;
/// A multipart request without a body, for the [`Trunks`] that controllers have set.
pub const LIST_TRUNKS: u32 = 12;

/// `OFPET_EXPERIMENTER`, whose code is the refused message's `exp_type`.
const EXPERIMENTER_ERROR: u16 = 0xffff;

choice! {
    /// The check that a frame failed, or what else befell its stream.
    pub enum LossReason: u8, else BAD_EXP_TYPE {
        Early = 1,
        Hard = 2,
        Idle = 3, Missing = 4, Silence = 5, Resumed = 6,
        Excess = 7,
    }
}

flags! {
    pub struct LossFlags: u8 {
        HAS_SEQUENCE = 1 << 0,
        FORWARDED = 1 << 1,
        AT_LEAST = 1 << 2,
    }
}

flags! {
    /// How a controller wants its loss reports. With neither form, it declines them.
    pub struct ReportForms: u32 {
        EXPERIMENTER = 1 << 0,
        PACKET_IN = 1 << 1,
    }
}

impl ReportForms {
    pub fn to_experimenter(self) -> Experimenter {
        message(SET_LOSS_REPORTS, self.bits().to_be_bytes().to_vec())
    }

    /// Whatever follows the flags is padding.
    pub fn from_experimenter(message: &Experimenter) -> Result<Self> {
        match (message.experimenter, message.exp_type) {
            (EXPERIMENTER_ID, SET_LOSS_REPORTS) => {
                Reader::new(&message.data, ErrorCode::BAD_LEN).read()
            }
            _ => Err(unknown(message)),
        }
    }
}

record! {
    /// The same thing happened `count` times to a stream on a port.
    /// The details describe the latest of them.
    pub struct LossReport {
        stream_id: u32,
        port: u32,
        reason: LossReason,
        flags: LossFlags => 2,
        frame_len: u32,
        count: u64,
        /// By how much the frame missed the bound, negative when it was early; or how long the
        /// stream was silent.
        lateness_ns: i64,
        sequence: u64,
        stream: Text<64>,
        headers: Bytes,
    }
}

impl LossReason {
    /// As users know it.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Early => "early",
            Self::Hard => "hard",
            Self::Idle => "idle",
            Self::Missing => "missing",
            Self::Silence => "silence",
            Self::Resumed => "resumed",
            Self::Excess => "excess",
        }
    }
}

impl LossReport {
    /// The frame's sequence number, if its stream has them.
    pub fn sequence(&self) -> Option<u64> {
        self.flags.contains(LossFlags::HAS_SEQUENCE).then_some(self.sequence)
    }

    pub fn to_experimenter(&self) -> Experimenter {
        let mut data = Vec::new();
        self.emit(&mut data);
        message(LOSS_REPORT, data)
    }

    pub fn from_experimenter(message: &Experimenter) -> Result<Self> {
        match (message.experimenter, message.exp_type) {
            (EXPERIMENTER_ID, LOSS_REPORT) => Reader::new(&message.data, ErrorCode::BAD_LEN).read(),
            _ => Err(unknown(message)),
        }
    }

    /// The form for controllers that cannot read experimenter messages.
    pub fn to_packet_in(&self) -> PacketIn {
        let origin = u64::from(self.stream_id) << 32 | self.reason as u64;
        PacketIn {
            buffer_id: NO_BUFFER,
            total_len: self.frame_len.try_into().unwrap_or(u16::MAX),
            reason: PacketInReason::Action,
            table_id: TABLE_ALL,
            cookie: LOSS_COOKIE,
            fields: Match::default()
                .with(Field::InPort, self.port)
                .with(Field::Metadata, self.count)
                .with(Field::TunnelId, origin),
            data: self.headers.clone(),
        }
    }
}

record! {
    pub sized(4) struct StreamDefinition {
        stream_id: u32,
        /// As [`ADD_STREAM`] takes it.
        toml: Bytes,
    }
}

record! {
    pub sized(4) struct StreamStats {
        stream_id: u32,
        stream: Text<64>,
        passed: u64,
        early: u64,
        hard: u64,
        idle: u64,
        untimed: u64,
        silence: u64,
        missing: u64,
    }
}

macro_rules! listed {
    ($($record:ident as $exp_type:ident),*) => {$(
        impl $record {
            /// The bodies of the parts of a multipart reply.
            pub fn to_replies(records: &[Self]) -> Vec<Experimenter> {
                pack($exp_type, records)
            }

            pub fn from_reply(reply: &Experimenter) -> Result<Vec<Self>> {
                match (reply.experimenter, reply.exp_type) {
                    (EXPERIMENTER_ID, $exp_type) => Reader::new(&reply.data, ErrorCode::BAD_LEN).read(),
                    _ => Err(unknown(reply)),
                }
            }
        }
    )*};
}

listed!(
    StreamDefinition as LIST_STREAMS,
    StreamStats as STREAM_STATS,
    PortLiveness as LIVENESS_STATS
);

fn pack(exp_type: u32, records: &[impl Wire]) -> Vec<Experimenter> {
    const ROOM: usize = MAX_MESSAGE_LEN - 24;
    let mut parts = Vec::new();
    let mut data = Vec::new();
    for record in records {
        let before = data.len();
        record.emit(&mut data);
        if data.len() > ROOM {
            let rest = data.split_off(before);
            parts.push(message(exp_type, std::mem::replace(&mut data, rest)));
        }
    }
    parts.push(message(exp_type, data));
    parts
}

/// One of our messages, or the body of one of our multipart messages.
pub fn message(exp_type: u32, data: impl Into<Bytes>) -> Experimenter {
    Experimenter { experimenter: EXPERIMENTER_ID, exp_type, data: data.into() }
}

/// The error that refuses one of our messages, and says why.
pub fn refusal(exp_type: u32, why: &str) -> Error {
    let code = ErrorCode { kind: EXPERIMENTER_ERROR, code: exp_type as u16 };
    Error { code, data: [&EXPERIMENTER_ID.to_be_bytes(), why.as_bytes()].concat().into() }
}

/// The error for an experimenter message that its receiver does not handle.
pub fn unknown(message: &Experimenter) -> ErrorCode {
    match message.experimenter {
        EXPERIMENTER_ID => ErrorCode::BAD_EXP_TYPE,
        _ => ErrorCode::BAD_EXPERIMENTER,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Message;

    #[test]
    fn a_loss_report_has_the_documented_layout() {
        let report = LossReport {
            stream_id: 3,
            port: 2,
            reason: LossReason::Early,
            flags: LossFlags::HAS_SEQUENCE,
            frame_len: 60,
            count: 5,
            lateness_ns: -2,
            sequence: 9,
            stream: "arm".into(),
            headers: Bytes::from_static(&[0xaa, 0xbb]),
        };
        let expected = [
            &[4, 4, 0, 122, 0, 0, 0, 0][..],
            &[0, 2, 0x54, 0x47, 0, 0, 0, 1],
            &[0, 0, 0, 3, 0, 0, 0, 2],
            &[1, 1, 0, 0, 0, 0, 0, 60],
            &[0, 0, 0, 0, 0, 0, 0, 5],
            &[0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xfe],
            &[0, 0, 0, 0, 0, 0, 0, 9],
            b"arm",
            &[0; 61],
            &[0xaa, 0xbb],
        ];
        let message = report.to_experimenter();
        assert_eq!(Message::Experimenter(message.clone()).encode(0).unwrap(), expected.concat());
        assert_eq!(LossReport::from_experimenter(&message), Ok(report));
    }
}

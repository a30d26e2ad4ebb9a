//! Tidegate's experimenter messages. `docs/loss-reports.md` gives their layout.

use bytes::Bytes;

use crate::{
    ErrorCode, Experimenter, Field, Match, NO_BUFFER, PacketIn, PacketInReason, TABLE_ALL, Text,
    wire::{Reader, Result, Wire},
};

/// `02:54:47` is locally administered, so the IEEE will never assign it to anyone else.
pub const EXPERIMENTER_ID: u32 = 0x0002_5447;

/// Marks a packet-in as a loss report. No flow entry may have it.
pub const LOSS_COOKIE: u64 = 0xffff_5447_4c4f_5353;

const LOSS_REPORT: u32 = 1;

choice! {
    /// The check that a frame failed.
    pub enum LossReason: u8, else BAD_EXP_TYPE {
        Early = 1,
        Hard = 2,
        Idle = 3,
    }
}

flags! {
    pub struct LossFlags: u8 {
        HAS_SEQUENCE = 1 << 0,
        FORWARDED = 1 << 1,
    }
}

record! {
    /// `count` frames of a stream failed the same check on the same port.
    /// The details describe the latest of them.
    pub struct LossReport {
        stream_id: u32,
        port: u32,
        reason: LossReason,
        flags: LossFlags => 2,
        frame_len: u32,
        count: u64,
        /// By how much the frame missed the bound; negative when it was early.
        lateness_ns: i64,
        sequence: u64,
        stream: Text<64>,
        headers: Bytes,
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
        Experimenter { experimenter: EXPERIMENTER_ID, exp_type: LOSS_REPORT, data: data.into() }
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

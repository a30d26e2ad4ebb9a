//! Where each protocol keeps its send time, its sequence number and its stream's identity.

use num_enum::FromPrimitive;

use super::{Payload, Stream, iec61850};
use crate::{packet::Packet, protocol::eth_type};

/// AVTP's clock reference format has a sequence number, but no time where the others have theirs.
const AVTP_CLOCK_REFERENCE: u64 = 0x04;
/// The subtypes from here on are for control, and have neither.
const AVTP_FIRST_CONTROL: u64 = 0x80;

/// The protocols that need more than two fields at fixed places.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromPrimitive)]
pub enum Protocol {
    /// Any that does not.
    #[num_enum(default)]
    Plain,
    /// A negative sequence number ends a run, and may come with an old time.
    Iperf2,
    /// IEEE 1722: a flag tells whether the time is valid.
    Avtp,
    /// IEC 61850-9-2.
    SampledValues,
    /// IEC 61850-8-1. Its sequence number is `stNum` in the upper half and `sqNum` in the lower.
    Goose,
    /// Its cycle counter is near the frame's end.
    Profinet,
}

/// What a frame says of itself. It holds no `Option`, whose unused half the verifier would refuse.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reading {
    /// Its send time, as far as it tells.
    pub sent: u64,
    /// Its sequence number.
    pub sequence: u64,
    /// The longest wait for the next frame, or zero.
    pub silence: u64,
    /// How far `sequence` advances with each frame; zero if that has to be learned.
    pub step: u32,
    /// Whether `sent` is valid.
    pub has_time: bool,
    /// Whether `sequence` is.
    pub has_sequence: bool,
}

impl Reading {
    #[inline(always)]
    pub(super) fn set_time(&mut self, sent: Option<u64>) {
        (self.has_time, self.sent) = (sent.is_some(), sent.unwrap_or(0));
    }

    #[inline(always)]
    pub(super) fn set_sequence(&mut self, sequence: Option<u64>) {
        (self.has_sequence, self.sequence) = (sequence.is_some(), sequence.unwrap_or(0));
    }
}

impl Stream {
    /// Fills in `reading` from a frame of this stream.
    #[inline(always)]
    pub fn read(
        &self,
        payload: &Payload<impl Fn(usize, usize) -> Option<[u8; 8]>>,
        reading: &mut Reading,
    ) {
        (reading.silence, reading.step) = (self.silence, self.step);
        reading.set_time(self.sent.read(payload));
        reading.set_sequence(self.sequence.read(payload));
        match Protocol::from(self.protocol) {
            Protocol::Plain => {}
            Protocol::Iperf2 => {
                let running = reading.sequence >> 31 == 0;
                reading.has_time &= running;
                reading.has_sequence &= running;
            }
            Protocol::Avtp => {
                let start = payload.number(0, 2).unwrap_or(u64::MAX);
                let (subtype, time_is_valid) = (start >> 8, start & 1 != 0);
                reading.has_sequence &= subtype < AVTP_FIRST_CONTROL;
                reading.has_time &=
                    reading.has_sequence && subtype != AVTP_CLOCK_REFERENCE && time_is_valid;
            }
            Protocol::SampledValues => iec61850::read_samples(payload, self.modulus, reading),
            Protocol::Goose => iec61850::read_goose(payload, reading),
            Protocol::Profinet => {
                // Other frame ids are for time synchronisation, alarms and discovery.
                if payload.len() >= 6 && matches!(payload.number(0, 2), Some(0x0100..=0xfbff)) {
                    reading.set_sequence(payload.number(payload.len() - 4, 2));
                }
            }
        }
    }
}

/// What tells a protocol's streams apart: an APPID, a frame id or a stream id. Else zero.
///
/// Streams are looked up with this in the key's `metadata`, which no table has written yet.
#[inline(always)]
pub fn stream_identity(packet: &Packet) -> u64 {
    let (offset, len) = match packet.key.eth_type {
        eth_type::SAMPLED_VALUES | eth_type::GOOSE | eth_type::PROFINET => (0, 2),
        eth_type::AVTP => (4, 8),
        _ => return 0,
    };
    let start = packet.payload().start + offset;
    let whole = start + len <= packet.head_len();
    if whole { u64::from_be_bytes(*packet.head(start)) >> (64 - 8 * len) } else { 0 }
}

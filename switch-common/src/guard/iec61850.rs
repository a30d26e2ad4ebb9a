//! Sampled values and GOOSE. Both are in BER, where a field's place depends on all before it.

use super::{NANOS_PER_SECOND, Payload, Reading};

/// After the APPID, the length and two reserved words.
const PDU_OFFSET: usize = 8;
/// Enough for 16 samples in a frame, and for the fields before the one that is sought.
const MAX_ELEMENTS: usize = 16;
const NANOS_PER_MILLI: u64 = 1_000_000;

/// A tag, and where its value lies.
#[derive(Clone, Copy)]
struct Element {
    tag: u8,
    start: usize,
    end: usize,
}

impl Element {
    #[inline(always)]
    fn at(
        payload: &Payload<impl Fn(usize, usize) -> Option<[u8; 8]>>,
        offset: usize,
    ) -> Option<Self> {
        let [tag, first] = (payload.number(offset, 2)? as u16).to_be_bytes();
        let extra = if first < 0x80 { 0 } else { usize::from(first & 0x7f) };
        let len = if first < 0x80 { first.into() } else { payload.number(offset + 2, extra)? };
        let start = offset + 2 + extra;
        (len <= payload.len().saturating_sub(start) as u64).then(|| Self {
            tag,
            start,
            end: start + len as usize,
        })
    }

    /// The first element in this one, from `offset` on, that is `wanted`.
    #[inline(always)]
    fn find(
        self,
        payload: &Payload<impl Fn(usize, usize) -> Option<[u8; 8]>>,
        mut offset: usize,
        wanted: impl Fn(Self) -> bool,
    ) -> Option<Self> {
        for _ in 0..MAX_ELEMENTS {
            let child = Self::at(payload, offset).filter(|child| child.end <= self.end)?;
            if wanted(child) {
                return Some(child);
            }
            offset = child.end;
        }
        None
    }

    /// The first element with `tag` from `offset` on, and its value as a number.
    #[inline(always)]
    fn number(
        self,
        payload: &Payload<impl Fn(usize, usize) -> Option<[u8; 8]>>,
        offset: usize,
        tag: u8,
    ) -> Option<(Self, u64)> {
        let found = self.find(payload, offset, |child| child.tag == tag)?;
        Some((found, payload.number(found.start, found.end - found.start)?))
    }
}

/// A frame is sent after its last sample, which is taken `smpCnt / rate` into a second.
#[inline(always)]
pub(super) fn read_samples(
    payload: &Payload<impl Fn(usize, usize) -> Option<[u8; 8]>>,
    rate: u64,
    reading: &mut Reading,
) {
    let Some(pdu) = Element::at(payload, PDU_OFFSET).filter(|pdu| pdu.tag == 0x60) else { return };
    let Some((count, samples)) = pdu.number(payload, pdu.start, 0x80) else { return };
    reading.step = samples.max(1) as u32;
    let Some(list) = pdu.find(payload, count.end, |child| child.tag == 0xa2) else { return };
    let Some(last) = list.find(payload, list.start, |child| child.end == list.end) else { return };
    let Some((counter, index)) = last.number(payload, last.start, 0x82) else { return };
    if index >= rate {
        return;
    }
    reading.set_sequence(Some(index));
    if matches!(last.number(payload, counter.end, 0x85), Some((_, 1..))) {
        reading.set_time(index.wrapping_mul(NANOS_PER_SECOND).checked_div(rate));
    }
}

/// A frame has no time of its own, but says how long the next may take.
#[inline(always)]
pub(super) fn read_goose(
    payload: &Payload<impl Fn(usize, usize) -> Option<[u8; 8]>>,
    reading: &mut Reading,
) {
    let Some(pdu) = Element::at(payload, PDU_OFFSET).filter(|pdu| pdu.tag == 0x61) else { return };
    let Some((lifetime, millis)) = pdu.number(payload, pdu.start, 0x81) else { return };
    if reading.silence == 0 {
        reading.silence = u64::from(millis as u32) * NANOS_PER_MILLI;
    }
    let Some((state, st_num)) = pdu.number(payload, lifetime.end, 0x85) else { return };
    let sq_num = pdu.number(payload, state.end, 0x86);
    reading.set_sequence(sq_num.map(|(_, sq_num)| st_num << 32 | sq_num & 0xffff_ffff));
}

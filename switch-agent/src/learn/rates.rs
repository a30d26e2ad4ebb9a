//! Measuring the `rate` of sampled values, of RTP's media clock and of a PMU.

use bytemuck::Zeroable;
use switch_common::guard::{ControlBlock, NANOS_PER_SECOND, Payload, Protocol, Reading, Stream};

use crate::config::source::DEFAULT_TIME_BASE;

/// Those of IEC 61869-9, and their like for 60 Hz.
const SAMPLE_RATES: [u32; 7] = [4000, 4800, 5760, 12_800, 14_400, 15_360, 96_000];
/// Those of RFC 3551, AES67, ST 2110 and ST 2022-6.
const MEDIA_CLOCK_RATES: [u32; 14] = [
    8000, 11_025, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 88_200, 90_000, 96_000, 176_400,
    192_000, 27_000_000,
];
const VIDEO_CLOCK_RATE: u32 = 90_000;
const TIME_BASES: [u32; 6] = [1000, 10_000, 100_000, 1_000_000, 10_000_000, (1 << 24) - 1];
/// A measured rate is taken for a usual one that is within this share of it.
const TOLERANCE: f64 = 0.1;

/// How fast a count rises. It is the median over some spans of time, so that a pause does not
/// count. When there are too many, neighbours are merged.
#[derive(Default)]
struct RateEstimate {
    /// The rise and the time of each; the last is still growing.
    spans: Vec<(f64, u64)>,
    /// How often they have been merged in pairs.
    merges: u32,
}

impl RateEstimate {
    const MAX_SPANS: usize = 64;
    const MIN_SPAN: u64 = 20_000_000;

    fn add(&mut self, rise: i64, time: u64) {
        if self.spans.last().is_none_or(|&(_, time)| time >> self.merges >= Self::MIN_SPAN) {
            if self.spans.len() == Self::MAX_SPANS {
                let (pairs, _) = self.spans.as_chunks();
                self.spans =
                    pairs.iter().map(|[a, b]| (a.0 + b.0, a.1.saturating_add(b.1))).collect();
                self.merges += 1;
            }
            self.spans.push((0.0, 0));
        }
        if let Some(last) = self.spans.last_mut() {
            *last = (last.0 + rise as f64, last.1.saturating_add(time));
        }
    }

    fn per_second(&self) -> Option<f64> {
        let estimate = |&(rise, time): &(f64, u64)| rise * NANOS_PER_SECOND as f64 / time as f64;
        let mut rates: Vec<_> =
            self.spans.iter().map(estimate).filter(|estimate| estimate.is_normal()).collect();
        rates.sort_by(f64::total_cmp);
        rates.get(rates.len() / 2).copied()
    }
}

fn nearest(measured: f64, usual: impl IntoIterator<Item = u32>) -> Option<u32> {
    let error = |rate: &u32| (f64::from(*rate) / measured - 1.0).abs();
    usual
        .into_iter()
        .filter(|rate| error(rate) <= TOLERANCE)
        .min_by(|a, b| error(a).total_cmp(&error(b)))
}

/// The samples in a second, which is where `smpCnt` wraps (IEC 61869-9).
#[derive(Default)]
pub struct SampleRate {
    frames: u64,
    /// The time and the count of the latest frame.
    previous: (u64, u32),
    highest: u32,
    has_wrapped: bool,
    estimate: RateEstimate,
}

impl SampleRate {
    /// The most that `rate` takes.
    const MAX: u32 = 1_000_000;

    pub fn add(
        &mut self,
        time: u64,
        payload: &Payload<impl Fn(usize, usize) -> Option<[u8; 8]>>,
        block: &ControlBlock,
    ) {
        let protocol = Protocol::SampledValues as u8;
        let mut reading = Reading::default();
        Stream { protocol, modulus: Self::MAX.into(), ..Stream::zeroed() }.read_block(
            payload,
            block,
            &mut reading,
        );
        if !reading.has_sequence {
            return;
        }
        let count = reading.sequence as u32;
        let (then, before) = std::mem::replace(&mut self.previous, (time, count));
        self.frames += 1;
        self.highest = self.highest.max(count);
        let rise = i64::from(count) - i64::from(before);
        if self.frames > 1 && rise.unsigned_abs() <= 64 * u64::from(reading.step) {
            self.estimate.add(rise, time.saturating_sub(then));
        } else {
            self.has_wrapped |= count < before / 2;
        }
    }

    /// `None` unless most of the sender's `frames` had a count.
    pub fn keys(&self, frames: u64) -> Option<String> {
        let least = self.highest + 1;
        let usual = || SAMPLE_RATES.into_iter().filter(|&rate| rate >= least);
        let measured = self.estimate.per_second().unwrap_or(0.0);
        let at_wrap = self
            .has_wrapped
            .then(|| usual().find(|rate| rate - least <= rate / 100).unwrap_or(least));
        // What looks like a wrap may be a restart. A replay may run at any speed.
        let rate = (at_wrap.and_then(|rate| nearest(measured, [rate])))
            .or_else(|| nearest(measured, usual()))
            .or(at_wrap)
            .or_else(|| {
                Some((measured / 10.0).round() as u32 * 10)
                    .filter(|rate| (least..=Self::MAX).contains(rate))
            })
            .or_else(|| usual().next())
            .unwrap_or(Self::MAX);
        (2 * self.frames > frames).then(|| format!(", rate = {rate}"))
    }
}

/// The rate of RTP's timestamp (RFC 3550, 5.1). It is agreed outside RTP, and so has to be
/// measured.
#[derive(Default)]
pub struct MediaClock {
    /// When the timestamp last changed, and what to. All packets of a video frame have one.
    previous: Option<(u64, u32)>,
    changes: u64,
    estimate: RateEstimate,
}

impl MediaClock {
    pub fn add(&mut self, time: u64, payload: &[u8]) {
        // RFC 5761, section 4: the others are RTCP.
        let &[_, ..192 | 224.., _, _, a, b, c, d, ..] = payload else { return };
        let ticks = u32::from_be_bytes([a, b, c, d]);
        let (then, before) = *self.previous.get_or_insert((time, ticks));
        if ticks != before {
            // The capture may have begun in the middle of the first.
            if self.changes != 0 {
                self.estimate
                    .add((ticks.wrapping_sub(before) as i32).into(), time.saturating_sub(then));
            }
            self.changes += 1;
            self.previous = Some((time, ticks));
        }
    }

    pub fn keys(&self) -> Option<String> {
        let (time, ticks) = self.previous?;
        let measured = self.estimate.per_second();
        // A clock that counts from the PTP epoch tells its rate better than jitter allows.
        let counts_from_epoch = |&rate: &u32| {
            let due = (u128::from(time) * u128::from(rate) / u128::from(NANOS_PER_SECOND)) as u32;
            (ticks.wrapping_sub(due) as i32).unsigned_abs() / rate < 60
                && measured.is_none_or(|measured| nearest(measured, [rate]).is_some())
        };
        let by_rate = |measured| {
            nearest(measured, MEDIA_CLOCK_RATES)
                .unwrap_or((measured as u32).clamp(1000, 27_000_000))
        };
        let rate = (MEDIA_CLOCK_RATES.into_iter().find(counts_from_epoch))
            .unwrap_or_else(|| measured.map_or(VIDEO_CLOCK_RATE, by_rate));
        Some(format!(", rate = {rate}"))
    }
}

/// A PMU's frames in a second, and its TIME_BASE: the parts into which FRACSEC divides a second
/// (IEEE C37.118.2).
#[derive(Default)]
pub struct ReportingRate {
    /// As a configuration frame gave it.
    time_base: Option<u32>,
    /// The arrival, the SOC and the FRACSEC of the latest frame.
    previous: Option<(u64, u32, u32)>,
    highest_fraction: u32,
    /// The least rise of FRACSEC within a second.
    step: Option<u32>,
    has_consecutive_seconds: bool,
    estimate: RateEstimate,
}

impl ReportingRate {
    pub fn new(time_base: Option<u32>) -> Self {
        Self { time_base, ..Self::default() }
    }

    pub fn add(&mut self, time: u64, payload: &[u8]) {
        let Some(&stamp) = payload.get(6..).and_then(<[u8]>::first_chunk) else { return };
        let stamp = u64::from_be_bytes(stamp);
        let second = (stamp >> 32) as u32;
        let fraction = stamp as u32 & 0xff_ffff;
        self.highest_fraction = self.highest_fraction.max(fraction);
        let Some((then, second_before, before)) = self.previous.replace((time, second, fraction))
        else {
            return;
        };
        self.has_consecutive_seconds |= second.wrapping_sub(second_before) == 1;
        if second == second_before && fraction > before {
            self.step = Some(self.step.unwrap_or(u32::MAX).min(fraction - before));
            self.estimate.add((fraction - before).into(), time.saturating_sub(then));
        }
    }

    /// `None` if it sends less than a frame a second, which `rate` cannot say.
    pub fn keys(&self) -> Option<String> {
        let usual = || TIME_BASES.into_iter().filter(|&base| base > self.highest_fraction);
        let measured = self.estimate.per_second();
        let time_base = (self.time_base.filter(|&base| base > self.highest_fraction))
            .or_else(|| nearest(measured?, usual()))
            .or_else(|| {
                Some(measured? as u32)
                    .filter(|base| (self.highest_fraction + 1..1 << 24).contains(base))
            })
            .or_else(|| usual().find(|&base| base >= DEFAULT_TIME_BASE))?;
        let rate = match self.step {
            Some(step) => {
                Some((time_base + step / 2) / step).filter(|rate| (1..1 << 15).contains(rate))?
            }
            None => self.has_consecutive_seconds.then_some(1)?,
        };
        Some(match time_base {
            DEFAULT_TIME_BASE => format!(", rate = {rate}"),
            _ => format!(", rate = {rate}, time_base = {time_base}"),
        })
    }
}

//! Guessing where a sender keeps its time and its sequence number.
//!
//! A guess is a stream's keys in TOML. It is tested on each frame by the code that the guard runs,
//! so that what `learn` prints means the same to the switch.

use std::rc::Rc;

use openflow::Field;
use switch_common::{
    guard::{Clock, NANOS_PER_SECOND, Protocol, Reading, Spread, Timing, Unit},
    packet::Packet,
};

use crate::{
    capture::{Captured, Clocks},
    config::{StreamConfig, source::TIME_FORMATS},
};

/// Those of IEC 61869-9, and their like for 60 Hz.
const SAMPLE_RATES: [u32; 7] = [4000, 4800, 5760, 12_800, 14_400, 15_360, 96_000];
/// How far into a payload a time or a number is sought.
const MAX_OFFSET: usize = 64;
/// A payload's time this near to the truth is no chance.
const PLAUSIBLE_AGE: u64 = 24 * 3600 * NANOS_PER_SECOND;
/// Guesses are made from each of the first frames, since a run may begin with an odd one.
const OPENING_FRAMES: u64 = 2;

pub struct Template {
    /// A word for the stream's name.
    pub kind: &'static str,
    /// What goes between the braces of `sent`, or of `sequence`.
    pub keys: String,
    pub stream: StreamConfig,
}

/// Every guess that can be made, the more specific first.
pub struct Catalogue(Vec<Rc<Template>>);

impl Catalogue {
    pub fn new() -> Self {
        let protocols = ["iperf2", "iperf3", "twamp", "isochron", "avtp", "goose", "profinet"];
        let mut all: Vec<_> =
            protocols.map(|name| (name, "sent", format!("from = \"{name}\""))).into();
        all.extend(
            SAMPLE_RATES.map(|rate| ("sv", "sent", format!("from = \"sv\", rate = {rate}"))),
        );
        for (offset, order) in (0..=MAX_OFFSET).flat_map(|offset| [(offset, ""), (offset, "-le")]) {
            let place = |format| format!("offset = {offset}, format = \"{format}{order}\"");
            all.extend(TIME_FORMATS.map(|(format, ..)| {
                ("payload", "sent", format!("from = \"payload\", {}", place(format)))
            }));
            all.push(("counter", "sequence", place("u32")));
        }
        let template = |(kind, key, keys): (_, &str, String)| {
            let stream = StreamConfig::parse(&format!("name = '{kind}'\n{key} = {{ {keys} }}"));
            Rc::new(Template { kind, keys, stream: stream.expect("the keys are valid") })
        };
        Self(all.into_iter().map(template).collect())
    }
}

/// A guess, and how it has fared.
pub struct Guess {
    pub template: Rc<Template>,
    pub ages: Spread,
    /// The frames that it has fitted, and those that it has not.
    fitted: u64,
    misfits: u64,
    previous: Option<Reading>,
}

impl Guess {
    /// Returns whether the frame fits.
    fn test(&mut self, packet: &Packet, frame: &Captured<'_>, clocks: &Clocks) -> bool {
        let StreamConfig { guard: stream, selector, .. } = &self.template.stream;
        let mut reading = Reading::default();
        stream.read(&packet.payload_in(frame.bytes), &mut reading);
        let age = stream.age(&reading, 0, true, clocks.read(Clock::from(stream.clock), frame.time));
        let previous = self.previous.replace(reading);
        let counts_on = reading.has_sequence
            && previous.is_none_or(|previous| {
                (1..=16).contains(&reading.sequence.wrapping_sub(previous.sequence))
            });
        let is_plausible = match Clock::from(stream.clock) {
            // It may have begun at any time, but has to run, and to keep pace.
            Clock::Monotonic => {
                age.is_some_and(|age| {
                    self.ages.count == 0 || age.abs_diff(self.ages.min) < 10 * NANOS_PER_SECOND
                }) && previous
                    .is_none_or(|previous| previous.sent != reading.sent || self.fitted > 2)
            }
            _ => age.is_some_and(|age| age.unsigned_abs() < PLAUSIBLE_AGE),
        };
        let fits =
            match (selector.fields.exact(Field::EthType), selector.fields.get(Field::IpProto)) {
                (Some(kind), _) => kind == packet.key.eth_type.into() && reading.has_sequence,
                (_, Some(udp)) => {
                    udp.value == packet.key.ip_proto.into() && is_plausible && counts_on
                }
                _ if stream.is(Timing::Carried) => is_plausible,
                _ => counts_on,
            };
        *(if fits { &mut self.fitted } else { &mut self.misfits }) += 1;
        if let Some(age) = age.filter(|_| fits || is_plausible) {
            self.ages.add(age);
        }
        fits
    }

    fn holds(&self) -> bool {
        // A wrong rate of samples shows only in those that are too high for it.
        let tolerated = if self.template.stream.guard.protocol == Protocol::SampledValues as u8 {
            100
        } else {
            2
        };
        self.fitted > tolerated * self.misfits
    }

    fn is_counter(&self) -> bool {
        self.template.kind == "counter"
    }
}

#[derive(Default)]
pub struct Guesses {
    all: Vec<Guess>,
    frames: u64,
}

impl Guesses {
    pub fn test(
        &mut self,
        catalogue: &Catalogue,
        packet: &Packet,
        frame: &Captured<'_>,
        clocks: &Clocks,
    ) {
        self.frames += 1;
        self.all.retain_mut(|guess| {
            guess.test(packet, frame, clocks) || guess.misfits < guess.fitted / 2 + 2
        });
        for template in catalogue.0.iter().take_while(|_| self.frames <= OPENING_FRAMES) {
            let mut guess = Guess {
                template: template.clone(),
                ages: Spread::default(),
                fitted: 0,
                misfits: 0,
                previous: None,
            };
            if guess.test(packet, frame, clocks)
                && !self.all.iter().any(|known| Rc::ptr_eq(&known.template, template))
            {
                self.all.push(guess);
            }
        }
    }

    /// A protocol goes before a plain payload; and then the guess whose delays agree best.
    pub fn best(&self) -> Option<&Guess> {
        let holding = self.all.iter().filter(|guess| !guess.is_counter() && guess.holds());
        holding.min_by_key(|guess| {
            let stream = &guess.template.stream.guard;
            (
                stream.clock == Clock::Monotonic as u8,
                guess.template.kind == "payload",
                guess.ages.width(),
            )
        })
    }

    /// A sequence number, for a sender whose protocol is not known to have one.
    pub fn counter(&self) -> Option<&Guess> {
        let time = self.best().map(|best| best.template.stream.guard.sent);
        let is_apart = |guess: &&Guess| {
            let at = guess.template.stream.guard.sequence.offset;
            time.is_none_or(|time| {
                time.unit == Unit::Absent as u8 || at + 4 <= time.offset || at >= time.offset + 8
            })
        };
        self.all.iter().filter(|guess| guess.is_counter() && guess.holds()).find(is_apart)
    }
}

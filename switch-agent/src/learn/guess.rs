//! Guessing a sender's protocol, or where in its payload its timestamp is.
//!
//! A guess is a stream's keys in TOML. It is tested on each frame by the code that the guard runs,
//! so that what `learn` prints means the same to the switch.

use std::rc::Rc;

use openflow::Field;
use switch_common::{
    guard::{Clock, NANOS_PER_SECOND, Payload, Reading, Spread},
    packet::Packet,
};

use super::{draft::Source, sequence::MAX_OFFSET};
use crate::{
    capture::{Captured, Clocks},
    config::{StreamConfig, source::TIME_FORMATS},
};

/// A field that reads as a time this near to the arrival does not do so by chance.
const PLAUSIBLE_AGE: u64 = 24 * 3600 * NANOS_PER_SECOND;
/// Guesses are made from each of the first frames, since a run may begin with an odd one.
const INITIAL_FRAMES: u64 = 2;

/// A `sent` in TOML, and the stream that it parses to. All senders share the templates.
pub struct Template {
    pub source: Source,
    pub stream: StreamConfig,
}

/// Every guess that can be made, the more specific first.
pub struct Templates(Vec<Rc<Template>>);

impl Templates {
    pub fn new() -> Self {
        let protocols = ["iperf2", "iperf3", "twamp", "isochron", "avtp", "goose", "profinet"];
        let mut all: Vec<_> = protocols.map(|name| Source::new(name, "")).into();
        for (offset, order) in (0..=MAX_OFFSET).flat_map(|offset| [(offset, ""), (offset, "-le")]) {
            all.extend(TIME_FORMATS.map(|(format, ..)| {
                Source::new(
                    "payload",
                    &format!(", offset = {offset}, format = \"{format}{order}\""),
                )
            }));
        }
        let template = |source: Source| {
            Rc::new(Template { stream: source.stream().expect("the keys are valid"), source })
        };
        Self(all.into_iter().map(template).collect())
    }
}

/// A guess, and how it has fared.
struct Guess {
    template: Rc<Template>,
    ages: Spread,
    /// The frames that it has matched, and those that it has not.
    matches: u64,
    mismatches: u64,
    /// How often its timestamp has changed.
    time_changes: u64,
    previous: Option<Reading>,
}

impl Guess {
    /// Returns whether the frame fits.
    fn test(&mut self, packet: &Packet, frame: &Captured<'_>, clocks: &Clocks) -> bool {
        let StreamConfig { guard: stream, selector, .. } = &self.template.stream;
        let mut reading = Reading::default();
        stream.read(&Payload::new(packet, |offset, len| frame.load(offset, len)), &mut reading);
        let age = stream.age(&reading, 0, true, clocks.read(stream.clock_of(&reading), frame.time));
        let previous = self.previous.replace(reading);
        if previous == Some(reading) && reading.has_sequence && self.time_changes != 0 {
            // A copy, as behind an HSR tag, says nothing.
            return true;
        }
        self.time_changes +=
            u64::from(previous.is_some_and(|previous| previous.sent != reading.sent));
        let is_in_sequence = reading.has_sequence
            && previous.is_none_or(|previous| {
                (1..=16).contains(&reading.sequence.wrapping_sub(previous.sequence))
            });
        let is_plausible = match Clock::from(stream.clock) {
            // It may have begun at any time, but has to advance at the rate of the capture's clock.
            Clock::Monotonic => {
                age.is_some_and(|age| {
                    self.ages.count == 0 || age.abs_diff(self.ages.min) < 10 * NANOS_PER_SECOND
                }) && previous
                    .is_none_or(|previous| previous.sent != reading.sent || self.matches > 2)
            }
            _ => age.is_some_and(|age| age.unsigned_abs() < PLAUSIBLE_AGE),
        };
        let fits =
            match (selector.fields.exact(Field::EthType), selector.fields.get(Field::IpProto)) {
                (Some(kind), _) => kind == packet.key.eth_type.into() && reading.has_sequence,
                (_, Some(udp)) => {
                    udp.value == packet.key.ip_proto.into() && is_plausible && is_in_sequence
                }
                _ => is_plausible,
            };
        *(if fits { &mut self.matches } else { &mut self.mismatches }) += 1;
        if let Some(age) = age.filter(|_| fits || is_plausible) {
            self.ages.add(age);
        }
        fits
    }

    fn is_confirmed(&self, frames: u64) -> bool {
        let is_layer_2 = self.template.stream.selector.fields.get(Field::EthType).is_some();
        // A time that seldom changes is that of some event, and not of the frame.
        self.matches > 2 * self.mismatches && (is_layer_2 || 4 * self.time_changes >= frames)
    }
}

/// The guesses for one sender. All templates are tried on its first frames, and those that keep
/// failing are dropped.
#[derive(Default)]
pub struct Guesses {
    all: Vec<Guess>,
    frames: u64,
}

impl Guesses {
    pub fn test(
        &mut self,
        templates: &Templates,
        packet: &Packet,
        frame: &Captured<'_>,
        clocks: &Clocks,
    ) {
        self.frames += 1;
        self.all.retain_mut(|guess| {
            guess.test(packet, frame, clocks) || guess.mismatches < guess.matches / 2 + 2
        });
        for template in templates.0.iter().take_while(|_| self.frames <= INITIAL_FRAMES) {
            let mut guess = Guess {
                template: template.clone(),
                ages: Spread::default(),
                matches: 0,
                mismatches: 0,
                time_changes: 0,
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
    pub fn best(&self) -> Option<&Template> {
        let confirmed = self.all.iter().filter(|guess| guess.is_confirmed(self.frames));
        let best = confirmed.min_by_key(|guess| {
            let Template { source, stream } = &*guess.template;
            (stream.guard.clock == Clock::Monotonic as u8, source.is_payload(), guess.ages.width())
        });
        best.map(|guess| &*guess.template)
    }
}

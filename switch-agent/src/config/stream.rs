//! A `[[stream]]`.

use std::{
    collections::HashSet,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
};

use switch_common::{
    guard::{Stream, Timing, Windows},
    maps::{MAX_MASKS_PER_TABLE, MAX_STREAMS},
};

use super::{
    reader::{self, Result, Table, Value},
    selector::Selector,
    source::Source,
    units::{self, Parsed},
};
use crate::limits::MAX_STREAM_RULES;

const MAX_NAME_LEN: usize = 63;
/// So that any stream can be listed in one message.
const MAX_DEFINITION_LEN: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StreamConfig {
    pub name: String,
    pub selector: Selector,
    /// Its `id` is yet to be chosen.
    pub guard: Stream,
    /// Its keys in TOML, as [`parse`](Self::parse) reads them.
    pub definition: String,
}

impl StreamConfig {
    /// Reads the keys of one stream, without a header.
    pub fn parse(definition: &str) -> Parsed<Self> {
        reader::document(definition, Self::read)
            .map_err(|fault| format!("line {}", fault.locate(definition)))
    }

    fn read(value: &Value<'_>) -> Result<Self> {
        let table = value.table(&[
            "name", "match", "sent", "sequence", "hard", "idle", "skew", "silence", "release",
            "action",
        ])?;
        let name = table.require("name", "\"arm\"")?.parse(name)?;
        let Source { mut guard, implied } = Source::read(&table)?;
        let selector = Selector::read(table.get("match"), implied)?;
        read_windows(&table, &mut guard)?;
        guard.silence = table.parse("silence", units::short_duration)?.unwrap_or(0);
        guard.report_only =
            table.read("action", |value| value.word(&[("drop", 0), ("report", 1)]))?.unwrap_or(0);
        let numbering =
            format!("{selector:?}{:?}", (guard.sequence, guard.protocol, guard.modulus));
        guard.numbering = BuildHasherDefault::<DefaultHasher>::new().hash_one(numbering) as u32;
        let definition = table.lines().join("\n") + "\n";
        if definition.len() > MAX_DEFINITION_LEN {
            return Err(
                value.fault(format!("a stream's keys take at most {MAX_DEFINITION_LEN} bytes"))
            );
        }
        Ok(Self { name, selector, guard, definition })
    }
}

fn read_windows(table: &Table<'_>, guard: &mut Stream) -> Result<()> {
    let window = |key| {
        table.read(key, |value| {
            if guard.is(Timing::Untimed) {
                return Err(value.fault(match table.get("sent") {
                    None => "a window needs a send time; add `sent = { from = \"payload\", offset = 0 }`",
                    Some(_) => "this protocol carries no send time; use `silence`, or take the time from a \"stamp\" or a \"cycle\"",
                }));
            }
            let window = value.parse(if key == "release" { units::short_duration } else { units::duration })?;
            // Of a time that wraps, ages beyond this cannot be told from those of the next turn.
            let horizon = if guard.is(Timing::Cycle) { guard.period } else { guard.period / 2 };
            if horizon != 0 && window >= horizon && key != "release" {
                let horizon = units::show_nanos(horizon);
                return Err(value.fault(format!("this source tells ages only up to {horizon}; choose less")));
            }
            Ok(window)
        })
    };
    let windows = Windows {
        hard: window("hard")?.unwrap_or(Windows::UNLIMITED),
        idle: window("idle")?.unwrap_or(Windows::UNLIMITED),
        skew: window("skew")?.unwrap_or(0),
    };
    (guard.release, guard.windows) = (window("release")?.unwrap_or(0), windows);
    Ok(())
}

/// Adds up what streams need of the kernel's maps.
#[derive(Default)]
pub struct Room {
    streams: usize,
    rules: usize,
    masks: HashSet<switch_common::FlowKey>,
}

impl Room {
    pub fn take(&mut self, stream: &StreamConfig) -> Parsed<()> {
        let patterns = stream.selector.patterns();
        (self.streams, self.rules) = (self.streams + 1, self.rules + patterns.len());
        self.masks.extend(patterns.into_iter().map(|pattern| pattern.mask));
        if self.streams > MAX_STREAMS || self.rules > MAX_STREAM_RULES {
            return Err(format!(
                "there is room for {MAX_STREAMS} streams, which list {MAX_STREAM_RULES} priorities in all; merge some"
            ));
        }
        if self.masks.len() > MAX_MASKS_PER_TABLE {
            return Err(format!(
                "streams can match {MAX_MASKS_PER_TABLE} different sets of fields and prefix lengths; use fewer"
            ));
        }
        Ok(())
    }
}

/// Reads the streams, and checks that the kernel has room for them together.
pub(super) fn read_all(values: &[Value<'_>]) -> Result<Vec<StreamConfig>> {
    let (mut names, mut room) = (HashSet::new(), Room::default());
    let read_one = |value: &Value<'_>| {
        let stream = StreamConfig::read(value)?;
        if let Some(name) = value.peek("name").filter(|_| !names.insert(stream.name.clone())) {
            return Err(name.fault("an earlier stream has this name; rename one of them"));
        }
        room.take(&stream).map_err(|mend| value.fault(mend))?;
        Ok(stream)
    };
    values.iter().map(read_one).collect()
}

fn name(text: &str) -> Parsed<String> {
    if (1..=MAX_NAME_LEN).contains(&text.len()) && !text.contains(char::is_control) {
        Ok(text.to_owned())
    } else {
        Err(format!("a name has 1 to {MAX_NAME_LEN} bytes, and no control characters"))
    }
}

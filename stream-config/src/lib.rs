//! A `[[stream]]`'s keys, as the switch and the controller read them. `docs/configuration.md` has them.

mod functions;
pub mod selector;
pub mod source;
pub mod units;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use notation::reader::{self, Result, Table, Value};
use openflow::Field;
use switch_common::{
    guard::{Protocol, Stream, Timing, Windows},
    maps::Functions,
    protocol::eth_type,
};

use crate::{selector::Selector, source::Source, units::Parsed};

const MAX_NAME_LEN: usize = 63;
/// So that any stream can be listed in one message.
const MAX_DEFINITION_LEN: usize = 4096;

/// A stream that the guard watches.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StreamConfig {
    /// Unique in a switch.
    pub name: String,
    /// Which frames belong to it.
    pub selector: Selector,
    /// Its `id` is yet to be chosen.
    pub guard: Stream,
    /// The settings of those that [`Stream::functions`] names.
    pub functions: Functions,
    /// Its keys in TOML, as [`parse`](Self::parse) reads them.
    pub definition: String,
}

impl StreamConfig {
    /// Reads the keys of one stream, without a header.
    pub fn parse(definition: &str) -> Parsed<Self> {
        reader::document(definition, Self::read)
            .map_err(|fault| format!("line {}", fault.locate(definition)))
    }

    /// Reads a table of a document.
    pub fn read(value: &Value<'_>) -> Result<Self> {
        let table = value.table(&[
            "name",
            "match",
            "sent",
            "sequence",
            "hard",
            "idle",
            "skew",
            "silence",
            "release",
            "action",
            "on_clock_trouble",
            "rate",
            "burst",
            "frer",
            "recovery",
        ])?;
        let mut stream = Self::from_table(value, &table, "hard")?;
        functions::read(&table, &mut stream)?;
        Ok(stream)
    }

    /// Reads the keys that it knows from `table`, which is `value`, with the hard window at `hard_key`.
    pub fn from_table(value: &Value<'_>, table: &Table<'_>, hard_key: &str) -> Result<Self> {
        let name = table.require("name", "\"arm\"")?.parse(name)?;
        let Source { mut guard, implied } = Source::read(table)?;
        let mut selector = Selector::read(table.get("match"), implied)?;
        selector.narrow_to(Protocol::from(guard.protocol), table.get("match"))?;
        let kind = selector.fields.exact(Field::EthType);
        guard.names_redundancy_tag =
            kind.is_some_and(|kind| eth_type::is_redundancy_tag(kind as u16)).into();
        read_windows(table, hard_key, &mut guard)?;
        guard.silence = table.parse("silence", units::short_duration)?.unwrap_or(0);
        let reports = |key| table.read(key, |value| value.word(&[("drop", 0), ("report", 1)]));
        guard.report_only = reports("action")?.unwrap_or(0);
        guard.forwards_on_clock_trouble = reports("on_clock_trouble")?.unwrap_or(0);
        let mut numbering =
            format!("{selector:?}{:?}", (guard.sequence, guard.protocol, guard.modulus));
        if guard.protocol == Protocol::Synchrophasor as u8 {
            numbering += &format!("{} {}", guard.rate, guard.time_base);
        }
        guard.numbering = BuildHasherDefault::<DefaultHasher>::new().hash_one(numbering) as u32;
        let definition = table.lines().join("\n") + "\n";
        if definition.len() > MAX_DEFINITION_LEN {
            return Err(
                value.fault(format!("a stream's keys take at most {MAX_DEFINITION_LEN} bytes"))
            );
        }
        Ok(Self { name, selector, guard, functions: Functions::default(), definition })
    }
}

fn read_windows(table: &Table<'_>, hard_key: &str, guard: &mut Stream) -> Result<()> {
    let window = |key: &str| {
        table.read(key, |value| {
            if guard.is(Timing::Untimed) {
                return Err(value.fault(match table.get("sent") {
                    None => "a window needs a send time; add `sent = { from = \"payload\", offset = 0 }`",
                    Some(_) => "this protocol carries no send time; use `silence`, \
                            or take the time from a \"stamp\" or a \"cycle\"",
                }));
            }
            let window = value.parse(if key == "release" { units::short_duration } else { units::duration })?;
            if let Some(horizon) = guard.horizon().filter(|&horizon| window >= horizon && key != "release") {
                let horizon = units::show_nanos(horizon);
                return Err(value.fault(format!("this source tells ages only up to {horizon}; choose less")));
            }
            Ok(window)
        })
    };
    let windows = Windows {
        hard: window(hard_key)?.unwrap_or(Windows::UNLIMITED),
        idle: window("idle")?.unwrap_or(Windows::UNLIMITED),
        skew: window("skew")?.unwrap_or(0),
    };
    guard.release = window("release")?.unwrap_or(0);
    guard.windows = windows;
    Ok(())
}

fn name(text: &str) -> Parsed<String> {
    if (1..=MAX_NAME_LEN).contains(&text.len()) && !text.contains(char::is_control) {
        Ok(text.to_owned())
    } else {
        Err(format!("a name has 1 to {MAX_NAME_LEN} bytes, and no control characters"))
    }
}

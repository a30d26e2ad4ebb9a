//! A `[[stream]]`: which frames belong to it, and how they are judged.

use std::collections::HashSet;

use openflow::{Field, Match, Oxm, VLAN_PRESENT};
use switch_common::{
    guard::{Clock, PayloadField, REAL_TIME_PRIORITY, Stream, UNTAGGED, Unit, Windows},
    maps::{MAX_MASKS_PER_TABLE, MAX_STREAMS},
    protocol::{eth_type, ip_proto},
};

use super::{
    reader::{Result, Table, Value},
    units::{self, Parsed},
};
use crate::{limits::MAX_STREAM_RULES, pipeline::pattern::Pattern};

const ANY_PRIORITY: u32 = 0xff | UNTAGGED;
const MAX_NAME_LEN: usize = 63;

const MATCH_FIELDS: [Field; 12] = [
    Field::InPort,
    Field::EthSrc,
    Field::EthDst,
    Field::EthType,
    Field::VlanVid,
    Field::VlanPcp,
    Field::Ipv4Src,
    Field::Ipv4Dst,
    Field::Ipv6Src,
    Field::Ipv6Dst,
    Field::UdpSrc,
    Field::UdpDst,
];

const TIME_FORMATS: [(&str, Unit, u16); 4] = [
    ("u64-ns", Unit::Nanos, 8),
    ("u64-us", Unit::Micros, 8),
    ("u32-s-u32-ns", Unit::SecondsNanos, 8),
    ("u32-s-u32-us", Unit::SecondsMicros, 8),
];
const COUNT_FORMATS: [(&str, Unit, u16); 4] = [
    ("u8", Unit::Count, 1),
    ("u16", Unit::Count, 2),
    ("u32", Unit::Count, 4),
    ("u64", Unit::Count, 8),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StreamConfig {
    pub name: String,
    /// All that is matched but the priority.
    pub fields: Match,
    /// The [`priority_bit`](switch_common::guard::priority_bit)s that are matched.
    pub priorities: u32,
    pub guard: Stream,
}

impl StreamConfig {
    /// One pattern for each priority, or one for all of them.
    pub fn patterns(&self) -> Vec<Pattern> {
        if self.priorities == ANY_PRIORITY {
            return vec![(&self.fields).into()];
        }
        let tagged = self.fields.clone().with_masked(Field::VlanVid, VLAN_PRESENT, VLAN_PRESENT);
        let listed = (0..8u8).filter(|priority| self.priorities & 1 << priority != 0);
        listed.map(|priority| (&tagged.clone().with(Field::VlanPcp, priority)).into()).collect()
    }
}

/// Reads the streams, and checks that the kernel has room for them together.
pub fn read_all(values: &[Value<'_>]) -> Result<Vec<StreamConfig>> {
    let (mut names, mut masks, mut rules) = (HashSet::new(), HashSet::new(), 0);
    let read_one = |value: &Value<'_>| {
        let table = value
            .table(&["name", "match", "sent", "sequence", "hard", "idle", "skew", "action"])?;
        let stream = read(&table)?;
        if !names.insert(stream.name.clone()) {
            return Err(table
                .require("name", "")?
                .fault("an earlier stream has this name; rename one of them"));
        }
        let patterns = stream.patterns();
        rules += patterns.len();
        masks.extend(patterns.into_iter().map(|pattern| pattern.mask));
        if names.len() > MAX_STREAMS || rules > MAX_STREAM_RULES {
            return Err(value.fault(format!("there is room for {MAX_STREAMS} streams, which list {MAX_STREAM_RULES} priorities in all; merge some")));
        }
        if masks.len() > MAX_MASKS_PER_TABLE {
            return Err(value.fault(format!("streams can match {MAX_MASKS_PER_TABLE} different sets of fields and prefix lengths; use fewer")));
        }
        Ok(stream)
    };
    values.iter().map(read_one).collect()
}

fn read(table: &Table<'_>) -> Result<StreamConfig> {
    let name = table.require("name", "\"arm\"")?.parse(name)?;
    let (fields, priorities) =
        table.read("match", read_match)?.unwrap_or((Match::default(), 1 << REAL_TIME_PRIORITY));
    let sent = table.read("sent", read_sent)?;
    let window = |key| {
        table.read(key, |value| match sent {
            Some(_) => value.parse(units::duration),
            None => Err(value.fault(
                "a window needs a send time; add `sent = { from = \"payload\", offset = 0 }`",
            )),
        })
    };
    let windows = Windows {
        hard: window("hard")?.unwrap_or(Windows::UNLIMITED),
        idle: window("idle")?.unwrap_or(Windows::UNLIMITED),
        skew: window("skew")?.unwrap_or(0),
    };
    let sequence = table.read("sequence", |value| {
        let table = value.table(&["offset", "format"])?;
        table.require("offset", "8")?;
        payload_field(&table, &COUNT_FORMATS, 2)
    })?;
    let report_only =
        table.read("action", |value| value.word(&[("drop", 0), ("report", 1)]))?.unwrap_or(0);
    let (sent, clock) = sent.unwrap_or((PayloadField::default(), Clock::Tai));
    let guard = Stream {
        windows,
        sent,
        sequence: sequence.unwrap_or_default(),
        clock: clock as u32,
        report_only,
    };
    Ok(StreamConfig { name, fields, priorities, guard })
}

fn name(text: &str) -> Parsed<String> {
    if (1..=MAX_NAME_LEN).contains(&text.len()) && !text.contains(char::is_control) {
        Ok(text.to_owned())
    } else {
        Err(format!("a name has 1 to {MAX_NAME_LEN} bytes, and no control characters"))
    }
}

fn read_match(value: &Value<'_>) -> Result<(Match, u32)> {
    let table = value.table(&MATCH_FIELDS.map(Field::name))?;
    let (mut fields, mut priorities) = (Match::default(), 1 << REAL_TIME_PRIORITY);
    for field in MATCH_FIELDS {
        let Some(value) = table.get(field.name()) else { continue };
        match field {
            Field::VlanPcp => priorities = read_priorities(&value)?,
            Field::VlanVid => {
                fields = fields.with(field, value.integer(0..=4095)? | u32::from(VLAN_PRESENT))
            }
            _ => fields.0.push(value.parse(|text| units::masked_value(field, text))?),
        }
        let implied = match field {
            Field::Ipv4Src | Field::Ipv4Dst => Oxm::exact(Field::EthType, eth_type::IPV4),
            Field::Ipv6Src | Field::Ipv6Dst => Oxm::exact(Field::EthType, eth_type::IPV6),
            Field::UdpSrc | Field::UdpDst => Oxm::exact(Field::IpProto, ip_proto::UDP),
            Field::EthType
                if fields.exact(field).is_some_and(|kind| eth_type::is_vlan(kind as u16)) =>
            {
                return Err(value.fault(
                    "this is the type after all VLAN tags; match a tag with vlan_vid or vlan_pcp",
                ));
            }
            _ => continue,
        };
        let not_ip = fields.exact(Field::EthType).is_some_and(|kind| !eth_type::is_ip(kind as u16));
        if not_ip || fields.get(implied.field).is_some_and(|given| *given != implied) {
            return Err(value.fault("no frame has this together with the stream's eth_type or other addresses; remove one"));
        }
        if fields.get(implied.field).is_none() {
            fields.0.push(implied);
        }
    }
    Ok((fields, priorities))
}

fn read_priorities(value: &Value<'_>) -> Result<u32> {
    const MEND: &str = "write a priority from 0 to 7, a list of them, or \"any\"";
    if value.is_text() && value.word(&[("any", ())]).is_ok() {
        return Ok(ANY_PRIORITY);
    }
    let bit = |item: &Value<'_>| {
        item.integer(0..=7).map(|priority| 1 << priority).map_err(|_| item.fault(MEND))
    };
    match value.items().iter().try_fold(0, |set, item| Ok(set | bit(item)?))? {
        0 => Err(value.fault(MEND)),
        set => Ok(set),
    }
}

fn read_sent(value: &Value<'_>) -> Result<(PayloadField, Clock)> {
    let table = value.table(&["from", "offset", "format", "clock"])?;
    table.require("from", "\"payload\"")?.word(&[("payload", ())])?;
    let clocks = [("tai", Clock::Tai), ("utc", Clock::Utc), ("monotonic", Clock::Monotonic)];
    let clock = table.read("clock", |value| value.word(&clocks))?.unwrap_or(Clock::Tai);
    Ok((payload_field(&table, &TIME_FORMATS, 0)?, clock))
}

fn payload_field(
    table: &Table<'_>,
    formats: &[(&str, Unit, u16)],
    default: usize,
) -> Result<PayloadField> {
    let offset = table.read("offset", |value| value.integer(0..=u16::MAX.into()))?.unwrap_or(0);
    let field = |&(_, unit, len): &(&str, Unit, u16), little_endian| PayloadField {
        offset,
        len,
        unit: unit as u8,
        little_endian,
    };
    let spellings: Vec<_> = [("", 0), ("-le", 1)]
        .into_iter()
        .flat_map(|(suffix, order)| {
            formats
                .iter()
                .map(move |format| (format!("{}{suffix}", format.0), field(format, order)))
        })
        .collect();
    let choices: Vec<_> = spellings.iter().map(|(name, field)| (name.as_str(), *field)).collect();
    Ok(table.read("format", |value| value.word(&choices))?.unwrap_or(choices[default].1))
}

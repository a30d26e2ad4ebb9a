//! `[[port]]`: what a switch cannot tell of one of its ports.

use std::collections::BTreeSet;

use notation::{
    reader::{Result, Value},
    units::{self, Parsed},
};

use crate::address::split_port;

/// Each costs a few rules in the port's switch.
const MAX_VLANS: usize = 256;

#[derive(Clone, Debug, PartialEq)]
pub struct PortConfig {
    /// By its name or datapath id.
    pub switch: String,
    pub number: u32,
    /// In bit/s.
    pub capacity: Option<f64>,
    /// With 0 for untagged frames. `None` for all.
    pub vlans: Option<BTreeSet<u16>>,
}

pub(super) fn named_port(text: &str) -> Parsed<(String, u32)> {
    split_port(text).map(|(switch, number)| (switch.to_owned(), number))
}

fn vlans(value: &Value<'_>) -> Result<BTreeSet<u16>> {
    let id = |item: &Value<'_>| item.integer(0..=4094).map(|id| id as u16);
    let vlans: BTreeSet<_> = value.items().iter().map(id).collect::<Result<_>>()?;
    match vlans.len() {
        1..=MAX_VLANS => Ok(vlans),
        _ => Err(value.fault(format!("list 1 to {MAX_VLANS} VLANs, or leave it out for all"))),
    }
}

impl PortConfig {
    pub(super) fn read(value: &Value<'_>) -> Result<Self> {
        let table = value.table(&["at", "capacity", "vlans"])?;
        let (switch, number) = table.require("at", "\"s1:2\"")?.parse(named_port)?;
        let vlans = table.read("vlans", vlans)?;
        if vlans.is_none() {
            table.require("capacity", "\"100Mbit\"")?;
        }
        let capacity = table.parse("capacity", units::rate)?.map(|rate| rate as f64);
        Ok(Self { switch, number, capacity, vlans })
    }
}

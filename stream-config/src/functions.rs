//! The keys of a stream's policing (`rate`, `burst`) and of IEEE 802.1CB (`frer`, `recovery`).

use notation::reader::{Result, Table, Value};
use switch_common::{
    guard::{Contract, NANOS_PER_SECOND},
    maps::Functions,
    redundancy::{
        MAX_PATHS,
        frer::{MAX_HISTORY_LEN, RecoverySettings},
    },
};

use crate::{
    StreamConfig,
    units::{self, Parsed},
};

/// Without `burst`, a stream may send this fraction of a second's worth at once.
const DEFAULT_BURSTS_PER_SECOND: u64 = 100;
/// And at least two full frames, since jitter can bring any two together.
const LEAST_DEFAULT_BURST: u64 = 2 * 1518;

const DEFAULT_RECOVERY: RecoverySettings = RecoverySettings {
    reset_timeout: 2 * NANOS_PER_SECOND,
    // At 4,000 frames a second, the paths' delays may then differ by 128 ms.
    history_len: 512,
    latent_error_difference: 10,
    paths: 2,
    takes_tagless: 0,
};
/// Arrivals are timed by the kernel's coarse clock, whose tick may be 10 ms.
const LEAST_RESET_TIMEOUT: u64 = 20_000_000;

/// Adds the functions that `table` names to `stream`.
pub(crate) fn read(table: &Table<'_>, stream: &mut StreamConfig) -> Result<()> {
    if let Some(contract) = read_contract(table)? {
        stream.guard.functions |= Functions::POLICING;
        stream.functions.contract = contract;
    }
    let choices = [("generate", Functions::GENERATION), ("recover", Functions::RECOVERY)];
    let frer = table.read("frer", |value| match value.word(&choices)? {
        _ if stream.guard.names_redundancy_tag != 0 => Err(value.fault(
            "such a stream matches what lies behind the R-TAG; take the tag's eth_type out of `match`",
        )),
        function => Ok(function),
    })?;
    stream.guard.functions |= frer.unwrap_or(0);
    if frer == Some(Functions::RECOVERY) {
        stream.functions.recovery =
            table.read("recovery", read_recovery)?.unwrap_or(DEFAULT_RECOVERY);
    } else if let Some(value) = table.get("recovery") {
        return Err(value.fault("these settings need `frer = \"recover\"`"));
    }
    Ok(())
}

fn read_contract(table: &Table<'_>) -> Result<Option<Contract>> {
    let burst = table.parse("burst", burst)?;
    let Some(rate) = table.parse("rate", units::rate)? else {
        return match table.get("burst") {
            Some(value) => Err(value.fault("a burst needs a rate; add `rate = \"1Mbit\"`")),
            None => Ok(None),
        };
    };
    let default = rate / 8 / DEFAULT_BURSTS_PER_SECOND;
    let default = default.clamp(LEAST_DEFAULT_BURST, Contract::MAX_BURST);
    Ok(Some(Contract::new(rate, burst.unwrap_or(default))))
}

fn burst(text: &str) -> Parsed<u64> {
    match units::size(text)? {
        bytes @ 1..=Contract::MAX_BURST => Ok(bytes),
        _ => Err("a burst is from one byte to 1GB".into()),
    }
}

fn read_recovery(value: &Value<'_>) -> Result<RecoverySettings> {
    let table =
        value.table(&["history", "reset", "paths", "latent_error_difference", "tagless"])?;
    let integer = |key, range| table.read(key, |value| value.integer(range));
    let default = DEFAULT_RECOVERY;
    Ok(RecoverySettings {
        reset_timeout: table.parse("reset", reset_timeout)?.unwrap_or(default.reset_timeout),
        history_len: integer("history", 2..=MAX_HISTORY_LEN)?.unwrap_or(default.history_len),
        latent_error_difference: integer("latent_error_difference", 0..=u16::MAX.into())?
            .map_or(default.latent_error_difference, |difference| difference as u16),
        paths: integer("paths", 1..=MAX_PATHS as u32)?.map_or(default.paths, |paths| paths as u8),
        takes_tagless: table
            .read("tagless", |value| value.word(&[("drop", 0), ("pass", 1)]))?
            .unwrap_or(default.takes_tagless),
    })
}

fn reset_timeout(text: &str) -> Parsed<u64> {
    match units::short_duration(text)? {
        ..LEAST_RESET_TIMEOUT => Err("the reset timeout is at least 20ms".into()),
        timeout => Ok(timeout),
    }
}

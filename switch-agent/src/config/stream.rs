//! What streams need of the kernel's maps.

use std::collections::HashSet;

use notation::reader::{Result, Value};
use stream_config::{StreamConfig, units::Parsed};
use switch_common::maps::{MAX_MASKS_PER_TABLE, MAX_STREAMS, MAX_STREAMS_WITH_FUNCTIONS};

use crate::{limits::MAX_STREAM_RULES, pipeline::pattern::Pattern};

/// One pattern for each priority, or one for all of them. They have the same mask.
pub fn patterns(stream: &StreamConfig) -> Vec<Pattern> {
    stream.selector.matches().iter().map(Into::into).collect()
}

/// Adds up what streams need of the kernel's maps.
#[derive(Default)]
pub struct Room {
    streams: usize,
    with_functions: usize,
    rules: usize,
    masks: HashSet<switch_common::FlowKey>,
}

impl Room {
    pub fn take(&mut self, stream: &StreamConfig) -> Parsed<()> {
        let patterns = patterns(stream);
        self.streams += 1;
        self.with_functions += usize::from(stream.guard.functions != 0);
        self.rules += patterns.len();
        self.masks.extend(patterns.into_iter().map(|pattern| pattern.mask));
        if self.streams > MAX_STREAMS || self.rules > MAX_STREAM_RULES {
            return Err(format!(
                "there is room for {MAX_STREAMS} streams, which list {MAX_STREAM_RULES} priorities in all; merge some"
            ));
        }
        if self.with_functions > MAX_STREAMS_WITH_FUNCTIONS {
            return Err(format!(
                "there is room for {MAX_STREAMS_WITH_FUNCTIONS} streams with `rate` or `frer`; merge some"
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
    let mut names = HashSet::new();
    let mut room = Room::default();
    let read_one = |value: &Value<'_>| {
        let stream = StreamConfig::read(value)?;
        if let Some(name) = value.peek("name").filter(|_| !names.insert(stream.name.clone())) {
            return Err(name.fault("an earlier stream has this name; rename one of them"));
        }
        room.take(&stream).map_err(|remedy| value.fault(remedy))?;
        Ok(stream)
    };
    values.iter().map(read_one).collect()
}

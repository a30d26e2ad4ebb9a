//! The experimenter messages with which a controller changes and reads streams.
//!
//! A request that cannot be met is refused with a text that says why.

use openflow::{
    Experimenter,
    tidegate::{
        ADD_STREAM, DELETE_STREAM, EXPERIMENTER_ID, LIST_STREAMS, STREAM_STATS, StreamDefinition,
        StreamStats,
    },
};

use super::{Entry, Streams};
use crate::{
    config::{StreamConfig, units::Parsed},
    pipeline::arena::Arena,
    status::StreamStatus,
    switch::ports::Ports,
};

pub fn is_write(message: &Experimenter) -> bool {
    message.experimenter == EXPERIMENTER_ID
        && matches!(message.exp_type, ADD_STREAM | DELETE_STREAM)
}

pub fn is_query(request: &Experimenter) -> bool {
    request.experimenter == EXPERIMENTER_ID
        && matches!(request.exp_type, LIST_STREAMS | STREAM_STATS)
}

/// Carries out a message for which [`is_write`] holds.
pub fn change(streams: &mut Streams, arena: &mut Arena, message: &Experimenter) -> Parsed<()> {
    let text = text(message)?;
    match message.exp_type {
        ADD_STREAM => streams.add(arena, StreamConfig::parse(text)?),
        _ => streams.delete(arena, text),
    }
}

/// The parts of the reply to a request for which [`is_query`] holds.
pub fn describe(
    streams: &Streams,
    arena: &Arena,
    ports: &Ports,
    request: &Experimenter,
) -> Parsed<Vec<Experimenter>> {
    let chosen = match text(request)? {
        "" => streams.in_order(),
        name => vec![streams.named(name)?],
    };
    let chosen = chosen.into_iter();
    Ok(match request.exp_type {
        LIST_STREAMS => StreamDefinition::to_replies(&chosen.map(definition).collect::<Vec<_>>()),
        _ => StreamStats::to_replies(
            &chosen.map(|stream| stats(streams.status(arena, ports, stream))).collect::<Vec<_>>(),
        ),
    })
}

/// A body may be padded with zeros.
fn text(message: &Experimenter) -> Parsed<&str> {
    str::from_utf8(&message.data)
        .map(|text| text.trim_end_matches('\0'))
        .map_err(|_| "the body is not UTF-8".into())
}

fn definition((stream_id, entry): (u32, &Entry)) -> StreamDefinition {
    StreamDefinition { stream_id, toml: entry.config.definition.clone().into() }
}

fn stats(status: StreamStatus) -> StreamStats {
    let StreamStatus { id, name, passed, early, hard, idle, untimed, silence, missing, .. } =
        status;
    StreamStats {
        stream_id: id,
        stream: name.as_str().into(),
        passed,
        early,
        hard,
        idle,
        untimed,
        silence,
        missing,
    }
}

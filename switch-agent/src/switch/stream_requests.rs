//! Changing and reading streams: by a reload, and by a controller's experimenter messages.

use openflow::{
    Experimenter, Message,
    multipart::{Part, Reply},
    tidegate::{
        self, ADD_STREAM, DELETE_STREAM, EXPERIMENTER_ID, LIST_STREAMS, STREAM_STATS,
        StreamDefinition, StreamStats,
    },
};
use tracing::debug;

use super::{SessionId, Switch, streams::Entry};
use crate::{
    config::{StreamConfig, units::Parsed},
    pipeline::Result,
    status::StreamStatus,
};

pub fn is_write(message: &Experimenter) -> bool {
    message.experimenter == EXPERIMENTER_ID
        && matches!(message.exp_type, ADD_STREAM | DELETE_STREAM)
}

/// A body may be padded with zeros.
fn text(message: &Experimenter) -> Parsed<&str> {
    str::from_utf8(&message.data)
        .map(|text| text.trim_end_matches('\0'))
        .map_err(|_| "the body is not UTF-8".into())
}

impl Switch {
    /// Replaces the file's streams, all at once or not at all.
    pub fn load_streams(&mut self, file: Vec<StreamConfig>) -> Parsed<()> {
        self.streams.load(&mut self.pipeline.arena, file).map(|()| self.write_settings())
    }

    pub(super) fn change_stream(
        &mut self,
        id: SessionId,
        xid: u32,
        message: &Experimenter,
    ) -> Result {
        if !is_write(message) {
            return Err(tidegate::unknown(message));
        }
        let arena = &mut self.pipeline.arena;
        let changed = text(message).and_then(|text| match message.exp_type {
            ADD_STREAM => self.streams.add(arena, StreamConfig::parse(text)?),
            _ => self.streams.delete(arena, text),
        });
        self.write_settings();
        changed.or_else(|why| self.refuse_in_words(id, xid, message, &why))
    }

    pub(super) fn describe_streams(
        &mut self,
        id: SessionId,
        xid: u32,
        request: &Experimenter,
    ) -> Result {
        if request.experimenter != EXPERIMENTER_ID
            || !matches!(request.exp_type, LIST_STREAMS | STREAM_STATS)
        {
            return Err(tidegate::unknown(request));
        }
        let chosen = text(request).and_then(|name| match name {
            "" => Ok(self.streams.in_order()),
            name => Ok(vec![self.streams.named(name)?]),
        });
        let chosen = match chosen {
            Ok(chosen) => chosen.into_iter(),
            Err(why) => return self.refuse_in_words(id, xid, request, &why),
        };
        let parts = match request.exp_type {
            LIST_STREAMS => {
                StreamDefinition::to_replies(&chosen.map(definition).collect::<Vec<_>>())
            }
            _ => StreamStats::to_replies(
                &chosen.map(|stream| stats(self.stream_status(stream))).collect::<Vec<_>>(),
            ),
        };
        for (left, part) in (0..parts.len()).rev().zip(parts) {
            self.reply(
                id,
                xid,
                &Message::MultipartReply(Part { more: left > 0, body: Reply::Experimenter(part) }),
            );
        }
        Ok(())
    }

    fn refuse_in_words(
        &mut self,
        id: SessionId,
        xid: u32,
        request: &Experimenter,
        why: &str,
    ) -> Result {
        let why = &why[..why.floor_char_boundary(1024)];
        debug!("refused a message about streams: {why}");
        self.reply(id, xid, &Message::Error(tidegate::refusal(request.exp_type, why)));
        Ok(())
    }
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

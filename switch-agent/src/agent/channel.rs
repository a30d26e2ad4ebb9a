//! Moving one OpenFlow connection's bytes to the switch and back.

use std::{io, time::Duration};

use bytes::BytesMut;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    task, time,
};
use tracing::{Instrument, debug, debug_span, info};

use super::Agent;
use crate::{
    kernel,
    switch::{Peer, SessionId, Switch},
};

/// How much is read at once, and so handled before other connections get their turn.
const READ_LEN: usize = 32 << 10;
/// How long a last error message gets to leave.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// Serves the connection, and returns why it ended. With a `label`, its handshake is logged.
pub async fn serve(
    agent: &Agent,
    stream: impl AsyncRead + AsyncWrite,
    peer: Peer,
    label: Option<&str>,
) -> String {
    let id = agent.shared.handle(|switch| switch.handle_connected(peer));
    // Whatever the switch logs for this connection's messages is in this span.
    let span = debug_span!("connection", id = id.0, peer = %label.unwrap_or("management"));
    debug!(parent: &span, "opened");
    let ended = exchange(agent, stream, id, label).instrument(span.clone()).await;
    let _entered = span.enter();
    let is_hang_up = ended.as_ref().is_err_and(|error| {
        use io::ErrorKind::*;
        matches!(error.kind(), BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof)
    });
    agent.shared.handle(|switch| {
        if is_hang_up {
            switch.handle_hang_up(id);
        }
        switch.handle_disconnected(id);
    });
    let why = ended.unwrap_or_else(|error| error.to_string());
    debug!("closed: {why}");
    why
}

/// The peer's closing the connection is an error too.
async fn exchange(
    agent: &Agent,
    stream: impl AsyncRead + AsyncWrite,
    id: SessionId,
    mut label: Option<&str>,
) -> io::Result<String> {
    let (mut reader, mut writer) = tokio::io::split(stream);
    let mut input = BytesMut::new();
    let mut output = BytesMut::new();
    let mut output_ready = agent.shared.output_ready();
    let mut peer_is_done = false;
    let mut flushed = true;
    loop {
        handle_input(agent, id, &mut input).await;
        if !agent.shared.is_storing() {
            return Ok("the agent is ending".into());
        }
        output_ready.mark_unchanged();
        let (wants_input, closed) = agent.shared.poll(|switch| {
            if output.is_empty() {
                switch.poll_output(id, &mut output);
            }
            if let Some(label) = label.take_if(|_| switch.is_established(id)) {
                info!("connected to {label}");
            }
            (switch.wants_input(id), switch.poll_closed(id))
        });
        // A peer that has only stopped sending still gets its replies.
        let answered = peer_is_done && output.is_empty() && input.len() < next_len(&input);
        if closed.is_some() || answered {
            agent.shared.poll(|switch| switch.poll_output(id, &mut output));
            let last_write = async { writer.write_all(&output).await.and(writer.shutdown().await) };
            let _ = time::timeout(CLOSE_TIMEOUT, last_write).await;
            return closed.ok_or_else(|| {
                io::Error::new(io::ErrorKind::UnexpectedEof, "the peer closed the connection")
            });
        }
        if wants_input && input.len() >= next_len(&input) {
            // The backlog that held this message up has just left.
            continue;
        }

        input.reserve(READ_LEN);
        let mut limited = (&mut reader).take(READ_LEN as u64);
        tokio::select! {
            read = limited.read_buf(&mut input), if wants_input && !peer_is_done => peer_is_done = read? == 0,
            written = write_some(&mut writer, &mut output), if !output.is_empty() || !flushed => flushed = written?,
            _ = output_ready.changed() => {}
        }
    }
}

/// The length of the first message, or of the header that is yet to tell it.
fn next_len(input: &[u8]) -> usize {
    openflow::Header::peek(input).map_or(openflow::HEADER_LEN, |header| header.length.into())
}

async fn handle_input(agent: &Agent, id: SessionId, input: &mut BytesMut) {
    let mut handled = false;
    // A batch is stored in one write. A port-mod ends it, since that has to be done first.
    let mut batch = |switch: &mut Switch| {
        let before = input.len();
        while !switch.has_admin_change() && switch.handle_input(id, input) {
            switch.set_time(kernel::now());
            // A failover does not wait for the rest of the batch.
            agent.echoes.report_news(switch);
        }
        input.len() < before || switch.has_admin_change()
    };
    while agent.shared.poll(&mut batch) {
        handled = true;
        while let Some((port, up)) = agent.shared.poll(|switch| switch.poll_admin_change()) {
            agent.ports.lock().await.set_up(&agent.shared, port, up).await;
        }
    }
    if handled {
        agent.shared.wake_senders();
        task::yield_now().await;
    }
}

/// Writes some of `output`; or, once that is empty, flushes what TLS holds back and returns true.
async fn write_some(
    writer: &mut (impl AsyncWrite + Unpin),
    output: &mut BytesMut,
) -> io::Result<bool> {
    if output.is_empty() {
        return writer.flush().await.map(|()| true);
    }
    match writer.write_buf(output).await? {
        0 => Err(io::ErrorKind::WriteZero.into()),
        _ => Ok(false),
    }
}

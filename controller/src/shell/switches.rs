//! Moving each OpenFlow connection's bytes to the controller and back.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Result;
use bytes::{Bytes, BytesMut};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::{Notify, oneshot},
    time::timeout,
};
use tracing::warn;

use super::{accept_each, shared::Shared};
use crate::messages::{Input, switch::ChannelId};

const MAX_SWITCHES: usize = 5000;
/// How much is read at once, and so handled before other connections get their turn.
const READ_LEN: usize = 16 << 10;
const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

pub async fn run(shared: &Shared, listener: std::net::TcpListener) -> Result<()> {
    accept_each(listener, MAX_SWITCHES, |stream, address| {
        let shared = shared.clone();
        let tls = shared.credentials().switches.clone();
        async move {
            let Some(tls) = tls else { return serve(&shared, stream, address).await };
            match timeout(TLS_HANDSHAKE_TIMEOUT, tls.accept(stream))
                .await
                .unwrap_or_else(|late| Err(late.into()))
            {
                Ok(stream) => serve(&shared, stream, address).await,
                Err(error) => warn!("refused the switch at {address}: {error}"),
            }
        }
    })
    .await
}

async fn serve(shared: &Shared, stream: impl AsyncRead + AsyncWrite, address: SocketAddr) {
    let (id, wake, (close, closed)) =
        (shared.new_id(), Arc::new(Notify::new()), oneshot::channel::<Bytes>());
    shared.addresses(|addresses| addresses.switches.insert(id, (wake.clone(), close)));
    shared.handle(Input::Connected(id, address.to_string()));
    let (reader, mut writer) = tokio::io::split(stream);
    let failure = tokio::select! {
        Err(error) = read(shared, id, reader) => error,
        Err(error) = write(shared, id, &wake, &mut writer) => error,
        last = closed => {
            let close = async { writer.write_all(&last.unwrap_or_default()).await.and(writer.shutdown().await) };
            let _ = timeout(CLOSE_TIMEOUT, close).await;
            return;
        }
    };
    shared.handle(Input::Disconnected(id, failure.to_string()));
}

async fn read(
    shared: &Shared,
    id: ChannelId,
    mut reader: impl AsyncRead + Unpin,
) -> io::Result<()> {
    let mut input = BytesMut::new();
    loop {
        input.reserve(READ_LEN);
        if (&mut reader).take(READ_LEN as u64).read_buf(&mut input).await? == 0 {
            return Err(io::Error::other("it closed the connection"));
        }
        let mut messages = Vec::new();
        while let Some((_, message)) = openflow::split_frame(&mut input)
            .map_err(|_| io::Error::other("this is not OpenFlow"))?
        {
            messages.push(message);
        }
        shared.handle(Input::Messages(id, messages));
        tokio::task::yield_now().await;
    }
}

async fn write(
    shared: &Shared,
    id: ChannelId,
    wake: &Notify,
    writer: &mut (impl AsyncWrite + Unpin),
) -> io::Result<()> {
    loop {
        wake.notified().await;
        writer.write_all(&shared.transmit(id)).await?;
        writer.flush().await?;
    }
}

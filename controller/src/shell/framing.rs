//! Messages in JSON, each after its length in four big-endian bytes.

use std::io;

use serde::{Serialize, de::DeserializeOwned};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

fn invalid(why: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

pub async fn read<T: DeserializeOwned>(
    reader: &mut (impl AsyncRead + Unpin),
    most: usize,
) -> io::Result<T> {
    let len = reader.read_u32().await? as usize;
    if len > most {
        return Err(invalid(format!(
            "its message is oversized: it has {len} bytes, and {most} are allowed"
        )));
    }
    let mut body = vec![0; len];
    reader.read_exact(&mut body).await?;
    serde_json::from_slice(&body)
        .map_err(|error| invalid(format!("its message cannot be read: {error}")))
}

pub async fn write<T: Serialize>(
    writer: &mut (impl AsyncWrite + Unpin),
    messages: &[T],
) -> io::Result<()> {
    let mut bytes = Vec::new();
    for message in messages {
        let body = serde_json::to_vec(message)?;
        bytes.extend((body.len() as u32).to_be_bytes());
        bytes.extend(body);
    }
    writer.write_all(&bytes).await?;
    writer.flush().await
}

//! One request to a running controller's API.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper::{Method, Request, client::conn::http1, header};
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::net::TcpStream;

pub async fn call(
    api: SocketAddr,
    method: Method,
    path: &str,
    token: Option<&str>,
) -> Result<Value> {
    let stream = TcpStream::connect(api)
        .await
        .with_context(|| format!("cannot reach the API at {}", api))?;
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let mut request =
        Request::builder().method(method).uri(path).header(header::HOST, api.to_string());
    if let Some(token) = token {
        request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
    }
    let (head, body) =
        sender.send_request(request.body(Empty::<Bytes>::new())?).await?.into_parts();
    let body: Value = serde_json::from_slice(&body.collect().await?.to_bytes()).unwrap_or_default();
    ensure!(head.status.is_success(), "{}", body["error"].as_str().unwrap_or(head.status.as_str()));
    Ok(body)
}

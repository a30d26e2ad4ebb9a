//! The connections between instances. Each sends over the one that it has dialled.

use std::{
    collections::{BTreeMap, HashMap},
    io,
    time::Duration,
};

use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt::TcpUserTimeout};
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncRead, AsyncWrite, BufReader},
    net::TcpStream,
    sync::{mpsc, watch},
    task::JoinHandle,
    time::{sleep, timeout},
};
use tracing::debug;

use super::{accept_each, framing, shared::Shared};
use crate::{
    address::Name,
    messages::{
        Input, Subject,
        cluster::{self, Message},
    },
    state::Instance,
};

const MAX_PEERS: usize = 64;
const MAX_MESSAGE_LEN: usize = 4 << 20;
const BACKLOG: usize = 16_384;
const REDIAL: Duration = Duration::from_millis(50);
/// TCP's own waits grow for as long as a partition lasts, and would outlast it by as much.
const STALE: Duration = Duration::from_secs(1);
/// Far longer than any heartbeat.
const SILENCE: Duration = Duration::from_secs(30);

/// The first byte of a TLS handshake (RFC 8446, 5.1). That of a plain hello is zero.
const TLS_HANDSHAKE: u8 = 22;

/// The password shows that the sender can read etcd.
#[derive(Serialize, Deserialize)]
struct Hello {
    name: Name,
    password: String,
}

pub async fn run(
    shared: &Shared,
    listener: std::net::TcpListener,
    password: String,
    mut peers: watch::Receiver<BTreeMap<Name, Instance>>,
) -> Result<()> {
    let accepting = accept_each(listener, MAX_PEERS, |stream, address| {
        let shared = shared.clone();
        let password = password.clone();
        async move {
            _ = accept(&shared, stream, &password)
                .await
                .inspect_err(|error| debug!("the instance at {address} is gone: {error}"))
        }
    });
    let dialling = async {
        let mut diallers = HashMap::<Name, (Instance, JoinHandle<()>)>::new();
        while peers.changed().await.is_ok() {
            diallers.retain(|_, (_, task)| !task.is_finished());
            let registered = peers.borrow().clone();
            for (name, instance) in registered {
                if diallers.get(&name).is_none_or(|(known, _)| *known != instance) {
                    let task = tokio::spawn(dial(
                        shared.clone(),
                        name.clone(),
                        instance.clone(),
                        peers.clone(),
                    ));
                    diallers.insert(name, (instance, task)).inspect(|(_, old)| old.abort());
                }
            }
        }
        Ok(())
    };
    tokio::try_join!(accepting, dialling).map(drop)
}

async fn accept(shared: &Shared, stream: TcpStream, password: &str) -> io::Result<()> {
    let credentials = shared.credentials();
    let mut first = [0];
    timeout(STALE, stream.peek(&mut first)).await??;
    match &credentials.instances {
        Some(tls) if first == [TLS_HANDSHAKE] => {
            let mut reader = BufReader::new(timeout(STALE, tls.accept(stream)).await??);
            let hello = read_hello(&mut reader).await?;
            if !mutual_tls::client_is(reader.get_ref(), hello.name.as_str()) {
                return Err(io::Error::other("its certificate is not for its name"));
            }
            receive(shared, reader, hello, password).await
        }
        _ if credentials.allows_plain => {
            let mut reader = BufReader::new(stream);
            let hello = read_hello(&mut reader).await?;
            receive(shared, reader, hello, password).await
        }
        _ => Err(io::Error::other("it does not use TLS")),
    }
}

async fn read_hello(reader: &mut (impl AsyncRead + Unpin)) -> io::Result<Hello> {
    timeout(STALE, framing::read(reader, 1024)).await?
}

async fn receive(
    shared: &Shared,
    mut reader: impl AsyncRead + Unpin,
    hello: Hello,
    password: &str,
) -> io::Result<()> {
    if !super::api::is_same_secret(&hello.password, password) {
        return Err(io::Error::other("its password is wrong"));
    }
    let error = loop {
        match timeout(SILENCE, framing::read(&mut reader, MAX_MESSAGE_LEN)).await? {
            Ok(message) => {
                shared.handle(Input::Cluster(cluster::Input::Message(hello.name.clone(), message)))
            }
            Err(error) => break error,
        }
    };
    // A process that ends closes its connections, which shows its end sooner than its silence.
    if error.kind() == io::ErrorKind::UnexpectedEof {
        shared.handle(Input::Cluster(cluster::Input::PeerGone(hello.name)));
    }
    Err(error)
}

/// One that has lost only its lease is still a master, so a connection that works is kept.
async fn dial(
    shared: Shared,
    name: Name,
    instance: Instance,
    peers: watch::Receiver<BTreeMap<Name, Instance>>,
) {
    while peers.borrow().contains_key(&name) {
        if let Err(error) = send(&shared, &name, &instance).await {
            debug!("cannot reach instance {name}: {error}");
            shared.handle(Input::Failure(Subject::Instance(name.clone()), Some(error.to_string())));
        }
        shared.addresses(|addresses| addresses.peers.remove(&name));
        sleep(REDIAL).await;
    }
    shared.handle(Input::Failure(Subject::Instance(name), None));
}

async fn connect(instance: &Instance) -> io::Result<TcpStream> {
    let stream = timeout(STALE, TcpStream::connect(instance.address)).await??;
    stream.set_nodelay(true)?;
    setsockopt(&stream, TcpUserTimeout, &(STALE.as_millis() as u32))?;
    Ok(stream)
}

async fn send(shared: &Shared, name: &Name, instance: &Instance) -> io::Result<()> {
    let credentials = shared.credentials();
    if let Some(tls) = &credentials.instances {
        match timeout(STALE, tls.connect(name.as_str(), connect(instance).await?)).await? {
            Ok(stream) => return send_over(stream, shared, name, instance).await,
            Err(_) if credentials.allows_plain => {}
            Err(error) => return Err(io::Error::other(format!("TLS has failed: {error}"))),
        }
    }
    send_over(connect(instance).await?, shared, name, instance).await
}

async fn send_over(
    mut stream: impl AsyncWrite + Unpin,
    shared: &Shared,
    name: &Name,
    instance: &Instance,
) -> io::Result<()> {
    let hello = Hello {
        name: shared.read(|controller| controller.context().membership.name().clone()),
        password: instance.password.clone(),
    };
    framing::write(&mut stream, &[hello]).await?;
    shared.handle(Input::Failure(Subject::Instance(name.clone()), None));
    let (queue, mut waiting) = mpsc::channel::<Message>(BACKLOG);
    shared.addresses(|addresses| addresses.peers.insert(name.clone(), queue));
    let mut batch = Vec::new();
    while waiting.recv_many(&mut batch, 256).await > 0 {
        framing::write(&mut stream, &batch).await?;
        batch.clear();
    }
    Ok(())
}

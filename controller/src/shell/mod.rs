//! The sockets and timers around the [`Controller`].
//!
//! The switches have one thread. Heartbeats, etcd and the API have another, so that they never wait
//! for a round of busy switches.

mod api;
mod control;
mod credentials;
mod east_west;
mod etcd;
mod framing;
mod metrics;
mod peers;
mod shared;
mod state_dir;
mod switches;

use std::{net::SocketAddr, sync::Arc, thread, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use nix::{
    time::{ClockId, clock_gettime},
    unistd::{SysconfVar, sysconf},
};
use ring::rand::{SystemRandom, generate};
use tokio::{
    net::{TcpListener, TcpStream},
    runtime,
    signal::unix::{SignalKind, signal},
    sync::Semaphore,
    time::{Instant, sleep},
};
use tracing::{debug, info, warn};

pub use self::control::ReadConfig;
use self::{
    control::Control,
    credentials::{Credentials, load_tls},
    shared::Shared,
    state_dir::StateDir,
};
use crate::{
    config::Config,
    controller::Controller,
    messages::{Input, cluster},
};

fn bind(address: SocketAddr, what: &str) -> Result<std::net::TcpListener> {
    let listener = std::net::TcpListener::bind(address)
        .with_context(|| format!("cannot listen for {what} on {address}"))?;
    listener.set_nonblocking(true)?;
    // Hundreds of switches may connect at once.
    nix::sys::socket::listen(&listener, nix::sys::socket::Backlog::MAXCONN)?;
    info!("listening for {what} on {}", listener.local_addr()?);
    Ok(listener)
}

/// Serves at most so many connections at once, and closes any more.
async fn accept_each<F: Future<Output = ()> + Send + 'static>(
    listener: std::net::TcpListener,
    most: usize,
    serve: impl Fn(TcpStream, SocketAddr) -> F,
) -> Result<()> {
    let listener = TcpListener::from_std(listener)?;
    let room = Arc::new(Semaphore::new(most));
    loop {
        match (listener.accept().await, room.clone().try_acquire_owned()) {
            (Ok((stream, address)), Ok(place)) => {
                let _ = stream.set_nodelay(true);
                let served = serve(stream, address);
                tokio::spawn(async move { (served.await, place) });
            }
            (Ok((_, address)), Err(_)) => debug!("no room for a connection from {address}"),
            (Err(error), _) => {
                debug!("cannot accept a connection: {error}");
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// Runs `task` if there is one, and never ends otherwise.
async fn optional(task: Option<impl Future<Output = Result<()>>>) -> Result<()> {
    match task {
        Some(task) => task.await,
        None => std::future::pending().await,
    }
}

/// `read_config` gives the configuration anew, if it comes from a file.
pub fn run(config: Config, read_config: Option<ReadConfig>) -> Result<()> {
    let main = runtime::Builder::new_current_thread().enable_all().build()?;
    let _entered = main.enter();
    // Before anyone can see that we run, since a SIGHUP without a handler ends a process.
    let mut hangup = signal(SignalKind::hangup())?;
    let is_clustered = !config.cluster.etcd.is_empty();
    raise_file_limit();
    let credentials = Credentials::load(&config)?;
    let state_dir = match &config.state_dir {
        Some(path) if !is_clustered => Some(StateDir::open(path, &config.flows)?),
        Some(_) => {
            warn!("state_dir is not used, since etcd keeps the records");
            None
        }
        None => None,
    };
    let domain = config
        .domain
        .clone()
        .map(|domain| {
            anyhow::Ok((
                load_tls(&domain.tls, "domain.tls")?,
                bind(domain.listen, "other domains")?,
                domain,
            ))
        })
        .transpose()?;
    let peer_listener =
        is_clustered.then(|| bind(config.cluster.peer_listen, "other instances")).transpose()?;
    let api_listener = bind(config.api, "the API")?;
    let listener = bind(config.listen, "switches")?;

    let host = nix::unistd::gethostname().unwrap_or_default();
    let usual_name = format!("{:.40}-{}", host.to_string_lossy(), listener.local_addr()?.port());
    let name = config
        .name
        .clone()
        .or_else(|| usual_name.parse().ok())
        .context("give the instance a --name")?;
    let secret: [u8; 32] = generate(&SystemRandom::new())
        .map_err(|_| anyhow!("the system gives no random numbers"))?
        .expose();
    let settings = config.cluster.clone();
    let (shared, mailboxes) = Shared::new(credentials, |now| {
        Controller::new(config, name, secret, fastrand::u64(..), now)
    });
    let shared::Mailboxes { mut fatal, commits, peers } = mailboxes;
    let control = Control::new(shared.clone(), read_config, state_dir);

    let side = runtime::Builder::new_current_thread().enable_all().build()?;
    let others = shared.clone();
    let side_control = control.clone();
    thread::spawn(move || {
        let outcome = side.block_on(async {
            let cluster = peer_listener.map(|listener| async {
                let registration = others.read(|controller| {
                    listener.local_addr().map(|address| controller.registration(address))
                })?;
                let password = registration.password.clone();
                tokio::select! {
                    outcome = peers::run(&others, listener, password, peers) => outcome,
                    () = etcd::run(&others, &settings, registration, commits) => Ok(()),
                }
            });
            let domain = domain
                .map(|(tls, listener, domain)| east_west::run(&others, domain, tls, listener));
            tokio::try_join!(
                api::run(&others, api_listener, side_control.clone()),
                side_control.retry_saving(),
                optional(cluster),
                optional(domain),
                measure_usage(&others)
            )
        });
        outcome.err().into_iter().for_each(|error| others.fail(format!("{error:#}")));
    });
    main.block_on(async {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        tokio::spawn(shared.clone().keep_time());
        tokio::spawn(async move {
            while hangup.recv().await.is_some() {
                if let Err(refusal) = control.reload().await {
                    warn!("cannot reload the {}", refusal.message());
                }
            }
        });
        tokio::select! {
            outcome = switches::run(&shared, listener) => outcome,
            Some(why) = fatal.recv() => bail!(why),
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
        }
    })
}

/// The usual limit of 1,024 is less than the switches that it can serve.
fn raise_file_limit() {
    use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
    if let Err(error) =
        getrlimit(RLIMIT_NOFILE).and_then(|(_, most)| setrlimit(RLIMIT_NOFILE, most, most))
    {
        debug!("cannot raise the limit of open files: {error}");
    }
}

async fn measure_usage(shared: &Shared) -> Result<()> {
    let cpu_time = || clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID).map(Duration::from);
    let page = sysconf(SysconfVar::PAGE_SIZE)?.unwrap_or(4096) as f64;
    loop {
        let began = Instant::now();
        let used = cpu_time()?;
        sleep(Duration::from_secs(1)).await;
        let sizes = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
        let pages: f64 =
            sizes.split(' ').nth(1).and_then(|resident| resident.parse().ok()).unwrap_or(0.0);
        let cpu = 100.0 * (cpu_time()? - used).div_duration_f64(began.elapsed());
        shared.handle(Input::Cluster(cluster::Input::Usage { cpu, memory: pages * page }));
    }
}

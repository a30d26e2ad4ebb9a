//! `tidegate run`: the shell of sockets, rings and timers around the [`Switch`].
//!
//! All but [`release`] runs on one thread, and no task holds the switch across an await.

mod channel;
mod commands;
mod controllers;
mod http;
mod ports;
mod release;
mod rings;
mod tls;

use std::{cell::RefCell, rc::Rc, time::Duration};

use anyhow::{Context, Result};
use tokio::{
    net::UnixStream,
    signal::unix::{Signal, SignalKind, signal},
    sync::{Mutex, Notify, mpsc, watch},
    task::{self, LocalSet},
    time::{self, MissedTickBehavior},
};
use tracing::{info, warn};

use self::{ports::PortSet, release::Releaser, tls::Tls};
use crate::{
    capture::Recorder,
    config::Config,
    control::Reloaded,
    kernel::{self, preflight},
    link::Netlink,
    run_dir::{self, NameLock, Paths},
    status::Status,
    switch::Switch,
};

/// How late a timeout can fire, and how long the end of a loss storm waits for its report.
const TICK: Duration = Duration::from_millis(50);

/// How often at most the streams are looked at for silence.
const WATCH_INTERVAL: Duration = Duration::from_millis(1);

/// Why the agent ends.
enum Stop {
    /// `tidegate stop` waits on this socket.
    Command(UnixStream),
    Failure(anyhow::Error),
}

struct Agent {
    switch: RefCell<Switch>,
    ports: Mutex<PortSet>,
    /// Tells the connections that there may be something to send.
    news: watch::Sender<()>,
    /// Tells that a stream has begun or resumed.
    pulse: Notify,
    releaser: Releaser,
    /// The file as it was at the start, without its streams.
    file: Option<Config>,
    stop: mpsc::UnboundedSender<Stop>,
}

impl Agent {
    /// Gives the switch an event, and wakes those whom it may concern.
    fn handle<T>(&self, event: impl FnOnce(&mut Switch) -> T) -> T {
        let result = self.poll(event);
        self.news.send_replace(());
        result
    }

    /// Asks the switch for something that concerns the caller alone.
    fn poll<T>(&self, query: impl FnOnce(&mut Switch) -> T) -> T {
        let mut switch = self.switch.borrow_mut();
        switch.set_time(kernel::now());
        let result = query(&mut switch);
        if let Some(failure) = switch.take_failure() {
            self.end(Stop::Failure(failure));
        }
        result
    }

    fn status(&self) -> Status {
        self.handle(|switch| {
            switch.releases_shed = self.releaser.shed();
            switch.handle_pulses();
            switch.status()
        })
    }

    /// Reads the file again. If it has a fault, nothing changes.
    fn reload(&self) -> Result<Reloaded> {
        let started = self.file.as_ref().context("the switch was started without --config")?;
        let file = Config::load(started.path.as_deref().context("the file has no path")?)?;
        let reloaded = Reloaded {
            streams: file.streams.len(),
            needs_restart: started.needs_restart_for(&file),
        };
        self.handle(|switch| switch.load_streams(file.streams)).map_err(anyhow::Error::msg)?;
        info!("{reloaded}");
        Ok(reloaded)
    }

    fn end(&self, why: Stop) {
        // If nobody listens, the agent is ending already.
        let _ = self.stop.send(why);
    }
}

/// Runs until a signal or `tidegate stop`, and leaves the interfaces as it found them.
pub fn run(config: Config, file: Option<Config>, frozen_clock: u64) -> Result<()> {
    preflight::check_kernel()?;
    preflight::check_privileges()?;
    let lock = NameLock::acquire(Paths { dir: config.run_dir.clone(), name: config.name.clone() })?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let tasks = LocalSet::new();
    let ended = tasks.block_on(&runtime, serve(config, file, frozen_clock, lock.paths()));
    // The name is free by the time that `tidegate stop` returns.
    drop(lock);
    if let Ok(Some(waiting)) = &ended {
        commands::confirm_stop(waiting);
    }
    drop(tasks);
    // A name lookup may be under way, and cannot be cancelled.
    runtime.shutdown_background();
    ended.map(drop)
}

async fn serve(
    config: Config,
    file: Option<Config>,
    frozen_clock: u64,
    paths: &Paths,
) -> Result<Option<UnixStream>> {
    // From here on a signal waits for its turn, so that it cannot leave a port half attached.
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let hangup = signal(SignalKind::hangup())?;

    let tls = Tls::load(&config)?;
    let (netlink, changes) = Netlink::connect()?;
    let claims = ports::claim_all(&netlink, &config.ports).await?;
    let listeners = controllers::bind_all(&config.listeners)?;
    let metrics = http::bind(config.metrics).await?;
    let recorder = config
        .save_dropped
        .as_ref()
        .map(|path| Recorder::open(path, config.save_dropped_limit))
        .transpose()?;
    let first_address = claims.first().map(|claim| claim.interface.link.address);
    let datapath_id =
        config.dpid.unwrap_or_else(|| default_datapath_id(first_address, &config.name));

    let (maps, programs, rings, held) = kernel::load(&config, frozen_clock)?;
    let releaser = Releaser::spawn(held, maps.pulses.clone())?;
    let (stop, mut stops) = mpsc::unbounded_channel();
    let agent = Rc::new(Agent {
        ports: Mutex::new(PortSet::new(netlink, programs, &config)),
        switch: RefCell::new(
            Switch::new(config.clone(), datapath_id, Box::new(maps), kernel::now())
                .map_err(anyhow::Error::msg)?,
        ),
        pulse: Notify::new(),
        releaser,
        file,
        news: watch::Sender::new(()),
        stop,
    });
    agent.handle(|switch| switch.handle_tick(kernel::tai_offset()));

    let running = async {
        agent.ports.lock().await.attach_all(&agent, claims).await?;
        rings::spawn_readers(&agent, rings, recorder)?;
        task::spawn_local(watch_streams(agent.clone()));
        if let Some(listener) = metrics {
            task::spawn_local(http::accept(agent.clone(), listener));
        }
        task::spawn_local(reload_on(hangup, agent.clone()));
        task::spawn_local(ports::follow_links(agent.clone(), changes));
        task::spawn_local(tick(agent.clone()));
        kernel::release_spare_memory();
        // Whoever gets an answer on the management socket may count on all of the above.
        task::spawn_local(commands::accept(agent.clone(), run_dir::listen(&paths.control())?));
        task::spawn_local(controllers::accept_management(
            agent.clone(),
            run_dir::listen(&paths.management())?,
        ));
        controllers::spawn_all(&agent, &config.controllers, listeners, tls);
        info!(
            "{} is running, with datapath id {datapath_id:016x} and {} streams",
            config.name,
            config.streams.len()
        );

        tokio::select! {
            _ = interrupt.recv() => Ok(None),
            _ = terminate.recv() => Ok(None),

            Some(why) = stops.recv() => match why {
                Stop::Command(waiting) => Ok(Some(waiting)),
                Stop::Failure(error) => Err(error),
            },
        }
    };
    let ended = running.await;
    agent.ports.lock().await.detach_all().await;
    ended
}

async fn tick(agent: Rc<Agent>) {
    let mut ticks = time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        agent.handle(|switch| switch.handle_tick(kernel::tai_offset()));
    }
}

async fn watch_streams(agent: Rc<Agent>) {
    loop {
        let (reported, next) = agent.poll(Switch::handle_pulses);
        if reported {
            agent.news.send_replace(());
        }
        // Gaps do not wake us, and are found within a tick.
        let wait = next.map_or(TICK, |next| next.saturating_sub(kernel::now()).min(TICK));
        let (soonest, latest) = (time::sleep(WATCH_INTERVAL), time::Instant::now() + wait);
        soonest.await;
        let _ = time::timeout_at(latest, agent.pulse.notified()).await;
    }
}

async fn reload_on(mut hangup: Signal, agent: Rc<Agent>) {
    while hangup.recv().await.is_some() {
        if let Err(error) = agent.reload() {
            warn!("the streams stay as they were: {error:#}");
        }
    }
}

/// The first port's address, as the specification suggests; without ports, a hash of the names.
fn default_datapath_id(address: Option<[u8; 6]>, name: &str) -> u64 {
    if let Some(address) = address {
        return address.iter().fold(0, |id, &byte| id << 8 | u64::from(byte));
    }
    // FNV-1a, since the standard library's hash may change from one build to the next.
    let host = nix::unistd::gethostname().unwrap_or_default();
    let bytes = host.as_encoded_bytes().iter().chain(b"/").chain(name.as_bytes());
    bytes.fold(0xcbf2_9ce4_8422_2325, |hash: u64, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    }) & 0xffff_ffff_ffff
}

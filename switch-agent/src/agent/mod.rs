//! `tidegate run`: the shell of sockets, rings and timers around the [`Switch`].
//!
//! It all runs on one thread, and no task holds the switch across an await.

mod channel;
mod commands;
mod controllers;
mod ports;
mod rings;
mod tls;

use std::{cell::RefCell, rc::Rc, time::Duration};

use anyhow::Result;
use tokio::{
    net::UnixStream,
    signal::unix::{SignalKind, signal},
    sync::{Mutex, mpsc, watch},
    task::{self, LocalSet},
    time::{self, MissedTickBehavior},
};
use tracing::info;

use self::{ports::PortSet, tls::Tls};
use crate::{
    config::Config,
    kernel::{self, preflight},
    link::Netlink,
    run_dir::{self, NameLock, Paths},
    switch::Switch,
};

/// How late a timeout can fire, and how long the end of a loss storm waits for its report.
const TICK: Duration = Duration::from_millis(50);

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

    fn end(&self, why: Stop) {
        // If nobody listens, the agent is ending already.
        let _ = self.stop.send(why);
    }
}

/// Runs until a signal or `tidegate stop`, and leaves the interfaces as it found them.
pub fn run(config: Config, frozen_clock: u64) -> Result<()> {
    preflight::check_kernel()?;
    preflight::check_privileges()?;
    let lock = NameLock::acquire(Paths { dir: config.run_dir.clone(), name: config.name.clone() })?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let tasks = LocalSet::new();
    let ended = tasks.block_on(&runtime, serve(config, frozen_clock, lock.paths()));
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

async fn serve(config: Config, frozen_clock: u64, paths: &Paths) -> Result<Option<UnixStream>> {
    // From here on a signal waits for its turn, so that it cannot leave a port half attached.
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let mut hangup = signal(SignalKind::hangup())?;

    let tls = Tls::load(&config)?;
    let (netlink, changes) = Netlink::connect()?;
    let claims = ports::claim_all(&netlink, &config.ports).await?;
    let listeners = controllers::bind_all(&config.listeners)?;
    let first_address = claims.first().map(|claim| claim.interface.link.address);
    let datapath_id =
        config.dpid.unwrap_or_else(|| default_datapath_id(first_address, &config.name));

    let (maps, programs, rings) = kernel::load(config.limits, frozen_clock)?;
    let (stop, mut stops) = mpsc::unbounded_channel();
    let agent = Rc::new(Agent {
        ports: Mutex::new(PortSet::new(netlink, programs, &config)),
        switch: RefCell::new(Switch::new(
            config.clone(),
            datapath_id,
            Box::new(maps),
            kernel::now(),
        )),
        news: watch::Sender::new(()),
        stop,
    });
    agent.handle(|switch| switch.handle_tick(kernel::tai_offset()));

    let running = async {
        agent.ports.lock().await.attach_all(&agent, claims).await?;
        rings::spawn_readers(&agent, rings)?;
        task::spawn_local(ports::follow_links(agent.clone(), changes));
        task::spawn_local(tick(agent.clone()));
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
            _ = hangup.recv() => Ok(None),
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

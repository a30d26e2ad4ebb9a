//! `tidegate run`: the shell of sockets, rings and timers around the [`Switch`].
//!
//! Everything except timed release, BFD echoes and carrier polling runs on one thread, and no task
//! holds the switch across an await.

mod adoption;
mod channel;
mod commands;
mod controllers;
mod http;
mod lifecycle;
mod liveness;
mod ports;
mod probes;
mod release;
mod reservations;
mod rings;
mod segmenter;
mod shared;

use std::{rc::Rc, time::Duration};

use anyhow::{Context, Result};
use tokio::{
    signal::unix::Signal,
    sync::{Mutex, Notify},
    time::{self, MissedTickBehavior},
};
use tracing::{info, warn};

pub use self::{
    adoption::clean_up,
    lifecycle::{Options, run},
};
use self::{liveness::EchoSender, ports::PortSet, release::Releaser, shared::SharedSwitch};
use crate::{config::Config, control::Reloaded, kernel, status::Status, switch::Switch};

/// How late a timeout can fire, and how long the end of a loss storm waits for its report.
const TICK_INTERVAL: Duration = Duration::from_millis(50);

/// How often at most the streams are looked at for silence.
const WATCHDOG_INTERVAL: Duration = Duration::from_millis(1);

/// What the tasks have in common.
struct Agent {
    shared: Rc<SharedSwitch>,
    ports: Rc<Mutex<PortSet>>,
    /// Tells that a stream has begun or resumed.
    watchdog: Notify,
    releaser: Releaser,
    echoes: EchoSender,
    /// The file as it was at the start, without its streams.
    file: Option<Config>,
}

impl Agent {
    fn status(&self) -> Status {
        self.shared.handle(|switch| {
            switch.check_watchdogs();
            self.echoes.report(switch);
            switch.status(self.releaser.shed())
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
        self.shared
            .handle(|switch| switch.load_streams(file.streams))
            .map_err(anyhow::Error::msg)?;
        self.shared.handle(|switch| switch.load_liveness(&file.ports));
        info!("{reloaded}");
        Ok(reloaded)
    }
}

pub fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

async fn tick(agent: Rc<Agent>) {
    let mut ticks = time::interval(TICK_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        agent.shared.handle(|switch| {
            agent.echoes.report(switch);
            switch.handle_tick(kernel::tai_offset());
        });
    }
}

async fn watch_streams(agent: Rc<Agent>) {
    loop {
        let (reported, next) = agent.shared.poll(Switch::check_watchdogs);
        if reported {
            agent.shared.wake_senders();
        }
        // Gaps do not wake us, and are found within a tick.
        let wait = next
            .map_or(TICK_INTERVAL, |next| next.saturating_sub(kernel::now()).min(TICK_INTERVAL));
        let soonest = time::sleep(WATCHDOG_INTERVAL);
        let latest = time::Instant::now() + wait;
        soonest.await;
        let _ = time::timeout_at(latest, agent.watchdog.notified()).await;
    }
}

async fn reload_on(mut hangup: Signal, agent: Rc<Agent>) {
    while hangup.recv().await.is_some() {
        if let Err(error) = agent.reload() {
            warn!("the streams stay as they were: {error:#}");
        }
    }
}

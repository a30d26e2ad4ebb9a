//! The agent's start-up and shutdown, which may adopt a data plane and may leave it running.

use std::{rc::Rc, time::Duration};

use anyhow::{Context, Result, anyhow};
use tokio::{
    net::UnixStream,
    signal::unix::{SignalKind, signal},
    sync::{Mutex, Notify, mpsc},
    task::{self, LocalSet},
};
use tracing::{info, warn};

use super::{
    Agent, adoption, commands, controllers, http,
    liveness::{self, EchoSender},
    ports::{self, PortSet},
    probes,
    release::Releaser,
    reservations::{self, PlannedPort},
    rings,
    segmenter::SegmenterWatch,
    shared::{SharedSwitch, Stop},
};
use crate::{
    capture::Recorder,
    config::{Config, FailMode},
    kernel::{self, Loaded, Maps, preflight},
    link::{CarrierWatch, Netlink, Segmenter, notifications},
    run_dir::{self, NameLock, Paths},
    state::{Changes, Record, State},
    switch::Switch,
};

/// After it has told its controllers that it is stopping, the switch forwards for this long.
const STOP_NOTICE: Duration = Duration::from_millis(300);

pub struct Options {
    /// The file as it was at the start, without its streams.
    pub file: Option<Config>,
    /// Whether SIGINT and SIGTERM leave the data plane running.
    pub keep: bool,
    pub frozen_clock: u64,
}

/// Runs until a signal or `tidegate stop`.
pub fn run(config: Config, options: Options) -> Result<()> {
    preflight::check_kernel()?;
    preflight::check_privileges()?;
    let lock = NameLock::acquire(Paths { dir: config.run_dir.clone(), name: config.name.clone() })?;
    let runtime = super::runtime()?;
    let tasks = LocalSet::new();
    let ended = tasks.block_on(&runtime, serve(config, options, &lock));
    // The name and the listeners are free by the time that `tidegate stop` returns.
    drop((tasks, lock));
    if let Ok(Some(waiting)) = &ended {
        commands::confirm_stop(waiting);
    }
    // A name lookup may be under way, and cannot be cancelled.
    runtime.shutdown_background();
    ended.map(drop)
}

async fn serve(
    mut config: Config,
    options: Options,
    lock: &NameLock,
) -> Result<Option<UnixStream>> {
    // From here on a signal waits for its turn, so that it cannot leave a port half attached.
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let hangup = signal(SignalKind::hangup())?;
    let mut restart = signal(SignalKind::user_defined2())?;

    // What can fail for a wrong setting comes first, while nothing is changed.
    let paths = lock.paths();
    let tls = controllers::load_tls(&config)?;
    let netlink = Netlink::connect()?;
    let notifications = notifications::subscribe()?;
    let mut earlier = adoption::find(paths, &netlink).await?;
    let adopts = !earlier.plane.persistent_maps.is_empty();
    let attachments = std::mem::take(&mut earlier.attachments);
    if adopts && config.ports.is_empty() {
        config.prp = adoption::prp_ports(&earlier);
    }
    let (wanted, unwanted) =
        reservations::reserve_all(&netlink, &config, attachments, adopts).await?;
    let listeners = controllers::bind_all(&config.listeners)?;
    let metrics = http::bind(config.metrics).await?;
    let recorder = config
        .save_dropped
        .as_ref()
        .map(|path| Recorder::open(path, config.save_dropped_limit))
        .transpose()?;

    let Loaded { maps, programs, rings, held, echoes, persistent_maps } =
        kernel::load(&config, &earlier.plane.persistent_maps, options.frozen_clock)?;
    let (stop, mut stops) = mpsc::unbounded_channel();
    let (carriers, carrier_losses) = CarrierWatch::spawn()?;
    let releaser = Releaser::spawn(held, maps.watchdogs.clone())?;
    let mut segmenter =
        SegmenterWatch::new(Segmenter::of(paths), netlink.clone(), programs.clone());
    let mut segmenter_task = None;
    let ports = PortSet::new(netlink.clone(), programs, carriers, &config);
    let switch = build_switch(&mut config, maps, adopts.then_some(earlier), &wanted)?;
    let agent = Rc::new(Agent {
        shared: Rc::new(SharedSwitch::new(switch, paths, stop)?),
        ports: Rc::new(Mutex::new(ports)),
        watchdog: Notify::new(),
        releaser,
        echoes: EchoSender::spawn(echoes)?,
        file: options.file,
    });
    agent.shared.store(Record::DataPlane(adoption::local_data_plane(persistent_maps)?));
    agent.shared.handle(|switch| switch.handle_tick(kernel::tai_offset()));

    let started = async {
        take_ports(&agent, &netlink, &mut segmenter, wanted, unwanted).await?;
        segmenter_task = Some(task::spawn_local(segmenter.follow(agent.shared.clone())));
        if adopts {
            agent.shared.handle(Switch::finish_adoption);
        }
        rings::spawn_readers(&agent, rings, recorder)?;
        task::spawn_local(super::watch_streams(agent.clone()));
        metrics.map(|listener| task::spawn_local(http::accept(agent.clone(), listener)));
        task::spawn_local(super::reload_on(hangup, agent.clone()));
        task::spawn_local(ports::follow_links(
            agent.shared.clone(),
            agent.ports.clone(),
            notifications,
        ));
        task::spawn_local(ports::follow_carriers(agent.shared.clone(), carrier_losses));
        task::spawn_local(liveness::follow(agent.clone()));
        if config.fail_mode() == FailMode::Standalone || adopts {
            probes::spawn(agent.clone()).context("cannot open a packet socket")?;
        }
        task::spawn_local(super::tick(agent.clone()));
        // Whoever gets an answer on the management socket may count on all of the above.
        task::spawn_local(commands::accept(agent.clone(), run_dir::listen(&paths.control())?));
        task::spawn_local(controllers::accept_management(
            agent.clone(),
            run_dir::listen(&paths.management())?,
        ));
        controllers::spawn_all(&agent, &config.controllers, listeners, tls);
        anyhow::Ok(())
    };
    // A data plane that has been running is not ended for an agent's failure.
    let (keep, ended) = match started.await {
        Err(error) => (adopts, Err(stops.try_recv().ok().and_then(Stop::failure).unwrap_or(error))),
        Ok(()) => {
            let status = agent.status();
            info!(
                "{} is running, with datapath id {} and {} stream{}",
                status.name,
                status.dpid,
                status.streams.len(),
                if status.streams.len() == 1 { "" } else { "s" }
            );
            drop(status);
            kernel::release_spare_memory();
            tokio::select! {
                _ = interrupt.recv() => (options.keep, Ok(None)),
                _ = terminate.recv() => (options.keep, Ok(None)),
                _ = restart.recv() => (true, Ok(None)),
                Some(why) = stops.recv() => match why {
                    Stop::Command { waiting, keep } => (keep, Ok(Some(waiting))),
                    Stop::Failure(error) => (true, Err(error)),
                },
            }
        }
    };
    if !keep && agent.shared.handle(Switch::announce_stop) {
        tokio::time::sleep(STOP_NOTICE).await;
    }
    // A port that loses its programs would seem mute.
    agent.echoes.set_targets(&[]);
    agent.ports.lock().await.close(keep).await;
    agent.shared.handle(Switch::prepare_for_exit);
    agent.shared.close_journal();
    segmenter_task.inspect(task::JoinHandle::abort);
    if !keep {
        if let Err(error) = Segmenter::of(paths).remove(&netlink).await {
            warn!("{error:#}");
        }
        lock.remove_state()?;
    } else {
        warn!("the data plane goes on; `tidegate run` adopts it, and `tidegate stop` removes it");
    }
    ended
}

/// Takes the streams out of `config`. Without a file, an adopted data plane keeps its own.
fn build_switch(
    config: &mut Config,
    maps: Maps,
    earlier: Option<State>,
    ports: &[PlannedPort],
) -> Result<Switch> {
    // An optional port would make the id depend on whether it is there.
    let first_address = ports
        .iter()
        .find(|port| !port.config.optional)
        .and_then(|port| port.reservation.as_ref())
        .map(|reservation| reservation.interface.link.address);
    let datapath_id = config.dpid.or(earlier.as_ref().map(|state| state.settings.datapath_id));
    let datapath_id =
        datapath_id.unwrap_or_else(|| default_datapath_id(first_address, &config.name));
    let streams = std::mem::take(&mut config.streams);
    let mut switch = Switch::new(config.clone(), datapath_id, Box::new(maps), kernel::now());
    if let Some(mut state) = earlier {
        switch
            .adopt(&mut state)
            .map_err(|why| anyhow!("cannot adopt the data plane, which goes on: {why}"))?;
    }
    if config.path.is_some() {
        switch.load_streams(streams).map_err(anyhow::Error::msg)?;
    }
    switch.take_failure().map_or(Ok(switch), Err)
}

/// The new state file takes the old one's place between planning and attaching, so that wherever
/// the agent dies, the file in force knows of every program on the ports.
async fn take_ports(
    agent: &Agent,
    netlink: &Netlink,
    segmenter: &mut SegmenterWatch,
    wanted: Vec<PlannedPort>,
    unwanted: Vec<Changes>,
) -> Result<()> {
    let mut ports = agent.ports.lock().await;
    let present = ports.prepare(&agent.shared, wanted).await?;
    for changes in unwanted {
        adoption::release(netlink, changes).await?;
    }
    agent.shared.publish_journal()?;
    // The new programs know the adopted ports by now, and need it from their first frame.
    segmenter.check(&agent.shared).await;
    for (index, snapshot) in present {
        ports.attach(&agent.shared, index, snapshot).await?;
    }
    ports.check_due(&agent.shared).await;
    Ok(())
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

//! Reading what the programs put in their rings.

use std::{
    io,
    os::fd::{AsFd, AsRawFd},
    rc::Rc,
};

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use switch_common::{
    guard::Verdict,
    maps::{Dropped, Punt},
};
use tokio::{
    io::{Interest, unix::AsyncFd},
    task,
};
use tracing::warn;

use super::Agent;
use crate::{
    capture::Recorder,
    config::units::show_nanos,
    kernel::{Copied, Rings},
    switch::Switch,
};

/// How many records are handled before the connections get their turn.
const BATCH: usize = 64;

pub fn spawn_readers(
    agent: &Rc<Agent>,
    rings: Rings,
    mut recorder: Option<Recorder>,
) -> Result<()> {
    spawn(agent, rings.losses, handle_loss)?;
    spawn(agent, rings.punts, handle_punt)?;
    spawn(agent, rings.dropped, move |switch, record| save(switch, record, &mut recorder))?;
    let woken = agent.clone();
    spawn(agent, rings.wakes, move |_, _| woken.watchdog.notify_one())?;
    // SAFETY: the logger owns its ring's descriptor, and is only flushed.
    let mut log = unsafe { register(rings.log) }?;
    task::spawn_local(async move {
        while let Ok(mut ready) = log.readable_mut().await {
            ready.get_inner_mut().flush();
            ready.clear_ready();
        }
    });
    Ok(())
}

/// # Safety
/// `source` has to keep one descriptor open for as long as it lives, and must not be replaced
/// through the `AsyncFd`.
pub unsafe fn register<R: AsFd + AsRawFd>(source: R) -> io::Result<AsyncFd<R>> {
    // SAFETY: the caller guarantees what tokio requires of the descriptor.
    Ok(unsafe { AsyncFd::register_with_interest(source, Interest::READABLE) }?)
}

fn spawn(
    agent: &Rc<Agent>,
    ring: RingBuf<MapData>,
    mut handle: impl FnMut(&mut Switch, &[u8]) + 'static,
) -> io::Result<()> {
    let agent = agent.clone();
    // SAFETY: the ring owns its descriptor, and is only read.
    let mut ring = unsafe { register(ring) }?;
    task::spawn_local(async move {
        while let Ok(mut ready) = ring.readable_mut().await {
            let records = ready.get_inner_mut();
            let handled = agent.shared.handle(|switch| {
                (0..BATCH)
                    .map_while(|_| records.next().map(|record| handle(switch, &record)))
                    .count()
            });
            if handled < BATCH {
                ready.clear_ready();
            }
            task::yield_now().await;
        }
    });
    Ok(())
}

fn handle_loss(switch: &mut Switch, record: &[u8]) {
    if let Ok(loss) = bytemuck::try_pod_read_unaligned(record) {
        switch.handle_loss(&loss);
    }
}

fn handle_punt(switch: &mut Switch, record: &[u8]) {
    if let Some(Copied { header, frame, segment_len }) = Copied::<Punt>::parse(record) {
        switch.handle_punt(&header, frame, segment_len);
    }
}

fn save(switch: &mut Switch, record: &[u8], recorder: &mut Option<Recorder>) {
    let Some(file) = recorder.as_mut() else { return };
    let Some(Copied { header, frame, .. }) = Copied::parse(record) else { return };
    let Dropped { time, lateness, key } = header;
    let why = match Verdict::from(key.verdict as u8) {
        Verdict::Excess => "excess".into(),
        verdict => format!("{} by {}", verdict.name(), show_nanos(lateness.unsigned_abs())),
    };
    let comment = format!("stream {} on port {}: {why}", switch.stream_name(key.stream), key.port);
    if let Err(error) = file.append(time, &frame, &comment) {
        warn!("no more dropped frames are saved: {error:#}");
        switch.stop_saving_dropped();
        *recorder = None;
    }
}

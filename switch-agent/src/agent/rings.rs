//! Reading what the programs put in their rings.

use std::{
    io,
    os::fd::{AsFd, AsRawFd},
    rc::Rc,
};

use aya::maps::{MapData, RingBuf};
use switch_common::maps::Punt;
use tokio::{
    io::{Interest, unix::AsyncFd},
    task,
};

use super::Agent;
use crate::{kernel::Rings, switch::Switch};

/// How many records are handled before the connections get their turn.
const BATCH: usize = 64;

pub fn spawn_readers(agent: &Rc<Agent>, rings: Rings) -> io::Result<()> {
    task::spawn_local(read(agent.clone(), register(rings.losses)?, handle_loss));
    task::spawn_local(read(agent.clone(), register(rings.punts)?, handle_punt));
    let mut log = register(rings.log)?;
    task::spawn_local(async move {
        while let Ok(mut ready) = log.readable_mut().await {
            ready.get_inner_mut().flush();
            ready.clear_ready();
        }
    });
    Ok(())
}

fn register<R: AsFd + AsRawFd>(ring: R) -> io::Result<AsyncFd<R>> {
    // SAFETY: a ring owns its descriptor, and neither closes nor replaces it while it lives.
    Ok(unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) }?)
}

async fn read(
    agent: Rc<Agent>,
    mut ring: AsyncFd<RingBuf<MapData>>,
    handle: fn(&mut Switch, &[u8]),
) {
    while let Ok(mut ready) = ring.readable_mut().await {
        let records = ready.get_inner_mut();
        let handled = agent.handle(|switch| {
            (0..BATCH).map_while(|_| records.next().map(|record| handle(switch, &record))).count()
        });
        if handled < BATCH {
            ready.clear_ready();
        }
        task::yield_now().await;
    }
}

fn handle_loss(switch: &mut Switch, record: &[u8]) {
    if let Ok(loss) = bytemuck::try_pod_read_unaligned(record) {
        switch.handle_loss(&loss);
    }
}

fn handle_punt(switch: &mut Switch, record: &[u8]) {
    let Some((header, room)) = record.split_at_checked(size_of::<Punt>()) else { return };
    let punt: Punt = bytemuck::pod_read_unaligned(header);
    if let Some(frame) = room.get(..punt.len as usize) {
        switch.handle_punt(&punt, frame);
    }
}

//! OpenFlow's view of the queues of shaped ports.

use openflow::{
    ErrorCode, QUEUE_ALL, Queue, QueueProperty,
    multipart::{QueueFilter, QueueStats},
    port,
};
use switch_common::maps::QUEUES;

use super::{Port, Ports};
use crate::{
    datapath::Time,
    pipeline::{Result, ensure},
};

fn queues_of(ports: &Ports, wanted: u32) -> Result<impl Iterator<Item = (&Port, u32)>> {
    ensure(ports.is_selectable(wanted), ErrorCode::QUEUE_BAD_PORT)?;
    let is_chosen = move |port: &&Port| {
        port.spec.shape.is_some() && (wanted == port::ANY || wanted == port.spec.number)
    };
    Ok(ports.visible().filter(is_chosen).flat_map(|port| (0..QUEUES).map(move |id| (port, id))))
}

pub fn describe(ports: &Ports, port: u32) -> Result<Vec<Queue>> {
    let describe = |(port, queue_id): (&Port, u32)| {
        let per_mille = port.spec.shape.unwrap_or(0).saturating_mul(1000) / port.bits_per_second();
        Queue {
            queue_id,
            port: port.spec.number,
            properties: vec![QueueProperty::MaxRate(per_mille.min(1000) as u16)],
        }
    };
    Ok(queues_of(ports, port)?.map(describe).collect())
}

pub fn stats(ports: &Ports, filter: &QueueFilter, now: Time) -> Result<Vec<QueueStats>> {
    let stats = |(port, queue_id): (&Port, u32)| {
        let counts = port.link.queues[queue_id as usize];
        QueueStats {
            port_no: port.spec.number,
            queue_id,
            tx_bytes: counts.bytes,
            tx_packets: counts.packets,
            tx_errors: counts.dropped,
            duration: now.saturating_sub(port.added),
        }
    };
    let all = filter.queue_id == QUEUE_ALL;
    let found: Vec<_> = queues_of(ports, filter.port_no)?
        .filter(|&(_, id)| all || id == filter.queue_id)
        .map(stats)
        .collect();
    ensure(all || !found.is_empty(), ErrorCode::QUEUE_BAD_QUEUE).map(|()| found)
}

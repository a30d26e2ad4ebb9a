//! Limiting a port's egress, with real-time frames first.
//!
//! The root qdisc is an HTB with one class for the whole rate, and under it one for each queue.
//! The real-time class owns the rate, and so never waits for what another class has spent. The
//! others own next to nothing, and borrow what is left in the order of their priorities.
//! `rtnetlink` has no types for HTB, so its structures are written out here as words.

use std::io;

use futures_util::TryStreamExt;
use rtnetlink::{
    packet_core::{DefaultNla, Emitable, NLM_F_CREATE, NLM_F_REPLACE},
    packet_route::{
        RouteNetlinkMessage as Request,
        tc::{TcAttribute, TcHandle, TcMessage, TcStats2},
    },
};
use switch_common::maps::{QUEUES, REAL_TIME_QUEUE, queue_class};

use super::netlink::{Netlink, to_io};
use crate::switch::QueueCounts;

const TCA_OPTIONS: u16 = 2;
const TCA_HTB_PARMS: u16 = 1;
const TCA_HTB_INIT: u16 = 2;
const TCA_HTB_RATE64: u16 = 6;
const TCA_HTB_CEIL64: u16 = 7;
const HTB_VERSION: u32 = 3;
const TC_LINKLAYER_ETHERNET: u32 = 1;
const NANOS_PER_TICK: u64 = 64;

const ROOT: u32 = 1 << 16;
/// The class of the whole rate, by which we also know our own qdisc.
const WHOLE: u32 = ROOT | 0x5447;
/// A queue holds this long at the full rate, or one frame of the most offloaded segments.
const QUEUE_MILLIS: u64 = 50;
const MIN_QUEUE_BYTES: u64 = 68 << 10;

fn message(index: u32, parent: u32, handle: u32, kind: &str, options: Vec<u8>) -> TcMessage {
    let mut message = TcMessage::with_index(index as i32);
    (message.header.parent, message.header.handle) = (parent.into(), handle.into());
    message.attributes = vec![
        TcAttribute::Kind(kind.into()),
        TcAttribute::Other(DefaultNla::new(TCA_OPTIONS, options)),
    ];
    message
}

fn nested(attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let list: Vec<_> =
        attributes.iter().map(|&(kind, value)| DefaultNla::new(kind, value.into())).collect();
    let mut bytes = vec![0; list.as_slice().buffer_len()];
    list.as_slice().emit(&mut bytes);
    bytes
}

/// Rates are in bytes a second.
fn class_options(rate: u64, ceiling: u64, priority: u32) -> Vec<u8> {
    // A frame's worth, or a millisecond's: enough to make up for a timer that fires late.
    let burst = (1600 * 1_000_000_000 / ceiling).max(1_000_000) / NANOS_PER_TICK;
    let spec = |rate: u64| [TC_LINKLAYER_ETHERNET << 8, 0, rate.try_into().unwrap_or(u32::MAX)];
    let rest = [burst as u32, burst as u32, 1600, 0, priority];
    let parameters = [&spec(rate)[..], &spec(ceiling), &rest].concat();
    nested(&[
        (TCA_HTB_PARMS, bytemuck::cast_slice(&parameters)),
        (TCA_HTB_RATE64, &rate.to_ne_bytes()),
        (TCA_HTB_CEIL64, &ceiling.to_ne_bytes()),
    ])
}

impl Netlink {
    /// The kind of a root qdisc that somebody else has set up.
    pub(super) async fn foreign_root_qdisc(&self, index: u32) -> io::Result<Option<String>> {
        let qdiscs = self.qdiscs().await?;
        let is_root = |qdisc: &TcMessage| {
            qdisc.header.index == index as i32 && qdisc.header.parent == TcHandle::ROOT
        };
        // The kernel's default has no handle.
        let root = qdiscs.into_iter().find(is_root).filter(|root| root.header.handle.major != 0);
        if self.is_shaped(index).await? {
            return Ok(None);
        }
        Ok(root.into_iter().flat_map(|root| root.attributes).find_map(
            |attribute| match attribute {
                TcAttribute::Kind(kind) => Some(kind),
                _ => None,
            },
        ))
    }

    pub(super) async fn is_shaped(&self, index: u32) -> io::Result<bool> {
        Ok(self.classes(index).await?.iter().any(|class| class.header.handle == WHOLE.into()))
    }

    /// Sets the qdisc up, or changes the rate of one that we had set up, without losing a frame.
    pub(super) async fn shape(&self, index: u32, bits_per_second: u64) -> io::Result<()> {
        const FLAGS: u16 = NLM_F_CREATE | NLM_F_REPLACE;
        let rate = bits_per_second / 8;
        if !self.is_shaped(index).await? {
            let global = [HTB_VERSION, 10, queue_class(0) - ROOT, 0, 0];
            let options = nested(&[(TCA_HTB_INIT, bytemuck::cast_slice(&global))]);
            let root = message(index, TcHandle::ROOT.into(), ROOT, "htb", options);
            self.request(Request::NewQueueDiscipline(root), FLAGS).await?;
        }
        let whole = message(index, ROOT, WHOLE, "htb", class_options(rate, rate, 0));
        self.request(Request::NewTrafficClass(whole), FLAGS).await?;
        for queue in 0..QUEUES {
            let owned = if queue == REAL_TIME_QUEUE { rate } else { rate / 1000 };
            let options = class_options(owned, rate, REAL_TIME_QUEUE - queue);
            let class = message(index, WHOLE, queue_class(queue), "htb", options);
            self.request(Request::NewTrafficClass(class), FLAGS).await?;
            let limit = (rate * QUEUE_MILLIS / 1000).clamp(MIN_QUEUE_BYTES, i32::MAX as u64) as u32;
            let fifo = message(
                index,
                queue_class(queue),
                (0x10 + queue) << 16,
                "bfifo",
                limit.to_ne_bytes().into(),
            );
            self.request(Request::NewQueueDiscipline(fifo), FLAGS).await?;
        }
        Ok(())
    }

    /// If the port has our qdisc, the kernel puts its default back.
    pub(super) async fn unshape(&self, index: u32) -> io::Result<()> {
        if !self.is_shaped(index).await? {
            return Ok(());
        }
        let root = message(index, TcHandle::ROOT.into(), ROOT, "htb", Vec::new());
        self.request(Request::DelQueueDiscipline(root), 0).await
    }

    pub async fn queue_counts(&self, index: u32) -> io::Result<[QueueCounts; QUEUES as usize]> {
        let mut queues = [QueueCounts::default(); QUEUES as usize];
        for class in self.classes(index).await? {
            let queue = u32::from(class.header.handle).wrapping_sub(queue_class(0));
            let Some(counts) = queues.get_mut(queue as usize) else { continue };
            let stats = class.attributes.into_iter().flat_map(|attribute| match attribute {
                TcAttribute::Stats2(stats) => stats,
                _ => Vec::new(),
            });
            for stat in stats {
                match stat {
                    TcStats2::Basic(basic) => {
                        (counts.packets, counts.bytes) = (basic.packets.into(), basic.bytes)
                    }
                    TcStats2::Queue(queue) => counts.dropped = queue.drops.into(),
                    _ => {}
                }
            }
        }
        Ok(queues)
    }

    pub(super) async fn qdiscs(&self) -> io::Result<Vec<TcMessage>> {
        self.route.qdisc().get().execute().try_collect().await.map_err(to_io)
    }

    async fn classes(&self, index: u32) -> io::Result<Vec<TcMessage>> {
        self.route.traffic_class(index as i32).get().execute().try_collect().await.map_err(to_io)
    }
}

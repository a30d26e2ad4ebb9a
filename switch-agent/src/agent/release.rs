//! Timed release: keeping frames that are ahead of their time, and sending them when it has come.
//!
//! This has a thread of its own, so that a controller's long request cannot make a frame late.

use std::{
    collections::{BTreeMap, HashMap},
    io,
    os::fd::AsFd,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
};

use anyhow::{Context, Result};
use nix::{
    poll::{PollFd, PollFlags, ppoll},
    sys::prctl,
};
use switch_common::maps::Held;

use crate::{
    datapath::Time,
    kernel::{self, Copied, HoldRing, Watchdogs},
    link::PacketSocket,
    offload,
};

/// The most that waits, in bytes; a short frame counts as [`MIN_COST`].
const MAX_WAITING: usize = 16 << 20;
const MIN_COST: usize = 1 << 10;

/// Dropping it sends at once what still waits.
pub struct Releaser {
    shed: Arc<AtomicU64>,
    /// The thread ends when this is closed.
    running: Option<(io::PipeWriter, JoinHandle<()>)>,
}

struct Queue {
    ring: HoldRing,
    socket: PacketSocket,
    watchdogs: Watchdogs,
    shed: Arc<AtomicU64>,
    /// By their time, and then in the order of their arrival.
    waiting: BTreeMap<(u64, u64), Copied<Held>>,
    /// The time of each stream's last frame, which no later one may overtake.
    last_due: HashMap<u64, u64>,
    arrivals: u64,
    cost: usize,
}

impl Releaser {
    pub fn spawn(ring: HoldRing, watchdogs: Watchdogs) -> Result<Self> {
        let socket = PacketSocket::open().context("cannot open a packet socket")?;
        let shed = Arc::new(AtomicU64::new(0));
        let (ended, running) = io::pipe()?;
        let queue = Queue {
            ring,
            socket,
            watchdogs,
            shed: shed.clone(),
            waiting: BTreeMap::new(),
            last_due: HashMap::new(),
            arrivals: 0,
            cost: 0,
        };
        let thread =
            thread::Builder::new().name("release".into()).spawn(move || queue.run(&ended))?;
        Ok(Self { shed, running: Some((running, thread)) })
    }

    /// How many frames found no room here, or at their port.
    pub fn shed(&self) -> u64 {
        self.shed.load(Relaxed)
    }
}

impl Drop for Releaser {
    fn drop(&mut self) {
        if let Some((running, thread)) = self.running.take() {
            drop(running);
            let _ = thread.join();
        }
    }
}

/// Without the privilege for either, frames merely leave less punctually.
pub fn request_real_time_priority() {
    let _ = prctl::set_timerslack(1);
    // SAFETY: the call reads the parameters, which outlive it; zero stands for this thread.
    unsafe {
        libc::sched_setscheduler(0, libc::SCHED_FIFO, &libc::sched_param { sched_priority: 1 })
    };
}

impl Queue {
    fn run(mut self, ended: &io::PipeReader) {
        request_real_time_priority();
        loop {
            let took = self.take_one();
            self.send_due(kernel::now());
            let next = self.waiting.keys().next().map(|&(due, _)| Time::from_nanos(due));
            let timeout = next.map(|due| due.saturating_sub(kernel::now()).into());
            let mut events =
                [self.ring.as_fd(), ended.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            if !took && ppoll(&mut events, timeout, None).is_ok() && events[1].any() == Some(true) {
                return self.send_due(Time::MAX);
            }
        }
    }

    fn take_one(&mut self) -> bool {
        let Some(held) = self.ring.next().and_then(|record| Copied::<Held>::parse(&record)) else {
            return false;
        };
        let cost = self.cost + held.frame.len().max(MIN_COST);
        if cost > MAX_WAITING {
            self.shed.fetch_add(1, Relaxed);
            self.watchdogs.release_one(held.header.stream as u32);
        } else {
            self.cost = cost;
            self.arrivals += 1;
            let due = self.last_due.entry(held.header.stream).or_default();
            *due = held.header.due.max(*due);
            self.waiting.insert((*due, self.arrivals), held);
        }
        true
    }

    fn send_due(&mut self, now: Time) {
        while let Some(first) = self.waiting.first_entry()
            && Time::from_nanos(first.key().0) <= now
        {
            if self.last_due.get(&first.get().header.stream) == Some(&first.key().0) {
                self.last_due.remove(&first.get().header.stream);
            }
            let Copied { header, frame, segment_len } = first.remove();
            self.cost -= frame.len().max(MIN_COST);
            for frame in offload::finish(frame, segment_len) {
                if self.socket.send(header.ifindex, header.class, &frame).is_err() {
                    self.shed.fetch_add(1, Relaxed);
                }
            }
            self.watchdogs.release_one(header.stream as u32);
        }
    }
}

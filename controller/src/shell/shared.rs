//! The controller behind a lock, and the delivery of its outputs.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use tokio::{
    sync::{Notify, broadcast, mpsc, oneshot, watch},
    time::{Instant, timeout_at},
};

use super::credentials::Credentials;
use crate::{
    Time,
    address::Name,
    controller::Controller,
    messages::{
        Input, Output,
        cluster::{self, Transaction},
        east_west::{self, Message},
        event::Event,
        request::{Refusal, Request},
        switch::ChannelId,
    },
    state::Instance,
};

/// A reader of the event feed that falls further behind is told how many it has missed.
const EVENT_BACKLOG: usize = 4096;

/// Where each connection's task is reached.
#[derive(Default)]
pub struct Addresses {
    /// How to wake it, and how to give it its last bytes.
    pub switches: HashMap<ChannelId, (Arc<Notify>, oneshot::Sender<Bytes>)>,
    pub peers: HashMap<Name, mpsc::Sender<cluster::Message>>,
    pub domains: HashMap<east_west::ConnectionId, mpsc::Sender<Message>>,
    answers: HashMap<u64, oneshot::Sender<Result<(), Refusal>>>,
}

struct Locked {
    controller: Controller,
    addresses: Addresses,
    /// The deadline that the timer is set for.
    armed: Time,
}

struct Inner {
    locked: Mutex<Locked>,
    /// The same moment on both clocks.
    start: (Instant, Time),
    credentials: watch::Sender<Arc<Credentials>>,
    rearm: Notify,
    ids: AtomicU64,
    events: broadcast::Sender<Event>,
    fatal: mpsc::Sender<String>,
    commits: mpsc::UnboundedSender<Vec<Transaction>>,
    peers: watch::Sender<BTreeMap<Name, Instance>>,
}

/// A lock and no queue, so that an input is handled on the task that read it. A switch that sends
/// faster than we work is then held back by TCP.
#[derive(Clone)]
pub struct Shared(Arc<Inner>);

pub struct Mailboxes {
    pub fatal: mpsc::Receiver<String>,
    /// It holds one batch at most, since the controller waits for each one's answer.
    pub commits: mpsc::UnboundedReceiver<Vec<Transaction>>,
    pub peers: watch::Receiver<BTreeMap<Name, Instance>>,
}

impl Shared {
    pub fn new(
        credentials: Credentials,
        make: impl FnOnce(Time) -> Controller,
    ) -> (Self, Mailboxes) {
        let start =
            (Instant::now(), SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default());
        let fatal = mpsc::channel(1);
        let commits = mpsc::unbounded_channel();
        let peers = watch::channel(BTreeMap::new());
        let inner = Inner {
            locked: Mutex::new(Locked {
                controller: make(start.1),
                addresses: Addresses::default(),
                armed: start.1,
            }),
            start,
            credentials: watch::Sender::new(credentials.into()),
            rearm: Notify::new(),
            ids: AtomicU64::new(0),
            events: broadcast::Sender::new(EVENT_BACKLOG),
            fatal: fatal.0,
            commits: commits.0,
            peers: peers.0,
        };
        (Self(Arc::new(inner)), Mailboxes { fatal: fatal.1, commits: commits.1, peers: peers.1 })
    }

    /// After a panic nothing in it can be trusted. The switches keep their rules, and a backup takes over.
    fn lock(&self) -> MutexGuard<'_, Locked> {
        self.0.locked.lock().unwrap_or_else(|_| std::process::abort())
    }

    pub fn credentials(&self) -> Arc<Credentials> {
        self.0.credentials.borrow().clone()
    }

    pub fn set_credentials(&self, credentials: Credentials) {
        self.0.credentials.send_replace(credentials.into());
    }

    pub fn new_id(&self) -> u64 {
        self.0.ids.fetch_add(1, Relaxed)
    }

    pub fn read<T>(&self, read: impl FnOnce(&Controller) -> T) -> T {
        read(&self.lock().controller)
    }

    pub fn addresses<T>(&self, change: impl FnOnce(&mut Addresses) -> T) -> T {
        change(&mut self.lock().addresses)
    }

    pub fn transmit(&self, id: ChannelId) -> Bytes {
        self.lock().controller.transmit(id)
    }

    pub fn events(&self) -> broadcast::Receiver<Event> {
        self.0.events.subscribe()
    }

    pub fn fail(&self, why: String) {
        let _ = self.0.fatal.try_send(why);
    }

    pub async fn request(&self, request: Request) -> Result<(), Refusal> {
        let (ticket, (sender, answer)) = (self.new_id(), oneshot::channel());
        self.addresses(|addresses| addresses.answers.insert(ticket, sender));
        self.handle(Input::Request(ticket, request));
        answer
            .await
            .unwrap_or_else(|_| Err(Refusal::Unavailable("the controller is ending".into())))
    }

    /// Gives the controller one input, and delivers all outputs before the lock is released.
    pub fn handle(&self, input: Input) {
        let Locked { controller, addresses, armed } = &mut *self.lock();
        controller.handle(self.0.start.1 + self.0.start.0.elapsed(), input);
        while let Some(output) = controller.poll_output() {
            self.deliver(addresses, output);
        }
        if controller.deadline() < *armed {
            *armed = controller.deadline();
            self.0.rearm.notify_one();
        }
    }

    /// Whoever has gone meanwhile needs nothing any more.
    fn deliver(&self, addresses: &mut Addresses, output: Output) {
        match output {
            Output::Wake(id) => _ = addresses.switches.get(&id).map(|(wake, _)| wake.notify_one()),
            Output::Close(id, last) => {
                _ = addresses.switches.remove(&id).map(|(_, close)| close.send(last))
            }
            Output::Event(event) => _ = self.0.events.send(event),
            Output::Answer(ticket, outcome) => {
                _ = addresses.answers.remove(&ticket).map(|answer| answer.send(outcome))
            }
            Output::Solve(id, job) => {
                let shared = self.clone();
                tokio::task::spawn_blocking(move || shared.handle(Input::Solved(id, job.solve())));
            }
            Output::Cluster(cluster::Output::Commit(batch)) => _ = self.0.commits.send(batch),
            Output::Cluster(cluster::Output::Peers(peers)) => _ = self.0.peers.send(peers),
            // What does not fit is made up for by etcd, or asked for again.
            Output::Cluster(cluster::Output::Send(peer, message)) => {
                _ = addresses.peers.get(&peer).map(|queue| queue.try_send(message).is_ok())
            }
            Output::Domain(east_west::Output::Send(id, message)) => {
                if addresses.domains.get(&id).is_some_and(|queue| queue.try_send(message).is_err())
                {
                    addresses.domains.remove(&id);
                }
            }
            Output::Domain(east_west::Output::Close(id, reason)) => {
                _ = addresses
                    .domains
                    .remove(&id)
                    .map(|queue| queue.try_send(Message::Goodbye { reason }))
            }
            Output::Fatal(why) => self.fail(why),
        }
    }

    /// Gives the controller a tick at each of its deadlines.
    pub async fn keep_time(self) {
        loop {
            let deadline = {
                let mut locked = self.lock();
                locked.armed = locked.controller.deadline();
                self.0.start.0 + locked.armed.saturating_sub(self.0.start.1)
            };
            if deadline <= Instant::now()
                || timeout_at(deadline, self.0.rearm.notified()).await.is_err()
            {
                self.handle(Input::Tick);
                tokio::task::yield_now().await;
            }
        }
    }
}

//! Sending the ports' BFD echoes, and telling the switch what became of them.
//!
//! This has a thread of its own, so that a controller's long request delays no echo. The thread
//! receives nothing: the programs note each return in shared memory.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
    io,
    rc::Rc,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError, Weak,
        atomic::{
            AtomicBool,
            Ordering::{Relaxed, SeqCst},
        },
    },
    thread::{self, Thread},
    time::Duration,
};

use anyhow::{Context, Result};
use switch_common::maps::{EchoSession, echo_priority};
use tokio::sync::Notify;

use super::{Agent, release::request_real_time_priority};
use crate::{
    datapath::Time,
    kernel::{self, EchoSessions},
    link::PacketSocket,
    liveness::{Report, Session, State, Target},
    switch::Switch,
};

/// The thread has real-time priority. So that many ports cannot make it take a whole CPU, it rests
/// for as long as it has worked, up to this.
const LONGEST_REST: Duration = Duration::from_millis(10);

pub struct EchoSender {
    inner: Arc<Inner>,
    thread: Thread,
}

/// What the two threads have in common.
struct Inner {
    /// By [`Target::session`].
    sessions: Mutex<BTreeMap<u64, Running>>,
    kernel: EchoSessions,
    socket: PacketSocket,
    /// Whether a state has changed since the switch was last told.
    has_news: AtomicBool,
    news: Notify,
}

struct Running {
    target: Target,
    session: Session,
    /// When the latest echo has had its time.
    due: Time,
}

/// Passes the switch's wishes to the thread, and the thread's news to the switch. Start it when
/// every port has this agent's programs, since the old ones note returns in a map of their own.
pub async fn follow(agent: Rc<Agent>) {
    let mut targets = agent.shared.echo_targets();
    agent.echoes.set_targets(&targets.borrow_and_update());
    loop {
        tokio::select! {
            Ok(()) = targets.changed() => agent.echoes.set_targets(&targets.borrow_and_update()),
            () = agent.echoes.inner.news.notified() => {
                agent.shared.handle(|switch| agent.echoes.report_news(switch))
            }
        }
    }
}

impl EchoSender {
    pub fn spawn(kernel: EchoSessions) -> Result<Self> {
        let inner = Arc::new(Inner {
            sessions: Mutex::default(),
            kernel,
            socket: PacketSocket::open().context("cannot open a packet socket")?,
            has_news: AtomicBool::new(false),
            news: Notify::new(),
        });
        let weak = Arc::downgrade(&inner);
        let thread = thread::Builder::new().name("liveness".into());
        let thread = thread.spawn(move || run(&weak))?.thread().clone();
        Ok(Self { inner, thread })
    }

    /// Tells the switch how every session stands.
    pub fn report(&self, switch: &mut Switch) {
        let report = |Running { target, session, .. }: &Running| Report {
            session: target.session,
            state: session.state(),
            counts: session.counts(),
        };
        self.inner.has_news.store(false, SeqCst);
        let reports: Vec<_> = self.inner.lock().values().map(report).collect();
        switch.handle_echo_reports(&reports);
    }

    /// Does so only if a state has changed. It is cheap enough to call between any two messages.
    pub fn report_news(&self, switch: &mut Switch) {
        if self.inner.has_news.load(Relaxed) {
            self.report(switch);
        }
    }

    /// A session that is new begins in the state that is given with it.
    pub fn set_targets(&self, targets: &[(Target, State)]) {
        let mut sessions = self.inner.lock();
        let mut ended = std::mem::take(&mut *sessions);
        for &(target, _) in targets {
            if let Some(mut running) = ended.remove(&target.session) {
                running.target = target;
                running.session.set_interval(target.interval);
                sessions.insert(target.session, running);
            }
        }
        // A new session may have the slot of one that has ended.
        for running in ended.values() {
            self.inner.kernel.write(running.target.slot, EchoSession::default());
        }
        for &(target, state) in targets {
            sessions.entry(target.session).or_insert_with(|| self.inner.begin(target, state));
        }
        drop(sessions);
        self.thread.unpark();
    }
}

/// Ends with the agent.
fn run(inner: &Weak<Inner>) {
    let mut has_priority = false;
    loop {
        let began = kernel::now();
        let Some(next) = inner.upgrade().map(|inner| inner.send_due()) else { return };
        let Some(next) = next else {
            thread::park();
            continue;
        };
        if !std::mem::replace(&mut has_priority, true) {
            request_real_time_priority();
        }
        let now = kernel::now();
        let rest = now.saturating_sub(began).min(LONGEST_REST);
        thread::park_timeout(next.saturating_sub(now).max(rest));
    }
}

impl Inner {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<u64, Running>> {
        self.sessions.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn begin(&self, target: Target, state: State) -> Running {
        let secret = RandomState::new();
        let session =
            Session::new(state, target.interval, [0, 1].map(|word| secret.hash_one(word)));
        let entry = EchoSession {
            discriminator: session.discriminator().into(),
            sent: session.sequence(),
            returned: session.sequence(),
        };
        self.kernel.write(target.slot, entry);
        Running { target, session, due: Time::ZERO }
    }

    /// Returns when the next echo is due. The lock is taken for one session at a time, or with
    /// many ports the main thread would seldom get it.
    fn send_due(&self) -> Option<Time> {
        let mut next = None;
        let mut from = 0;
        while let Some((&id, running)) = self.lock().range_mut(from..).next() {
            if running.due <= kernel::now() {
                self.step(running);
            }
            next = Some(running.due.min(next.unwrap_or(Time::MAX)));
            from = id + 1;
        }
        next
    }

    /// Judges the latest echo, and sends the next.
    fn step(&self, Running { target, session, due }: &mut Running) {
        let before = session.state();
        session.judge(self.kernel.returned(target.slot));
        if session.state() != before {
            self.has_news.store(true, SeqCst);
            self.news.notify_one();
        }
        let echo = session.next_echo(target.address);
        self.kernel.expect(target.slot, u64::from_be_bytes(echo.sequence));
        let priority = echo_priority(target.is_shaped);
        let sent = self.socket.send(target.ifindex, priority, bytemuck::bytes_of(&echo));
        if !sent.as_ref().is_err_and(is_our_fault) {
            session.handle_sent();
        }
        // The clock is read after sending, so a stall at any point leaves the echo its full time.
        *due = kernel::now() + session.wait();
    }
}

/// Whether the echo never got as far as the interface. One that the interface refuses is lost like
/// any other: a port that cannot send is not live.
fn is_our_fault(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOMEM | libc::EINTR))
}

//! The one [`Switch`] that all tasks of the agent use, and the journal that follows its changes.
//!
//! Every access sets the switch's time first, and stores its records afterwards. So no task can
//! send a reply for a change that the next agent would not know of.

use std::{cell::RefCell, path::PathBuf};

use anyhow::{Context, Result};
use tokio::{
    net::UnixStream,
    sync::{mpsc, watch},
};
use tracing::warn;

use crate::{
    kernel,
    liveness::{State, Target},
    refusals::Refusals,
    run_dir::Paths,
    state::{Journal, Record},
    switch::Switch,
};

/// Why the agent ends.
pub enum Stop {
    /// `tidegate stop` waits on the socket.
    Command {
        waiting: UnixStream,
        keep: bool,
    },
    Failure(anyhow::Error),
}

impl Stop {
    pub fn failure(self) -> Option<anyhow::Error> {
        if let Self::Failure(error) = self { Some(error) } else { None }
    }
}

pub struct SharedSwitch {
    switch: RefCell<Switch>,
    /// `None` after a failure, or once the agent has left the data plane.
    journal: RefCell<Option<Journal>>,
    refusals_path: PathBuf,
    /// Tells the connections that there may be something to send.
    output_ready: watch::Sender<()>,
    echo_targets: watch::Sender<Vec<(Target, State)>>,
    stop: mpsc::UnboundedSender<Stop>,
}

impl SharedSwitch {
    pub fn new(
        mut switch: Switch,
        paths: &Paths,
        stop: mpsc::UnboundedSender<Stop>,
    ) -> Result<Self> {
        let journal = Journal::create(&paths.state())?;
        match Refusals::load(&paths.refusals()) {
            Ok(refusals) => *switch.refusals() = refusals,
            Err(error) => {
                warn!("each controller will be tried with a loss report again: {error:#}")
            }
        }
        Ok(Self {
            switch: RefCell::new(switch),
            journal: RefCell::new(Some(journal)),
            refusals_path: paths.refusals(),
            output_ready: watch::Sender::new(()),
            echo_targets: watch::Sender::default(),
            stop,
        })
    }

    /// Gives the switch an event, and wakes those whom it may concern.
    pub fn handle<T>(&self, event: impl FnOnce(&mut Switch) -> T) -> T {
        let result = self.poll(event);
        self.wake_senders();
        result
    }

    /// Asks the switch for something that concerns the caller alone.
    pub fn poll<T>(&self, query: impl FnOnce(&mut Switch) -> T) -> T {
        let mut switch = self.switch.borrow_mut();
        switch.set_time(kernel::now());
        let result = query(&mut switch);
        if let Some(failure) = switch.take_failure() {
            self.journal.take();
            self.end(Stop::Failure(failure));
        }
        self.store_all(switch.take_records());
        if let Some(targets) = switch.take_echo_targets() {
            self.echo_targets.send_replace(targets);
        }
        if let Err(error) = switch.refusals().save_changes(&self.refusals_path) {
            warn!("the next agent will not know who refused loss reports: {error:#}");
        }
        result
    }

    pub fn store(&self, record: Record) {
        self.store_all(vec![record]);
    }

    fn store_all(&self, records: Vec<Record>) {
        let mut journal = self.journal.borrow_mut();
        if let Some(Err(failure)) = journal.as_mut().map(|journal| journal.append(records)) {
            *journal = None;
            self.end(Stop::Failure(failure));
        }
    }

    /// Whether changes are stored. If not, no controller may be told that one was made.
    pub fn is_storing(&self) -> bool {
        self.journal.borrow().is_some()
    }

    pub fn end(&self, why: Stop) {
        // If nobody listens, the agent is ending already.
        let _ = self.stop.send(why);
    }

    /// Changes whenever there may be something to send.
    pub fn output_ready(&self) -> watch::Receiver<()> {
        self.output_ready.subscribe()
    }

    /// The ports that are to send echoes.
    pub fn echo_targets(&self) -> watch::Receiver<Vec<(Target, State)>> {
        self.echo_targets.subscribe()
    }

    pub fn wake_senders(&self) {
        self.output_ready.send_replace(());
    }

    /// Puts the new state file in the place of the old one.
    pub fn publish_journal(&self) -> Result<()> {
        self.journal.borrow_mut().as_mut().context("the state was not stored")?.publish()
    }

    pub fn close_journal(&self) {
        self.journal.take();
    }
}

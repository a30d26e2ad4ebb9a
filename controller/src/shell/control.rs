//! The operator's changes that need the disk: a reload, and a declaration that `state_dir` keeps.
//!
//! They are made one at a time on a thread that may block, and are finished even if their client
//! goes away.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use anyhow::{Result, anyhow};
use tokio::{task::spawn_blocking, time::sleep};
use tracing::info;

use super::{credentials::Credentials, shared::Shared, state_dir::StateDir};
use crate::{
    config::Config,
    controller::reload,
    messages::{
        Input, Subject,
        request::{Refusal, Request},
    },
};

const SAVE_RETRY: Duration = Duration::from_secs(1);

/// Reads the configuration file, and adds the flags and the environment to it.
pub type ReadConfig = Box<dyn Fn() -> Result<Config> + Send>;

struct Files {
    /// `None` without a configuration file.
    read_config: Option<ReadConfig>,
    state_dir: Option<StateDir>,
}

#[derive(Clone)]
pub struct Control {
    shared: Shared,
    has_state_dir: bool,
    files: Arc<Mutex<Files>>,
}

fn ending<E>(_: E) -> Refusal {
    Refusal::Unavailable("the controller is ending".into())
}

impl Control {
    /// Declares what `state_dir` has kept.
    pub fn new(
        shared: Shared,
        read_config: Option<ReadConfig>,
        state_dir: Option<StateDir>,
    ) -> Self {
        for flow in state_dir.iter().flat_map(StateDir::flows) {
            shared.handle(Input::Declare(flow.clone()));
        }
        let has_state_dir = state_dir.is_some();
        Self {
            shared,
            has_state_dir,
            files: Arc::new(Mutex::new(Files { read_config, state_dir })),
        }
    }

    async fn with_files(
        &self,
        work: impl FnOnce(&mut Files, &Shared) -> Result<(), Refusal> + Send + 'static,
    ) -> Result<(), Refusal> {
        let Self { shared, files, .. } = self.clone();
        let work = move || work(&mut files.lock().unwrap_or_else(PoisonError::into_inner), &shared);
        spawn_blocking(work).await.map_err(ending)?
    }

    pub async fn reload(&self) -> Result<(), Refusal> {
        self.with_files(Files::reload).await
    }

    /// With a `state_dir`, a success means that the change is on the disk.
    pub async fn request(&self, request: Request) -> Result<(), Refusal> {
        if !self.has_state_dir {
            return self.shared.request(request).await;
        }
        let this = self.clone();
        let change = async move {
            this.with_files(|files, shared| files.save(shared, "nothing was changed")).await?;
            let outcome = this.shared.request(request.clone()).await;
            this.with_files(|files, shared| files.keep(shared, request, outcome)).await
        };
        tokio::spawn(change).await.map_err(ending)?
    }

    /// Saves what could not be saved before.
    pub async fn retry_saving(&self) -> Result<()> {
        if !self.has_state_dir {
            return Ok(());
        }
        loop {
            sleep(SAVE_RETRY).await;
            _ = self.with_files(|files, shared| files.save(shared, "")).await;
        }
    }
}

impl Files {
    fn save(&mut self, shared: &Shared, consequence: &str) -> Result<(), Refusal> {
        let error =
            self.state_dir.as_mut().and_then(|it| it.save().err()).map(|it| format!("{it:#}"));
        shared.handle(Input::Failure(Subject::StateDir, error.clone()));
        error.map_or(Ok(()), |error| Err(Refusal::Unavailable(format!("{error}; {consequence}"))))
    }

    /// It keeps what is in force now, since two requests for one name may get here in either order.
    fn keep(
        &mut self,
        shared: &Shared,
        request: Request,
        outcome: Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let Some(state_dir) = &mut self.state_dir else { return outcome };
        let (name, is_stream) = match (request, &outcome) {
            (Request::Declare { flow, .. }, Ok(())) => (flow.name.clone(), flow.stream.is_some()),
            (Request::Withdraw { name, is_stream }, Ok(())) => (name, is_stream),
            // It was kept, but has been left out since the start.
            (Request::Withdraw { name, is_stream }, Err(Refusal::Missing(_)))
                if state_dir.remove(&name, is_stream) =>
            {
                (name, is_stream)
            }
            _ => return outcome,
        };
        shared.read(|controller| {
            let cx = controller.context();
            match cx.state.flows.get(&name) {
                Some(flow) if outcome.is_ok() => state_dir.set(flow.clone(), &cx.config.flows),
                _ => _ = state_dir.remove(&name, is_stream),
            }
        });
        shared.handle(Input::Failure(Subject::Flow(name), None));
        self.save(shared, "the change is in force, but a restart would undo it until that succeeds")
    }

    fn reload(&mut self, shared: &Shared) -> Result<(), Refusal> {
        let Some(read_config) = &self.read_config else {
            return Err(Refusal::Conflict(
                "config",
                "the controller was started without --config".into(),
            ));
        };
        let checked = read_config().and_then(|config| {
            let credentials = Credentials::load(&config)?;
            shared.read(|it| reload::check(it, &config)).map_err(|why| anyhow!(why))?;
            Ok((config, credentials))
        });
        let error = checked.as_ref().err().map(|error| format!("{error:#}"));
        shared.handle(Input::Failure(Subject::Reload, error));
        let (config, credentials) = checked.map_err(|error| {
            Refusal::Invalid("config", format!("{error:#}; nothing was changed"))
        })?;
        if let Some(state_dir) = &mut self.state_dir {
            state_dir.follow(&config.flows);
        }
        shared.set_credentials(credentials);
        shared.handle(Input::Reload(config.into()));
        info!("the configuration has been read again");
        Ok(())
    }
}

//! How the `tidegate` command talks to a running switch: a line of JSON, and lines in return.

use std::{
    io::{BufRead, BufReader, ErrorKind, Write},
    os::unix::net::UnixStream,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{run_dir::Paths, trace};

const REPLY_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Show,
    Reload,
    /// Answered once at the start, and then for each event.
    Events,
    /// Answered when everything is detached.
    Stop,
    /// Ends the agent, and leaves the data plane running.
    StopAgent,
    /// `IFACE` or `IFACE=NUMBER`. Answered with the number.
    AddPort {
        port: String,
    },
    DeletePort {
        name: String,
    },
    Trace(trace::Request),
    /// Answered with the controllers that had got no more loss reports.
    ResumeReports,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reloaded {
    pub streams: usize,
    /// Whether the file has changed in more than its streams and its ports' `liveness`.
    pub needs_restart: bool,
}

impl std::fmt::Display for Reloaded {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let rest =
            if self.needs_restart { "; the file's other changes take a restart" } else { "" };
        let plural = if self.streams == 1 { "" } else { "s" };
        write!(f, "reloaded {} stream{plural}{rest}", self.streams)
    }
}

/// One line of the answer.
pub type Reply<T> = std::result::Result<T, String>;

pub struct Client {
    name: String,
    stream: BufReader<UnixStream>,
}

impl Client {
    pub fn send(paths: &Paths, request: &Request) -> Result<Self> {
        let name = paths.name.clone();
        let path = paths.control();
        let mut stream = UnixStream::connect(&path).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused if paths.state().exists() => {
anyhow!("{name} has no agent; `tidegate run` adopts its data plane, and `tidegate stop` removes it")
}
ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                anyhow!(
                    "no switch named {name} is running in {}; check --name and --run-dir",
                    paths.dir.display()
                )
            }
            ErrorKind::PermissionDenied => {
                anyhow!("no permission to use {}; run as the switch's user", path.display())
            }
            _ => anyhow!("cannot connect to {}: {error}", path.display()),
        })?;
        stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
        writeln!(stream, "{}", serde_json::to_string(request)?)
            .with_context(|| format!("{name} hung up"))?;
        Ok(Self { name, stream: BufReader::new(stream) })
    }

    pub fn reply<T: DeserializeOwned>(&mut self) -> Result<T> {
        self.next()?.with_context(|| format!("{} ended before it answered", self.name))
    }

    /// Waits however long it takes for one more line; `None` once the switch has ended.
    pub fn wait<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        self.stream.get_ref().set_read_timeout(None)?;
        self.next()
    }

    fn next<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        let mut line = String::new();
        match self.stream.read_line(&mut line) {
            Ok(0) => Ok(None),
            Ok(_) => {
                let reply: Reply<T> = serde_json::from_str(&line)
                    .with_context(|| format!("cannot read the answer of {}", self.name))?;
                reply.map(Some).map_err(anyhow::Error::msg)
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                bail!("{} has not answered for {} s", self.name, REPLY_TIMEOUT.as_secs())
            }
            Err(error) => Err(error).with_context(|| format!("{} hung up", self.name)),
        }
    }
}

/// Whether the switch has a data plane, and no agent that answers.
pub fn is_orphaned(paths: &Paths) -> bool {
    let is_unanswered = |error: std::io::Error| {
        matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused)
    };
    paths.state().exists() && UnixStream::connect(paths.control()).is_err_and(is_unanswered)
}

/// Sends a request that has one answer.
pub fn ask<T: DeserializeOwned>(paths: &Paths, request: &Request) -> Result<T> {
    Client::send(paths, request)?.reply()
}

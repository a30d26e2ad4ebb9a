//! `drain`, which is a client of the API.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, Result, bail};
use clap::Args;
use hyper::Method;
use notation::{command::print, units};
use serde_json::Value;
use tokio::{
    runtime,
    time::{sleep, timeout},
};

use super::client::call;
use crate::{address::Name, config::socket_address};

#[derive(Args)]
pub struct Drain {
    /// The instance; by default the one whose API is asked
    name: Option<Name>,
    /// Any instance's API. A token is taken from TIDEGATE_API_TOKEN
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:8080", value_parser = socket_address)]
    api: SocketAddr,
    /// Let it have switches again
    #[arg(long)]
    undo: bool,
    /// How long to wait until it has none
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = units::short_duration)]
    timeout: u64,
}

impl Drain {
    pub fn execute(self, token: Option<String>) -> Result<()> {
        let mut left = None;
        let work = async {
            timeout(Duration::from_nanos(self.timeout), self.drain(token.as_deref(), &mut left))
                .await
        };
        match (runtime::Builder::new_current_thread().enable_all().build()?.block_on(work), left) {
            (Ok(outcome), _) => outcome,
            (Err(_), Some(left)) => {
                bail!("it is still master of {left}; can another instance reach them?")
            }
            (Err(_), None) => bail!("the API at {} does not answer", self.api),
        }
    }

    /// `left` is kept at the switches that it still has.
    async fn drain(&self, token: Option<&str>, left: &mut Option<Value>) -> Result<()> {
        let asked = call(self.api, Method::GET, "/api/cluster", token).await?;
        let name = self
            .name
            .as_ref()
            .map(Name::as_str)
            .or(asked["name"].as_str())
            .context("this is not the controller's API")?;
        let escaped: String = name.bytes().map(|byte| format!("%{byte:02x}")).collect();
        call(
            self.api,
            if self.undo { Method::DELETE } else { Method::PUT },
            &format!("/api/cluster/{escaped}/drain"),
            token,
        )
        .await?;
        if self.undo {
            return print(format_args!("{name} may be given switches again"));
        }
        loop {
            let cluster = call(self.api, Method::GET, "/api/cluster", token).await?;
            let instance = cluster["instances"]
                .as_array()
                .into_iter()
                .flatten()
                .find(|instance| instance["name"] == name);
            *left = instance
                .map(|instance| instance["switches"].clone())
                .filter(|switches| switches.get(0).is_some());
            if left.is_none() {
                return print(format_args!(
                    "{name} has no switches, and gets none until `drain --undo`"
                ));
            }
            sleep(Duration::from_millis(100)).await;
        }
    }
}

//! `reload`, which does as SIGHUP does, and also tells the outcome.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Result, anyhow};
use clap::Args;
use hyper::Method;
use notation::command::print;
use tokio::{runtime, time::timeout};

use super::client::call;
use crate::config::{Config, socket_address};

const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Args)]
pub struct Reload {
    /// The controller's API. A token is taken from TIDEGATE_API_TOKEN [default: 127.0.0.1:8080]
    #[arg(long, value_name = "IP:PORT", value_parser = socket_address)]
    api: Option<SocketAddr>,
    /// Take the API's address and token from this file. The controller reads the one that it was started with
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Reload {
    pub fn execute(self, token: Option<String>) -> Result<()> {
        let config = self.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
        let api = self.api.unwrap_or(config.api);
        let token = token.or(config.api_token);
        let work = async {
            timeout(TIMEOUT, call(api, Method::POST, "/api/reload", token.as_deref())).await
        };
        let outcome = runtime::Builder::new_current_thread().enable_all().build()?.block_on(work);
        outcome.map_err(|_| anyhow!("the API at {api} does not answer"))??;
        print("The controller has read its configuration again.")
    }
}

//! Connecting to a member of etcd, and putting its errors into words.

use std::{error::Error as _, fmt, time::Duration};

use anyhow::{Result, anyhow};
use etcd_client::{Client, ConnectOptions, Error, TlsOptions};
use tokio::time::timeout;

use crate::config;

/// A member that takes longer has no quorum, or is gone.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// etcd checks a password with bcrypt, which is slow on purpose.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(5);

/// The errors that only an operator can end. Their gRPC codes are shared with others, so etcd's own
/// client also tells them by their text (`api/v3rpc/rpctypes/error.go`).
const REMEDIES: [(&str, &str); 7] = [
    (
        "database space exceeded",
        "its quota is full; run etcdctl's `compact`, `defrag` and `alarm disarm`",
    ),
    ("authentication failed", "check cluster.etcd_user and its password"),
    ("user name is empty", "give cluster.etcd_user and its password"),
    ("permission denied", "the user needs to read and write all keys under cluster.prefix"),
    ("too many operations", "its --max-txn-ops has to be at least the default of 128"),
    ("request is too large", "its --max-request-bytes has to be at least the default of 1.5 MiB"),
    ("corrupt cluster", "replace the member that `etcdctl alarm list` names"),
];

/// etcd has answered, and asking again at once would not help.
#[derive(Debug)]
pub struct Refused(pub String);

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

pub fn explain(error: Error) -> anyhow::Error {
    let Error::GRpcStatus(status) = error else { return error.into() };
    let message = status.message();
    let cause = std::iter::successors(status.source(), |&cause| cause.source()).last();
    match (REMEDIES.iter().find(|(text, _)| message.contains(text)), cause) {
        (Some((_, remedy)), _) => anyhow!(Refused(format!("{message}: {remedy}"))),
        (None, Some(cause)) => anyhow!("{cause}"),
        (None, None) => anyhow!("{message}"),
    }
}

pub async fn within<T>(limit: Duration, call: impl Future<Output = Result<T, Error>>) -> Result<T> {
    timeout(limit, call).await.map_err(|_| anyhow!("no answer came in time"))?.map_err(explain)
}

pub async fn ask<T>(call: impl Future<Output = Result<T, Error>>) -> Result<T> {
    within(REQUEST_TIMEOUT, call).await
}

pub async fn connect(
    url: &str,
    settings: &config::Cluster,
    tls: Option<TlsOptions>,
) -> Result<Client> {
    let mut options = ConnectOptions::new().with_connect_timeout(REQUEST_TIMEOUT);
    if let Some((tls, place)) = tls.zip(url.strip_prefix("https://")) {
        // A certificate has an IPv6 address without brackets.
        let address = place.strip_prefix('[').and_then(|rest| rest.split(']').next());
        options = options.with_tls(address.into_iter().fold(tls, TlsOptions::domain_name));
    }
    if let Some(user) = &settings.etcd_user {
        let password = settings.etcd_password.as_ref().map_or("", |secret| &secret.0);
        let login = options.clone().with_user(user, password).with_auto_token_refresh(true);
        match within(LOGIN_TIMEOUT, Client::connect([url], Some(login))).await {
            // So the instances can be given their user before etcd asks for it.
            Err(error) if error.to_string().contains("authentication is not enabled") => {}
            outcome => return outcome,
        }
    }
    ask(Client::connect([url], Some(options))).await
}

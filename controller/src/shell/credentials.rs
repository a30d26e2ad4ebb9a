//! The token, keys and certificates that the configuration names. A reload replaces them.

use std::{fs, path::Path};

use anyhow::{Context, Result, ensure};
use etcd_client::{Certificate, Identity, TlsOptions};
use mutual_tls::{Files, Tls};

use crate::config::Config;

pub struct Credentials {
    pub api_token: Option<String>,
    pub switches: Option<Tls>,
    pub instances: Option<Tls>,
    /// Whether an instance without TLS is talked to.
    pub allows_plain: bool,
    pub etcd: Option<TlsOptions>,
}

pub fn load_tls(files: &Files, table: &str) -> Result<Tls> {
    Tls::load(files)?.with_context(|| format!("{table} needs private_key, certificate and ca_cert"))
}

/// etcd need not ask for a certificate of ours.
fn load_etcd_tls(files: &Files) -> Result<Option<TlsOptions>> {
    let Some(authority) = &files.ca_cert else { return Ok(None) };
    // etcd's client would find a fault in the files only when it connects.
    mutual_tls::certificates(authority)?;
    Tls::load(files)?;
    let read =
        |path: &Path| fs::read(path).with_context(|| format!("cannot read {}", path.display()));
    let options = TlsOptions::new().ca_certificate(Certificate::from_pem(read(authority)?));
    Ok(Some(match files.certificate.as_ref().zip(files.private_key.as_ref()) {
        Some((chain, key)) => options.identity(Identity::from_pem(read(chain)?, read(key)?)),
        None => options,
    }))
}

impl Credentials {
    pub fn load(config: &Config) -> Result<Self> {
        ensure!(
            config.api.ip().is_loopback() || config.api_token.is_some(),
            "the API on {} is open to others, and so needs api_token or TIDEGATE_API_TOKEN",
            config.api
        );
        let cluster = &config.cluster;
        Ok(Self {
            api_token: config.api_token.clone(),
            switches: config.tls.as_ref().map(|files| load_tls(files, "[tls]")).transpose()?,
            instances: cluster.tls.as_ref().map(|it| load_tls(it, "cluster.tls")).transpose()?,
            allows_plain: cluster.tls.is_none() || cluster.allow_plain,
            etcd: load_etcd_tls(&cluster.etcd_tls)?,
        })
    }
}

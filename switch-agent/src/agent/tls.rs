//! TLS for OpenFlow. Whichever side connects, both show a certificate from the configured CA.

use std::{io, path::Path, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use tokio::net::TcpStream;
use tokio_rustls::{
    TlsAcceptor, TlsConnector, client,
    rustls::{
        ClientConfig, RootCertStore, ServerConfig,
        crypto::ring,
        pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
        server::WebPkiClientVerifier,
    },
    server,
};

use crate::config::{Config, TlsConfig};

#[derive(Clone)]
pub struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

impl Tls {
    /// `None` if no controller or listener uses TLS.
    pub fn load(config: &Config) -> Result<Option<Self>> {
        if !config.controllers.iter().any(|target| target.tls)
            && !config.listeners.iter().any(|listener| listener.tls)
        {
            return Ok(None);
        }
        let TlsConfig {
            private_key: Some(key_path),
            certificate: Some(chain_path),
            ca_cert: Some(ca_path),
        } = &config.tls
        else {
            bail!(
                "TLS needs --private-key, --certificate and --ca-cert, or the same keys under [tls]"
            );
        };
        let key = PrivateKeyDer::from_pem_file(key_path).with_context(|| {
            format!("cannot read a PEM private key from {}", key_path.display())
        })?;
        let chain = certificates(chain_path)?;
        let mut roots = RootCertStore::empty();
        for certificate in certificates(ca_path)? {
            roots
                .add(certificate)
                .with_context(|| format!("{} is no CA certificate", ca_path.display()))?;
        }
        let roots = Arc::new(roots);

        let unusable =
            || format!("cannot use {} with {}", chain_path.display(), key_path.display());
        #[expect(
            deprecated,
            reason = "it lacks post-quantum key exchange; aws-lc has it, at the cost of a long C build"
        )]
        let provider = Arc::new(ring::default_provider());
        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots.clone());
        let client =
            client.with_client_auth_cert(chain.clone(), key.clone_key()).with_context(unusable)?;
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots, provider.clone()).build()?;
        let server = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier);
        let server = server.with_single_cert(chain, key).with_context(unusable)?;
        Ok(Some(Self { connector: Arc::new(client).into(), acceptor: Arc::new(server).into() }))
    }

    /// The controller's certificate also has to name `host`.
    pub async fn connect(
        &self,
        host: &str,
        stream: TcpStream,
    ) -> io::Result<client::TlsStream<TcpStream>> {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        self.connector.connect(name, stream).await
    }

    pub async fn accept(&self, stream: TcpStream) -> io::Result<server::TlsStream<TcpStream>> {
        self.acceptor.accept(stream).await
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all: Vec<_> = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .with_context(|| format!("cannot read PEM certificates from {}", path.display()))?;
    ensure!(!all.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(all)
}

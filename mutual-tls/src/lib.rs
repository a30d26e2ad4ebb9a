//! TLS in which, whichever side connects, both show a certificate from the configured CA.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use notation::reader::{self, Value};
use tokio::net::TcpStream;
use tokio_rustls::{
    TlsAcceptor, TlsConnector, client,
    rustls::{
        ClientConfig, RootCertStore, ServerConfig,
        client::verify_server_name,
        crypto::ring,
        pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
        server::{ParsedCertificate, WebPkiClientVerifier},
    },
    server,
};

/// PEM files. TLS needs all three.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Files {
    /// Our key.
    pub private_key: Option<PathBuf>,
    /// Our certificate, and any that lead from it to the authority.
    pub certificate: Option<PathBuf>,
    /// The authorities whose certificates are accepted.
    pub ca_cert: Option<PathBuf>,
}

impl Files {
    /// Reads a table of the three keys, whose paths count from `dir`.
    pub fn read(value: &Value<'_>, dir: &Path) -> reader::Result<Self> {
        let table = value.table(&["private_key", "certificate", "ca_cert"])?;
        let path = |key| table.parse(key, |text| Ok(dir.join(text)));
        Ok(Self {
            private_key: path("private_key")?,
            certificate: path("certificate")?,
            ca_cert: path("ca_cert")?,
        })
    }
}

/// Both sides of a connection.
#[derive(Clone)]
pub struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

impl Tls {
    /// `None` if one of the files is not named.
    pub fn load(files: &Files) -> Result<Option<Self>> {
        let Files {
            private_key: Some(key_path),
            certificate: Some(chain_path),
            ca_cert: Some(ca_path),
        } = files
        else {
            return Ok(None);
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

    /// The server's certificate also has to name `host`.
    pub async fn connect(
        &self,
        host: &str,
        stream: TcpStream,
    ) -> io::Result<client::TlsStream<TcpStream>> {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        self.connector.connect(name, stream).await
    }

    /// Any client that the authority has signed is accepted.
    pub async fn accept(&self, stream: TcpStream) -> io::Result<server::TlsStream<TcpStream>> {
        self.acceptor.accept(stream).await
    }
}

/// Whether the client's certificate is for `name`.
pub fn client_is(stream: &server::TlsStream<TcpStream>, name: &str) -> bool {
    let certificate = stream
        .get_ref()
        .1
        .peer_certificates()
        .and_then(|chain| ParsedCertificate::try_from(chain.first()?).ok());
    certificate
        .zip(ServerName::try_from(name).ok())
        .is_some_and(|(certificate, name)| verify_server_name(&certificate, &name).is_ok())
}

/// The certificates in a PEM file, of which there has to be one at least.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all: Vec<_> = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .with_context(|| format!("cannot read PEM certificates from {}", path.display()))?;
    ensure!(!all.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(all)
}

//! TLS 1.2 and 1.3 with rustls, from keys and certificates in PEM.

use std::io;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::transport::Transport;

/// The first byte of a TLS handshake. GIOP begins with a `G`.
const HANDSHAKE: u8 = 0x16;

/// The SHA-256 of a certificate.
pub type Fingerprint = [u8; 32];

/// Why keys or certificates cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TlsError {
    /// The side's own certificates are at fault.
    #[error("{0}")]
    Certificate(String),
    /// Its key is.
    #[error("{0}")]
    Key(&'static str),
    /// The certificates of the authorities are.
    #[error("{0}")]
    Authority(String),
    /// The name that is expected of a server is.
    #[error("{0:?} is neither a host name nor an IP address")]
    Name(String),
}

/// What one side proves itself with.
#[derive(Clone, Copy)]
pub struct Identity<'a> {
    /// Its certificate and then any intermediate ones, in PEM.
    pub certificates: &'a str,
    /// Its private key, in PEM and with no passphrase.
    pub key: &'a str,
}

/// How a server takes TLS connections.
#[derive(Clone, Debug)]
pub struct TlsServer {
    config: Arc<ServerConfig>,
    takes_plain: bool,
}

/// How a client makes TLS connections.
#[derive(Clone, Debug)]
pub struct TlsClient {
    config: Arc<ClientConfig>,
    name: Option<ServerName<'static>>,
}

impl TlsServer {
    /// With `authorities`, each client must have a certificate that one of those has signed.
    pub fn new(identity: Identity<'_>, authorities: Option<&str>) -> Result<Self, TlsError> {
        let verifier = match authorities {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(pem) => WebPkiClientVerifier::builder_with_provider(roots(pem)?, provider())
                .build()
                .map_err(|error| TlsError::Authority(error.to_string()))?,
        };
        let (certificates, key) = identity.parse()?;
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(certificates, key)?;
        Ok(Self { config: Arc::new(config), takes_plain: false })
    }

    /// Lets clients speak plain IIOP on the same port too.
    #[must_use]
    pub fn or_plain(self) -> Self {
        Self { takes_plain: true, ..self }
    }

    /// Also returns the client's certificate, if it had to show one.
    pub(crate) async fn accept(
        &self,
        stream: TcpStream,
    ) -> io::Result<(Transport, Option<Fingerprint>)> {
        let mut first = [0];
        if stream.peek(&mut first).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        match (first == [HANDSHAKE], self.takes_plain) {
            (true, _) => {}
            (false, true) => return Ok((Transport::Plain(stream), None)),
            (false, false) => return Err(io::Error::other("it does not speak TLS")),
        }
        let stream = TlsAcceptor::from(self.config.clone()).accept(stream).await?;
        let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let digest = certificate.map(|it| ring::digest::digest(&ring::digest::SHA256, it));
        let fingerprint = digest.map(|digest| std::array::from_fn(|at| digest.as_ref()[at]));
        Ok((Transport::Tls(Box::new(stream.into())), fingerprint))
    }
}

impl TlsClient {
    /// A server must have a certificate for its host that one of `authorities` has signed.
    pub fn new(authorities: &str, identity: Option<Identity<'_>>) -> Result<Self, TlsError> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots(authorities)?);
        let mut config = match identity.map(Identity::parse).transpose()? {
            Some((certificates, key)) => builder.with_client_auth_cert(certificates, key)?,
            None => builder.with_no_client_auth(),
        };
        // Connections are long-lived, so resuming would save little, and old servers may mishandle it.
        config.resumption = rustls::client::Resumption::disabled();
        Ok(Self { config: Arc::new(config), name: None })
    }

    /// Expects a server's certificate to be for `name`, whatever host it is dialled at.
    pub fn expecting(self, name: &str) -> Result<Self, TlsError> {
        let name =
            ServerName::try_from(name.to_owned()).map_err(|_| TlsError::Name(name.to_owned()))?;
        Ok(Self { name: Some(name), ..self })
    }

    pub(crate) async fn connect(&self, host: &str, stream: TcpStream) -> io::Result<Transport> {
        let name = self.name.clone().map_or_else(|| host.to_owned().try_into(), Ok);
        let connector = TlsConnector::from(self.config.clone());
        let stream = connector.connect(name.map_err(io::Error::other)?, stream).await?;
        Ok(Transport::Tls(Box::new(stream.into())))
    }
}

/// Clones are equal, and so may share a connection.
impl PartialEq for TlsClient {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.config, &other.config) && self.name == other.name
    }
}

impl Identity<'_> {
    fn parse(self) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>), TlsError> {
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes()).map_err(|_| {
            TlsError::Key(match self.key.contains("ENCRYPTED") {
                true => "the key has a passphrase; remove it with `openssl pkey`",
                false => "the key's file holds no private key in PEM",
            })
        })?;
        Ok((certificates(self.certificates).map_err(TlsError::Certificate)?, key))
    }
}

impl From<rustls::Error> for TlsError {
    fn from(error: rustls::Error) -> Self {
        match error {
            rustls::Error::InconsistentKeys(_) => {
                Self::Key("the key is not that of the certificate")
            }
            other if other.to_string().contains("UnsupportedCertVersion") => Self::Certificate(
                "the certificate is of X.509 version 1; issue one with a subjectAltName".to_owned(),
            ),
            other => Self::Certificate(other.to_string()),
        }
    }
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in seconds")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| "the file holds no certificate in PEM".to_owned())
}

fn roots(pem: &str) -> Result<Arc<RootCertStore>, TlsError> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(pem).map_err(TlsError::Authority)? {
        roots.add(certificate).map_err(|error| TlsError::Authority(error.to_string()))?;
    }
    Ok(Arc::new(roots))
}

//! The tables for TLS, and the files that they name.

use std::path::PathBuf;

use orbgate_idl::read_text;
use orbgate_orb::{Identity, TlsClient, TlsError, TlsServer};
use serde::Deserialize;
use toml::Spanned;

use super::Config;
use crate::Error;

type File = Spanned<PathBuf>;

/// Towards clients.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ServerTls {
    cert: File,
    key: File,
    pub(crate) client_ca: Option<File>,
    #[serde(default)]
    pub(crate) plain: bool,
}

/// Towards an origin, or among the nodes of a mesh.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PeerTls {
    ca: File,
    cert: Option<File>,
    key: Option<File>,
    server_name: Option<Spanned<String>>,
}

/// All that a configuration says of TLS, ready for use.
pub(crate) struct Tls {
    pub(crate) clients: Option<TlsServer>,
    pub(crate) origins: Vec<Option<TlsClient>>,
    pub(crate) mesh: Option<(TlsServer, TlsClient)>,
}

impl Config {
    pub(crate) fn tls(&self) -> Result<Tls, Error> {
        let settings = &self.settings;
        let clients = settings.tls.as_ref().map(|ServerTls { cert, key, client_ca, plain }| {
            let server = self.tls_server(cert, key, client_ca.as_ref())?;
            Ok(if *plain { server.or_plain() } else { server })
        });
        let origins =
            settings.origins.iter().map(|it| it.tls.as_ref().map(|tls| self.tls_client(tls)));
        let mesh = settings.mesh.as_ref().and_then(|mesh| mesh.get_ref().tls.as_ref());
        let mesh = mesh.map(|tls| match (&tls.cert, &tls.key) {
            (Some(cert), Some(key)) => {
                Ok((self.tls_server(cert, key, Some(&tls.ca))?, self.tls_client(tls)?))
            }
            _ => Err(self.mistake(&tls.ca, "a node of a mesh needs `cert` and `key` too")),
        });
        Ok(Tls {
            clients: clients.transpose()?,
            origins: origins.map(Option::transpose).collect::<Result<_, _>>()?,
            mesh: mesh.transpose()?,
        })
    }

    fn tls_server(&self, cert: &File, key: &File, ca: Option<&File>) -> Result<TlsServer, Error> {
        let identity = Identity { certificates: &self.pem(cert)?, key: &self.pem(key)? };
        let authorities = ca.map(|ca| self.pem(ca)).transpose()?;
        TlsServer::new(identity, authorities.as_deref()).map_err(self.unusable([
            Some(cert),
            Some(key),
            ca,
        ]))
    }

    fn tls_client(
        &self,
        PeerTls { ca, cert, key, server_name }: &PeerTls,
    ) -> Result<TlsClient, Error> {
        let own = match (cert, key) {
            (Some(cert), Some(key)) => Some([self.pem(cert)?, self.pem(key)?]),
            (None, None) => None,
            (Some(one), None) | (None, Some(one)) => {
                return Err(self.mistake(one, "`cert` and `key` go together"));
            }
        };
        let identity = own.as_ref().map(|[certificates, key]| Identity { certificates, key });
        let client = TlsClient::new(&self.pem(ca)?, identity).map_err(self.unusable([
            cert.as_ref(),
            key.as_ref(),
            Some(ca),
        ]))?;
        match server_name {
            Some(name) => {
                client.expecting(name.get_ref()).map_err(|it| self.mistake(name, it.to_string()))
            }
            None => Ok(client),
        }
    }

    fn pem(&self, file: &File) -> Result<String, Error> {
        read_text(&self.path(file.get_ref())).map_err(|error| self.mistake(file, error.to_string()))
    }

    fn unusable(&self, [cert, key, ca]: [Option<&File>; 3]) -> impl FnOnce(TlsError) -> Error {
        move |error| {
            let file = match error {
                TlsError::Key(_) => key,
                TlsError::Authority(_) => ca,
                _ => cert,
            };
            file.map_or_else(
                || Error::new(error.to_string()),
                |it| self.mistake(it, error.to_string()),
            )
        }
    }
}

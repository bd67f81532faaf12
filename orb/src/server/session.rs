//! What a servant knows of a client's connection.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::watch;

use crate::{Fingerprint, Limits, Links};

/// One client's connection, as its calls see it.
#[derive(Debug)]
pub struct Session {
    pub(super) number: u64,
    pub(super) client: Option<SocketAddr>,
    pub(super) certificate: Option<Arc<Fingerprint>>,
    pub(super) links: Links,
    /// `None` with no connection.
    pub(super) congested: Option<watch::Receiver<bool>>,
}

impl Session {
    /// A session for the calls that this process makes on its own servants.
    pub fn local(limits: Limits) -> Arc<Self> {
        let links = Links::new(limits);
        Arc::new(Self { number: 0, client: None, certificate: None, links, congested: None })
    }

    /// Counts the connections of a listener, from 0.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// The client's address, unless it hung up at once.
    pub fn client(&self) -> Option<SocketAddr> {
        self.client
    }

    /// The certificate that the client has proved to be its own, if the server asks for one.
    pub fn certificate(&self) -> Option<&Arc<Fingerprint>> {
        self.certificate.as_ref()
    }

    /// Connections to other servers that belong to this client alone. They run in the task of its
    /// connection, stand still while it is [congested](Self::congested), and close with it.
    pub fn links(&self) -> &Links {
        &self.links
    }

    /// Ends when the client has fallen behind in reading its replies, or has gone.
    pub async fn congested(&self) {
        match self.congested.clone() {
            Some(mut congested) => drop(congested.wait_for(|congested| *congested).await),
            None => std::future::pending().await,
        }
    }
}

//! Where a gateway listens, and what its references say of that.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};

use orbgate_giop::Address;
use tokio::net::{TcpListener, TcpSocket};
use toml::Spanned;

use crate::config::{self, Parsed, unplaced};
use crate::reference::{Hosts, Listener, Offer};
use crate::{Config, Error};

const DEFAULT_PORT: u16 = 2810;
/// Clients connect in storms after an outage, and Tango's give a connect 100 ms.
const BACKLOG: u32 = 4096;

type Setting = Spanned<Parsed<Address>>;

/// The listeners for clients. The first is that of the top-level `listen`.
pub(super) struct Sockets<'a> {
    config: &'a Config,
    hosts: &'a Hosts,
    bound: Vec<(Address, Listener, TcpListener)>,
}

impl<'a> Sockets<'a> {
    pub(super) fn new(config: &'a Config, hosts: &'a Hosts) -> Self {
        Self { config, hosts, bound: Vec::new() }
    }

    pub(super) fn finish(self) -> (Vec<Listener>, Vec<TcpListener>) {
        self.bound.into_iter().map(|(_, listener, socket)| (listener, socket)).unzip()
    }

    /// The position of an origin's listener, which is bound if it is new.
    pub(super) fn listener(&mut self, origin: Option<&config::Origin>) -> Result<usize, Error> {
        let settings = &self.config.settings;
        let default =
            unplaced(Parsed(Address { host: "127.0.0.1".to_owned(), port: DEFAULT_PORT }));
        let (listen, advertise) = match origin {
            Some(config::Origin { listen: Some(listen), advertise, .. }) => (listen, advertise),
            Some(_) => return Ok(0),
            None => (settings.listen.as_ref().unwrap_or(&default), &settings.advertise),
        };
        let asked = listen.get_ref().0.clone();
        if let Some(known) =
            self.bound.iter().position(|(other, ..)| *other == asked && asked.port != 0)
        {
            return Ok(known);
        }
        let (socket, bound) = bind(self.config, listen)?;
        let set = advertise.as_ref().map(|address| address.get_ref().0.clone());
        let port =
            set.as_ref().map(|set| set.port).filter(|port| *port != 0).unwrap_or(bound.port());
        let general = settings.advertise.as_ref().map(|address| address.get_ref().0.host.clone());
        let host = set.map(|set| set.host).or(general).unwrap_or_else(|| {
            // Nobody can dial "any address".
            let public =
                self.hosts.public_address().map_or("localhost".to_owned(), |ip| ip.to_string());
            if bound.ip().is_unspecified() { public } else { asked.host.clone() }
        });
        let tls = settings.tls.as_ref().map(|tls| Offer {
            is_required: !tls.plain,
            wants_certificate: tls.client_ca.is_some(),
        });
        self.bound.push((
            asked,
            Listener { bound, advertised: Address { host, port }, tls },
            socket,
        ));
        Ok(self.bound.len() - 1)
    }
}

pub(super) fn bind(config: &Config, setting: &Setting) -> Result<(TcpListener, SocketAddr), Error> {
    let address = &setting.get_ref().0;
    let listen = || {
        let resolved = (address.host.as_str(), address.port)
            .to_socket_addrs()?
            .min_by_key(SocketAddr::is_ipv6);
        let resolved = resolved.ok_or(io::ErrorKind::AddrNotAvailable)?;
        let socket = if resolved.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
        socket.set_reuseaddr(true)?;
        socket.bind(resolved)?;
        let bound = socket.local_addr()?;
        Ok((socket.listen(BACKLOG)?, bound))
    };
    listen().map_err(|error: io::Error| {
        config.mistake(setting, format!("cannot listen on {address}: {error}"))
    })
}

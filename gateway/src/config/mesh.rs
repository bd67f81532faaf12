//! The `[mesh]` table, and what must hold between it and the origins.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use orbgate_giop::Address;
use serde::Deserialize;
use toml::Spanned;

use super::tls::PeerTls;
use super::{Config, Parsed, Period, suggestion};
use crate::Error;

/// A lease must leave room for a round trip, and every failure stalls writes for one.
const LEASES: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_secs(600);

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Mesh {
    /// `None` for a guest.
    pub(crate) node: Option<Spanned<String>>,
    listen: Option<Spanned<Parsed<Address>>>,
    advertise: Option<Parsed<Address>>,
    pub(crate) secret_file: Spanned<PathBuf>,
    lease: Option<Spanned<Period>>,
    #[serde(default)]
    pub(crate) peers: BTreeMap<String, Spanned<Parsed<Address>>>,
    #[serde(default)]
    pub(crate) etcd: Vec<Spanned<String>>,
    name: Option<String>,
    pub(crate) tls: Option<PeerTls>,
}

impl Mesh {
    pub(crate) fn listen(&self) -> Option<&Spanned<Parsed<Address>>> {
        self.listen.as_ref().or_else(|| self.peers.get(self.node.as_ref()?.get_ref()))
    }

    /// Where other nodes reach this one. Nobody can dial "any address", so that becomes `public`.
    pub(crate) fn advertised(&self, bound: SocketAddr, public: Option<IpAddr>) -> Address {
        let host = public.filter(|_| bound.ip().is_unspecified()).unwrap_or(bound.ip());
        self.advertise.clone().map_or(SocketAddr::new(host, bound.port()).into(), |set| set.0)
    }

    pub(crate) fn lease(&self) -> Duration {
        self.lease.as_ref().map_or(Duration::from_secs(2), |lease| lease.get_ref().0)
    }

    /// Tells meshes that share an etcd apart.
    pub(crate) fn name(&self) -> &str {
        self.name.as_deref().unwrap_or("default")
    }
}

impl Config {
    pub(super) fn check_mesh(&self) -> Result<(), Error> {
        let mut homes = self.settings.origins.iter().filter_map(|origin| origin.home.as_ref());
        let Some(table) = &self.settings.mesh else {
            return homes
                .next()
                .map_or(Ok(()), |it| Err(self.mistake(it, "`home` needs a [mesh]")));
        };
        let mesh = table.get_ref();
        if mesh.peers.is_empty() == mesh.etcd.is_empty() {
            return Err(self.mistake(table, "a mesh needs either `peers` or `etcd`"));
        }
        for name in homes.chain(&mesh.node) {
            if name.get_ref().is_empty() {
                return Err(self.mistake(name, "a node needs a name"));
            }
            let known = || mesh.peers.keys().map(String::as_str);
            if mesh.etcd.is_empty() && known().all(|known| known != name.get_ref()) {
                let help = suggestion(name.get_ref(), known());
                return Err(self.mistake(name, format!("`peers` has no such node{help}")));
            }
        }
        let addresses: Vec<_> = mesh.peers.values().collect();
        for (index, address) in addresses.iter().enumerate() {
            if address.get_ref().0.port == 0 || addresses[..index].contains(address) {
                return Err(self.mistake(address, "each peer needs an address and port of its own"));
            }
        }
        if let Some(url) = mesh.etcd.iter().find(|url| !url.get_ref().starts_with("http://")) {
            return Err(self.mistake(url, "an etcd address is written http://HOST:PORT"));
        }
        if let Some(lease) = mesh.lease.as_ref().filter(|_| !LEASES.contains(&mesh.lease())) {
            return Err(self.mistake(lease, "a lease lies between 100ms and 10m"));
        }
        match (&mesh.node, &mesh.listen) {
            (None, Some(listen)) => {
                Err(self.mistake(listen, "a node that listens needs `node`, its name"))
            }
            (Some(_), _) if mesh.listen().is_none() => {
                Err(self.mistake(table, "with `etcd`, a mesh needs `listen`"))
            }
            _ => Ok(()),
        }
    }

    /// Fails unless this node is for good the home of its first origin. Any other home would send
    /// that origin's writes back here.
    pub(crate) fn check_own_home(&self) -> Result<(), Error> {
        let Some(table) = &self.settings.mesh else { return Ok(()) };
        let (mesh, first) = (table.get_ref(), self.settings.origins.first());
        let named = first.and_then(|origin| origin.home.as_ref());
        let home = named.map(Spanned::get_ref).or(mesh.peers.keys().next());
        match mesh.etcd.is_empty() && mesh.node.as_ref().map(Spanned::get_ref) == home {
            true => Ok(()),
            false => Err(self.mistake(table, "a server cache needs `peers`, and its `node` must be the `home` of its first origin")),
        }
    }
}

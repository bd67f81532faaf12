//! The origins, and which of them an address belongs to. The gateway dials nothing else.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashSet;
use orbgate_giop::{Address, ByteOrder, CodeSetSupport, Component, ComponentId, IiopProfile, Ior};
use orbgate_orb::{Peer, TlsClient};
use parking_lot::Mutex;

use super::Side;
use super::host::{Hosts, Range, ip};
use crate::{Config, Error, config, digest};

pub(crate) struct Origins {
    pub(crate) all: Vec<Origin>,
    /// A cache inside a program has none.
    pub(crate) listeners: Vec<Listener>,
    /// Where the gateway itself accepts connections, the admin and mesh ports included.
    own: Vec<SocketAddr>,
    hosts: Hosts,
    /// The addresses outside every reach that have been warned of.
    pub(super) warned: Mutex<HashSet<Address>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Listener {
    pub(crate) bound: SocketAddr,
    pub(crate) advertised: Address,
    pub(crate) tls: Option<Offer>,
}

/// What references say of a listener that speaks TLS.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Offer {
    pub(crate) is_required: bool,
    pub(crate) wants_certificate: bool,
}

pub(crate) struct Origin {
    pub(crate) name: String,
    /// What `ref` names.
    pub(crate) root: Ior,
    pub(crate) root_key: Bytes,
    /// Of its name and reference. It tells whether the entries of an earlier run are its own.
    pub(crate) fingerprint: u64,
    pub(crate) code_sets: Option<CodeSetSupport>,
    pub(crate) listener: usize,
    /// Origins that share a server share a domain: its scopes, and in a mesh its home.
    pub(crate) domain: usize,
    pub(crate) via_home: bool,
    pub(crate) pool: Option<usize>,
    pub(crate) timeout: Duration,
    pub(crate) settle: Duration,
    connect_timeout: Duration,
    pub(super) tls: Option<TlsClient>,
    /// One for each profile of `root`. The profiles may be replicas, with other objects each.
    endpoints: Vec<Endpoint>,
    /// Every endpoint in order, which is how `root` itself is reached.
    any_endpoint: Arc<Peer>,
    reach: Vec<Range>,
    callbacks: Vec<Range>,
}

/// What an origin's settings have led to.
pub(crate) struct Root {
    pub(crate) ior: Ior,
    pub(crate) listener: usize,
    pub(crate) tls: Option<TlsClient>,
}

struct Endpoint {
    peer: Arc<Peer>,
    /// The addresses of `peer`, and the plain ones of a server that is dialled with TLS.
    spellings: Vec<Address>,
}

/// A server that the gateway may dial.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Site {
    pub(crate) origin: usize,
    pub(crate) place: Place,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// The origin's endpoint at this position.
    Endpoint(usize),
    /// The first of several endpoints that answers.
    AnyEndpoint,
    /// A host and port in the origin's `reach`, or on the client's side in its `callbacks`.
    Elsewhere(Side, Bytes, u16),
}

impl Listener {
    /// The profile with the way to this listener in place of any other.
    pub(crate) fn publish(&self, mut profile: IiopProfile) -> IiopProfile {
        profile.address = self.advertised.clone();
        profile.components.retain(|component| component.tag != ComponentId::SSL_SEC_TRANS);
        if let Some(Offer { is_required, wants_certificate }) = self.tls {
            let port = self.advertised.port;
            profile.components.push(Component::tls(port, is_required, wants_certificate));
            profile.address.port = if is_required { 0 } else { port };
        }
        profile
    }
}

impl Site {
    pub(crate) fn side(&self) -> Side {
        if let Place::Elsewhere(side, ..) = self.place { side } else { Side::Origin }
    }
}

impl Origin {
    fn new(
        settings: &config::Origin,
        Root { ior: root, listener, tls }: Root,
        domain: usize,
    ) -> Self {
        let connect_timeout = settings.connect_timeout();
        let aliases = || settings.aliases.iter().map(|alias| alias.0.clone());
        let peer = |addresses| Peer::with_tls(addresses, connect_timeout, tls.clone());
        let mut endpoints = Vec::new();
        for alone in root.iiop_profiles().map(|profile| Ior::new("", &profile)) {
            let mut dialled = settings.addresses(&alone);
            if !dialled.is_empty() {
                dialled.extend(aliases().filter(|_| endpoints.is_empty()));
                let plain = alone.addresses().into_iter().filter(|at| !dialled.contains(at));
                let spellings = dialled.iter().cloned().chain(plain).collect();
                endpoints.push(Endpoint { peer: peer(dialled), spellings });
            }
        }
        let root_key = root.iiop_profiles().next().map(|profile| profile.key).unwrap_or_default();
        let ranges =
            |list: &[config::Parsed<Range>]| list.iter().map(|range| range.0.clone()).collect();
        Self {
            name: settings.name.get_ref().clone(),
            root_key,
            fingerprint: digest::of([settings.name.get_ref(), &root.to_string_in(ByteOrder::Big)]),
            code_sets: root.code_sets(),
            listener,
            domain,
            via_home: settings.via_home,
            pool: settings.pool.map(|size| size.get().into()),
            timeout: settings.timeout(),
            settle: settings.settle(),
            connect_timeout,
            endpoints,
            any_endpoint: peer(settings.addresses(&root).into_iter().chain(aliases()).collect()),
            reach: ranges(&settings.reach),
            callbacks: ranges(&settings.callbacks),
            root,
            tls,
        }
    }

    /// Where the gateway dials for `root`.
    pub(crate) fn addresses(&self) -> &[Address] {
        &self.any_endpoint.addresses
    }

    /// Where `root` is, and any key that is not the gateway's.
    pub(super) fn root_place(&self) -> Place {
        if self.endpoints.len() > 1 { Place::AnyEndpoint } else { Place::Endpoint(0) }
    }

    fn spellings(&self) -> impl Iterator<Item = &Address> {
        self.endpoints.iter().flat_map(|endpoint| &endpoint.spellings)
    }

    fn servers(&self) -> impl Iterator<Item = Range> {
        self.spellings().cloned().map(Range::from).chain(self.reach.iter().cloned())
    }
}

impl Origins {
    /// `others` are where else the gateway listens.
    pub(crate) fn new(
        config: &Config,
        roots: Vec<Root>,
        listeners: Vec<Listener>,
        others: impl IntoIterator<Item = SocketAddr>,
        mut hosts: Hosts,
    ) -> Result<Self, Error> {
        let settings = &config.settings.origins;
        let each = settings.iter().zip(roots).enumerate();
        let mut all: Vec<Origin> =
            each.map(|(at, (settings, root))| Origin::new(settings, root, at)).collect();
        for origin in &all {
            let ranges = origin.servers().chain(origin.callbacks.iter().cloned());
            ranges.for_each(|range| range.host().into_iter().for_each(|host| hosts.learn(host)));
        }
        merge_domains(&mut all, &hosts);
        let own = listeners.iter().map(|listener| listener.bound).chain(others).collect();
        let origins = Self { all, listeners, own, hosts, warned: Mutex::default() };
        for (origin, settings) in origins.all.iter().zip(settings) {
            if let Some(own) = origin.spellings().find(|at| origins.is_own(&at.host, at.port)) {
                let cause = format!("{own} is the gateway's own address, not an origin's");
                return Err(config.mistake(&settings.reference, cause));
            }
        }
        Ok(origins)
    }

    /// The server at a published address. Where origins share it, `listener` has the first say.
    #[inline]
    pub(super) fn site(&self, side: Side, host: &str, port: u16, listener: usize) -> Option<Site> {
        let origins = |near: bool| {
            self.all
                .iter()
                .enumerate()
                .filter(move |(_, origin)| (origin.listener == listener) == near)
        };
        let origins = || origins(true).chain(origins(false));
        let endpoint = |same: &dyn Fn(&str) -> bool| {
            let has =
                |at: &Endpoint| at.spellings.iter().any(|at| at.port == port && same(&at.host));
            origins().find_map(|(origin, each)| {
                Some(Site { origin, place: Place::Endpoint(each.endpoints.iter().position(has)?) })
            })
        };
        let own = endpoint(&|known| known == host)
            .or_else(|| endpoint(&|known| self.hosts.same(known, host)));
        if own.is_some() || port == 0 || self.is_own(host, port) {
            return own.filter(|_| side == Side::Origin);
        }
        let (origin, _) = origins().find(|(_, origin)| {
            let ranges = if side == Side::Origin { &origin.reach } else { &origin.callbacks };
            ranges.iter().any(|range| range.contains(&self.hosts, host, port))
        })?;
        Some(Site {
            origin,
            place: Place::Elsewhere(side, Bytes::copy_from_slice(host.as_bytes()), port),
        })
    }

    pub(crate) fn domains(&self) -> usize {
        self.all.iter().map(|origin| origin.domain + 1).max().unwrap_or(0)
    }

    pub(crate) fn domain_fingerprint(&self, domain: usize) -> u64 {
        let members = self.all.iter().filter(|origin| origin.domain == domain);
        digest::of(BTreeSet::from_iter(members.map(|origin| origin.fingerprint.to_le_bytes())))
    }

    /// Of all that decides what a reference becomes on its way to a client.
    pub(crate) fn address_fingerprint(&self) -> u64 {
        digest::of(self.all.iter().flat_map(|origin| {
            let ranges = origin.servers().chain(origin.callbacks.iter().cloned());
            let listener = self.listeners.get(origin.listener);
            let tls = listener.and_then(|listener| listener.tls);
            let tls = tls.map(|it| format!("tls {} {}", it.is_required, it.wants_certificate));
            let advertised = listener.map(|listener| listener.advertised.to_string());
            ranges.map(|range| range.to_string()).chain(advertised).chain(tls)
        }))
    }

    /// The server that another node of the mesh means, if this one may dial it too.
    pub(crate) fn relayed_site(&self, name: &str, place: Place) -> Option<Site> {
        let origin = self.all.iter().position(|origin| origin.name == name)?;
        match place {
            Place::Endpoint(position) if position >= self.all[origin].endpoints.len() => None,
            Place::Elsewhere(_, host, port) => self.site(
                Side::Origin,
                str::from_utf8(&host).ok()?,
                port,
                self.all[origin].listener,
            ),
            place => Some(Site { origin, place }),
        }
    }

    /// What cache keys and scopes depend on. Addresses do not count: each node has its own way there.
    pub(crate) fn canonical(&self) -> String {
        let line = |Origin { name, root_key, domain, endpoints, .. }: &Origin| {
            format!("{name:?} {root_key:?} {domain} {}\n", endpoints.len())
        };
        self.all.iter().map(line).collect()
    }

    pub(crate) fn peer(&self, site: &Site) -> Arc<Peer> {
        let origin = &self.all[site.origin];
        match &site.place {
            Place::Endpoint(position) => origin.endpoints[*position].peer.clone(),
            Place::AnyEndpoint => origin.any_endpoint.clone(),
            Place::Elsewhere(side, host, port) => {
                let address =
                    Address { host: String::from_utf8_lossy(host).into_owned(), port: *port };
                let tls = origin.tls.clone().filter(|_| *side == Side::Origin);
                Peer::with_tls(vec![address], origin.connect_timeout, tls)
            }
        }
    }

    /// The listener that a client reaches at this address.
    pub(super) fn listener_at(&self, Address { host, port }: &Address) -> Option<usize> {
        self.listeners.iter().position(|Listener { bound, advertised, .. }| {
            (advertised.port == *port && advertised.host.eq_ignore_ascii_case(host))
                || self.leads_to(*bound, host, *port)
        })
    }

    fn is_own(&self, host: &str, port: u16) -> bool {
        let advertises = |at: &Address| at.port == port && at.host.eq_ignore_ascii_case(host);
        self.own.iter().any(|bound| self.leads_to(*bound, host, port))
            || self.listeners.iter().any(|listener| advertises(&listener.advertised))
    }

    /// An origin may have the gateway's port on another address of this machine.
    fn leads_to(&self, bound: SocketAddr, host: &str, port: u16) -> bool {
        let is_bound = |ip: std::net::IpAddr| ip == bound.ip() || ip.is_unspecified();
        bound.port() == port
            && self.hosts.is_local(host)
            && (bound.ip().is_unspecified() || ip(host).map_or(bound.ip().is_loopback(), is_bound))
    }
}

/// An undeclared write through one origin must reach the entries of another on the same server.
fn merge_domains(origins: &mut [Origin], hosts: &Hosts) {
    for later in 0..origins.len() {
        for earlier in 0..later {
            let shares =
                |one: Range| origins[later].servers().any(|other| one.overlaps(&other, hosts));
            if origins[earlier].servers().any(shares) {
                let domains = [origins[earlier].domain, origins[later].domain];
                let members = origins.iter_mut().filter(|origin| domains.contains(&origin.domain));
                members.for_each(|origin| origin.domain = domains[0].min(domains[1]));
            }
        }
    }
    let used: BTreeSet<usize> = origins.iter().map(|origin| origin.domain).collect();
    origins.iter_mut().for_each(|origin| origin.domain = used.range(..origin.domain).count());
}

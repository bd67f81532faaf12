//! The mesh: it carries the messages of [`orbgate_cache::mesh`] between gateways, over GIOP.

mod barrier;
mod chores;
mod etcd;
mod guests;
mod members;
mod node;
mod recent;
mod seal;
mod search;
mod servant;
mod status;
pub(crate) mod wire;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::BoxFuture;
use orbgate_cache::mesh::{Domain, HolderId, OpenTicket, Routes, Ticket, outlast};
use orbgate_cache::{Scope, Scopes, Time, Watch};
use orbgate_giop::{Body, SystemException};
use orbgate_orb::{Limits, Links, TlsClient, TlsServer};
use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::timeout;

pub(crate) use etcd::Campaign;
pub(crate) use node::{Health, Lane};
pub(crate) use servant::NOT_HOME;
pub(crate) use status::Status;

use crate::clock::Clock;
use crate::reference::Origins;
use crate::rules::Rules;
use crate::{Config, Error, config};
use guests::Guests;
use members::Members;
use recent::Recent;
use seal::Sealer;
use search::Searching;
use wire::{Copy, Wanted};

/// The versions that objects are hashed into. It is part of the protocol.
pub(crate) const HASHED_SCOPES: usize = 1 << 20;

/// This node's part in a mesh.
pub(crate) struct Mesh {
    /// Empty for a guest.
    pub(crate) name: String,
    /// The client connections whose oneways have lately gone through a home.
    pub(crate) oneways: Recent,
    /// For each object's scope, when an entry of it was last stored.
    pub(crate) fills: Recent,
    /// Each call that another node has passed on holds it for reading, and a stop for writing.
    pub(crate) relayed: tokio::sync::RwLock<()>,
    /// That of this run of the node.
    pub(crate) id: HolderId,
    /// A hash of the origins, which must be the same at all homes.
    layout: u64,
    pub(crate) lease: Duration,
    pub(crate) clock: Clock,
    /// Where the work runs that no call waits for.
    runtime: Handle,
    scopes: Arc<Scopes>,
    parts: Vec<Part>,
    sealer: Arc<Sealer>,
    tls: Option<(TlsServer, TlsClient)>,
    /// Every node hashes objects and keys alike, and no client can foresee how.
    hash_key: [u8; 32],
    members: RwLock<Members>,
    routes: Mutex<Routes>,
    searching: Searching,
    links: Links,
    /// Wakes the writes that wait for holders.
    answers: Notify,
    /// The scopes that are closed for other homes' writes, and how to open them.
    holds: Mutex<(u64, HashMap<u64, barrier::Opener>)>,
    guests: Guests,
    has_joined: AtomicBool,
}

/// The node's part in one domain.
struct Part {
    /// That of its first origin.
    name: String,
    domain: Domain,
    /// Its home, or with etcd the one that is preferred.
    home: Option<String>,
    settle: Duration,
    is_home_settled: AtomicBool,
    /// Asks for a renewal before its time.
    has_news: Notify,
    renewed: Notify,
}

/// What the mesh needs of the gateway that it runs in.
pub(crate) trait Host: Send + Sync + 'static {
    /// How full its store is.
    fn fill(&self) -> f64;
    /// Its entry for a search, if it has one that is valid.
    fn copy(&self, wanted: &Wanted) -> Option<Copy>;
    /// Learns that a write elsewhere has ended the entries of some scopes.
    fn invalidated(self: Arc<Self>, scopes: &[Scope]);
}

/// What answers the operations of mesh.idl that begin with `tree_`.
pub(crate) trait Trees: Send + Sync {
    fn answer<'a>(
        &'a self,
        operation: &'a str,
        arguments: &'a Body,
    ) -> BoxFuture<'a, Result<Body, SystemException>>;
}

/// A ticket, whose scopes stay registered for as long as this lives.
pub(crate) struct Registration {
    mesh: Arc<Mesh>,
    pub(crate) ticket: Ticket,
}

/// An open ticket, and what has changed since it was taken.
pub(crate) struct Order {
    mesh: Arc<Mesh>,
    domain: usize,
    pub(crate) ticket: OpenTicket,
    pub(crate) watch: Watch,
}

impl Mesh {
    /// It does nothing until it is [started](Self::start). Call this inside the runtime for that.
    pub(crate) fn new(
        config: &Config,
        settings: &config::Mesh,
        (rules, origins): (&Rules, &Origins),
        (scopes, clock): (Arc<Scopes>, Clock),
        (limits, tls): (&Limits, Option<(TlsServer, TlsClient)>),
    ) -> Result<Self, Error> {
        let (secret, lease) = (config.secret(&settings.secret_file)?, settings.lease());
        let id =
            getrandom::u64().map_err(|error| Error::new(format!("no random numbers: {error}")))?;
        let (id, mut parts) = (HolderId(id.max(1)), Vec::<Part>::new());
        for (origin, its) in origins.all.iter().zip(&config.settings.origins) {
            if origin.domain == parts.len() {
                let domain = Domain::new(scopes.clone(), origin.domain, id, lease);
                let (home, settle, is_home_settled, has_news, renewed) = Default::default();
                parts.push(Part {
                    name: origin.name.clone(),
                    domain,
                    home,
                    settle,
                    is_home_settled,
                    has_news,
                    renewed,
                });
            }
            let part = &mut parts[origin.domain];
            part.settle = part.settle.max(origin.settle);
            if let Some(home) = &its.home
                && part.home.get_or_insert(home.get_ref().clone()) != home.get_ref()
            {
                let cause = format!(
                    "origin {} shares a server with this one, so they need the same home",
                    part.name
                );
                return Err(config.mistake(home, cause));
            }
        }
        for part in &mut parts {
            part.home = part.home.take().or(settings.peers.keys().next().cloned());
        }
        let fixed: Vec<_> =
            parts.iter().filter(|_| settings.etcd.is_empty()).map(|it| &it.home).collect();
        let layout = format!("{} {fixed:?} {lease:?}", origins.canonical());
        let hash_key = blake3::derive_key("orbgate mesh hash 1", &secret);
        let [idl, rules] = digests(&hash_key, rules);
        Ok(Self {
            name: settings.node.as_ref().map(|name| name.get_ref().clone()).unwrap_or_default(),
            runtime: Handle::current(),
            sealer: Arc::new(Sealer::new(
                &secret,
                id,
                [idl, rules, hash(&hash_key, layout.as_bytes())],
            )),
            tls,
            oneways: Recent::default(),
            fills: Recent::default(),
            relayed: Default::default(),
            id,
            layout: hash(&[0; 32], origins.canonical().as_bytes()),
            members: RwLock::default(),
            routes: Mutex::default(),
            searching: Searching::new(parts.len()),
            links: Links::new(limits.clone()),
            answers: Notify::new(),
            // An earlier run of this node has handed out other numbers.
            holds: Mutex::new((id.0, HashMap::new())),
            guests: Guests::default(),
            has_joined: AtomicBool::new(false),
            lease,
            clock,
            scopes,
            parts,
            hash_key,
        })
    }

    /// From now on, this node agrees with those that have these rules.
    pub(crate) fn follow(&self, rules: &Rules) {
        self.sealer.digests.lock()[..2].copy_from_slice(&digests(&self.hash_key, rules));
        self.parts.iter().for_each(|part| part.has_news.notify_one());
    }

    #[inline]
    pub(crate) fn domain(&self, number: usize) -> &Domain {
        &self.parts[number].domain
    }

    /// The domain that a scope of this node's own table lies in.
    pub(crate) fn domain_of(&self, scope: Scope) -> &Domain {
        self.domain(self.scopes.domain(scope))
    }

    /// A hash that is the same at every node.
    pub(crate) fn hash(&self, bytes: &[u8]) -> u64 {
        hash(&self.hash_key, bytes)
    }

    /// A ticket for a fill, unless this node is the home or has yet to hear from it.
    pub(crate) fn ticket(
        self: &Arc<Self>,
        scopes: [Scope; 3],
        is_strong: bool,
    ) -> Option<Registration> {
        let ticket = self.domain_of(scopes[0]).ticket(scopes, is_strong)?;
        Some(Registration { mesh: self.clone(), ticket })
    }

    /// An order for a shipment, unless this node is the home or has yet to hear from it.
    pub(crate) fn order(self: &Arc<Self>, domain: usize) -> Option<Order> {
        let watch = self.scopes.watch();
        Some(Order {
            mesh: self.clone(),
            domain,
            ticket: self.domain(domain).open_ticket()?,
            watch,
        })
    }

    /// Invalidates a scope here at once, and at the other nodes soon.
    pub(crate) fn doubt(self: &Arc<Self>, scope: Scope) {
        let number = self.scopes.domain(scope);
        self.domain(number).doubt(scope, self.clock.now());
        self.send_notices(number);
        self.parts[number].has_news.notify_one();
    }

    /// Waits until the node has heard of all writes in a domain before `moment`, for as long as its
    /// present lease lasts. Returns whether it has.
    pub(crate) async fn hear_all(&self, number: usize, moment: Time) -> bool {
        let Part { domain, has_news, renewed, .. } = &self.parts[number];
        let end = domain.lease_end();
        loop {
            let (granted, now) = (renewed.notified(), self.clock.now());
            if domain.has_heard_all(moment, now) {
                return true;
            }
            has_news.notify_one();
            if now >= end || timeout(end.since(now).min(self.lease), granted).await.is_err() {
                return false;
            }
        }
    }

    /// Whether the node caches and writes as it will from now on, or has waited long enough for that.
    pub(crate) fn has_joined(&self) -> bool {
        let now = self.clock.now();
        let has_joined = |part: &Part| {
            let is_settled = part.domain.is_settled(now) || part.is_home_settled.load(Relaxed);
            let patience = outlast(part.settle) + self.lease * 4;
            (is_settled && part.domain.is_leased(now)) || now.since(Time::default()) > patience
        };
        self.has_joined.fetch_or(self.parts.iter().all(has_joined), Relaxed);
        self.has_joined.load(Relaxed)
    }
}

impl Registration {
    /// Asks the home whether a neighbour's copy of this version may be kept.
    pub(crate) async fn confirm(&self, version: u32) -> bool {
        let (mesh, number) = (&self.mesh, self.mesh.scopes.domain(self.ticket.scopes[0]));
        if let Some(home) = mesh.home(number).filter(|home| home.health() == Health::Up) {
            let register = ("register", (number as u32, self.ticket, version));
            return mesh.call(&home, Lane::Directory, register, mesh.lease).await.unwrap_or(false);
        }
        false
    }
}

impl Order {
    /// Takes over what the home has registered under this order.
    pub(crate) fn accept(&self, scopes: [Scope; 3], is_strong: bool) -> Registration {
        self.mesh.domain(self.domain).adopt(&self.ticket, &scopes);
        Registration { mesh: self.mesh.clone(), ticket: self.ticket.for_entry(scopes, is_strong) }
    }
}

impl Drop for Order {
    fn drop(&mut self) {
        self.mesh.domain(self.domain).close_ticket(&self.ticket);
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.mesh.domain_of(self.ticket.scopes[0]).release(&self.ticket.scopes);
    }
}

fn digests(key: &[u8; 32], rules: &Rules) -> [u64; 2] {
    rules.digests.map(|digest| hash(key, &digest.to_le_bytes()))
}

fn hash(key: &[u8; 32], bytes: &[u8]) -> u64 {
    let hash: [u8; 32] = blake3::keyed_hash(key, bytes).into();
    u64::from_le_bytes(std::array::from_fn(|at| hash[at]))
}

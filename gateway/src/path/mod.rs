//! The request path. A call goes from the [`Router`], which learns what it is and follows its
//! forwards, through the cache, an object wrapper, to the forwarder, which is the servant.

mod cache;
mod changes;
mod control;
mod edition;
mod facts;
mod flight;
mod forwarder;
mod invalidate;
mod observe;
mod outcome;
mod read;
mod relay;
mod router;
mod ship;
mod write;

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use foldhash::fast::RandomState;
use orbgate_cache::{Occupancy, Scope, Scopes, Stamp, Store, Time, Watcher};
use orbgate_giop::{ContextId, DecodeError, Reply};
use orbgate_idl::{Findings, Key};
use orbgate_orb::{Call, Failure, Fingerprint, Limits, Links, Servant, TlsClient, TlsServer};
use tokio::sync::Semaphore;
use tokio::time::Instant;
use tracing::warn;

pub(crate) use control::{CONTROL_IDL, Control};
pub(crate) use invalidate::{Refusal, Subject};
pub(crate) use outcome::Outcome;
pub(crate) use router::{Relayed, Router};

use crate::clock::Clock;
use crate::disk::{self, Disk};
use crate::mesh::{self, Mesh};
use crate::reference::{Named, Origin, Origins, Place};
use crate::rules::{Handling, HandlingId, KINDS, Read, Rules};
use crate::throttle::Throttle;
use crate::watch::{Counters, Tails};
use crate::{Config, Error, digest};
use edition::{Edition, Held};
use facts::Facts;
use flight::Flights;
use read::{Entry, Spill, Standing};
use relay::Way;
use ship::Shipments;

/// What the calls of all listeners share.
pub(crate) struct Shared {
    edition: ArcSwap<Edition>,
    pub(crate) origins: Origins,
    pub(crate) counters: Counters,
    pub(crate) tails: Tails,
    /// Whether calls are noted for advice.
    pub(crate) observes: bool,
    pub(crate) mesh: Option<Arc<Mesh>>,
    pub(crate) disk: Option<Arc<Disk>>,
    /// The first origin, if that is in this process.
    pub(crate) servant: Option<Arc<dyn Servant>>,
    /// Whether entries also hold their replies as values, for stubs in this process.
    pub(crate) keeps_values: bool,
    store: Store<Entry>,
    scopes: Arc<Scopes>,
    standing: Standing,
    fetches: Flights<read::FetchId, read::Fetched>,
    /// Room for the cells of split calls.
    cells: Semaphore,
    shipments: Shipments,
    facts: Facts,
    /// For each origin, the connections that belong to no client: its pool, and those for refreshes.
    pools: Vec<Links>,
    hasher: RandomState,
    pub(crate) clock: Clock,
    /// Room for the hits that are being verified.
    checks: Arc<Semaphore>,
    complaints: Throttle,
    mismatches: Throttle,
    invalidations: Throttle,
}

/// A call whose object is known.
#[derive(Clone)]
struct Job {
    call: Call,
    object: Named,
    /// Those of the moment when it arrived.
    rules: Held,
    /// The certificate of its client, if that had to show one.
    identity: Option<Arc<Fingerprint>>,
    /// `None` for an operation that the IDL lacks.
    handling: Option<HandlingId>,
    listener: usize,
    arrived: Instant,
    /// What the cache has made of it. Only the reply to a miss may be kept.
    outcome: Outcome,
    caller: Caller,
    way: Way,
    /// If a forward has led it to `object`, the domain of the object that its client named.
    forwarded_from: Option<usize>,
    freshness: Freshness,
}

/// Which entries that are not strong are fresh enough for a caller's session.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Freshness {
    Any,
    /// Those of this node, and what the call fetches for itself from the home.
    Registered,
    /// None.
    Origin,
}

/// Who waits for a call.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Caller {
    Client,
    /// The gateway makes it in the background.
    Nobody,
    /// The gateway makes it because its own clients are likely to.
    Shipper,
    /// Another node of the mesh.
    Node,
    /// A node that gets nothing from the cache: it has other IDL or rules, or it checks an entry.
    Stranger,
}

/// How a job ended. It comes back, because a forward sends it on.
struct Ended {
    job: Job,
    result: Result<Reply, Failure>,
    /// What the reply holds, if it was walked.
    findings: Option<Findings>,
    /// Until when another node may keep the reply, if it may.
    expires: Option<Time>,
    /// Whether the reply is one that any caller would get.
    is_shared: bool,
}

impl Caller {
    #[inline]
    fn is_waiting(self) -> bool {
        !matches!(self, Self::Nobody | Self::Shipper)
    }

    fn is_node(self) -> bool {
        matches!(self, Self::Node | Self::Stranger)
    }
}

impl Job {
    /// A client's call that has just arrived.
    #[inline]
    fn new(shared: &Shared, call: Call, object: Named, listener: usize) -> Self {
        let (arrived, outcome, caller) = (Instant::now(), Outcome::Refused, Caller::Client);
        Self {
            rules: shared.rules(),
            identity: call.session.certificate().cloned(),
            call,
            object,
            handling: None,
            listener,
            arrived,
            outcome,
            caller,
            way: Way::Any,
            forwarded_from: None,
            freshness: Freshness::Any,
        }
    }

    /// A client's call as a new one, on connections that belong to no client.
    fn unattended(mut self, caller: Caller) -> Self {
        // The deadlines in it are those of a call that has ended.
        self.call.request.contexts.remove(ContextId::INVOCATION_POLICIES);
        Self { caller, arrived: Instant::now(), way: Way::Any, freshness: Freshness::Any, ..self }
    }

    #[inline]
    fn handling(&self) -> Option<&Handling> {
        self.handling.map(|id| self.rules.handling(id))
    }

    /// The rule that makes it a read, if one does.
    fn read_rule(&self) -> Option<&Arc<Read>> {
        self.handling()?.read(&self.call.request.body, self.call.dialect)
    }

    /// Ends the job without the forwarder.
    #[inline]
    fn ends(self, outcome: Outcome, result: Result<Reply, Failure>) -> Ended {
        Ended {
            job: Self { outcome, ..self },
            result,
            findings: None,
            expires: None,
            is_shared: false,
        }
    }
}

impl Shared {
    /// Call this inside the runtime for the work that no call waits for.
    pub(crate) fn new(
        config: &Config,
        rules: Rules,
        origins: Origins,
        (limits, mesh_tls): (&Limits, Option<(TlsServer, TlsClient)>),
    ) -> Result<Self, Error> {
        let (cache, hasher, clock) =
            (&config.settings.cache, RandomState::default(), Clock::start());
        let settings = config.settings.mesh.as_ref().map(toml::Spanned::get_ref);
        let hashed = match (settings, &cache.disk) {
            (Some(_), _) => mesh::HASHED_SCOPES / origins.domains().max(1),
            (None, Some(_)) => disk::HASHED_SCOPES,
            // About one version for each entry that fits.
            (None, None) => {
                (cache.memory.0 / 512).clamp(1 << 16, 1 << 24) / origins.domains().max(1)
            }
        };
        let scopes = Arc::new(Scopes::new(origins.domains(), KINDS + 1, hashed));
        let join = |settings| {
            Mesh::new(
                config,
                settings,
                (&rules, &origins),
                (scopes.clone(), clock),
                (limits, mesh_tls),
            )
        };
        let mesh = settings.map(join).transpose()?.map(Arc::new);
        let open =
            |settings| Disk::open(config, settings, (&rules, &origins), (scopes.clone(), clock));
        let disk = cache.disk.as_ref().map(open).transpose()?;
        let spill =
            |disk| Arc::new(Spill { disk, mesh: mesh.clone(), scopes: scopes.clone(), clock });
        Ok(Self {
            store: Store::new(cache.memory.0, cache.policy.0, hasher.hash_one(0))
                .watched_by(mesh.clone().map(|it| it as Arc<dyn Watcher<Entry>>))
                .watched_by(disk.clone().map(|it| spill(it) as Arc<dyn Watcher<Entry>>)),
            standing: Standing::new(hasher.hash_one(2)),
            cells: Semaphore::new(read::CELLS_IN_FLIGHT),
            shipments: Shipments::new(config),
            fetches: Flights::default(),
            facts: Facts::new(hasher.hash_one(1)),
            pools: origins.all.iter().map(|_| Links::new(limits.clone())).collect(),
            counters: Counters::new(config.settings.threads(), origins.all.len()),
            tails: Tails::default(),
            observes: config.settings.admin.is_some() && config.settings.observe != Some(false),
            checks: Arc::new(Semaphore::new(read::CHECKS_IN_FLIGHT)),
            edition: ArcSwap::from_pointee(Edition::new(rules, origins.all.len())),
            complaints: Throttle::default(),
            mismatches: Throttle::default(),
            invalidations: Throttle::default(),
            servant: None,
            keeps_values: false,
            mesh,
            disk,
            scopes,
            clock,
            hasher,
            origins,
        })
    }

    pub(crate) fn occupancy(&self) -> Occupancy {
        self.store.occupancy()
    }

    pub(crate) fn waiting_reads(&self) -> usize {
        self.fetches.waiters()
    }

    pub(crate) fn shipments(&self) -> usize {
        self.shipments.count()
    }

    pub(crate) fn clear(&self) {
        self.store.purge(|_| true);
    }

    /// Frees the memory of some of the entries that can never be served again.
    pub(crate) fn sweep(&self) {
        let now = self.clock.now();
        self.store.sweep(|entry| entry.is_dead(&self.scopes, now));
    }

    #[inline]
    fn origin(&self, object: &Named) -> &Origin {
        &self.origins.all[object.site.origin]
    }

    fn deadline(&self, job: &Job) -> Instant {
        job.arrived + self.origin(&job.object).timeout
    }

    /// The host is left out, because one server can have many. Servers that use the same port and
    /// key therefore invalidate each other's entries, which costs only hits.
    fn object_scope(&self, object: &Named) -> Scope {
        let port = if let Place::Elsewhere(_, _, port) = object.site.place { port } else { 0 };
        let hash = match &self.mesh {
            None if self.disk.is_some() => digest::of([&port.to_le_bytes(), &object.key[..]]),
            None => self.hasher.hash_one((port, &object.key[..])),
            Some(mesh) => mesh.hash(&[&port.to_le_bytes(), &object.key[..]].concat()),
        };
        self.scopes.hashed(self.origin(object).domain, hash)
    }

    /// The scopes of the entries of one kind, at all origins.
    fn kind_scopes(&self, kind: usize) -> impl Iterator<Item = Scope> {
        let scopes = move |domain| [self.scopes.named(domain, kind), self.forwarded_scope(domain)];
        (0..self.origins.domains()).flat_map(scopes)
    }

    /// What stands in place of its kind's scope for an entry that was reached by a forward. A write
    /// that names objects in its arguments cannot know which of those entries are theirs.
    fn forwarded_scope(&self, domain: usize) -> Scope {
        self.scopes.named(domain, KINDS)
    }

    /// The scope of all strong entries of the object's origin.
    fn strong_scope(&self, object: &Named) -> Scope {
        self.scopes.whole(self.origin(object).domain, true)
    }

    /// Drops the entries of a scope: here at once, and at other nodes soon.
    fn invalidate(&self, scope: Scope) {
        match &self.mesh {
            None => self.scopes.invalidate(&[scope]),
            Some(mesh) => mesh.doubt(scope),
        }
        self.disk.as_ref().map(|disk| disk.end(&[scope]));
    }

    /// Waits until no write keeps `scopes` closed. It looks now and then, since no client waits.
    async fn opened(&self, scopes: &[Scope], deadline: Instant) -> Option<Stamp> {
        let mut pause = Duration::from_millis(1);
        loop {
            let stamp = self.scopes.stamp(scopes, self.clock.now());
            if stamp.is_some() || Instant::now() >= deadline {
                return stamp;
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(Duration::from_millis(16));
        }
    }

    #[cold]
    fn note_unwalkable(&self, handling: &Handling, cause: DecodeError) {
        self.counters.unwalkable.fetch_add(1, Relaxed);
        if !handling.has_complained.swap(true, Relaxed) {
            warn!(
                "a body of {} cannot be walked, so it passes unchanged and uncached: {cause}",
                handling.name
            );
        }
    }
}

/// Appends what tells an object from all others.
#[inline]
fn push_object(key: &mut Key, Named { site, key: own, .. }: &Named) {
    key.push(&(site.origin as u32).to_le_bytes());
    match &site.place {
        Place::Endpoint(position) => key.push(&[0, *position as u8, (*position >> 8) as u8]),
        Place::AnyEndpoint => key.push(&[1]),
        Place::Elsewhere(side, host, port) => {
            key.push(&[2 + *side as u8, *port as u8, (*port >> 8) as u8]);
            key.push_counted(host);
        }
    }
    key.push_counted(own);
}

//! The request path. A call goes from the [`Router`], which learns what it is and follows its
//! forwards, through the cache, an object wrapper, to the forwarder, which is the servant.

mod cache;
mod entry;
mod facts;
mod flight;
mod forwarder;
mod outcome;
mod read;
mod router;
mod write;

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::fast::RandomState;
use orbgate_cache::{Occupancy, Scope, Scopes, Store, Time};
use orbgate_giop::{DecodeError, Reply};
use orbgate_idl::{Findings, Key};
use orbgate_orb::{Call, Failure, Limits, Links};
use tokio::time::Instant;
use tracing::warn;

pub(crate) use outcome::{Counters, Outcome};
pub(crate) use router::Router;

use crate::Config;
use crate::config::Consistency;
use crate::reference::{Named, Origin, Origins, Place};
use crate::rules::{Handling, HandlingId, Rules};
use entry::Entry;
use facts::Facts;
use flight::Flights;

/// What the calls of all listeners share.
pub(crate) struct Shared {
    pub(crate) rules: Rules,
    pub(crate) origins: Origins,
    pub(crate) counters: Counters,
    store: Store<Entry>,
    scopes: Scopes,
    fetches: Flights<read::FetchId, read::Fetched>,
    facts: Facts,
    /// For each origin, the connections that belong to no client: its pool, and those for refreshes.
    pools: Vec<Links>,
    hasher: RandomState,
    started: Instant,
    /// The second, counted from `started`, from which a failed call is logged again.
    next_warning: AtomicU64,
}

/// A call whose object is known.
#[derive(Clone)]
struct Job {
    call: Call,
    object: Named,
    /// `None` for an operation that the IDL lacks.
    handling: Option<HandlingId>,
    listener: usize,
    arrived: Instant,
    /// What the cache has made of it. Only the reply to a miss may be kept.
    outcome: Outcome,
    /// Whether no client waits for it.
    in_background: bool,
}

/// How a job ended. It comes back, because a forward sends it on.
struct Ended {
    job: Job,
    result: Result<Reply, Failure>,
    /// What the reply holds, if it was walked.
    findings: Option<Findings>,
}

impl Job {
    /// Ends the job without the forwarder.
    #[inline]
    fn ends(self, outcome: Outcome, result: Result<Reply, Failure>) -> Ended {
        Ended { job: Self { outcome, ..self }, result, findings: None }
    }
}

impl Shared {
    pub(crate) fn new(config: &Config, rules: Rules, origins: Origins, limits: &Limits) -> Self {
        let (cache, hasher) = (&config.settings.cache, RandomState::default());
        // About one version for each entry that fits.
        let hashed = (cache.memory.0 / 512).clamp(1 << 16, 1 << 24);
        Self {
            store: Store::new(cache.memory.0, cache.policy.0, hasher.hash_one(0)),
            scopes: Scopes::new(rules.count() + 2 * origins.all.len(), hashed),
            fetches: Flights::default(),
            facts: Facts::new(hasher.hash_one(1)),
            pools: origins.all.iter().map(|_| Links::new(limits.clone())).collect(),
            counters: Counters::default(),
            started: Instant::now(),
            next_warning: AtomicU64::new(0),
            hasher,
            rules,
            origins,
        }
    }

    pub(crate) fn occupancy(&self) -> Occupancy {
        self.store.occupancy()
    }

    pub(crate) fn waiting_reads(&self) -> usize {
        self.fetches.waiters()
    }

    /// Frees the memory of some of the entries that can never be served again.
    pub(crate) fn sweep(&self) {
        let now = self.time(Instant::now());
        self.store.sweep(|entry| entry.is_dead(&self.scopes, now));
    }

    #[inline]
    fn time(&self, instant: Instant) -> Time {
        Time::default() + instant.saturating_duration_since(self.started)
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
        self.scopes.hashed(self.hasher.hash_one((self.origin(object).group, port, &object.key[..])))
    }

    fn rule_scope(&self, rule: usize) -> Scope {
        self.scopes.named(rule)
    }

    /// The scope of all strong entries of the object's origin, or of all its others.
    fn origin_scope(&self, object: &Named, consistency: Consistency) -> Scope {
        let is_weak = consistency != Consistency::Strong;
        self.scopes.named(self.rules.count() + 2 * self.origin(object).group + usize::from(is_weak))
    }

    /// Drops the entries of a scope.
    fn invalidate(&self, scope: Scope) {
        drop(self.scopes.write(vec![scope]));
    }

    /// Lets one warning through each second, so that an outage does not flood the log.
    fn may_warn(&self) -> bool {
        let now = self.started.elapsed().as_secs();
        self.next_warning.fetch_max(now + 1, Relaxed) <= now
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

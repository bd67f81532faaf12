//! The rules that are in force, and how others take their place.
//!
//! A call keeps the rules under which it arrived. A key begins with the fingerprint of its read, so
//! no call finds an entry that was made under another rule.

use std::ops::Deref;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::Guard;
use foldhash::HashSet;
use orbgate_cache::mesh::Awaited;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::Shared;
use crate::advice::Sightings;
use crate::rules::{HandlingId, Rules};
use crate::watch::Series;

/// How often a reload looks whether the calls under the old rules have ended.
const POLL: Duration = Duration::from_millis(2);

/// Rules, and what is kept by their numbering.
pub(crate) struct Edition {
    rules: Rules,
    /// For each handling, one for each origin.
    series: Box<[OnceLock<Arc<Series>>]>,
    origins: usize,
    pub(crate) sightings: Sightings,
}

/// Keeps an edition alive. Taking one touches no counter that threads share.
pub(crate) struct Held(Guard<Arc<Edition>>);

impl Edition {
    pub(super) fn new(rules: Rules, origins: usize) -> Self {
        let series = (0..rules.handlings().len() * origins).map(|_| OnceLock::new()).collect();
        Self { rules, series, origins, sightings: Sightings::default() }
    }

    #[inline]
    pub(super) fn series(&self, handling: HandlingId, origin: usize) -> &OnceLock<Arc<Series>> {
        &self.series[handling.0 as usize * self.origins + origin]
    }
}

impl Deref for Edition {
    type Target = Rules;

    #[inline]
    fn deref(&self) -> &Rules {
        &self.rules
    }
}

impl Deref for Held {
    type Target = Edition;

    #[inline]
    fn deref(&self) -> &Edition {
        &self.0
    }
}

impl Clone for Held {
    fn clone(&self) -> Self {
        Self(Guard::from_inner(Arc::clone(&self.0)))
    }
}

impl Shared {
    #[inline]
    pub(crate) fn rules(&self) -> Held {
        Held(self.edition.load())
    }

    pub(super) fn is_current(&self, rules: &Held) -> bool {
        Arc::ptr_eq(&rules.0, &self.edition.load())
    }

    /// Puts `rules` in force, and then calls `done` with whether they differ from the old ones.
    /// No other reload may begin before that.
    ///
    /// To the kinds whose writes change, this is itself a write. It lasts until the calls under
    /// the old rules have taken effect, since those do not close what the new rules would.
    pub(crate) async fn reload(self: Arc<Self>, rules: Rules, done: impl FnOnce(bool)) {
        let old = self.edition.load_full();
        if old.digests == rules.digests {
            return done(false);
        }
        let kinds = old.changed_kinds(&rules).into_iter();
        let write = self.close(kinds.flat_map(|kind| self.kind_scopes(kind)).collect());
        // The other homes have their own rules, and end their holders' entries when they reload.
        let mut own = write.scopes().to_vec();
        if let Some(mesh) = &self.mesh {
            own.retain(|scope| mesh.domain_of(*scope).is_home(self.clock.now()));
        }
        if let Err(cause) = self.end_everywhere(&own, Awaited::Strong).await {
            warn!("the entries of the old rules may outlast this reload elsewhere: {cause}");
        }
        let reads: HashSet<u64> = rules.reads().map(|read| read.id).collect();
        self.edition.store(Arc::new(Edition::new(rules, self.origins.all.len())));
        self.mesh.iter().for_each(|mesh| mesh.follow(&self.rules()));
        self.standing.clear();
        self.store.purge(|key| {
            key.first_chunk().is_none_or(|id| !reads.contains(&u64::from_le_bytes(*id)))
        });
        done(true);

        let (lingering, deadline) = (Arc::downgrade(&old), Instant::now() + self.longest_call());
        drop(old);
        while lingering.strong_count() > 0 && Instant::now() < deadline {
            sleep(POLL).await;
        }
        write.settle(self.scopes.settled_by());
    }
}

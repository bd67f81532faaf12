//! Asking the neighbours for a copy.

use std::time::Duration;

use orbgate_cache::Scope;
use orbgate_cache::mesh::Search;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::Mesh;
use super::node::Lane;
use super::recent::Recent;
use super::wire::{Copy, Wanted};

/// What decides whether a search is worth making.
pub(super) struct Searching {
    /// For each domain, the round trip to its home and the mean time of a fetch.
    costs: Mutex<Vec<(Duration, Option<Duration>)>>,
    /// The scopes of which a neighbour may still have a weak entry that a write through this node has ended.
    written: Recent,
}

impl Searching {
    pub(super) fn new(domains: usize) -> Self {
        Self { costs: Mutex::new(vec![Default::default(); domains]), written: Recent::default() }
    }

    pub(super) fn note_home(&self, domain: usize, round_trip: Duration) {
        self.costs.lock()[domain].0 = round_trip;
    }
}

impl Mesh {
    /// Notes how long a fetch took that no neighbour answered.
    pub(crate) fn note_fetch(&self, domain: usize, took: Duration) {
        let mean = &mut self.searching.costs.lock()[domain].1;
        *mean = Some(mean.map_or(took, |mean| (mean * 7 + took) / 8));
    }

    /// Notes a write through this node, so that its clients do not get what it ended from elsewhere.
    pub(crate) fn note_write(&self, scopes: &[Scope]) {
        let until = self.clock.now() + self.lease * 2;
        scopes.iter().for_each(|scope| self.searching.written.mark(scope.0.into(), until));
    }

    /// Notes that this node has come to hold a key, or has ceased to.
    pub(crate) fn announce(&self, key: &[u8], is_held: bool) {
        if !self.is_guest() {
            let hash = self.hash(key) as u32;
            self.routes.lock().announce(hash, is_held);
        }
    }

    /// A valid copy from another node, if one can be had in a part of the time that a fetch takes.
    pub(crate) async fn find(
        &self,
        wanted: &Wanted,
        scopes: &[Scope],
        is_strong: bool,
    ) -> Option<Copy> {
        let (domain, now) = (wanted.domain as usize, self.clock.now());
        let is_written = |scope: &Scope| self.searching.written.is_marked(scope.0.into(), now);
        if !is_strong && scopes.iter().any(is_written) {
            return None;
        }
        let (round_trip, fetch) = self.searching.costs.lock()[domain];
        let home = self.home(domain).and_then(|home| self.place(&home.name)).unwrap_or(u32::MAX);
        let mut search = self.routes.lock().search(home, round_trip.max(fetch.unwrap_or_default()));
        self.search(wanted, &mut search).await
    }

    /// Goes on with a search from this node, depth first.
    pub(super) async fn search(&self, wanted: &Wanted, search: &mut Search) -> Option<Copy> {
        let keys: Vec<u32> = wanted.keys.iter().map(|key| self.hash(key) as u32).collect();
        loop {
            let (place, onward) = self.routes.lock().next(&keys, search)?;
            let (node, started) = (self.node_at(place)?, Instant::now());
            // The call's own deadline is long, since one that passes also ends the connection.
            let find =
                self.call(&node, Lane::Search, ("find", (wanted.clone(), onward)), self.lease);
            match timeout(search.time, find).await {
                Ok(Ok((Some(copy), _))) => return Some(copy),
                Ok(Ok((None, returned))) => search.resume(Some(returned), started.elapsed()),
                _ => {
                    self.routes.lock().failed(place, false);
                    search.resume(None, started.elapsed());
                }
            }
        }
    }
}

//! A miss in a mesh: ask the neighbours, then the home, and keep only what the home has registered.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orbgate_cache::Scope;
use tokio::time::Instant;

use super::entry::Entry;
use super::{Reading, Stamped, offer, propagate};
use crate::mesh::wire::{Context, Copy, Receipt, Wanted};
use crate::mesh::{Health, Host, Mesh, Registration};
use crate::path::relay::Way;
use crate::path::{Caller, Ended, Job, Outcome, Shared, forwarder};

/// By what right a reply may be kept.
pub(super) enum Claim {
    /// This node sees every write, or the rule needs it to see none.
    Own,
    /// The home has registered this node, at this version.
    Registered(Arc<Registration>, u32),
    /// It is a neighbour's copy of this version, which the home has yet to confirm.
    Copied(Arc<Registration>, u32),
    None,
}

impl Claim {
    /// Offers an entry to the store.
    pub(super) fn keep(
        &self,
        shared: &Arc<Shared>,
        key: &[u8],
        body: &Bytes,
        mut entry: Entry,
        took: Duration,
    ) {
        match self {
            Self::Own => offer(shared, key, body, entry, took),
            Self::Registered(_pinned, version) => {
                entry.register(*version);
                offer(shared, key, body, entry, took);
            }
            &Self::Copied(ref registration, version) => {
                let (shared, key, body) = (shared.clone(), key.to_vec(), body.clone());
                let registration = registration.clone();
                tokio::spawn(async move {
                    if registration.confirm(version).await {
                        Self::Registered(registration, version)
                            .keep(&shared, &key, &body, entry, took);
                    }
                });
            }
            Self::None => {}
        }
    }
}

impl Reading<'_> {
    /// While this lives, a registration that stands does not end with the eviction of its entries.
    pub(super) fn stay_registered(&self, scopes: [Scope; 3]) -> Option<Registration> {
        self.shared.mesh.as_ref()?.ticket(scopes, self.rule.consistency.is_strong())
    }

    /// Fetches. Also returns the right to keep the reply, and how long that has left to live.
    pub(super) async fn cooperate(
        &self,
        mesh: &Arc<Mesh>,
        job: Job,
        stamped: Stamped,
        searches: bool,
    ) -> (Ended, Claim, Duration) {
        let (shared, (scopes, stamp)) = (self.shared, stamped);
        let (number, is_strong) =
            (shared.origin(&job.object).domain, self.rule.consistency.is_strong());
        let domain = mesh.domain(number);
        let (is_home, registration) =
            (domain.is_home(shared.clock.now()), mesh.ticket(scopes, is_strong).map(Arc::new));

        // Another node has searched already, and a neighbour's entry is no newer than this one's was.
        if searches && job.caller == Caller::Client && !self.is_choosy(&job) {
            let term = registration.as_ref().map_or_else(|| domain.term(), |it| it.ticket.term);
            let keys = self.question.keys().map(Bytes::copy_from_slice).collect();
            let wanted = Wanted { domain: number as u32, term, keys };
            if let Some(copy) = mesh.find(&wanted, &scopes, is_strong).await {
                let claim = match (registration, copy.version) {
                    (Some(registration), Some(version)) => Claim::Copied(registration, version),
                    (None, Some(version)) if is_home && version == stamp.version() => Claim::Own,
                    _ => Claim::None,
                };
                let mut ended = forwarder::outward(shared, job, Ok(copy.reply()));
                ended.job.outcome = Outcome::PeerHit;
                return (ended, claim, copy.life);
            }
        }

        let way = registration.as_ref().map_or(Way::Any, |it| Way::Fill(Box::new(it.ticket)));
        let started = Instant::now();
        let mut ended = self.next.invoke(Job { way, ..job }).get().await;
        mesh.note_fetch(number, started.elapsed());
        let receipt = ended.result.as_mut().ok().and_then(|reply| {
            Receipt::get(&reply.contexts).inspect(|_| reply.contexts.remove(Receipt::ID))
        });
        let home_disagrees =
            || mesh.home(number).is_some_and(|it| matches!(it.health(), Health::Disagrees(_)));
        let claim = match (receipt.as_ref().map(|receipt| receipt.version), registration) {
            (Some(Some(version)), Some(registration)) => Claim::Registered(registration, version),
            (Some(_), _) => Claim::None,
            (None, _) if is_home => Claim::Own,
            (None, _) if is_strong || home_disagrees() => {
                ended.job.outcome = Outcome::BypassMesh;
                Claim::None
            }
            (None, _) => {
                domain.note_stray();
                Claim::Own
            }
        };
        let life = receipt.filter(|it| it.version.is_some()).map_or(Duration::MAX, |it| it.life);
        (ended, claim, life)
    }
}

impl Host for Shared {
    fn fill(&self) -> f64 {
        self.store.fill()
    }

    fn copy(&self, wanted: &Wanted) -> Option<Copy> {
        let (now, mesh) = (self.clock.now(), self.mesh.as_ref()?);
        let (domain, mut version) = (mesh.domain(wanted.domain as usize), None);
        let is_home = domain.is_home(now);
        let served = wanted.keys.iter().find_map(|key| {
            self.store.get(key, now, |found| {
                // A stray has no version that the home would know.
                version =
                    (is_home || found.meta.registered().is_some()).then_some(found.meta.version);
                Entry::serve(found, &self.scopes, now, false)
            })
        })?;
        Some(Copy::of(&served.reply, served.expires.since(now), version))
    }

    fn invalidated(self: Arc<Self>, scopes: &[Scope]) {
        propagate(&self, scopes);
    }
}

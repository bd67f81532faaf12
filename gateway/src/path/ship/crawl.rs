//! Walking a graph near its origin, level by level. Its reads take the same path as a client's, so
//! they fill the store, and a client that asks for one meanwhile shares its fetch.

use std::sync::{Arc, Weak};

use futures_util::future::join_all;
use futures_util::stream::{self, StreamExt};
use orbgate_cache::mesh::OpenTicket;
use orbgate_giop::{Body, Ior, ReplyStatus};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::underway::{Shipment, Tally};
use crate::mesh::wire::{Copy, Parcel};
use crate::path::{Ended, Job, Outcome, Router, Shared, read, relay};
use crate::reference::{Named, Side};
use crate::rules::Reach;

/// What an entry takes beside its body, in a message or in the store.
const OVERHEAD: usize = 256;

/// Another node's ticket, and where its parcels go until its time is up.
type Receiver = (OpenTicket, Weak<Mutex<Vec<(Parcel, Instant)>>>);

pub(super) struct Crawl {
    router: Router,
    /// The call that has missed. The reads have its dialect and service contexts.
    asked: Job,
    reach: Reach,
    receiver: Option<Receiver>,
    progress: Mutex<Progress>,
}

struct Progress {
    shipment: Shipment,
    /// The next level.
    found: Vec<Named>,
    bytes: usize,
    tally: Tally,
    has_failed: bool,
}

impl Crawl {
    pub(super) fn new(
        shared: Arc<Shared>,
        asked: Job,
        reach: Reach,
        shipment: Shipment,
        receiver: Option<Receiver>,
    ) -> Self {
        let (found, bytes, tally, has_failed) = Default::default();
        let progress = Mutex::new(Progress { shipment, found, bytes, tally, has_failed });
        Self { router: Router::new(shared, asked.listener), asked, reach, receiver, progress }
    }

    /// Starts at the object that was called, and at those in its reply. Unless the shipment is for
    /// another node, it has claimed them.
    pub(super) async fn run(self, own: Option<Named>, next: Vec<Named>) {
        if self.receiver.is_none() {
            self.progress.lock().found = next;
        } else {
            own.iter().for_each(|own| _ = self.progress.lock().shipment.claim(own));
            self.discover(next, 1);
        }
        let (mut level, at_once) = (Vec::from_iter(own), self.calls().1);
        for depth in 0..=self.reach.depth {
            let visit = |object| self.visit(object, depth);
            stream::iter(level).for_each_concurrent(at_once, visit).await;
            level = std::mem::take(&mut self.progress.lock().found);
            if level.is_empty() {
                break;
            }
        }
        let Progress { shipment, tally, .. } = self.progress.into_inner();
        shipment.end(tally);
    }

    fn calls(&self) -> &(tokio::sync::Semaphore, usize) {
        &self.router.shared.shipments.calls[self.asked.object.site.origin]
    }

    fn is_over(&self) -> bool {
        let Progress { bytes, tally, has_failed, .. } = *self.progress.lock();
        (bytes >= self.reach.bytes || tally.is_wasteful() || has_failed)
            || self.receiver.as_ref().is_some_and(|(_, parcels)| parcels.strong_count() == 0)
    }

    fn discover(&self, objects: Vec<Named>, depth: usize) {
        let Progress { shipment, found, .. } = &mut *self.progress.lock();
        for object in objects.into_iter().filter(|_| depth <= self.reach.depth) {
            if shipment.objects() < self.reach.objects && shipment.claim(&object) {
                found.push(object);
            }
        }
    }

    /// An object whose interface is known is asked nothing that its own rules do not ship.
    async fn visit(&self, object: Named, depth: usize) {
        let (rules, mesh, asked) =
            (&self.asked.rules, &self.router.shared.mesh, &self.asked.call.request);
        let interface = rules.interface_with_id(&object.type_id);
        let is_wanted = |name: &&str| {
            let is_answered = depth == 0 && **name == *asked.operation;
            !is_answered && interface.is_none_or(|it| rules.find(it, name).is_some())
        };
        let scope = self.router.shared.object_scope(&object);
        let was_held =
            self.receiver.as_ref().zip(mesh.as_ref()).is_none_or(|((ticket, _), mesh)| {
                depth > 0 && mesh.domain_of(scope).is_registered(ticket.holder, scope)
            });
        let names = rules.shipped.iter().map(|name| &**name).filter(is_wanted);
        join_all(names.map(|name| self.read(&object, name, depth, was_held))).await;
    }

    /// A crawl ends where it meets what its receiver has already: a hit, on an object that `was_held`.
    async fn read(&self, object: &Named, name: &str, depth: usize, was_held: bool) -> Option<()> {
        let (shared, _call) = (&self.router.shared, self.calls().0.acquire().await.ok()?);
        (!self.is_over()).then_some(())?;
        let forwarded_from = self.asked.forwarded_from.filter(|_| depth == 0);
        let mut job = Job { object: object.clone(), forwarded_from, ..self.asked.clone() };
        (job.call.request.operation, job.call.request.body) = (name.into(), Body::empty());
        job.arrived = Instant::now();

        let mut registered = None;
        let ended =
            self.router.prefetch(job, |job| self.admit(job, &mut registered).is_some()).await?;
        let is_known = was_held && ended.job.outcome == Outcome::Hit;
        let size = ended.result.as_ref().map_or(0, |reply| reply.body.bytes().len() + OVERHEAD);
        let fits = {
            let mut progress = self.progress.lock();
            progress.has_failed |= ended.result.is_err();
            progress.bytes += if is_known { 0 } else { size };
            if self.receiver.is_none() && ended.is_shared && !is_known {
                progress.tally.add(read::is_held(shared, &ended.job));
            }
            progress.bytes <= self.reach.bytes
        };
        registered
            .and_then(|(parcel, version)| self.pack(parcel, version, &ended, fits && !is_known));
        if ended.is_shared && !is_known {
            self.discover(references(shared, &ended), depth + 1);
        }
        Some(())
    }

    /// Lets only a shipped read be made, and registers the receiver for it first.
    fn admit(&self, job: &Job, registered: &mut Option<(Parcel, u32)>) -> Option<()> {
        let (shared, rule) = (&self.router.shared, job.handling()?.shipped_read()?);
        // The receiver would drop what it holds of an object when it learns of its forward.
        let ticket = self.receiver.as_ref().filter(|_| job.forwarded_from.is_none());
        if let Some(((ticket, _), mesh)) = ticket.zip(shared.mesh.as_ref()) {
            let scopes = read::scopes(shared, rule, job);
            let ticket = ticket.for_entry(scopes, rule.consistency.is_strong());
            let version = mesh.domain_of(scopes[0]).register(&ticket, None, shared.clock.now())?;
            let (object, key) = (relay::whereabouts(shared, &job.object), job.object.key.clone());
            *registered =
                Some((Parcel { object, key, read: rule.id, ..Parcel::default() }, version));
        }
        Some(())
    }

    /// Even a parcel with no reply goes, since it tells the receiver what to deregister.
    fn pack(&self, parcel: Parcel, version: u32, ended: &Ended, is_wanted: bool) -> Option<()> {
        let (now, took) = (self.router.shared.clock.now(), ended.job.arrived.elapsed());
        let expires = ended.expires.filter(|_| is_wanted && ended.job.forwarded_from.is_none());
        let copy = ended.result.as_ref().ok().zip(expires);
        let copy = copy.map(|(reply, expires)| Copy::of(reply, expires.since(now), Some(version)));
        self.receiver
            .as_ref()?
            .1
            .upgrade()?
            .lock()
            .push((Parcel { took, copy, ..parcel }, Instant::now()));
        Some(())
    }
}

/// The objects of the same origin in a reply, if they speak the call's version of GIOP.
pub(super) fn references(shared: &Shared, Ended { job, result, .. }: &Ended) -> Vec<Named> {
    let reply = result.as_ref().ok().filter(|reply| reply.status == ReplyStatus::NO_EXCEPTION);
    let found = reply.zip(job.handling()).and_then(|(reply, handling)| {
        handling.plan.returned_references(&reply.body, job.call.dialect).ok()
    });
    let object = |reference: Ior| {
        reference.iiop_profiles().find(|profile| profile.version >= job.call.dialect.version)?;
        let object = shared.origins.object_for(&reference, Side::Origin, job.listener)?;
        (object.site.origin == job.object.site.origin && object.site.side() == Side::Origin)
            .then_some(object)
    };
    found.into_iter().flatten().filter_map(object).collect()
}

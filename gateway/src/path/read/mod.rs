//! Reads: look up, wait for an equal fetch, or fetch and keep.

mod background;
mod cells;
mod cooperate;
mod entry;
mod fetch;
mod local;
mod proof;
mod question;
mod shipped;
mod spill;

use std::sync::Arc;
use std::time::Duration;

use orbgate_cache::{Cost, Scope, Stamp, Time};
use orbgate_giop::{Dialect, Reply};
use orbgate_orb::{Answer, Failure};

pub(super) use background::{Standing, propagate};
pub(super) use cells::CELLS_IN_FLIGHT;
pub(super) use entry::Entry;
pub(super) use proof::CHECKS_IN_FLIGHT;
pub(super) use question::{Question, is_private};
pub(super) use shipped::{is_held, unpack};
pub(super) use spill::Spill;

use super::cache::{Next, pass};
use super::flight::Turn;
use super::{Caller, Ended, Freshness, Job, Outcome, Shared};
use crate::reference::Named;
use crate::rules::{Handling, Read};
use entry::{OVERHEAD, Served};

/// Only calls with the same stamp share a fetch: then no write has begun since that fetch did.
pub(super) type FetchId = (Stamp, Arc<[u8]>);

type Stamped = ([Scope; 3], Stamp);

/// What a fetch gives those who waited for it.
pub(super) struct Fetched {
    result: Result<Reply, Failure>,
    terms: Terms,
}

/// Who else may have the result of a fetch.
#[derive(Clone, Copy)]
struct Terms {
    /// The dialect that it is bound to.
    dialect: Option<Dialect>,
    started: Time,
    /// If this node hears of every write on it, when it expires. Otherwise it holds only for the
    /// calls that had arrived when the fetch started.
    expires: Option<Time>,
    /// Whether no client has asked for it.
    is_shipped: bool,
}

impl Terms {
    const FOR_ALL: Self =
        Self { dialect: None, started: Time::NEVER, expires: Some(Time::NEVER), is_shipped: false };

    /// For what was put together from entries, without a look at its text.
    fn of_stitched(dialect: Dialect, started: Time, expires: Option<Time>) -> Self {
        Self { dialect: Some(dialect), started, expires, is_shipped: false }
    }
}

/// What the first look at a read has found. It borrows nothing of the job, which moves on.
pub(super) enum First {
    Bypass(Outcome),
    Hit(Served),
    Miss(Arc<Read>),
    /// No lookup has been made, since a hit is to be checked.
    Verify(Arc<Read>),
    Shadow(Arc<Read>),
}

/// Builds the question, and looks in memory.
#[inline]
pub(super) fn look_up(
    shared: &Shared,
    (handling, rule): (&Handling, &Arc<Read>),
    job: &Job,
    question: &mut Question,
) -> First {
    if let Err(bypass) = question.build(shared, handling, rule, job) {
        return First::Bypass(bypass);
    }
    if job.freshness == Freshness::Origin && !rule.consistency.is_strong() {
        return First::Bypass(Outcome::BypassMesh);
    }
    if rule.is_shadow {
        return First::Shadow(rule.clone());
    }
    if rule.verify > 0.0 && job.caller == Caller::Client && fastrand::f64() < rule.verify {
        return First::Verify(rule.clone());
    }
    let now = shared.clock.at(job.arrived);
    let look_up = || question.look_up(shared, job.caller, now, now);
    let served = may_serve(shared, rule, &job.object, now).then(look_up).flatten();
    served.map_or_else(|| First::Miss(rule.clone()), First::Hit)
}

#[inline]
pub(super) fn go_on<'a>(
    shared: &'a Arc<Shared>,
    first: First,
    question: Question,
    job: Job,
    next: Next<'a>,
) -> Answer<'a, Ended> {
    match first {
        First::Hit(served) => {
            if served.is_due {
                background::start_refresh(shared, question, job.clone());
            }
            Answer::Ready(hit(job, served))
        }
        First::Bypass(bypass) => {
            // The forwarder need not find again that the arguments cannot be walked.
            let handling = job.handling.filter(|_| bypass != Outcome::BypassUnwalkable);
            pass(Job { handling, ..job }, bypass, next)
        }
        First::Miss(rule) => {
            Answer::later(
                async move { Reading { shared, rule: &rule, question, next }.miss(job).await },
            )
        }
        First::Verify(rule) => Answer::later(async move {
            Reading { shared, rule: &rule, question, next }.verified(job).await
        }),
        First::Shadow(rule) => Answer::later(async move {
            Reading { shared, rule: &rule, question, next }.shadow(job).await
        }),
    }
}

/// In a mesh, a strong entry needs a lease. That is checked before the entry's stamp.
#[inline]
fn may_serve(shared: &Shared, rule: &Read, object: &Named, now: Time) -> bool {
    let mesh = shared.mesh.as_ref().filter(|_| rule.consistency.is_strong());
    mesh.is_none_or(|mesh| mesh.domain(shared.origin(object).domain).is_leased(now))
}

#[inline]
fn hit(job: Job, Served { reply, expires, .. }: Served) -> Ended {
    Ended { expires: Some(expires), is_shared: true, ..job.ends(Outcome::Hit, Ok(reply)) }
}

/// A read that the store could not answer.
struct Reading<'a> {
    shared: &'a Arc<Shared>,
    rule: &'a Read,
    question: Question,
    next: Next<'a>,
}

impl Reading<'_> {
    async fn miss(&self, job: Job) -> Ended {
        if job.caller.is_waiting() && job.handling().is_some_and(|it| it.is_shipped) {
            self.shared.shipments.arrival(&job.object).await;
        }
        self.remember_for_propagation(&job);
        let ended = self.share_or_fetch(job).await;
        if self.rule.stale_if_error.is_zero() || !is_outage(&ended.result) {
            return ended;
        }
        match Box::pin(self.stale(&ended.job)).await {
            Some(reply) => ended.job.ends(Outcome::Stale, Ok(reply)),
            None => ended,
        }
    }

    /// Whether a neighbour's entry, or a fetch that is under way, may be too old for the job's session.
    fn is_choosy(&self, job: &Job) -> bool {
        job.freshness != Freshness::Any && !self.rule.consistency.is_strong()
    }

    /// What may stand in for an origin that fails.
    async fn stale(&self, job: &Job) -> Option<Reply> {
        let (shared, now) = (self.shared, self.shared.clock.now());
        let earlier = Time::default() + now.since(Time::default() + self.rule.stale_if_error);
        let scopes = scopes(shared, self.rule, job);
        let stamped = (scopes, shared.scopes.stamp(&scopes, now)?);
        if let Some(served) = self.find(job, stamped, earlier).await {
            return Some(served.reply);
        }
        let mut cells = self.cells(job)?;
        self.collect(job, &mut cells, stamped, earlier).await;
        cells.stitch()
    }

    /// The entry in memory or on disk, if it had not expired at `at`.
    async fn find(&self, job: &Job, stamped: Stamped, at: Time) -> Option<Served> {
        let (shared, question) = (self.shared, std::slice::from_ref(&self.question));
        match self.question.look_up(shared, job.caller, shared.clock.at(job.arrived), at) {
            None if shared.disk.is_some() => {
                Box::pin(self.recall(job, question, stamped, at)).await?.pop()?
            }
            found => found,
        }
    }

    async fn share_or_fetch(&self, job: Job) -> Ended {
        let (shared, scopes) = (self.shared, scopes(self.shared, self.rule, &job));
        let (arrived, mut bound_to_dialect) = (shared.clock.at(job.arrived), false);
        loop {
            let may_serve = may_serve(shared, self.rule, &job.object, arrived);
            let Some(stamp) = shared.scopes.stamp(&scopes, arrived) else {
                return pass(job, Outcome::BypassWriting, self.next).get().await;
            };
            if self.is_choosy(&job) {
                return Box::pin(self.obtain(job, (scopes, stamp), may_serve)).await.0;
            }
            let id = (stamp, self.question.key(bound_to_dialect).into());
            let mut lead = match shared.fetches.join(id) {
                Turn::Lead(lead) => Some(lead),
                Turn::Wait(fetch) => match fetch.await {
                    Ok(Fetched { terms, .. })
                        if terms.dialect.is_some_and(|its| its != job.call.dialect) =>
                    {
                        bound_to_dialect = true;
                        continue;
                    }
                    Ok(Fetched { result, terms }) => {
                        let expires =
                            terms.expires.filter(|expires| may_serve && arrived < *expires);
                        if expires.is_none() && arrived > terms.started {
                            continue;
                        }
                        if terms.is_shipped {
                            // That counts the entry as used.
                            self.question.look_up(shared, job.caller, arrived, arrived);
                        }
                        let (is_shared, expires) =
                            (result.is_ok(), expires.filter(|_| result.is_ok()));
                        return Ended { expires, is_shared, ..job.ends(Outcome::Shared, result) };
                    }
                    // The leader has nothing to share, so each waiter fetches for itself.
                    Err(_) => None,
                },
            };
            // A call in the background does not use its client's connections.
            let session = job.caller.is_waiting().then(|| job.call.session.clone());
            let fetch = std::pin::pin!(self.obtain(job, (scopes, stamp), may_serve));
            let (ended, terms) = match lead.as_mut().zip(session) {
                Some((lead, session)) => lead.run(&session, fetch).await,
                None => fetch.await,
            };
            if let Some((lead, terms)) = lead.zip(terms) {
                let result = || ended.result.clone().map(|it| Reply::new(it.status, it.body));
                lead.finish(|| Fetched { result: result(), terms });
            }
            return ended;
        }
    }

    /// Also returns who else may have the result.
    async fn obtain(&self, job: Job, stamped: Stamped, may_serve: bool) -> (Ended, Option<Terms>) {
        let arrived = self.shared.clock.at(job.arrived);
        // A fetch may have ended since the first lookup.
        if may_serve && let Some(served) = self.find(&job, stamped, arrived).await {
            if served.is_due {
                background::start_refresh(self.shared, self.question.clone(), job.clone());
            }
            return (hit(job, served), None);
        }
        match self.cells(&job).filter(|_| !self.is_choosy(&job)) {
            Some(cells) => Box::pin(self.assemble(job, cells, stamped)).await,
            None => self.fetch(job, stamped).await,
        }
    }
}

/// Those of the object, its interface and its origin.
pub(super) fn scopes(shared: &Shared, rule: &Read, job: &Job) -> [Scope; 3] {
    let domain = shared.origin(&job.object).domain;
    let kind = match job.forwarded_from {
        Some(_) => shared.forwarded_scope(domain),
        None => shared.scopes.named(domain, rule.kind),
    };
    [
        shared.object_scope(&job.object),
        kind,
        shared.scopes.whole(domain, rule.consistency.is_strong()),
    ]
}

/// Offers an entry to the store, unless a write has ended it already.
fn offer(shared: &Shared, key: &[u8], body: &[u8], entry: Entry, took: Duration) {
    if shared.scopes.is_current(&entry.scopes, entry.stamp) {
        // A reply's value is taken to need as much again.
        let copies = 1 + usize::from(shared.keeps_values);
        let cost = Cost::new(key.len() + (body.len() + OVERHEAD) * copies, took);
        shared.store.insert(key, body, entry, cost, shared.clock.now());
    }
}

fn is_outage(result: &Result<Reply, Failure>) -> bool {
    let exception =
        result.as_ref().map_or_else(|failure| Some(failure.exception()), Reply::system_exception);
    exception.is_some_and(|it| {
        matches!(&*it.name, "TRANSIENT" | "COMM_FAILURE" | "TIMEOUT" | "NO_RESPONSE")
    })
}

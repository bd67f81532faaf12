//! Reads: look up, wait for an equal fetch, or fetch and keep.

mod background;
mod cooperate;
mod entry;
mod question;

use std::sync::Arc;
use std::time::Duration;

use orbgate_cache::{Cost, Scope, Stamp, Time};
use orbgate_giop::{Dialect, Reply, ReplyStatus};
use orbgate_orb::{Answer, Failure};
use tokio::time::Instant;

pub(super) use background::{Standing, propagate};
pub(super) use entry::Entry;

use super::cache::{Next, pass};
use super::flight::Turn;
use super::{Caller, Ended, Job, Outcome, Shared};
use crate::rules::{Handling, Read};
use cooperate::Claim;
use entry::{OVERHEAD, Served};
use question::{Question, is_harmless};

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
}

#[inline]
pub(super) fn invoke<'a>(
    shared: &'a Arc<Shared>,
    handling: &Handling,
    rule: &'a Read,
    job: Job,
    next: Next<'a>,
) -> Answer<'a, Ended> {
    let mut question = Question::default();
    if let Err(bypass) = question.build(shared, handling, rule, &job) {
        // The forwarder need not find again that the arguments cannot be walked.
        let handling = job.handling.filter(|_| bypass != Outcome::BypassUnwalkable);
        return pass(Job { handling, ..job }, bypass, next);
    }
    let now = shared.clock.at(job.arrived);
    let served = may_serve(shared, rule, &job, now).then(|| question.look_up(shared, now, now));
    let Some(served) = served.flatten() else {
        return Answer::later(
            async move { Reading { shared, rule, question, next }.miss(job).await },
        );
    };
    if served.is_due {
        tokio::spawn(background::refresh(shared.clone(), question, job.clone()));
    }
    Answer::Ready(hit(job, served))
}

/// In a mesh, a strong entry needs a lease. That is checked before the entry's stamp.
#[inline]
fn may_serve(shared: &Shared, rule: &Read, job: &Job, now: Time) -> bool {
    let mesh = shared.mesh.as_ref().filter(|_| rule.consistency.is_strong());
    mesh.is_none_or(|mesh| mesh.domain(shared.origin(&job.object).domain).is_leased(now))
}

#[inline]
fn hit(job: Job, Served { reply, expires, .. }: Served) -> Ended {
    Ended { expires: Some(expires), ..job.ends(Outcome::Hit, Ok(reply)) }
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
        self.remember_for_propagation(&job);
        let ended = self.share_or_fetch(job).await;
        if self.rule.stale_if_error.is_zero() || !is_outage(&ended.result) {
            return ended;
        }
        let now = self.shared.clock.now();
        let earlier = Time::default() + now.since(Time::default() + self.rule.stale_if_error);
        match self.question.look_up(self.shared, now, earlier) {
            Some(served) => ended.job.ends(Outcome::Stale, Ok(served.reply)),
            None => ended,
        }
    }

    async fn share_or_fetch(&self, job: Job) -> Ended {
        let (shared, scopes) = (self.shared, self.scopes(&job));
        let (arrived, mut bound_to_dialect) = (shared.clock.at(job.arrived), false);
        loop {
            let may_serve = may_serve(shared, self.rule, &job, arrived);
            let Some(stamp) = shared.scopes.stamp(&scopes, arrived) else {
                return pass(job, Outcome::BypassWriting, self.next).get().await;
            };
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
                        let expires = expires.filter(|_| result.is_ok());
                        return Ended { expires, ..job.ends(Outcome::Shared, result) };
                    }
                    // The leader has nothing to share, so each waiter fetches for itself.
                    Err(_) => None,
                },
            };
            // A fetch may have ended since the lookup.
            if let Some(served) =
                may_serve.then(|| self.question.look_up(shared, arrived, arrived)).flatten()
            {
                return hit(job, served);
            }
            // A call in the background does not use its client's connections.
            let session = (job.caller != Caller::Nobody).then(|| job.call.session.clone());
            let fetch = std::pin::pin!(self.fetch(job, (scopes, stamp)));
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
    async fn fetch(&self, job: Job, stamped: Stamped) -> (Ended, Option<Terms>) {
        let (shared, job, started) =
            (self.shared, Job { outcome: Outcome::Miss, ..job }, Instant::now());
        let (mut ended, claim, life) = match &shared.mesh {
            None => (self.next.invoke(job).get().await, Claim::Own, Duration::MAX),
            Some(mesh) => Box::pin(self.cooperate(mesh, job, stamped)).await,
        };
        let (took, started) = (started.elapsed(), shared.clock.at(started));
        let (reply, findings) = match (&ended.result, ended.findings) {
            (Ok(reply), Some(findings)) if self.may_keep(reply, findings.out_references) => {
                (reply, findings)
            }
            (Err(Failure::Unreachable(_)), _) => {
                return (ended, Some(Terms { dialect: None, started, expires: Some(Time::NEVER) }));
            }
            _ => return (ended, None),
        };
        // The reply may show the state of any moment of its fetch, so its age counts from the start.
        let expires = started + self.rule.ttl.map_or(life, |ttl| ttl.min(life));
        let entry = Entry::new(self.rule, reply, stamped, expires, took);
        let key = self.question.key(findings.bound_to_dialect);
        ended.expires = claim.keep(shared, key, reply.body.bytes(), entry, took).then_some(expires);
        let dialect = findings.bound_to_dialect.then_some(ended.job.call.dialect);
        let terms = Terms { dialect, started, expires: ended.expires };
        (ended, Some(terms))
    }

    fn scopes(&self, job: &Job) -> [Scope; 3] {
        let (Self { shared, rule, .. }, domain) = (self, self.shared.origin(&job.object).domain);
        let whole = shared.scopes.whole(domain, rule.consistency.is_strong());
        let kind = match job.forwarded_from {
            Some(_) => shared.forwarded_scope(domain),
            None => shared.scopes.named(domain, rule.rule),
        };
        [shared.object_scope(&job.object), kind, whole]
    }

    /// A reference in an out parameter is how iterators travel, and each belongs to one caller.
    fn may_keep(&self, reply: &Reply, out_references: bool) -> bool {
        let is_named = |id| self.rule.exceptions.iter().any(|named| named == id);
        (reply.status == ReplyStatus::NO_EXCEPTION
            || reply.body.reader().string().is_ok_and(is_named))
            && (self.rule.out_references || !out_references)
            && reply.contexts.iter().all(|context| is_harmless(context.tag, self.rule))
    }
}

/// Offers an entry to the store, unless a write has ended it already.
fn offer(shared: &Shared, key: &[u8], body: &[u8], entry: Entry, took: Duration) {
    if shared.scopes.is_current(&entry.scopes, entry.stamp) {
        let cost = Cost::new(key.len() + body.len() + OVERHEAD, took);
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

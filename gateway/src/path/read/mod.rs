//! Reads: look up, wait for an equal fetch, or fetch and keep.

use std::sync::Arc;

use orbgate_cache::{Cost, Scope, Stamp, Time};
use orbgate_giop::{ContextId, Dialect, Reply, ReplyStatus, Request, ResponseFlags};
use orbgate_idl::Key;
use orbgate_orb::{Answer, Failure};
use tokio::time::Instant;

use super::cache::{Next, pass};
use super::entry::{Age, Entry, OVERHEAD};
use super::flight::Turn;
use super::forwarder::Forwarder;
use super::{Ended, Job, Outcome, Shared, push_object};
use crate::rules::{Action, Handling, Read};

/// Arguments beyond this are data, not a question that will be asked again.
const MAX_ARGUMENTS: usize = 1 << 20;

/// Only calls with the same stamp share a fetch: then no write has begun since that fetch did.
pub(super) type FetchId = (Stamp, Arc<[u8]>);

/// What a fetch gives those who waited for it.
pub(super) struct Fetched {
    result: Result<Reply, Failure>,
    /// The dialect that the reply is bound to.
    dialect: Option<Dialect>,
    expires: Time,
}

/// A read's key. Its entry is one for all dialects, or else one for the caller's.
struct Question {
    /// Ends in the dialect.
    key: Key,
    /// The length without the dialect, unless the arguments are bound to it.
    neutral: Option<usize>,
}

#[inline]
pub(super) fn invoke<'a>(
    shared: &'a Arc<Shared>,
    handling: &Handling,
    rule: &'a Read,
    job: Job,
    next: Next<'a>,
) -> Answer<'a, Ended> {
    let mut question = Question { key: Key::default(), neutral: None };
    if let Err(bypass) = question.build(shared, handling, rule, &job) {
        // The forwarder need not find again that the arguments cannot be walked.
        let handling = job.handling.filter(|_| bypass != Outcome::BypassUnwalkable);
        return pass(Job { handling, ..job }, bypass, next);
    }
    let Some((reply, is_due)) = question.look_up(shared, shared.time(job.arrived), Age::Fresh)
    else {
        return Answer::later(
            async move { Reading { shared, rule, question, next }.miss(job).await },
        );
    };
    if is_due {
        tokio::spawn(refresh(shared.clone(), question, job.clone()));
    }
    Answer::Ready(job.ends(Outcome::Hit, Ok(reply)))
}

impl Question {
    #[inline]
    fn build(
        &mut self,
        shared: &Shared,
        handling: &Handling,
        rule: &Read,
        job: &Job,
    ) -> Result<(), Outcome> {
        let (request, dialect, key) = (&job.call.request, job.call.dialect, &mut self.key);
        check_shareable(request, rule)?;
        key.push(&job.handling.map_or(0, |id| id.0).to_le_bytes());
        key.push(&(rule.rule as u32).to_le_bytes());
        push_object(key, &job.object);
        for context in request.contexts.iter().filter(|each| rule.vary_contexts.contains(&each.tag))
        {
            key.push(&[1]);
            key.push(&context.tag.0.to_le_bytes());
            key.push_counted(&context.data);
        }
        key.push(&[0]);
        let findings =
            handling.plan.key(&request.body, dialect, &rule.ignore, key).map_err(|cause| {
                shared.note_unwalkable(handling, cause);
                Outcome::BypassUnwalkable
            })?;
        // The arguments end where their types say, so no key is another with a dialect added.
        self.neutral =
            (!findings.bound_to_dialect && dialect.narrow().extends_ascii()).then_some(key.len());
        let wide = dialect.code_sets.map_or(0, |sets| sets.wide.0);
        key.push(&[dialect.version.minor()]);
        key.push(&(u64::from(dialect.narrow().0) << 32 | u64::from(wide)).to_le_bytes());
        Ok(())
    }

    fn key(&self, bound_to_dialect: bool) -> &[u8] {
        self.neutral.filter(|_| !bound_to_dialect).map_or(&self.key, |length| &self.key[..length])
    }

    #[inline]
    fn look_up(&self, shared: &Shared, now: Time, age: Age) -> Option<(Reply, bool)> {
        let get =
            |key| shared.store.get(key, now, |found| Entry::serve(found, &shared.scopes, now, age));
        self.neutral.and_then(|length| get(&self.key[..length])).or_else(|| get(&self.key))
    }
}

/// One caller's data must never reach another.
#[inline]
fn check_shareable(request: &Request, rule: &Read) -> Result<(), Outcome> {
    let is_known = |id| is_harmless(id, rule) || rule.vary_contexts.contains(&id);
    match () {
        () if request.response != ResponseFlags::WITH_TARGET => Err(Outcome::BypassOneway),
        () if !request.principal.is_empty() => Err(Outcome::BypassPrincipal),
        () if !request.contexts.iter().all(|context| is_known(context.tag)) => {
            Err(Outcome::BypassContext)
        }
        () if request.body.bytes().len() > MAX_ARGUMENTS => Err(Outcome::BypassSize),
        () => Ok(()),
    }
}

fn is_harmless(id: ContextId, rule: &Read) -> bool {
    matches!(id, ContextId::CODE_SETS | ContextId::INVOCATION_POLICIES)
        || rule.ignore_contexts.contains(&id)
}

/// Fetches an entry again while it is still served, on connections that belong to no client.
async fn refresh(shared: Arc<Shared>, question: Question, mut job: Job) {
    // The deadlines in it are those of a call that has ended.
    job.call.request.contexts.remove(ContextId::INVOCATION_POLICIES);
    job.in_background = true;
    let action = job
        .handling
        .map(|id| shared.rules.handling(id).action(&job.call.request.body, job.call.dialect));
    let Some(Ok(Some(Action::Read(rule)))) = action else { return };
    let reading = Reading { shared: &shared, rule, question, next: &Forwarder(shared.clone()) };
    let scopes = reading.scopes(&job);
    if let Some(stamp) = shared.scopes.stamp(&scopes, shared.time(job.arrived)) {
        reading.fetch(job, (scopes, stamp)).await;
    }
}

/// A read that the store could not answer.
struct Reading<'a> {
    shared: &'a Shared,
    rule: &'a Read,
    question: Question,
    next: Next<'a>,
}

impl Reading<'_> {
    async fn miss(self, job: Job) -> Ended {
        let ended = self.share_or_fetch(job).await;
        if self.rule.stale_if_error.is_zero() || !is_outage(&ended.result) {
            return ended;
        }
        match self.question.look_up(self.shared, self.shared.time(Instant::now()), Age::Stale) {
            Some((reply, _)) => ended.job.ends(Outcome::Stale, Ok(reply)),
            None => ended,
        }
    }

    async fn share_or_fetch(&self, job: Job) -> Ended {
        let (shared, scopes) = (self.shared, self.scopes(&job));
        let (arrived, mut bound_to_dialect) = (shared.time(job.arrived), false);
        loop {
            let Some(stamp) = shared.scopes.stamp(&scopes, arrived) else {
                return pass(job, Outcome::BypassWriting, self.next).get().await;
            };
            let mut lead =
                match shared.fetches.join((stamp, self.question.key(bound_to_dialect).into())) {
                    Turn::Lead(lead) => lead,
                    Turn::Wait(fetch) => {
                        match fetch.await.ok().filter(|fetched| arrived < fetched.expires) {
                            Some(fetched)
                                if fetched.dialect.is_none_or(|its| its == job.call.dialect) =>
                            {
                                return job.ends(Outcome::Shared, fetched.result);
                            }
                            Some(_) if !std::mem::replace(&mut bound_to_dialect, true) => continue,
                            _ => return self.fetch(job, (scopes, stamp)).await.0,
                        }
                    }
                };
            // A fetch may have ended since the lookup.
            if let Some((reply, _)) = self.question.look_up(shared, arrived, Age::Fresh) {
                return job.ends(Outcome::Hit, Ok(reply));
            }
            let session = job.call.session.clone();
            let (ended, shareable) = lead.run(&session, self.fetch(job, (scopes, stamp))).await;
            if let Some((dialect, expires)) = shareable {
                let result =
                    || ended.result.clone().map(|reply| Reply::new(reply.status, reply.body));
                lead.finish(|| Fetched { result: result(), dialect, expires });
            }
            return ended;
        }
    }

    /// Also returns, for a result that others may have, the dialect it is bound to and its expiry.
    async fn fetch(
        &self,
        job: Job,
        stamped: ([Scope; 3], Stamp),
    ) -> (Ended, Option<(Option<Dialect>, Time)>) {
        let (shared, started) = (self.shared, Instant::now());
        let ended = self.next.invoke(Job { outcome: Outcome::Miss, ..job }).get().await;
        let (reply, findings) = match (&ended.result, ended.findings) {
            (Ok(reply), Some(findings)) if self.may_keep(reply, findings.out_references) => {
                (reply, findings)
            }
            (Err(Failure::Unreachable(_)), _) => return (ended, Some((None, Time::NEVER))),
            _ => return (ended, None),
        };
        let (now, started) = (shared.time(Instant::now()), shared.time(started));
        if shared.scopes.is_current(&stamped.0, stamped.1) {
            let (key, body) = (self.question.key(findings.bound_to_dialect), reply.body.bytes());
            let entry = Entry::new(self.rule, reply, stamped, started, now.since(started));
            let cost = Cost::new(key.len() + body.len() + OVERHEAD, now.since(started));
            shared.store.insert(key, body, entry, cost, now);
        }
        let dialect = findings.bound_to_dialect.then_some(ended.job.call.dialect);
        (ended, Some((dialect, self.rule.ttl.map_or(Time::NEVER, |ttl| started + ttl))))
    }

    fn scopes(&self, job: &Job) -> [Scope; 3] {
        let Self { shared, rule, .. } = self;
        let origin = shared.origin_scope(&job.object, rule.consistency);
        [shared.object_scope(&job.object), shared.rule_scope(rule.rule), origin]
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

fn is_outage(result: &Result<Reply, Failure>) -> bool {
    let exception =
        result.as_ref().map_or_else(|failure| Some(failure.exception()), Reply::system_exception);
    exception.is_some_and(|it| {
        matches!(&*it.name, "TRANSIENT" | "COMM_FAILURE" | "TIMEOUT" | "NO_RESPONSE")
    })
}

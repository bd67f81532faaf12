//! Writes: close the scopes, call the origin, open them again.

use orbgate_cache::Scope;
use orbgate_giop::{Completion, ContextId, DecodeError, ResponseFlags};
use orbgate_orb::{Answer, Failure};
use tokio::time::Instant;

use super::cache::Next;
use super::{Ended, Job, Outcome, Shared};
use crate::config::Consistency;
use crate::reference::Side;
use crate::rules::{Handling, Write};

pub(super) fn declared<'a>(
    shared: &'a Shared,
    handling: &Handling,
    rule: &Write,
    job: Job,
    next: Next<'a>,
) -> Answer<'a, Ended> {
    let mut scopes = vec![shared.object_scope(&job.object)];
    scopes.extend(rule.rules.iter().map(|rule| shared.rule_scope(*rule)));
    for parameter in &rule.arguments {
        let references =
            match handling.plan.references(&job.call.request.body, job.call.dialect, *parameter) {
                Ok(references) => references,
                Err(cause) => return unwalkable(shared, handling, cause, job, next),
            };
        let objects = references
            .iter()
            .filter_map(|each| shared.origins.object_for(each, Side::Origin, job.listener));
        scopes.extend(objects.map(|object| shared.object_scope(&object)));
    }
    run(shared, scopes, Job { outcome: Outcome::Write, ..job }, next)
}

/// An operation that no rule names may change anything.
pub(super) fn undeclared<'a>(shared: &'a Shared, job: Job, next: Next<'a>) -> Answer<'a, Ended> {
    let scopes = vec![
        shared.object_scope(&job.object),
        shared.origin_scope(&job.object, Consistency::Strong),
    ];
    run(shared, scopes, Job { outcome: Outcome::Undeclared, ..job }, next)
}

/// Where the arguments would have told what a call changes, it changes all that a rule could name.
pub(super) fn unwalkable<'a>(
    shared: &'a Shared,
    handling: &Handling,
    cause: DecodeError,
    job: Job,
    next: Next<'a>,
) -> Answer<'a, Ended> {
    shared.note_unwalkable(handling, cause);
    let scopes = (0..shared.rules.count()).map(|rule| shared.rule_scope(rule)).collect();
    run(shared, scopes, Job { outcome: Outcome::Undeclared, handling: None, ..job }, next)
}

fn run<'a>(
    shared: &'a Shared,
    mut scopes: Vec<Scope>,
    job: Job,
    next: Next<'a>,
) -> Answer<'a, Ended> {
    scopes.sort_unstable();
    scopes.dedup();
    let write = shared.scopes.write(scopes);
    let answer = next.invoke(job);
    Answer::later(async move {
        let mut ended = answer.get().await;
        if may_go_on(&ended) {
            write.settle(shared.time(Instant::now()) + shared.origin(&ended.job.object).settle);
        }
        // Some clients repeat a call after TIMEOUT, and none after this COMM_FAILURE.
        if let Err(Failure::TimedOut(Completion::Maybe)) = ended.result {
            ended.result = Err(Failure::Lost("no reply came in time".into()));
        }
        ended
    })
}

/// Whether the write may still take effect after this.
fn may_go_on(Ended { job, result, .. }: &Ended) -> bool {
    let request = &job.call.request;
    let exception = match result {
        Ok(reply) if reply.forward().is_some() => return false,
        Ok(reply) => reply.system_exception(),
        Err(failure) => Some(failure.exception()),
    };
    match exception.map(|exception| exception.completed) {
        Some(Completion::No) => false,
        Some(Completion::Maybe) => true,
        // Others see a write in a transaction only when that commits.
        _ => {
            request.response != ResponseFlags::WITH_TARGET
                || request.contexts.get(ContextId::TRANSACTION).is_some()
        }
    }
}

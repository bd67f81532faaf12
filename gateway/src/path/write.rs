//! Writes: close the scopes, call the origin, open them again.

use std::sync::Arc;
use std::time::Duration;

use orbgate_cache::Scope;
use orbgate_cache::mesh::Awaited;
use orbgate_giop::{Completion, ContextId, DecodeError, ResponseFlags};
use orbgate_orb::{Answer, Failure};
use tokio::time::timeout_at;
use tracing::warn;

use super::cache::Next;
use super::relay::Way;
use super::{Ended, Job, Outcome, Shared, read};
use crate::mesh::Mesh;
use crate::reference::{Named, Side};
use crate::rules::{Handling, Write};

/// What a write that a rule names changes.
pub(super) fn scopes(
    shared: &Shared,
    handling: &Handling,
    rule: &Write,
    job: &Job,
) -> Result<Vec<Scope>, DecodeError> {
    let mut scopes = vec![shared.object_scope(&job.object)];
    scopes.extend(rule.kinds.iter().flat_map(|kind| shared.kind_scopes(*kind)));
    for parameter in &rule.arguments {
        let objects = objects_in(shared, handling, job, *parameter)?;
        scopes.extend(objects.flat_map(|object| scopes_of_named(shared, &object)));
    }
    Ok(scopes)
}

/// The origins' objects in one argument.
pub(super) fn objects_in(
    shared: &Shared,
    handling: &Handling,
    Job { call, listener, .. }: &Job,
    parameter: usize,
) -> Result<impl Iterator<Item = Named>, DecodeError> {
    let references = handling.plan.references(&call.request.body, call.dialect, parameter)?;
    let object = |reference| shared.origins.object_for(&reference, Side::Origin, *listener);
    Ok(references.into_iter().filter_map(object))
}

/// The scopes of an object that is named and not called. Any node may know a forward for it, and
/// hold entries at the place where that leads.
pub(super) fn scopes_of_named(
    shared: &Shared,
    object: &Named,
) -> impl Iterator<Item = Scope> + use<> {
    let moved = shared.facts.forward(object, shared.clock.now());
    let own = [shared.object_scope(object), shared.forwarded_scope(shared.origin(object).domain)];
    own.into_iter().chain(moved.map(|moved| shared.object_scope(&moved)))
}

/// An operation that no rule names may change anything.
pub(super) fn undeclared<'a>(
    shared: &'a Arc<Shared>,
    job: Job,
    next: Next<'a>,
) -> Answer<'a, Ended> {
    let scopes = vec![shared.object_scope(&job.object), shared.strong_scope(&job.object)];
    run(shared, scopes, Job { outcome: Outcome::Undeclared, ..job }, next)
}

/// Where the arguments would have told what a call changes, it changes all that a rule could name.
pub(super) fn unwalkable<'a>(
    shared: &'a Arc<Shared>,
    cause: DecodeError,
    job: Job,
    next: Next<'a>,
) -> Answer<'a, Ended> {
    job.handling().into_iter().for_each(|handling| shared.note_unwalkable(handling, cause));
    let scopes = job.rules.kinds(None).flat_map(|kind| shared.kind_scopes(kind));
    let scopes = scopes
        .chain([shared.object_scope(&job.object), shared.strong_scope(&job.object)])
        .collect();
    run(shared, scopes, Job { outcome: Outcome::Undeclared, handling: None, ..job }, next)
}

pub(super) fn run<'a>(
    shared: &'a Arc<Shared>,
    scopes: Vec<Scope>,
    job: Job,
    next: Next<'a>,
) -> Answer<'a, Ended> {
    let write = shared.close(scopes);
    read::propagate(shared, write.scopes());
    Answer::later(async move {
        if let Some(noted) = shared.disk.as_ref().and_then(|disk| disk.end(write.scopes()))
            && timeout_at(shared.deadline(&job), noted).await.is_err()
        {
            warn!("refused a write: the disk cache has not noted it in time");
            let failure = Failure::Unreachable("the disk does not answer".into());
            return job.ends(Outcome::Refused, Ok(failure.exception().into()));
        }
        let mut ended = match &shared.mesh {
            None => next.invoke(job).get().await,
            Some(mesh) => Box::pin(in_mesh(shared, mesh, write.scopes(), job, next)).await,
        };
        if may_go_on(&ended) {
            write.settle(shared.clock.now() + shared.origin(&ended.job.object).settle);
        }
        if let Err(Failure::TimedOut(Completion::Maybe)) = ended.result {
            ended.result = Err(timed_out());
        }
        ended
    })
}

/// The home ends the other nodes' entries before it calls the origin. Any other node calls the home.
async fn in_mesh(
    shared: &Shared,
    mesh: &Arc<Mesh>,
    scopes: &[Scope],
    job: Job,
    next: Next<'_>,
) -> Ended {
    let origin = shared.origin(&job.object);
    let cleared = match mesh.domain(origin.domain).is_home(shared.clock.now()) {
        true => mesh
            .clear((scopes, Awaited::Strong), shared.deadline(&job), origin.settle)
            .await
            .map(Some),
        false => Ok(None),
    };
    let cleared = match cleared {
        Ok(cleared) => cleared,
        Err(failure) => {
            if shared.complaints.allows() {
                warn!(origin = origin.name, "refused a write: {failure}");
            }
            return job.ends(Outcome::Refused, Ok(failure.exception().into()));
        }
    };
    let way = if cleared.is_some() { Way::Origin } else { Way::Home };
    let mut ended = next.invoke(Job { way, ..job }).get().await;
    let settle = if may_go_on(&ended) { origin.settle } else { Duration::ZERO };
    if let Some(cleared) = cleared
        && !mesh.finish(cleared, scopes, settle).await
    {
        warn!(origin = origin.name, "a write has outlasted a home, and no other has taken over");
        ended.result = Ok(Failure::Lost("it has no home".into()).exception().into());
    }
    mesh.note_write(scopes);
    ended
}

/// Some clients repeat a call after TIMEOUT, and none after this COMM_FAILURE.
pub(super) fn timed_out() -> Failure {
    Failure::Lost("no reply came in time".into())
}

/// Whether the write may still take effect after this.
pub(super) fn may_go_on(Ended { job, result, .. }: &Ended) -> bool {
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

//! The forwarding servant: it calls the object's own server, and translates references both ways.

use std::sync::Arc;

use bytes::Bytes;
use orbgate_giop::{Body, Ior, Reply, ReplyStatus, Request, ResponseFlags, Target};
use orbgate_idl::{Findings, Part};
use orbgate_orb::{Answer, Failure, Links, Peer, Route, Servant};

use super::{Ended, Job, Outcome, Shared, changes, relay};
use crate::mesh::wire::remove_contexts;
use crate::reference::{Place, Side};

pub(super) struct Forwarder(pub(super) Arc<Shared>);

impl Servant<Job, Ended> for Forwarder {
    fn invoke(&self, mut job: Job) -> Answer<'_, Ended> {
        Answer::later(async move {
            let shared = &*self.0;
            let side = job.object.site.side();
            if let Some((body, _)) =
                translate(shared, &job, Part::Arguments, &job.call.request.body, side)
            {
                job.call.request.body = body;
            }
            job.call.request.target = Target::Key(job.object.key.clone());

            let mut result = call(shared, &job, &job.call.request).await;
            let Some(changed) = changes::take(shared, &job, &mut result) else {
                return outward(shared, job, result);
            };
            let result = Box::pin(changes::apply(&self.0, changed)).await.and(result);
            // A call that changes something must reach the origin each time.
            Ended { findings: None, ..outward(shared, job, result) }
        })
    }
}

/// Ends a job with a reply, whose references become those that its client is to get.
pub(super) fn outward(shared: &Shared, job: Job, mut result: Result<Reply, Failure>) -> Ended {
    let mut findings = None;
    if let Ok(reply) = &mut result
        && let Some(part) = part(&job, reply)
        && let Some((body, found)) =
            translate(shared, &job, part, &reply.body, job.object.site.side().other())
    {
        (reply.body, findings) = (body, Some(found));
    }
    Ended { job, result, findings, expires: None, is_shared: false }
}

/// Sends a request to the server of the job's object or to its home, on a connection of the job's client.
pub(super) async fn call(shared: &Shared, job: &Job, request: &Request) -> Result<Reply, Failure> {
    if let Some(mesh) = &shared.mesh
        && let Some(reply) = Box::pin(relay::call(shared, mesh, job, request)).await
    {
        return Ok(reply);
    }
    if let Some(servant) = own_servant(shared, job) {
        let mut call = job.call.clone();
        call.request = request.clone();
        return Ok(servant.invoke(call).get().await);
    }
    let peer = shared.origins.peer(&job.object.site);
    let (links, route) = route(shared, job, &peer);
    let mut result = links.call(route, request, shared.deadline(job)).await;
    if job.object.site.side() == Side::Origin {
        shared.counters.note_answer(job.object.site.origin, result.is_ok());
    }
    result.iter_mut().for_each(|reply| remove_contexts(&mut reply.contexts));
    // It is back, or still gone. Either way its state may be another.
    if peer.has_vanished() {
        shared.invalidate(shared.strong_scope(&job.object));
    }
    result
}

/// Asks the server of the job's object whether it sends that object's calls elsewhere.
pub(super) async fn locate(shared: &Shared, job: &Job, key: Bytes) -> Result<Option<Ior>, Failure> {
    let origin = shared.origin(&job.object);
    // The home asks for itself, and this node may have no way there.
    let asks_home = origin.via_home
        && shared.mesh.as_ref().is_some_and(|mesh| mesh.home(origin.domain).is_some());
    if asks_home || own_servant(shared, job).is_some() {
        return Ok(None);
    }
    let peer = shared.origins.peer(&job.object.site);
    let (links, route) = route(shared, job, &peer);
    links.locate(route, key, shared.deadline(job)).await
}

fn own_servant<'a>(shared: &'a Shared, Job { object, .. }: &Job) -> Option<&'a dyn Servant> {
    let is_own = object.site.origin == 0 && !matches!(object.site.place, Place::Elsewhere(..));
    shared.servant.as_deref().filter(|_| is_own)
}

/// A client keeps to one connection of a pool, so that its oneways stay in order.
pub(super) fn route<'a>(
    shared: &'a Shared,
    job: &'a Job,
    peer: &'a Arc<Peer>,
) -> (&'a Links, Route<'a>) {
    let (session, pool) = (&job.call.session, shared.origin(&job.object).pool);
    let is_shared = pool.is_some() || !job.caller.is_waiting();
    let links = if is_shared { &shared.pools[job.object.site.origin] } else { session.links() };
    let slot = (session.number() % pool.unwrap_or(1) as u64) as usize;
    (links, Route { peer, dialect: job.call.dialect, slot })
}

fn part(job: &Job, reply: &Reply) -> Option<Part> {
    match reply.status {
        _ if job.call.request.response != ResponseFlags::WITH_TARGET => None,
        ReplyStatus::NO_EXCEPTION => Some(Part::Results),
        ReplyStatus::USER_EXCEPTION => Some(Part::Exception),
        _ => None,
    }
}

/// The body as `receiver` is to get it, and what it holds. `None` if it was not walked, or could not be.
fn translate(
    shared: &Shared,
    job: &Job,
    part: Part,
    body: &Body,
    receiver: Side,
) -> Option<(Body, Findings)> {
    let handling = job.handling()?;
    let (plan, dialect) = (&handling.plan, job.call.dialect);
    // A reply that may be kept must fit every GIOP version. And JacORB refuses 1.1 fragments.
    let may_keep = job.outcome == Outcome::Miss && part != Part::Arguments;
    let must_align = body.is_fragmented() || (may_keep && !body.is_aligned());
    if !(may_keep || must_align || plan.may_hold_references(part)) {
        return None;
    }
    // Looking first spares a large body with no references from being copied.
    let translated = plan.inspect(part, body, dialect).and_then(|findings| {
        let replace = |reference: &Ior| shared.origins.translate(reference, receiver, job.listener);
        match findings.references || must_align {
            true => Ok((plan.rewrite(part, body, dialect, replace)?, findings)),
            false => Ok((body.clone(), findings)),
        }
    });
    translated.map_err(|cause| shared.note_unwalkable(handling, cause)).ok()
}

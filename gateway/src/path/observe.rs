//! The end of every call: it is counted, shown to those who watch, and noted for advice.

use std::hash::BuildHasher;
use std::time::Duration;

use orbgate_giop::{Body, Reply, ReplyStatus};
use orbgate_idl::Part;
use tracing::debug;

use super::{Edition, Ended, Job, Outcome, Shared, facts, read, write};
use crate::advice::{Role, Said, Sighting};
use crate::reference::Named;
use crate::rules::{Action, Choice, Handling, HandlingId};
use crate::watch::{Chosen, Line, Series, printable};

/// A larger body is hashed as it is. Its padding may then look like a change, which errs on the safe side.
const MAX_WALKED: usize = 16 << 10;

#[inline]
pub(super) fn note(shared: &Shared, ended: &Ended) {
    let (job, took) = (&ended.job, ended.job.arrived.elapsed());
    series(shared, job, |series| {
        series.count(job.outcome, took, job.call.session.number());
        if shared.tails.are_open() {
            show(shared, series, ended, took);
        }
    });
    if shared.observes
        && (job.outcome == Outcome::Undeclared
            || (!job.outcome.is_hit() && job.rules.sightings.has_begun()))
    {
        sight(shared, ended, took);
    }
    debug!(
        origin = shared.origin(&job.object).name,
        operation = printable(job.call.request.operation.as_bytes()),
        outcome = job.outcome.label(),
        ?took,
    );
}

/// Finds the series of a call.
#[inline]
pub(super) fn series(shared: &Shared, job: &Job, with: impl FnOnce(&Series)) {
    match job.handling.or_else(|| guess(shared, job)) {
        Some(id) => with(known_series(shared, &job.rules, id, &job.object)),
        None => {
            let names = [&shared.origin(&job.object).name, "", &job.call.request.operation];
            with(&shared.counters.of_chosen(Chosen::Unknown, names));
        }
    }
}

#[inline]
pub(super) fn known_series<'a>(
    shared: &Shared,
    rules: &'a Edition,
    id: HandlingId,
    object: &Named,
) -> &'a Series {
    rules.series(id, object.site.origin).get_or_init(|| {
        let (origin, handling) = (&shared.origin(object).name, rules.handling(id));
        let interface = handling.interface.map_or("Object", |id| &rules.interface(id).name);
        shared.counters.of_known([origin, interface, &handling.plan.operation().name])
    })
}

/// The operation of a call that was handled without knowing it.
fn guess(shared: &Shared, Job { call, object, rules, arrived, .. }: &Job) -> Option<HandlingId> {
    let operation = &*call.request.operation;
    let confirmed = || {
        let now = shared.clock.at(*arrived);
        match shared.facts.get(object, now, |fact| rules.choose(operation, fact.answers(rules)))? {
            Choice::Made(handling) => handling,
            _ => None,
        }
    };
    let told = rules.interface_with_id(&object.type_id).and_then(|id| rules.find(id, operation));
    told.or_else(|| rules.guess(operation)).or_else(confirmed)
}

#[cold]
fn show(shared: &Shared, series: &Series, Ended { job, result, .. }: &Ended, took: Duration) {
    let reply = result.clone().unwrap_or_else(|failure| failure.exception().into());
    let line = Line::new((&job.call, &reply), series, &job.object.key, (job.outcome, took));
    let handling = || job.handling.or_else(|| guess(shared, job));
    shared.tails.show(line, &job.call, || Some(&job.rules.handling(handling()?).plan));
}

fn sight(shared: &Shared, ended: &Ended, took: Duration) -> Option<()> {
    let (job, reply) = (&ended.job, ended.result.as_ref().ok());
    let role = match job.outcome {
        Outcome::Undeclared => Role::Undeclared,
        Outcome::Write => Role::Write,
        Outcome::Miss | Outcome::ShadowMiss | Outcome::ShadowHit | Outcome::ShadowWrong => {
            // An undeclared call does not end a weak entry, so no rule for it can do that harm.
            job.read_rule().filter(|rule| rule.consistency.is_strong()).map(|_| Role::Read)?
        }
        _ => return None,
    };
    let (origin, start) = (shared.origin(&job.object), shared.clock.at(job.arrived));
    let mut sighting = Sighting {
        handling: job.handling.or_else(|| guess(shared, job)),
        role,
        domain: origin.domain as u32,
        connection: job.call.session.number() as u32,
        start,
        end: start + took + if write::may_go_on(ended) { origin.settle } else { Duration::ZERO },
        seconds: took.as_secs_f32(),
        object: hash_object(shared, &job.object),
        named: [0; 2],
        arguments: [0; 6],
        said: Said::Nothing,
    };
    if let Some(handling) = sighting.handling.map(|id| job.rules.handling(id)) {
        let is_walked = note_arguments(shared, job, handling, &mut sighting).is_some();
        if role != Role::Write {
            sighting.said = match reply {
                _ if role == Role::Undeclared && read::is_private(&job.call.request, reply) => {
                    Said::Private
                }
                Some(reply) if is_walked => said(shared, ended, handling, reply),
                _ => Said::Nothing,
            };
        }
    }
    job.rules.sightings.push(sighting);
    Some(())
}

fn note_arguments(
    shared: &Shared,
    job: &Job,
    handling: &Handling,
    sighting: &mut Sighting,
) -> Option<()> {
    let (body, dialect, plan) = (&job.call.request.body, job.call.dialect, &handling.plan);
    let last = sighting.arguments.len() - 1;
    sighting.arguments[last] = job.identity.as_ref().map_or(0, |it| shared.hasher.hash_one(it));
    let has_references =
        hash_values(shared, (job, handling), Part::Arguments, body, |at, hash| {
            let slot = &mut sighting.arguments[at.map_or(last, |at| at.min(last))];
            *slot = shared.hasher.hash_one((*slot, hash));
        })?;
    if has_references {
        let parameters: Vec<usize> = match handling.action(body, dialect).ok()? {
            Some(Action::Write(rule)) => rule.arguments.clone(),
            _ => (0..plan.operation().parameters.len()).collect(),
        };
        let objects = parameters.into_iter().map(|at| write::objects_in(shared, handling, job, at));
        for (slot, object) in sighting.named.iter_mut().zip(objects.flatten().flatten()) {
            *slot = hash_object(shared, &object);
        }
    }
    Some(())
}

fn said(shared: &Shared, ended: &Ended, handling: &Handling, reply: &Reply) -> Said {
    let (part, kind): (_, fn(u64) -> Said) = match reply.status {
        _ if ended.findings.is_some_and(|found| found.out_references) => return Said::OutReference,
        ReplyStatus::NO_EXCEPTION => (Part::Results, Said::Results),
        ReplyStatus::USER_EXCEPTION => (Part::Exception, Said::Exception),
        _ => return Said::Nothing,
    };
    let mut all = 0;
    let add = |_, hash| all = shared.hasher.hash_one((all, hash));
    hash_values(shared, (&ended.job, handling), part, &reply.body, add)
        .map_or(Said::Nothing, |_| kind(all))
}

/// Gives `each` the hashes of a body's values. Returns whether a reference was among them.
fn hash_values(
    shared: &Shared,
    (job, handling): (&Job, &Handling),
    part: Part,
    body: &Body,
    mut each: impl FnMut(Option<usize>, u64),
) -> Option<bool> {
    let mut hash = |at, bytes: &[u8]| each(at, shared.hasher.hash_one(bytes));
    if body.bytes().len() > MAX_WALKED {
        hash(None, body.bytes());
        return Some(false);
    }
    handling.plan.values(part, body, job.call.dialect, hash).ok().map(|found| found.references)
}

fn hash_object(shared: &Shared, object: &Named) -> u64 {
    shared.hasher.hash_one(&facts::key(object)[..])
}

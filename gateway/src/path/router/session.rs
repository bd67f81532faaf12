//! The guarantees of a session, on the entries of origins.
//!
//! An origin has run each write before its reply, which orders a session's writes. For its reads, a
//! lease that was asked for at some moment proves that this node has heard of every write before that.
//! So a session's mark is a moment on this node's clock by which all that it knows of had begun, and a
//! session that has been elsewhere since gets the moment of its return.

use orbgate_cache::Time;
use orbgate_cache::cascade::Mark;
use orbgate_giop::Reply;
use orbgate_orb::{Answer, Call};

use super::Router;
use crate::Guarantees;
use crate::cascade::Token;
use crate::path::{Freshness, Job};
use crate::rules::Choice;

/// The subjects of a node's moment, and of the sum of the other nodes' moments that this accounts for.
const MOMENT: u64 = 0;
const ACCOUNTED: u64 = 1;

impl Router {
    /// Also returns the marks to raise.
    pub(crate) async fn invoke_in_session(&self, call: Call, token: &Token) -> (Reply, Vec<Mark>) {
        let (shared, job) = match self.admit(call) {
            Ok(job) => (&*self.shared, job),
            Err(refusal) => return (refusal.into(), Vec::new()),
        };
        let Some(mesh) = &shared.mesh else { return (self.route(job).get().await, Vec::new()) };
        let source = mesh.id.0;
        let own = |subject| {
            token.marks.of(subject).find(|mark| mark.source == source).map_or(0, |mark| mark.read)
        };
        let others = token.marks.of(MOMENT).filter(|mark| mark.source != source);
        let elsewhere = others.fold(0, |sum: u64, mark| sum.saturating_add(mark.read));
        let known = match elsewhere > own(ACCOUNTED) {
            true => shared.clock.now(),
            false => Time::default() + std::time::Duration::from_micros(own(MOMENT)),
        };
        let asks =
            token.guarantees.intersects(Guarantees::READ_YOUR_WRITES | Guarantees::MONOTONIC_READS);
        let domain = shared.origin(&job.object).domain;
        let freshness = match asks {
            false => Freshness::Any,
            true if self.may_read_weakly(&job) && mesh.hear_all(domain, known).await => {
                Freshness::Registered
            }
            true => Freshness::Origin,
        };
        let scope = shared.object_scope(&job.object);
        let is_here = shared.facts.forward(&job.object, shared.clock.now()).is_none();
        let (reply, seen) = match self.route(Job { freshness, ..job }) {
            // An entry shows no write that began after it was filled.
            Answer::Ready(reply) if is_here => (reply, mesh.fills.end(scope.0.into())),
            pending => (pending.get().await, shared.clock.now()),
        };
        let moment = known.max(seen).since(Time::default()).as_nanos().div_ceil(1000) as u64;
        let mark = |subject, read| Mark { subject, source, read, written: 0 };
        (reply, vec![mark(MOMENT, moment), mark(ACCOUNTED, elsewhere)])
    }

    fn may_read_weakly(&self, job: &Job) -> bool {
        let Choice::Made(handling) = self.choose(job) else { return true };
        let read = handling
            .and_then(|id| job.rules.handling(id).read(&job.call.request.body, job.call.dialect));
        read.is_some_and(|rule| !rule.consistency.is_strong())
    }
}

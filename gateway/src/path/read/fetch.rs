//! One call on the origin, and what may be kept of its reply.

use std::time::Duration;

use orbgate_cache::Time;
use orbgate_giop::{Reply, ReplyStatus};
use orbgate_idl::Findings;
use orbgate_orb::Failure;
use tokio::time::Instant;

use super::cooperate::Claim;
use super::entry::{Entry, Flags};
use super::question::{Question, is_harmless};
use super::{Reading, Stamped, Terms};
use crate::path::{Caller, Ended, Job, Outcome};

/// The right to keep a reply.
pub(super) struct Keep {
    claim: Claim,
    stamped: Stamped,
    findings: Findings,
    started: Time,
    expires: Time,
    took: Duration,
    is_shipped: bool,
}

impl Keep {
    /// When the reply expires, if this node already hears of every write on it.
    pub(super) fn expires(&self) -> Option<Time> {
        matches!(self.claim, Claim::Own | Claim::Registered(..)).then_some(self.expires)
    }
}

impl Reading<'_> {
    /// Fetches and keeps. Also returns who else may have the result.
    pub(super) async fn fetch(&self, job: Job, stamped: Stamped) -> (Ended, Option<Terms>) {
        let (ended, right) = self.ask(job, stamped, true).await;
        self.conclude(ended, right, true)
    }

    /// Makes the call. With `searches`, a neighbour's entry for the question may answer it.
    pub(super) async fn ask(
        &self,
        job: Job,
        stamped: Stamped,
        searches: bool,
    ) -> (Ended, Option<Keep>) {
        let (job, started) = (Job { outcome: Outcome::Miss, ..job }, Instant::now());
        let (ended, claim, life) = match &self.shared.mesh {
            None => (self.next.invoke(job).get().await, Claim::Own, Duration::MAX),
            Some(mesh) => Box::pin(self.cooperate(mesh, job, stamped, searches)).await,
        };
        let times = (self.shared.clock.at(started), started.elapsed(), life);
        let right = self.right(&ended, claim, stamped, times);
        (ended, right)
    }

    /// `None` if the reply belongs to its caller alone.
    pub(super) fn right(
        &self,
        ended: &Ended,
        claim: Claim,
        stamped: Stamped,
        (started, took, life): (Time, Duration, Duration),
    ) -> Option<Keep> {
        let (reply, findings) = (ended.result.as_ref().ok()?, ended.findings?);
        // The reply may show the state of any moment of its fetch, so its age counts from the start.
        let expires = started + self.rule.ttl.map_or(life, |ttl| ttl.min(life));
        let is_shipped = ended.job.caller == Caller::Shipper;
        let right = || Keep { claim, stamped, findings, started, expires, took, is_shipped };
        self.may_keep(reply, findings.out_references).then(right)
    }

    /// Ends a fetch, and with `keeps_whole` offers its reply to the store.
    pub(super) fn conclude(
        &self,
        mut ended: Ended,
        right: Option<Keep>,
        keeps_whole: bool,
    ) -> (Ended, Option<Terms>) {
        let (reply, right) = match (&ended.result, right) {
            (Ok(reply), Some(right)) => (reply, right),
            (Err(Failure::Unreachable(_)), _) => return (ended, Some(Terms::FOR_ALL)),
            _ => return (ended, None),
        };
        if keeps_whole {
            self.keep(&right, &self.question, reply, 1);
        }
        let dialect = right.findings.bound_to_dialect.then_some(ended.job.call.dialect);
        let Keep { started, is_shipped, .. } = right;
        (ended.expires, ended.is_shared) = (right.expires(), true);
        let terms = Terms { dialect, started, expires: ended.expires, is_shipped };
        (ended, Some(terms))
    }

    /// Offers a reply to the store, or one of the `parts` that it was cut into.
    pub(super) fn keep(&self, right: &Keep, question: &Question, reply: &Reply, parts: usize) {
        let took = right.took / parts as u32;
        let mut entry = Entry::new(self.rule, reply, right.stamped, right.expires, right.took);
        entry.flags.set(Flags::REFERENCES, right.findings.references);
        entry.flags.set(Flags::UNUSED, right.is_shipped);
        self.shared.counters.count_shipped(right.is_shipped);
        let key = question.key(right.findings.bound_to_dialect);
        right.claim.keep(self.shared, key, reply.body.bytes(), entry, took);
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

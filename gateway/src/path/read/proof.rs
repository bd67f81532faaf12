//! Entries beside the origin's replies: `shadow` before a rule is trusted, and `verify` after.

use orbgate_giop::{Reply, ReplyStatus};
use orbgate_idl::Part;
use orbgate_orb::Servant;
use tracing::warn;

use super::{Reading, Stamped, may_serve, scopes};
use crate::path::cache::pass;
use crate::path::forwarder::Forwarder;
use crate::path::relay::Way;
use crate::path::{Caller, Ended, Job, Outcome, Shared, observe};
use crate::watch::printable;

/// With this many under way, a further hit is not checked. A slow origin must not pile them up.
pub(in crate::path) const CHECKS_IN_FLIGHT: usize = 256;

impl Reading<'_> {
    /// Forwards a call, and does beside it all that a cache would. An entry that proves wrong
    /// stays, as it would have.
    pub(super) async fn shadow(&self, job: Job) -> Ended {
        let (shared, arrived) = (self.shared, self.shared.clock.at(job.arrived));
        let Some(stamped) = self.stamped(&job) else {
            return pass(job, Outcome::ShadowMiss, self.next).get().await;
        };
        // Another node has looked at its own entries, and needs a reply that it may keep.
        let looks =
            job.caller == Caller::Client && may_serve(shared, self.rule, &job.object, arrived);
        let Some(held) = (if looks { self.find(&job, stamped, arrived).await } else { None })
        else {
            let (ended, right) = self.ask(job, stamped, false).await;
            let mut ended = self.conclude(ended, right, true).0;
            ended.job.outcome = Outcome::ShadowMiss;
            return ended;
        };
        let mut ended = pass(job, Outcome::ShadowHit, self.next).get().await;
        if is_right(shared, &held.reply, &ended, stamped) == Some(false) {
            report(shared, &ended.job, "a shadow entry would have been wrong");
            ended.job.outcome = Outcome::ShadowWrong;
        }
        ended
    }

    /// Answers as usual, and if that is from the cache, asks the origin afterwards.
    pub(super) async fn verified(&self, job: Job) -> Ended {
        // The stamp comes before the lookup, so that no write can slip in between.
        let (stamped, again) = (self.stamped(&job), job.clone());
        let ended = self.miss(job).await;
        if let (Outcome::Hit | Outcome::PeerHit | Outcome::PartialHit, Ok(served), Some(stamped)) =
            (ended.job.outcome, &ended.result, stamped)
            && let Ok(room) = self.shared.checks.clone().try_acquire_owned()
        {
            let (shared, served) = (self.shared.clone(), served.clone());
            let job =
                Job { way: Way::Check, outcome: Outcome::Hit, ..again.unattended(Caller::Nobody) };
            tokio::spawn(async move {
                let ended = Forwarder(shared.clone()).invoke(job).get().await;
                let verdict = is_right(&shared, &served, &ended, stamped);
                if verdict == Some(false) {
                    shared.invalidate(stamped.0[0]);
                    report(
                        &shared,
                        &ended.job,
                        "a hit was wrong, so its object's entries are dropped",
                    );
                }
                verdict.inspect(|it| {
                    observe::series(&shared, &ended.job, |series| series.count_check(*it))
                });
                drop(room);
            });
        }
        ended
    }

    fn stamped(&self, job: &Job) -> Option<Stamped> {
        let scopes = scopes(self.shared, self.rule, job);
        Some((scopes, self.shared.scopes.stamp(&scopes, self.shared.clock.at(job.arrived))?))
    }
}

/// Whether the origin has answered as an entry does. `None` if its answer tells nothing: it has
/// failed, or a write has begun since `stamp`.
fn is_right(
    shared: &Shared,
    held: &Reply,
    ended: &Ended,
    (scopes, stamp): Stamped,
) -> Option<bool> {
    let (job, fresh) = (&ended.job, ended.result.as_ref().ok()?);
    let is_leased = may_serve(shared, job.read_rule()?, &job.object, shared.clock.now());
    (is_leased && shared.scopes.is_current(&scopes, stamp)).then_some(())?;
    let part = match fresh.status {
        ReplyStatus::NO_EXCEPTION => Part::Results,
        ReplyStatus::USER_EXCEPTION => Part::Exception,
        _ => {
            let name = fresh.system_exception()?.name;
            return matches!(&*name, "OBJECT_NOT_EXIST" | "NO_PERMISSION").then_some(false);
        }
    };
    // Padding and byte order may differ.
    let values = |reply: &Reply| {
        let (plan, mut all) = (&job.handling()?.plan, Vec::new());
        plan.values(part, &reply.body, job.call.dialect, |_, value| all.extend_from_slice(value))
            .ok()?;
        Some(all)
    };
    Some(held.status == fresh.status && (held.body == fresh.body || values(held) == values(fresh)))
}

/// The values stay out of the log, since they may be confidential.
fn report(shared: &Shared, job: &Job, what: &str) {
    if shared.mismatches.allows() {
        warn!(
            origin = shared.origin(&job.object).name,
            operation = job.handling().map(|handling| &handling.name),
            object = printable(&job.object.key),
            "{what}"
        );
    }
}

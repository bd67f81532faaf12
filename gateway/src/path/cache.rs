//! The cache, as an object wrapper: it tells reads, writes and passes apart.

use std::sync::Arc;

use orbgate_giop::{Completion, SystemException};
use orbgate_orb::{Answer, Servant, Wrapper};

use super::{Ended, Job, Outcome, Shared, read, write};
use crate::reference::Side;
use crate::rules::Action;

pub(super) type Next<'a> = &'a dyn Servant<Job, Ended>;

pub(super) struct Cache(pub(super) Arc<Shared>);

impl Wrapper<Job, Ended> for Cache {
    #[inline]
    fn invoke<'a>(&'a self, job: Job, next: Next<'a>) -> Answer<'a, Ended> {
        let shared = &self.0;
        // A forward may have led a call that no client has made to an object with other rules.
        if !job.caller.is_waiting() && shared.read_rule(&job).is_none() {
            return refuse(job);
        }
        if job.object.site.side() == Side::Client {
            return pass(job, Outcome::Callback, next);
        }
        let Some(handling) = job.handling.map(|id| shared.rules.handling(id)) else {
            return write::undeclared(shared, job, next);
        };
        match handling.action(&job.call.request.body, job.call.dialect) {
            Ok(Some(Action::Read(rule))) => read::invoke(shared, handling, rule, job, next),
            Ok(Some(Action::Write(rule))) => write::declared(shared, handling, rule, job, next),
            Ok(Some(Action::Pass)) => pass(job, Outcome::Pass, next),
            Ok(None) => write::undeclared(shared, job, next),
            Err(cause) => write::unwalkable(shared, handling, cause, job, next),
        }
    }
}

/// Forwards a call that neither uses the cache nor changes it.
pub(super) fn pass(job: Job, outcome: Outcome, next: Next<'_>) -> Answer<'_, Ended> {
    if job.caller.is_waiting() { next.invoke(Job { outcome, ..job }) } else { refuse(job) }
}

/// A call in the background is made only to fill the cache.
fn refuse<'a>(job: Job) -> Answer<'a, Ended> {
    let refusal = SystemException::new("NO_PERMISSION", 0, Completion::No);
    Answer::Ready(job.ends(Outcome::Refused, Ok(refusal.into())))
}

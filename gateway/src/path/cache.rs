//! The cache, as an object wrapper: it tells reads, writes and passes apart.

use std::sync::Arc;

use orbgate_giop::{Completion, SystemException};
use orbgate_orb::{Answer, Servant, Wrapper};

use super::read::Question;
use super::{Ended, Job, Outcome, Shared, read, write};
use crate::reference::Side;
use crate::rules::Action;

pub(super) const DENIED: SystemException =
    SystemException::new("NO_PERMISSION", 17, Completion::No);

pub(super) type Next<'a> = &'a dyn Servant<Job, Ended>;

pub(super) struct Cache(pub(super) Arc<Shared>);

impl Wrapper<Job, Ended> for Cache {
    #[inline]
    fn invoke<'a>(&'a self, job: Job, next: Next<'a>) -> Answer<'a, Ended> {
        let shared = &self.0;
        // A forward may have led a call that no client has made to an object with other rules.
        if !job.caller.is_waiting() && job.read_rule().is_none_or(|rule| rule.is_shadow) {
            return refuse(job);
        }
        let is_callback = job.object.site.side() == Side::Client;
        let Some(handling) = job.handling() else {
            return match is_callback {
                true => pass(job, Outcome::Callback, next),
                false => write::undeclared(shared, job, next),
            };
        };
        match handling.action(&job.call.request.body, job.call.dialect) {
            Ok(Some(Action::Deny)) => Answer::Ready(job.ends(Outcome::Denied, Ok(DENIED.into()))),
            // Arguments that cannot be read must not get a call past a `when`.
            Err(_) if handling.may_be_denied() => {
                Answer::Ready(job.ends(Outcome::Denied, Ok(DENIED.into())))
            }
            _ if is_callback => pass(job, Outcome::Callback, next),
            Ok(Some(Action::Read(rule))) => {
                let mut question = Question::default();
                let first = read::look_up(shared, (handling, rule), &job, &mut question);
                read::go_on(shared, first, question, job, next)
            }
            Ok(Some(Action::Write(rule))) => match write::scopes(shared, handling, rule, &job) {
                Ok(scopes) => {
                    write::run(shared, scopes, Job { outcome: Outcome::Write, ..job }, next)
                }
                Err(cause) => write::unwalkable(shared, cause, job, next),
            },
            Ok(Some(Action::Pass)) => pass(job, Outcome::Pass, next),
            Ok(None) => write::undeclared(shared, job, next),
            Err(cause) => write::unwalkable(shared, cause, job, next),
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

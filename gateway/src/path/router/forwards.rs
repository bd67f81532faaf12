//! Forwards. They are followed above the cache, so that entries and writes meet at the object's
//! real place, and not handed on, because omniORB then repeats even a write that may have run.

use orbgate_giop::{Body, Completion, Ior, Reply, ReplyStatus};
use orbgate_orb::{Answer, Failure};
use tracing::warn;

use super::Router;
use crate::path::relay::Way;
use crate::path::{Ended, Job, Outcome};
use crate::reference::{Named, Side};

/// Real chains have one or two forwards, and no ORB limits them.
const MAX_FORWARDS: usize = 8;

/// What the end of one attempt means.
enum Verdict {
    Final,
    Forwarded(Named),
    /// The object is not there, or cannot be reached.
    Gone {
        may_repeat: bool,
    },
}

impl Router {
    /// Moves the job to where its object is known to be. Returns where the client thinks it is.
    #[inline]
    pub(super) fn follow_known_forwards(&self, job: &mut Job) -> Option<Named> {
        let forward = self.shared.facts.forward(&job.object, self.shared.clock.at(job.arrived))?;
        job.forwarded_from = Some(self.shared.origin(&job.object).domain);
        Some(std::mem::replace(&mut job.object, forward))
    }

    /// Waits for a call's end, and sends it on for as long as it is forwarded.
    ///
    /// `home` is where the client thinks the object is, if the call did not go there.
    pub(super) async fn pursue(&self, first: Answer<'_, Ended>, mut home: Option<Named>) -> Ended {
        let (mut ended, mut may_fall_back) = (first.get().await, true);
        for _ in 0..MAX_FORWARDS {
            let next = match self.verdict(&mut ended) {
                Verdict::Final => return ended,
                Verdict::Forwarded(to) => {
                    let home = home.get_or_insert_with(|| ended.job.object.clone());
                    self.learn_forward(home, &ended.job, &to);
                    to
                }
                Verdict::Gone { may_repeat } => {
                    match home.take().inspect(|home| self.shared.facts.forget(home)) {
                        Some(home) if may_repeat && std::mem::take(&mut may_fall_back) => home,
                        _ => return ended,
                    }
                }
            };
            ended.job.forwarded_from = home.as_ref().map(|home| self.shared.origin(home).domain);
            // Boxed, so that the usual call does not pay for the size of this one.
            ended =
                Box::pin(self.prepare_and_invoke(Job { object: next, way: Way::Any, ..ended.job }))
                    .await;
        }
        if !ended.result.as_ref().is_ok_and(|reply| reply.forward().is_some()) {
            return ended;
        }
        home.inspect(|home| self.shared.facts.forget(home));
        ended.job.ends(Outcome::Refused, Err(Failure::Forwards))
    }

    /// Learns from the end of a call that is not pursued.
    pub(super) fn note_end(&self, ended: &mut Ended) {
        if !ended.result.as_ref().is_ok_and(|reply| reply.forward().is_some()) {
            self.verdict(ended);
        }
    }

    fn verdict(&self, ended: &mut Ended) -> Verdict {
        let (shared, job) = (&*self.shared, &ended.job);
        let exception = match &mut ended.result {
            Ok(reply) => match (reply.forward(), reply.system_exception()) {
                (Some(to), _) => return self.follow_or_hand_on(job, &to, reply),
                (_, Some(exception)) => exception,
                _ => return Verdict::Final,
            },
            Err(failure) => {
                if shared.complaints.allows() {
                    warn!(origin = shared.origin(&job.object).name, "a call failed: {failure}");
                }
                // The server may come back with another state.
                if matches!(failure, Failure::Unreachable(_) | Failure::Lost(_))
                    && job.object.site.side() == Side::Origin
                {
                    shared.invalidate(shared.strong_scope(&job.object));
                }
                failure.exception()
            }
        };
        match &*exception.name {
            "OBJECT_NOT_EXIST" => {
                shared.facts.forget(&job.object);
                shared.invalidate(shared.object_scope(&job.object));
            }
            "TRANSIENT" | "COMM_FAILURE" | "TIMEOUT" => {}
            _ => return Verdict::Final,
        }
        Verdict::Gone { may_repeat: exception.completed == Completion::No }
    }

    /// The client follows a forward itself if it leads out of reach or to an older GIOP version.
    fn follow_or_hand_on(&self, job: &Job, to: &Ior, reply: &mut Reply) -> Verdict {
        let (origins, side) = (&self.shared.origins, job.object.site.side());
        let speaks = to.iiop_profiles().any(|profile| profile.version >= job.call.dialect.version);
        if let Some(object) = origins.object_for(to, side, job.listener).filter(|_| speaks) {
            return Verdict::Forwarded(object);
        }
        if let Some(translated) = origins.translate(to, side.other(), job.listener) {
            *reply = forward_reply(reply.status, &translated);
        }
        self.shared.invalidate(self.shared.object_scope(&job.object));
        Verdict::Final
    }

    fn learn_forward(&self, home: &Named, job: &Job, to: &Named) {
        let shared = &*self.shared;
        // Until now, writes at one of the two places did not reach the entries of the other.
        shared.invalidate(shared.object_scope(&job.object));
        shared.invalidate(shared.object_scope(to));
        let to = Box::new(to.detached());
        shared.facts.change(home, shared.clock.at(job.arrived), |fact| fact.forward = Some(to));
    }
}

pub(super) fn forward_reply(status: ReplyStatus, to: &Ior) -> Reply {
    Reply::new(status, Body::build(|writer| to.write(writer)))
}

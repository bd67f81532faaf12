//! The start of every call: which object it is for, where that is now, and how it is handled.

mod forwards;
mod questions;
mod relayed;
mod session;

use std::sync::Arc;

use orbgate_giop::{Completion, ContextId, Reply, SystemException, Version};
use orbgate_orb::{Answer, Call, Servant, Wrapped};
use tokio::time::Instant;
use tracing::warn;

pub(crate) use relayed::Relayed;

use super::cache::Cache;
use super::forwarder::Forwarder;
use super::{Ended, Job, Shared, observe, ship};
use crate::mesh::wire::remove_contexts;
use crate::reference::{Named, Place, Unreachable};
use crate::rules::Choice;

const NO_SUCH_KEY: SystemException = SystemException::new("OBJECT_NOT_EXIST", 8, Completion::No);
const OUT_OF_REACH: SystemException = SystemException::new("NO_PERMISSION", 9, Completion::No);
const OTHER_CODE_SETS: SystemException =
    SystemException::new("CODESET_INCOMPATIBLE", 10, Completion::No);

/// The servant of one listener.
pub(crate) struct Router {
    pub(super) shared: Arc<Shared>,
    listener: usize,
    cached: Wrapped<Cache, Forwarder>,
}

impl Servant for Router {
    fn invoke(&self, call: Call) -> Answer<'_> {
        match self.admit(call) {
            Ok(job) => self.route(job),
            Err(refusal) => Answer::Ready(refusal.into()),
        }
    }
}

impl Router {
    pub(crate) fn new(shared: Arc<Shared>, listener: usize) -> Self {
        let cached = Forwarder(shared.clone()).wrap(Cache(shared.clone()));
        Self { shared, listener, cached }
    }

    /// Answers a call whose object is known.
    pub(crate) fn invoke_on(&self, object: Named, call: Call) -> Answer<'_> {
        self.route(Job::new(&self.shared, call, object, self.listener))
    }

    #[inline]
    fn route(&self, mut job: Job) -> Answer<'_> {
        let home = self.follow_known_forwards(&mut job);
        let first = match self.choose(&job) {
            Choice::Made(handling) if job.call.request.response.expects_reply() => {
                self.cached.invoke(Job { handling, ..job })
            }
            _ => Answer::later(self.prepare_and_invoke(job)),
        };
        match first {
            Answer::Ready(ended) => Answer::Ready(self.finish(ended)),
            pending => Answer::later(async move {
                let ended = self.pursue(pending, home).await;
                ship::after(&self.shared, &ended);
                self.finish(ended)
            }),
        }
    }

    /// Makes a call in the background, if `wanted` says so once its place and handling are known.
    pub(super) async fn prefetch(
        &self,
        mut job: Job,
        wanted: impl FnOnce(&Job) -> bool,
    ) -> Option<Ended> {
        let home = self.follow_known_forwards(&mut job);
        job.handling = self.prepare(&job).await.ok()?;
        wanted(&job).then_some(())?;
        // A lease is checked for when the call began, and `wanted` may have registered a holder.
        Some(self.pursue(self.cached.invoke(Job { arrived: Instant::now(), ..job }), home).await)
    }

    #[inline]
    fn admit(&self, mut call: Call) -> Result<Job, SystemException> {
        let object = self.identify(&call).inspect_err(|refusal| {
            self.shared.counters.count_stray(call.session.number());
            if *refusal != NO_SUCH_KEY && self.shared.complaints.allows() {
                let why = match *refusal == OUT_OF_REACH {
                    true => "its key names a server outside every origin's `aliases` and `reach`",
                    false => {
                        "the origin lacks its code sets; give that origin a `listen` of its own"
                    }
                };
                warn!(
                    client = call.session.client().map(tracing::field::display),
                    "refused a call: {why}"
                );
            }
        })?;
        // The gateway takes no calls from the origin on its own connections.
        call.request.contexts.remove(ContextId::BI_DIR_IIOP);
        remove_contexts(&mut call.request.contexts);
        // JacORB keeps to code sets that it agreed in 1.1 or 1.2 even in 1.0 requests, but a server
        // ignores them on a connection that begins in 1.0. Version 1.1 has the same layout.
        if call.agreed_in > Some(Version::V1_0) && call.dialect.version == Version::V1_0 {
            (call.request.version, call.dialect.version) = (Version::V1_1, Version::V1_1);
        }
        Ok(Job::new(&self.shared, call, object, self.listener))
    }

    #[inline]
    fn identify(&self, call: &Call) -> Result<Named, SystemException> {
        let key = call.request.target.key().ok_or(NO_SUCH_KEY)?;
        let object =
            self.shared.origins.object_for_key(key, self.listener).map_err(|why| match why {
                Unreachable::Damaged => NO_SUCH_KEY,
                Unreachable::OutOfReach => OUT_OF_REACH,
            })?;
        let offered = self.shared.origin(&object).code_sets.as_ref();
        let offered = offered.filter(|_| !matches!(object.site.place, Place::Elsewhere(..)));
        match offered.zip(call.dialect.code_sets) {
            Some((offered, chosen)) if !offered.accepts(chosen) => Err(OTHER_CODE_SETS),
            _ => Ok(object),
        }
    }

    #[inline]
    fn finish(&self, ended: Ended) -> Reply {
        observe::note(&self.shared, &ended);
        ended.result.unwrap_or_else(|failure| failure.exception().into())
    }
}

//! At a home: the calls that other nodes pass on. They take the same path as those of its clients.

use std::sync::Arc;

use orbgate_giop::{Reply, ResponseFlags, SystemException};
use orbgate_orb::{Answer, Call, Servant};
use tokio::time::Instant;

use super::{OUT_OF_REACH, Router};
use crate::mesh::wire::{Context, Receipt, Relay, Wire, remove_contexts};
use crate::mesh::{Mesh, NOT_HOME};
use crate::path::{Caller, Job, Shared, relay, ship};

/// The servant behind the mesh listener.
pub(crate) struct Relayed {
    router: Router,
    mesh: Arc<Mesh>,
}

impl Servant for Relayed {
    fn invoke(&self, call: Call) -> Answer<'_> {
        let Ok(running) = self.mesh.relayed.try_read() else {
            return Answer::Ready(NOT_HOME.into());
        };
        let answer = match self.admit(call) {
            Ok((job, Relay { ship: Some(ticket), .. })) => Answer::later(async move {
                Reply::ok(ship::pack(&self.router.shared, job, ticket).await.to_body())
            }),
            Ok((job, relay)) if relay.is_oneway => self.router.route(job),
            Ok((job, relay)) => Answer::later(self.answer(job, relay)),
            Err(refusal) => return Answer::Ready(refusal.into()),
        };
        Answer::later(async move { (answer.get().await, running).0 })
    }
}

impl Relayed {
    pub(crate) fn new(shared: Arc<Shared>, mesh: Arc<Mesh>) -> Self {
        Self { router: Router::new(shared, 0), mesh }
    }

    fn admit(&self, mut call: Call) -> Result<(Job, Relay), SystemException> {
        let (shared, request) = (&self.router.shared, &mut call.request);
        let mut relay = Relay::get(&request.contexts).ok_or(OUT_OF_REACH)?;
        let object = request.target.key().and_then(|key| relay::object(shared, &relay.object, key));
        let object = object.ok_or(OUT_OF_REACH)?;
        let origin = shared.origin(&object);
        if !self.mesh.domain(origin.domain).is_home(shared.clock.now()) {
            return Err(NOT_HOME);
        }
        let agrees = self.mesh.disagreement(request).is_none();
        let domain = self.mesh.domain(origin.domain);
        relay.fill.take_if(|ticket| !(agrees && ticket.scopes.iter().all(|it| domain.owns(*it))));
        remove_contexts(&mut request.contexts);
        if relay.is_oneway {
            request.response = ResponseFlags::NONE;
        }
        let caller = if agrees && !relay.is_check { Caller::Node } else { Caller::Stranger };
        let forwarded_from = relay.is_forwarded.then_some(origin.domain);
        let (identity, job) =
            (relay.identity.map(Arc::new), Job::new(shared, call, object, origin.listener));
        Ok((Job { caller, forwarded_from, identity, ..job }, relay))
    }

    /// A forward goes back to the node, whose entries must lie where the object really is.
    async fn answer(&self, job: Job, relay: Relay) -> Reply {
        let (router, shared) = (&self.router, &self.router.shared);
        let mut version = None;
        if let Some(ticket) = &relay.fill {
            if relay.is_patient {
                shared.opened(&ticket.scopes, shared.deadline(&job)).await;
            }
            version =
                self.mesh.domain_of(ticket.scopes[0]).register(ticket, None, shared.clock.now());
        }
        // A lease is checked for when the call began, and this one begins only now that it is registered.
        let mut ended = router.prepare_and_invoke(Job { arrived: Instant::now(), ..job }).await;
        router.note_end(&mut ended);
        let is_same_read = ended.job.read_rule().is_some_and(|rule| rule.id == relay.read);
        let expires = ended.expires.filter(|_| is_same_read);
        let mut reply = router.finish(ended);
        if relay.fill.is_some() {
            let life = expires.unwrap_or_default().since(shared.clock.now());
            Receipt { version: expires.and(version), life }.put(&mut reply.contexts);
        }
        reply
    }
}

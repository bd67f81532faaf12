//! The mesh listener: the operations of mesh.idl, in front of the servant for relayed calls.

use std::sync::Arc;
use std::time::Duration;

use orbgate_cache::Scope;
use orbgate_cache::mesh::{Awaited, Grant, HolderId, Notice, Renewal, Search, Ticket, Update};
use orbgate_giop::{Body, Completion, Reply, Request, SystemException};
use orbgate_orb::{Answer, Call, Limits, Servant, Server, Wrapper};

use super::seal::Guard;
use super::wire::{Context, Copy, Relay, Seal, Wanted, Wire, arguments};
use super::{Host, Mesh, Trees};

/// The node is not the home of the origin.
pub(crate) const NOT_HOME: SystemException = SystemException::new("TRANSIENT", 14, Completion::No);
const DISAGREES: SystemException = SystemException::new("NO_PERMISSION", 15, Completion::No);
const UNKNOWN: SystemException = SystemException::new("BAD_OPERATION", 16, Completion::No);

struct Control<H> {
    mesh: Arc<Mesh>,
    host: Arc<H>,
    trees: Option<Arc<dyn Trees>>,
}

pub(super) fn is_greeting(request: &Request) -> bool {
    request.operation == "greet" && request.contexts.get(Relay::ID).is_none()
}

impl Mesh {
    /// The server for the mesh listener. Calls that other nodes pass on to their home go to `relayed`.
    pub(crate) fn server(
        self: &Arc<Self>,
        (host, trees): (Arc<impl Host>, Option<Arc<dyn Trees>>),
        relayed: impl Servant + 'static,
        limits: Limits,
    ) -> Server {
        let control = Control { mesh: self.clone(), host, trees };
        Server::new(relayed.wrap(control), limits)
            .intercept(Guard(self.sealer.clone()))
            .with_tls(self.tls.as_ref().map(|(server, _)| server.clone()))
    }

    /// What the sender of a sealed request has otherwise than this node, if anything.
    pub(crate) fn disagreement(&self, request: &Request) -> Option<&'static str> {
        self.sealer.disagreement(&Seal::get(&request.contexts).unwrap_or_default())
    }
}

impl<H: Host> Wrapper for Control<H> {
    fn invoke<'a>(&'a self, call: Call, next: &'a dyn Servant) -> Answer<'a> {
        if call.request.contexts.get(Relay::ID).is_some() {
            return next.invoke(call);
        }
        Answer::later(async move {
            self.answer(&call.request).await.map_or_else(Reply::from, Reply::ok)
        })
    }
}

impl<H: Host> Control<H> {
    async fn answer(&self, request: &Request) -> Result<Body, SystemException> {
        if is_greeting(request) {
            return Ok(self.mesh.name.to_body());
        }
        let body = &request.body;
        // Active objects bring their own IDL and have no origin, so nodes need not agree on those.
        if request.operation.starts_with("tree_") {
            return self.trees.as_ref().ok_or(UNKNOWN)?.answer(&request.operation, body).await;
        }
        if let Some(what) = self.mesh.disagreement(request) {
            let sender = arguments::<String>(body).ok().and_then(|name| self.mesh.place(&name));
            let sender = sender.filter(|_| matches!(&*request.operation, "renew" | "gossip"));
            sender
                .and_then(|place| self.mesh.node_at(place))
                .inspect(|node| node.answers(Some(what)));
            return Err(DISAGREES);
        }
        Ok(match &*request.operation {
            "renew" => self.renew(arguments(body)?).to_body(),
            "invalidate" => self.invalidate(arguments(body)?).is_some().to_body(),
            "listen" => self.mesh.next_notice(arguments(body)?).await.to_body(),
            "leave" => self.leave(arguments(body)?),
            "register" => self.register(arguments(body)?).is_some().to_body(),
            "close" => self.close(arguments(body)?).await.to_body(),
            "open" => self.mesh.open(arguments(body)?).await.to_body(),
            "gossip" => self.gossip(arguments(body)?).to_body(),
            "find" => self.find(arguments(body)?).await.to_body(),
            _ => return Err(UNKNOWN),
        })
    }

    /// A node that is not known here could not be told of a write, so it gets no lease. A guest
    /// has no name, and asks for its notices.
    fn renew(&self, (sender, number, renewal): (String, u32, Renewal)) -> Option<Grant> {
        let (mesh, part) = (&self.mesh, self.mesh.parts.get(number as usize)?);
        if !sender.is_empty() {
            mesh.node_at(mesh.place(&sender)?)?.set_id(renewal.holder);
        }
        let grant = part.domain.renew(&renewal, mesh.clock.now());
        mesh.send_notices(number as usize);
        grant
    }

    fn leave(&self, (number, holder): (u32, HolderId)) -> Body {
        if let Some(part) = self.mesh.parts.get(number as usize) {
            part.domain.forget(holder);
            self.mesh.send_notices(number as usize);
        }
        Body::empty()
    }

    fn invalidate(&self, (number, notice): (u32, Notice)) -> Option<()> {
        let scopes = self.mesh.parts.get(number as usize)?.domain.apply(&notice)?;
        self.host.clone().invalidated(&scopes);
        Some(())
    }

    fn register(&self, (number, ticket, version): (u32, Ticket, u32)) -> Option<u32> {
        self.mesh.parts.get(number as usize)?.domain.register(
            &ticket,
            Some(version),
            self.mesh.clock.now(),
        )
    }

    async fn close(
        &self,
        (scopes, longest, awaits_all): (Vec<Scope>, Duration, bool),
    ) -> Option<u64> {
        let domain = &self.mesh.parts.get(self.mesh.scopes.domain(*scopes.first()?))?.domain;
        scopes.iter().all(|scope| domain.owns(*scope)).then_some(())?;
        let awaited = if awaits_all { Awaited::All } else { Awaited::Strong };
        let hold = self.mesh.hold((scopes.clone(), awaited), longest).await;
        self.host.clone().invalidated(&scopes);
        hold
    }

    fn gossip(&self, (sender, update): (String, Update)) -> bool {
        self.mesh.place(&sender).is_none_or(|place| self.mesh.routes.lock().receive(place, &update))
    }

    async fn find(&self, (wanted, mut search): (Wanted, Search)) -> (Option<Copy>, Search) {
        match self.own_copy(&wanted) {
            Some(copy) => (Some(copy), search),
            None => (self.mesh.search(&wanted, &mut search).await, search),
        }
    }

    /// Without a lease, even a weak entry may have missed a write long ago.
    fn own_copy(&self, wanted: &Wanted) -> Option<Copy> {
        let domain = &self.mesh.parts.get(wanted.domain as usize)?.domain;
        let before = domain.term();
        let copy = domain.is_leased(self.mesh.clock.now()).then(|| self.host.copy(wanted))??;
        let is_comparable = [before, domain.term()] == [wanted.term; 2];
        Some(Copy { version: copy.version.filter(|_| is_comparable), ..copy })
    }
}

//! Another node of the mesh, and calls on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use orbgate_cache::mesh::HolderId;
use orbgate_giop::{Body, Completion, Dialect, Reply, Request, Version};
use orbgate_orb::{Failure, Links, Peer, Route};
use tokio::sync::watch;
use tokio::time::Instant;
use tracing::{info, warn};

use super::Mesh;
use super::seal::{self, OUT_OF_DATE};
use super::wire::{Seal, Wire};

const DIALECT: Dialect = Dialect { version: Version::V1_2, code_sets: None };

pub(crate) struct Node {
    pub(crate) name: String,
    pub(crate) peer: Arc<Peer>,
    /// That of its present run, or 0 while that is not known.
    id: AtomicU64,
    health: watch::Sender<Health>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Health {
    Unknown,
    Up,
    /// It answers, but has other IDL, rules or origins.
    Disagrees(&'static str),
    Down,
}

/// Which of the connections to a node a call takes. A lease must not wait behind a large copy.
#[derive(Clone, Copy)]
pub(crate) enum Lane {
    Coherence,
    Directory,
    Search,
    Notices,
    /// Updates and copies on their way down a tree.
    Tree,
    /// All else about active objects.
    Order,
}

impl Node {
    pub(super) fn new(name: String, peer: Arc<Peer>) -> Arc<Self> {
        Arc::new(Self {
            name,
            peer,
            id: AtomicU64::new(0),
            health: watch::Sender::new(Health::Unknown),
        })
    }

    pub(crate) fn health(&self) -> Health {
        self.health.borrow().clone()
    }

    /// Ends when it is taken to be down.
    async fn down(&self) {
        let _ = self.health.subscribe().wait_for(|health| *health == Health::Down).await;
    }

    pub(super) fn id(&self) -> HolderId {
        HolderId(self.id.load(Relaxed))
    }

    pub(super) fn set_id(&self, id: HolderId) {
        self.id.store(id.0, Relaxed);
    }

    /// Returns whether that is news.
    fn becomes(&self, health: Health) -> bool {
        self.health.send_if_modified(|known| std::mem::replace(known, health.clone()) != health)
    }

    pub(super) fn answers(&self, disagreement: Option<&'static str>) {
        let name = &self.name;
        match (self.becomes(disagreement.map_or(Health::Up, Health::Disagrees)), disagreement) {
            (true, None) => info!("node {name} is up"),
            (true, Some(what)) => {
                warn!("node {name} disagrees with this one on its {what}, so they share no entries")
            }
            (false, _) => {}
        }
    }

    fn fails(&self, failure: &Failure) {
        if self.becomes(Health::Down) {
            warn!("node {} is down: {failure}", self.name);
        }
    }
}

impl Mesh {
    /// Calls an operation of mesh.idl. A node that gives no answer within `patience` is down.
    pub(super) async fn call<R: Wire>(
        &self,
        node: &Node,
        lane: Lane,
        (operation, arguments): (&str, impl Wire),
        patience: Duration,
    ) -> Result<R, Failure> {
        let reply = self.ask(node, lane, (operation, arguments.to_body()), patience).await;
        results(&reply.inspect_err(|failure| node.fails(failure))?)
    }

    /// The same for an operation that may take long, so that its failure says nothing of the node.
    pub(crate) async fn call_by_name(
        &self,
        name: &str,
        lane: Lane,
        request: (&str, Body),
        patience: Duration,
    ) -> Result<Body, Failure> {
        let node = self.place(name).and_then(|place| self.node_at(place));
        let node = node.ok_or_else(|| Failure::Unreachable("it is no node of the mesh".into()))?;
        Ok(accepted(&self.ask(&node, lane, request, patience).await?)?.clone())
    }

    async fn ask(
        &self,
        node: &Node,
        lane: Lane,
        (operation, arguments): (&str, Body),
        patience: Duration,
    ) -> Result<Reply, Failure> {
        let request = Request::new(Version::V1_2, "", operation, arguments);
        let route = Route { peer: &node.peer, dialect: DIALECT, slot: lane as usize };
        self.exchange(node, (&self.links, route), request, Instant::now() + patience).await
    }

    /// Sends a sealed request, and returns its reply if the seal of that holds.
    ///
    /// A node that is not known to be up is greeted first, so that a request that is never going to
    /// be answered fails as one that was not sent.
    pub(crate) async fn exchange(
        &self,
        node: &Node,
        way: (&Links, Route<'_>),
        request: Request,
        deadline: Instant,
    ) -> Result<Reply, Failure> {
        if matches!(node.health(), Health::Unknown | Health::Down) {
            self.greet(node).await?;
        }
        let id = node.id();
        let mut answer = self.send(node, id, way, request.clone(), deadline).await?;
        // Only a node that has restarted is sure not to have run it.
        if answer.is_none() && self.greet(node).await? != id {
            answer = self.send(node, node.id(), way, request, deadline).await?;
        }
        let (reply, seal) = answer
            .ok_or_else(|| Failure::Unreachable("it takes the message for an old one".into()))?;
        self.note_answer(node, &seal);
        Ok(reply)
    }

    fn note_answer(&self, node: &Node, seal: &Seal) {
        node.set_id(seal.sender);
        node.answers(self.sealer.disagreement(seal));
    }

    async fn greet(&self, node: &Node) -> Result<HolderId, Failure> {
        let request = Request::new(Version::V1_2, "", "greet", ().to_body());
        let route = Route { peer: &node.peer, dialect: DIALECT, slot: Lane::Coherence as usize };
        let deadline = Instant::now() + self.lease;
        let greeting = async {
            let answer = self
                .send(node, HolderId::default(), (&self.links, route), request, deadline)
                .await?;
            let name = answer
                .as_ref()
                .map(|(reply, _)| results::<String>(reply))
                .transpose()?
                .unwrap_or_default();
            let Some((_, seal)) = answer.filter(|_| name == node.name) else {
                return Err(Failure::Unreachable(
                    format!("node {name:?} answers at its address").into(),
                ));
            };
            self.note_answer(node, &seal);
            Ok(seal.sender)
        };
        let greeted = greeting.await.inspect_err(|failure| node.fails(failure));
        greeted.map_err(|failure| Failure::Unreachable(failure.to_string().into()))
    }

    /// `None` if the node takes the request for an old one.
    async fn send(
        &self,
        node: &Node,
        receiver: HolderId,
        (links, route): (&Links, Route<'_>),
        mut request: Request,
        deadline: Instant,
    ) -> Result<Option<(Reply, Seal)>, Failure> {
        let asked = self.sealer.seal(&mut request, receiver);
        let call = links.call(route, &request, deadline);
        // Only a greeting waits for a node that is down.
        let mut reply = tokio::select! {
            biased;
            reply = call => reply?,
            () = node.down(), if receiver != HolderId::default() => {
                return Err(Failure::Lost("it has stopped answering".into()));
            }
        };
        match (self.sealer.open(&asked, &mut reply), reply.system_exception()) {
            (Some(seal), _) => Ok(Some((reply, seal))),
            (None, Some(refusal)) if refusal == OUT_OF_DATE => Ok(None),
            (None, Some(refusal)) if refusal.completed == Completion::No => {
                Err(Failure::Unreachable(format!("it {}", seal::explain(&refusal)).into()))
            }
            (None, _) => Err(Failure::Lost("the reply has no valid seal".into())),
        }
    }
}

fn accepted(reply: &Reply) -> Result<&Body, Failure> {
    let Some(refusal) = reply.system_exception() else { return Ok(&reply.body) };
    let cause = format!("it answers {refusal}").into();
    Err(if refusal.completed == Completion::No {
        Failure::Unreachable(cause)
    } else {
        Failure::Lost(cause)
    })
}

fn results<R: Wire>(reply: &Reply) -> Result<R, Failure> {
    R::read(&mut accepted(reply)?.reader()).map_err(Failure::Malformed)
}

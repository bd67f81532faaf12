//! A set of connections to servers, each opened on first need.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_channel::{mpsc, oneshot};
use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use orbgate_giop::{
    Address, Dialect, IiopProfile, Ior, LocateRequest, Message, Reply, ReplyStatus, Request, Target,
};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::driver::{self, Ending, Job};
use crate::{Failure, Limits, TlsClient};

/// How many connections a set keeps for each slot. Beyond that, the oldest closes once it is idle.
const MAX_LINKS: usize = 64;
/// How often a message is sent when the server keeps saying that it did not start on it.
const MAX_ATTEMPTS: usize = 4;

/// A server, and how to reach it.
#[derive(Debug)]
pub struct Peer {
    /// Its addresses, which are tried in order.
    pub addresses: Vec<Address>,
    /// How long all of those attempts may take together.
    pub connect_timeout: Duration,
    pub(super) tls: Option<TlsClient>,
    pub(super) has_vanished: AtomicBool,
}

impl Peer {
    /// A server at these addresses.
    pub fn new(addresses: Vec<Address>, connect_timeout: Duration) -> Arc<Self> {
        Self::with_tls(addresses, connect_timeout, None)
    }

    /// The same, for addresses that speak TLS if `tls` is given.
    pub fn with_tls(
        addresses: Vec<Address>,
        connect_timeout: Duration,
        tls: Option<TlsClient>,
    ) -> Arc<Self> {
        Arc::new(Self { addresses, connect_timeout, tls, has_vanished: false.into() })
    }

    /// Whether an idle connection to it has broken without a CloseConnection, as when a server
    /// crashes, since this was last asked. No call tells of that.
    pub fn has_vanished(&self) -> bool {
        self.has_vanished.load(Relaxed) && self.has_vanished.swap(false, Relaxed)
    }
}

/// Which connection a message takes. Equal routes share one.
///
/// The dialect is part of it because code sets are agreed once for a connection, and omniORB ties
/// them to one GIOP version.
#[derive(Clone, Copy, Debug)]
pub struct Route<'a> {
    /// The server.
    pub peer: &'a Arc<Peer>,
    /// The version and code sets of the messages.
    pub dialect: Dialect,
    /// Tells apart several connections of the same kind. Slots count from 0.
    pub slot: usize,
}

/// A set of connections to servers. Each carries any number of calls at once.
#[derive(Debug)]
pub struct Links {
    links: Mutex<Vec<Link>>,
    limits: Limits,
    pub(super) busy_poll: Duration,
    /// Where a new connection's work goes, if not to a task of its own.
    runner: Option<mpsc::UnboundedSender<BoxFuture<'static, ()>>>,
}

#[derive(Debug)]
struct Link {
    peer: Arc<Peer>,
    dialect: Dialect,
    slot: usize,
    jobs: mpsc::UnboundedSender<Job>,
}

/// The work of the connections of a set that is [driven by its caller](Links::driven_by_caller).
pub(crate) struct Drivers {
    new: mpsc::UnboundedReceiver<BoxFuture<'static, ()>>,
    running: FuturesUnordered<BoxFuture<'static, ()>>,
}

impl Drivers {
    #[inline]
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) {
        while let Poll::Ready(Some(driver)) = self.new.poll_next_unpin(cx) {
            self.running.push(driver);
        }
        while !self.running.is_empty() && self.running.poll_next_unpin(cx).is_ready() {}
    }
}

impl Links {
    /// A set whose connections each run in a task of their own, until it is dropped.
    pub fn new(limits: Limits) -> Self {
        Self { links: Mutex::default(), limits, busy_poll: Duration::ZERO, runner: None }
    }

    /// A set whose connections run where the [`Drivers`] are polled.
    pub(crate) fn driven_by_caller(limits: Limits) -> (Self, Drivers) {
        let (runner, new) = mpsc::unbounded();
        let links = Self { runner: Some(runner), ..Self::new(limits) };
        (links, Drivers { new, running: FuturesUnordered::new() })
    }

    /// Sends a request and waits for its reply. A oneway gets an empty one once it is written.
    ///
    /// The request is sent again only where GIOP guarantees that the server did not start on it:
    /// after a CloseConnection, and when the server asks for another addressing mode.
    pub async fn call(
        &self,
        route: Route<'_>,
        request: &Request,
        deadline: Instant,
    ) -> Result<Reply, Failure> {
        let message = |target| {
            let Request { version, id, response, .. } = *request;
            let (operation, contexts) = (request.operation.clone(), request.contexts.clone());
            let (principal, body) = (request.principal.clone(), request.body.clone());
            let request =
                Request { version, id, response, target, operation, contexts, principal, body };
            Message::Request(request)
        };
        self.exchange(route, request.target.clone(), message, deadline).await
    }

    /// Asks where an object is. Returns the reference that the server sends its callers to, if any.
    pub async fn locate(
        &self,
        route: Route<'_>,
        key: Bytes,
        deadline: Instant,
    ) -> Result<Option<Ior>, Failure> {
        let version = route.dialect.version;
        let message = |target| Message::LocateRequest(LocateRequest { version, id: 0, target });
        Ok(self.exchange(route, Target::Key(key), message, deadline).await?.forward())
    }

    async fn exchange(
        &self,
        route: Route<'_>,
        mut target: Target,
        message: impl Fn(Target) -> Message,
        deadline: Instant,
    ) -> Result<Reply, Failure> {
        for _ in 0..MAX_ATTEMPTS {
            let (done, ending) = oneshot::channel();
            self.submit(route, Job { message: message(target.clone()), deadline, done });
            match ending.await {
                Ok(Ending::Reply(reply)) if reply.status == ReplyStatus::NEEDS_ADDRESSING_MODE => {
                    let Some(other) = readdress(route, &target, &reply) else { break };
                    target = other;
                }
                Ok(Ending::Reply(reply)) => return Ok(reply),
                Ok(Ending::Failed(failure)) => return Err(failure),
                Ok(Ending::NotStarted) => {}
                Err(oneshot::Canceled) => return Err(Failure::Lost("it was shut down".into())),
            }
        }
        Err(Failure::Unreachable("the server keeps turning the request away".into()))
    }

    fn submit(&self, route: Route<'_>, mut job: Job) {
        let Route { peer, dialect, slot } = route;
        let mut links = self.links.lock();
        let serves = |link: &&Link| {
            (link.dialect, link.slot) == (dialect, slot)
                && link.peer.addresses == peer.addresses
                && link.peer.tls == peer.tls
        };
        for link in links.iter().filter(serves) {
            match link.jobs.unbounded_send(job) {
                Ok(()) => return,
                Err(closed) => job = closed.into_inner(),
            }
        }
        links.retain(|link| !link.jobs.is_closed());
        let mut same_slot = (0..links.len()).filter(|index| links[*index].slot == slot);
        if let (Some(oldest), Some(_)) = (same_slot.next(), same_slot.nth(MAX_LINKS - 2)) {
            links.remove(oldest);
        }
        let ((jobs, queue), deadline) = (mpsc::unbounded(), job.deadline);
        let _ = jobs.unbounded_send(job);
        links.push(Link { peer: peer.clone(), dialect, slot, jobs });
        let driver = driver::run(
            peer.clone(),
            dialect,
            (self.limits.clone(), self.busy_poll),
            deadline,
            queue,
        );
        match &self.runner {
            Some(runner) => drop(runner.unbounded_send(Box::pin(driver))),
            None => drop(tokio::spawn(driver)),
        }
    }
}

/// The target in the addressing mode that `reply` asks for.
fn readdress(route: Route<'_>, target: &Target, reply: &Reply) -> Option<Target> {
    let address = route.peer.addresses.first()?.clone();
    let profile = IiopProfile::new(route.dialect.version, address, target.key()?);
    Target::in_mode(reply.body.reader().u16().ok()?.into(), Ior::new("", &profile))
}

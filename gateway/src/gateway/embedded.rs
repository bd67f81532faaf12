//! The cache managers of Roy and Chattopadhyay: a gateway with no listener, inside a client or a server.

use std::any::Any;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::BoxFuture;
use orbgate_giop::{Body, Completion, Ior, Reply, Request, SystemException};
use orbgate_idl::Key;
use orbgate_orb::{Answer, Call, Servant, Session};
use orbgate_stubs::{Asked, Cache, Interface, Local, Object, Objects, WrapperId};
use parking_lot::Mutex;

use super::{Gateway, Seat};
use crate::path::{Refusal, Router, Shared, Subject};
use crate::reference::{Named, Side};
use crate::{Config, Error};

const CLOSED: SystemException = SystemException::new("BAD_INV_ORDER", 22, Completion::No);
const NOT_PRIVATE: SystemException = SystemException::new("NO_PERMISSION", 33, Completion::No);
const UNKNOWN: SystemException = SystemException::new("BAD_PARAM", 23, Completion::No);

/// The client cache manager: a wrapper for stubs that answers reads in the caller's own process.
///
/// Its settings are a gateway's, less those for listening. It lives until it is closed.
#[derive(Clone)]
pub struct ClientCache(Arc<Embedded>);

/// The server cache manager: a servant inside a cache, which makes its server its own home.
///
/// Its settings are a gateway's, less those for listening. The first origin is the server itself.
#[derive(Clone)]
pub struct ServerCache(Arc<Embedded>);

/// Lets a servant say that data has changed underneath it. It does not keep its cache alive, and
/// raises `BAD_INV_ORDER` once that is closed.
#[derive(Clone)]
pub struct Invalidator(Weak<Open>);

/// It lasts until the gateway has stopped.
struct Open(Arc<Shared>);

struct Embedded {
    gateway: Mutex<Option<(Gateway, Arc<Open>)>>,
    invalidator: Invalidator,
    shared: Arc<Shared>,
    router: Arc<Router>,
    is_stopping: Arc<AtomicBool>,
    session: Arc<Session>,
    /// For each origin, whether all calls on it go over TLS.
    is_private: Vec<bool>,
}

/// What a stub's reference means to one cache.
struct Placed(Weak<Shared>, Option<Named>);

impl ClientCache {
    /// Starts a cache, which has a thread of its own for its leases.
    pub fn start(config: &Config) -> Result<Self, Error> {
        Embedded::start(Seat::Client, config).map(Self)
    }

    /// Makes it the innermost wrapper of a stub, and so of all that
    /// [share its wrappers](Interface::wrappers). `None` for a nil reference.
    pub fn attach(&self, stub: &impl Interface) -> Option<WrapperId> {
        Some(stub.wrappers()?.set_cache(self.0.clone()))
    }

    /// Waits until it holds its leases, or has tried long enough. Until then, strong reads are
    /// right but not cached.
    pub async fn ready(&self) {
        self.0.ready().await;
    }

    /// How many calls have ended in an outcome, such as `hit` or `miss`.
    pub fn count(&self, outcome: &str) -> u64 {
        self.0.count(outcome)
    }

    /// For a program that changes data by some other way.
    pub fn invalidator(&self) -> Invalidator {
        self.0.invalidator.clone()
    }

    /// Gives its leases back, so that no write waits for them, and ends. Calls through it then
    /// raise `BAD_INV_ORDER`.
    pub async fn close(&self) {
        self.0.close().await;
    }
}

impl ServerCache {
    /// Starts a cache around `servant`. Serve the cache in its place.
    pub fn start(config: &Config, servant: impl Servant + 'static) -> Result<Self, Error> {
        config.check_own_home()?;
        let objects = (&servant as &dyn Any).downcast_ref::<Objects>();
        let own = objects.map(|objects| objects.reference::<Object>("any"));
        let cache = Embedded::start(Seat::Server(Arc::new(servant)), config)?;
        // Otherwise no reference in an argument would be taken for one of its objects.
        let is_first = |own: &Object| {
            let object = cache.shared.origins.object_for(own.ior(), Side::Origin, 0);
            object.is_some_and(|object| object.site.origin == 0)
        };
        match own.filter(|own| !is_first(own)).and_then(|own| own.ior().addresses().pop()) {
            Some(address) => Err(Error::new(format!(
                "the first origin of a server cache must be its server, which is at {address}"
            ))),
            None => Ok(Self(cache)),
        }
    }

    /// Waits until it has waited out the leases and writes that an earlier run may have left.
    pub async fn ready(&self) {
        self.0.ready().await;
    }

    /// How many calls have ended in an outcome, such as `hit` or `miss`.
    pub fn count(&self, outcome: &str) -> u64 {
        self.0.count(outcome)
    }

    /// For the servants.
    pub fn invalidator(&self) -> Invalidator {
        self.0.invalidator.clone()
    }

    /// Finishes the calls that other nodes have passed on, and ends. Calls through it then raise
    /// `BAD_INV_ORDER`.
    pub async fn close(&self) {
        self.0.close().await;
    }
}

impl Invalidator {
    /// Ends the entries of an object, in every cache of the mesh. Call it after the change.
    /// `TRANSIENT` says that some may be left.
    pub async fn object(&self, reference: &Ior) -> Result<(), SystemException> {
        self.drop_entries(Subject::Object(reference.clone())).await
    }

    /// The same for all objects of an interface, by its scoped name.
    pub async fn interface(&self, name: &str) -> Result<(), SystemException> {
        self.drop_entries(Subject::Interface(name.to_owned())).await
    }

    /// The same for all objects of an origin.
    pub async fn origin(&self, name: &str) -> Result<(), SystemException> {
        self.drop_entries(Subject::Origin(name.to_owned())).await
    }

    async fn drop_entries(&self, subject: Subject) -> Result<(), SystemException> {
        let shared = self.0.upgrade().ok_or(CLOSED)?.0.clone();
        shared.drop_entries(subject).await.map_err(|refusal| match refusal {
            Refusal::Unknown(reason) => {
                tracing::warn!("nothing is invalidated: {reason}");
                UNKNOWN
            }
            Refusal::Unfinished(cause) => shared.unfinished(&cause),
        })
    }
}

impl Embedded {
    fn start(seat: Seat, config: &Config) -> Result<Arc<Self>, Error> {
        let gateway = Gateway::start_at(seat, config)?;
        let (shared, is_stopping) = (gateway.shared.clone(), gateway.is_stopping.clone());
        let (router, session) = (
            Arc::new(Router::new(shared.clone(), 0)),
            Session::local(config.settings.limits.for_orb()),
        );
        let is_mesh_private = config.settings.mesh.iter().all(|mesh| mesh.get_ref().tls.is_some());
        let origins = config.settings.origins.iter();
        let is_private = origins.map(|origin| is_mesh_private && origin.tls.is_some()).collect();
        let open = Arc::new(Open(shared.clone()));
        let invalidator = Invalidator(Arc::downgrade(&open));
        let gateway = Some((gateway, open)).into();
        Ok(Arc::new(Self {
            gateway,
            invalidator,
            shared,
            router,
            is_stopping,
            session,
            is_private,
        }))
    }

    async fn ready(&self) {
        while self.shared.mesh.as_ref().is_some_and(|mesh| !mesh.has_joined()) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    fn count(&self, label: &str) -> u64 {
        let all = self.shared.counters.series();
        let outcomes = all.iter().flat_map(|series| series.outcomes());
        outcomes.filter(|(outcome, _)| outcome.label() == label).map(|(_, times)| times.calls).sum()
    }

    /// Stopping blocks, and may be set off by one of the gateway's own threads.
    fn close(&self) -> impl Future<Output = ()> + use<> {
        self.is_stopping.store(true, Relaxed);
        let (shared, (done, has_ended)) = (self.shared.clone(), oneshot::channel::<()>());
        if let Some((gateway, open)) = self.gateway.lock().take() {
            std::thread::spawn(move || {
                gateway.stop();
                drop(open);
                // Stubs among the values would keep this cache alive.
                shared.clear();
                drop(done);
            });
        }
        async { _ = has_ended.await }
    }

    /// Whether the call would travel as safely as its caller has asked.
    #[inline]
    fn is_safe(&self, asked: &Asked<'_>, object: &Named) -> bool {
        !asked.needs_tls || self.is_private[object.site.origin]
    }

    #[inline]
    fn with_object<T>(
        &self,
        asked: &Asked<'_>,
        then: impl FnOnce(&Named) -> Option<T>,
    ) -> Option<T> {
        let find = || {
            let object = self.shared.origins.object_for(asked.reference, Side::Origin, 0);
            object.filter(|object| object.site.side() == Side::Origin)
        };
        let note =
            asked.note.get_or_init(|| Box::new(Placed(Arc::downgrade(&self.shared), find())));
        match note.downcast_ref() {
            Some(Placed(by, object)) if by.as_ptr() == Arc::as_ptr(&self.shared) => {
                then(object.as_ref()?)
            }
            _ => then(&find()?),
        }
    }
}

impl Drop for Embedded {
    fn drop(&mut self) {
        drop(self.close());
    }
}

impl Cache for Embedded {
    fn covers(&self, asked: &Asked<'_>) -> bool {
        self.with_object(asked, |_| Some(())).is_some()
    }

    fn recall(
        &self,
        asked: &Asked<'_>,
        key: &dyn Fn(&mut Key) -> bool,
        fits: &dyn Fn(&Local) -> bool,
        make: &dyn Fn(&Body) -> Option<Local>,
    ) -> Option<Arc<Local>> {
        (!self.is_stopping.load(Relaxed)).then_some(())?;
        self.with_object(asked, |object| {
            self.is_safe(asked, object)
                .then(|| self.shared.recall(object, asked, key, (fits, make)))?
        })
    }

    /// The call has a task of its own, since a write must run to its end if its caller gives up.
    fn carry(&self, asked: &Asked<'_>, request: Request) -> BoxFuture<'static, Reply> {
        let object = self.with_object(asked, |object| Some(object.clone()));
        let Some(object) = object.filter(|_| !self.is_stopping.load(Relaxed)) else {
            return Box::pin(std::future::ready(CLOSED.into()));
        };
        if !self.is_safe(asked, &object) {
            tracing::warn!(
                "refused a call: its client has TLS, and the cache lacks `origin.tls` or `mesh.tls`"
            );
            return Box::pin(std::future::ready(NOT_PRIVATE.into()));
        }
        let (router, call) =
            (self.router.clone(), Call::new(request, asked.dialect, self.session.clone()));
        let task = tokio::spawn(async move { router.invoke_on(object, call).get().await });
        let lost = SystemException { completed: Completion::Maybe, ..CLOSED };
        Box::pin(async { task.await.unwrap_or_else(|_| lost.into()) })
    }
}

impl Servant for ServerCache {
    fn invoke(&self, call: Call) -> Answer<'_> {
        match self.0.is_stopping.load(Relaxed) {
            true => Answer::Ready(CLOSED.into()),
            false => self.0.router.invoke(call),
        }
    }

    fn locate(&self, key: &[u8]) -> bool {
        self.0.shared.servant.as_ref().is_some_and(|servant| servant.locate(key))
    }
}

//! Calls on object references.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orbgate_giop::{
    Body, Completion, Dialect, Ior, Reply, Request, ResponseFlags, SystemException, Target, Version,
};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::{Links, Peer, Route};
use crate::interceptor::Interceptors;
use crate::{Failure, Interceptor, Limits, TlsClient};

/// Real chains have one or two forwards, and no ORB limits them.
const MAX_FORWARDS: usize = 8;

/// Makes calls. Its objects share one connection to each server.
pub struct Client {
    links: Links,
    interceptors: Interceptors,
    timeout: Duration,
    tls: Option<TlsClient>,
}

impl Default for Client {
    /// A client whose calls may take a minute.
    fn default() -> Self {
        Self::new(Duration::from_secs(60), Limits::default())
    }
}

impl Client {
    /// A client whose calls may each take `timeout`, connecting and forwards included.
    pub fn new(timeout: Duration, limits: Limits) -> Self {
        Self {
            links: Links::new(limits),
            interceptors: Interceptors::default(),
            timeout,
            tls: None,
        }
    }

    /// Makes all calls over TLS. In a reference with no TLS address, the plain ones are taken for such.
    #[must_use]
    pub fn with_tls(self, tls: TlsClient) -> Self {
        Self { tls: Some(tls), ..self }
    }

    /// As [`Server::busy_poll`](crate::Server::busy_poll), while a call waits for its reply.
    #[must_use]
    pub fn busy_poll(mut self, window: Duration) -> Self {
        self.links.busy_poll = window;
        self
    }

    /// Adds an interceptor.
    #[must_use]
    pub fn intercept(mut self, interceptor: impl Interceptor + 'static) -> Self {
        self.interceptors.0.push(Box::new(interceptor));
        self
    }

    /// The object that a reference names. Nothing is sent until the first call.
    pub fn object(&self, reference: Ior) -> Object<'_> {
        Object::new(Owner::Borrowed(self), reference)
    }

    /// The same, for an object that keeps the client alive.
    pub fn shared_object(self: &Arc<Self>, reference: Ior) -> Object<'static> {
        Object::new(Owner::Shared(self.clone()), reference)
    }

    /// Whether it has interceptors.
    pub fn is_intercepted(&self) -> bool {
        !self.interceptors.0.is_empty()
    }

    /// Whether it makes its calls over TLS.
    pub fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// Puts the interceptors and the time-out around a call that `carry` makes in some other way.
    pub async fn around<F: Future<Output = Reply>>(
        &self,
        request: Request,
        carry: impl FnOnce(Request) -> F,
    ) -> Reply {
        let late = |_| Failure::TimedOut(Completion::Maybe).exception().into();
        let in_time =
            async |request| timeout(self.timeout, carry(request)).await.unwrap_or_else(late);
        self.interceptors.around(request, in_time).await
    }
}

/// A remote object. It follows forwards, and stays where they led until that fails.
pub struct Object<'a> {
    client: Owner<'a>,
    reference: Ior,
    home: Arc<Location>,
    current: Mutex<Arc<Location>>,
    last_failure: Mutex<Option<Failure>>,
}

enum Owner<'a> {
    Borrowed(&'a Client),
    Shared(Arc<Client>),
}

impl Deref for Owner<'_> {
    type Target = Client;

    fn deref(&self) -> &Client {
        match self {
            Self::Borrowed(client) => client,
            Self::Shared(client) => client,
        }
    }
}

struct Location {
    peer: Arc<Peer>,
    key: Bytes,
    dialect: Dialect,
}

impl Location {
    fn of(reference: &Ior, Client { timeout, tls, .. }: &Client) -> Self {
        let profile = reference.iiop_profiles().next();
        let (version, key) = profile.map_or((Version::V1_0, Bytes::new()), |p| (p.version, p.key));
        let offered = reference.code_sets().filter(|_| version > Version::V1_0);
        let dialect = Dialect { version, code_sets: offered.map(|offered| offered.choose()) };
        let addresses = reference.addresses_for(tls.is_some());
        Self { peer: Peer::with_tls(addresses, *timeout, tls.clone()), key, dialect }
    }
}

impl<'a> Object<'a> {
    fn new(client: Owner<'a>, reference: Ior) -> Self {
        let home = Arc::new(Location::of(&reference, &client));
        Self { client, reference, current: home.clone().into(), home, last_failure: None.into() }
    }

    /// The object where a forward leads, for calls that are marshalled as this one's are.
    pub fn forwarded(&self, to: &Ior) -> Object<'_> {
        let home = Arc::new(Location { dialect: self.dialect(), ..Location::of(to, &self.client) });
        Object { current: home.clone().into(), home, ..self.client.object(to.clone()) }
    }

    /// The reference that the object was made from.
    pub fn reference(&self) -> &Ior {
        &self.reference
    }

    /// How text must be marshalled in calls, wherever they are forwarded to.
    pub fn dialect(&self) -> Dialect {
        self.home.dialect
    }

    /// Why the last call that got no reply got none. Its system exception tells only the kind.
    pub fn last_failure(&self) -> Option<Failure> {
        self.last_failure.lock().clone()
    }

    /// Calls an operation. The reply holds its results or a user exception.
    pub async fn invoke(&self, operation: &str, arguments: Body) -> Result<Reply, SystemException> {
        self.call(operation, arguments, ResponseFlags::WITH_TARGET).await
    }

    /// Sends a oneway, and waits until it is written.
    pub async fn send(&self, operation: &str, arguments: Body) -> Result<(), SystemException> {
        self.call(operation, arguments, ResponseFlags::NONE).await.map(drop)
    }

    async fn call(
        &self,
        operation: &str,
        arguments: Body,
        response: ResponseFlags,
    ) -> Result<Reply, SystemException> {
        let request =
            Request::new(self.home.dialect.version, self.home.key.clone(), operation, arguments);
        let deliver = async |request| {
            let failed =
                |failure: Failure| self.last_failure.lock().insert(failure).exception().into();
            self.deliver(request).await.unwrap_or_else(failed)
        };
        let reply = self.client.interceptors.around(Request { response, ..request }, deliver).await;
        reply.system_exception().map_or(Ok(reply), Err)
    }

    async fn deliver(&self, mut request: Request) -> Result<Reply, Failure> {
        let deadline = Instant::now() + self.client.timeout;
        let mut may_fall_back = true;
        for _ in 0..=MAX_FORWARDS {
            let at = self.current.lock().clone();
            request.target = Target::Key(at.key.clone());
            let route = Route { peer: &at.peer, dialect: self.home.dialect, slot: 0 };
            let next = match self.client.links.call(route, &request, deadline).await {
                Ok(reply) => match reply.forward() {
                    Some(reference) => Arc::new(Location::of(&reference, &self.client)),
                    None => return Ok(reply),
                },
                Err(failure) => {
                    *self.current.lock() = self.home.clone();
                    let is_safe = failure.exception().completed == Completion::No;
                    if !(is_safe
                        && !Arc::ptr_eq(&at, &self.home)
                        && std::mem::take(&mut may_fall_back))
                    {
                        return Err(failure);
                    }
                    self.home.clone()
                }
            };
            *self.current.lock() = next;
        }
        *self.current.lock() = self.home.clone();
        Err(Failure::Forwards)
    }
}

//! The server side: a listener, and a task for each connection.

mod adapter;
mod connection;
mod session;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::warn;

pub use adapter::Adapter;
pub use session::Session;

use crate::interceptor::Interceptors;
use crate::transport::tuned;
use crate::{Interceptor, Limits, Servant, TlsServer};

/// How long the listener rests when it cannot accept, as when file descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Serves one servant, which is usually an [`Adapter`], to the clients of a listener.
pub struct Server {
    servant: Box<dyn Servant>,
    interceptors: Interceptors,
    limits: Limits,
    workers: Vec<Handle>,
    busy_poll: Duration,
    tls: Option<TlsServer>,
    /// When a failed handshake was last warned of.
    last_refusal: Mutex<Option<Instant>>,
}

impl Server {
    /// A server that runs its connections on the runtime of [`serve`](Self::serve).
    pub fn new(servant: impl Servant + 'static, limits: Limits) -> Self {
        let (interceptors, workers, busy_poll, tls, last_refusal) = Default::default();
        let servant = Box::new(servant);
        Self { servant, interceptors, limits, workers, busy_poll, tls, last_refusal }
    }

    /// Speaks TLS, if that is given.
    #[must_use]
    pub fn with_tls(self, tls: Option<TlsServer>) -> Self {
        Self { tls, ..self }
    }

    /// Adds an interceptor.
    #[must_use]
    pub fn intercept(mut self, interceptor: impl Interceptor + 'static) -> Self {
        self.interceptors.0.push(Box::new(interceptor));
        self
    }

    /// Deals connections out to these runtimes in turn.
    #[must_use]
    pub fn on_workers(self, workers: Vec<Handle>) -> Self {
        Self { workers, ..self }
    }

    /// Keeps a thread awake for up to `window` after each step of a connection whose steps have
    /// been that close together, if the thread has no other work. It spends processor time to spare the caller a wake-up.
    #[must_use]
    pub fn busy_poll(self, window: Duration) -> Self {
        Self { busy_poll: window, ..self }
    }

    /// Accepts and serves connections. Dropping the future closes them all.
    pub async fn serve(self, listener: TcpListener) {
        self.serve_until(listener, std::future::pending()).await;
    }

    /// The same, until `stop` ends. Then each connection finishes the calls that it has begun and
    /// sends CloseConnection, which tells its client that any others may be sent again.
    pub async fn serve_until(mut self, listener: TcpListener, stop: impl Future<Output = ()>) {
        if self.workers.is_empty() {
            self.workers.push(Handle::current());
        }
        let (stopping, mut connections) = (CancellationToken::new(), JoinSet::new());
        select(pin!(stop), pin!(Arc::new(self).accept(listener, &stopping, &mut connections)))
            .await;
        stopping.cancel();
        while connections.join_next().await.is_some() {}
    }

    async fn accept(
        self: Arc<Self>,
        listener: TcpListener,
        stopping: &CancellationToken,
        connections: &mut JoinSet<()>,
    ) {
        let places = Arc::new(Semaphore::new(self.limits.connections.min(Semaphore::MAX_PERMITS)));
        // One warning for each stretch of trouble, not one for each client.
        let mut troubled = false;
        for (number, worker) in (0..).zip(self.workers.iter().cycle()) {
            let accepted = listener.accept().await.and_then(|(stream, _)| stream.into_std());
            while connections.try_join_next().is_some() {}
            let was_troubled = std::mem::replace(&mut troubled, true);
            match (accepted, places.clone().try_acquire_owned()) {
                (Ok(stream), Ok(place)) => {
                    troubled = false;
                    let (server, stopping) = (self.clone(), stopping.child_token());
                    let serve = async move {
                        if let Ok(stream) = TcpStream::from_std(stream) {
                            connection::serve(&server, tuned(stream), number, stopping).await;
                        }
                        drop(place);
                    };
                    connections.spawn_on(serve, worker);
                }
                (Ok(_), Err(_)) if was_troubled => {}
                (Ok(_), Err(_)) => warn!("refusing clients: limits.connections is reached"),
                (Err(error), _) => {
                    if !was_troubled {
                        warn!("cannot accept clients for now: {error}");
                    }
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

//! The server side: a listener, and a task for each connection.

mod adapter;
mod connection;
mod session;
mod vigil;

use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tracing::warn;

pub use adapter::Adapter;
pub use session::Session;

use crate::interceptor::Interceptors;
use crate::{Interceptor, Limits, Servant};

/// How long the listener rests when it cannot accept, as when file descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Serves one servant, which is usually an [`Adapter`], to the clients of a listener.
pub struct Server {
    servant: Box<dyn Servant>,
    interceptors: Interceptors,
    limits: Limits,
    workers: Vec<Handle>,
    busy_poll: Duration,
}

impl Server {
    /// A server that runs its connections on the runtime of [`serve`](Self::serve).
    pub fn new(servant: impl Servant + 'static, limits: Limits) -> Self {
        let (interceptors, workers, busy_poll) = Default::default();
        Self { servant: Box::new(servant), interceptors, limits, workers, busy_poll }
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
    pub async fn serve(mut self, listener: TcpListener) {
        if self.workers.is_empty() {
            self.workers.push(Handle::current());
        }
        let places = Arc::new(Semaphore::new(self.limits.connections.min(Semaphore::MAX_PERMITS)));
        let (server, mut connections) = (Arc::new(self), JoinSet::new());
        // One warning for each stretch of trouble, not one for each client.
        let mut troubled = false;
        for (number, worker) in (0..).zip(server.workers.iter().cycle()) {
            let accepted = listener.accept().await.and_then(|(stream, _)| stream.into_std());
            while connections.try_join_next().is_some() {}
            let was_troubled = std::mem::replace(&mut troubled, true);
            match (accepted, places.clone().try_acquire_owned()) {
                (Ok(stream), Ok(place)) => {
                    troubled = false;
                    let server = server.clone();
                    let serve = async move {
                        if let Ok(stream) = TcpStream::from_std(stream) {
                            connection::serve(&server, stream, number).await;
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

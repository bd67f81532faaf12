//! A minimal ORB on tokio. Bodies stay marshalled: a [`Servant`] reads and writes CDR.
//!
//! ```
//! use orbgate_giop::{Body, Reply};
//! use orbgate_orb::{Adapter, Answer, Call, Client, Limits, Servant, Server};
//!
//! struct Clock;
//!
//! impl Servant for Clock {
//!     fn invoke(&self, _: Call) -> Answer<'_> {
//!         Answer::Ready(Reply::ok(Body::build(|w| w.u32(12))))
//!     }
//! }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//! let adapter = Adapter::new(listener.local_addr()?.into());
//! let ior = adapter.activate("clock", &["IDL:Clock:1.0"], Clock);
//! tokio::spawn(Server::new(adapter, Limits::default()).serve(listener));
//!
//! let reply = Client::default().object(ior).invoke("hour", Body::empty()).await?;
//! assert_eq!(reply.body.reader().u32()?, 12);
//! # Ok(()) }
//! ```

mod alarm;
mod client;
mod failure;
mod interceptor;
mod limits;
mod servant;
mod server;
mod tls;
mod transport;
mod vigil;
mod wire;

pub use client::{Binding, Client, Links, Naming, Object, Peer, ResolveError, Route};
pub use failure::Failure;
pub use interceptor::Interceptor;
pub use limits::Limits;
pub use servant::{Answer, Call, OnOperations, Servant, Wrapped, Wrapper};
pub use server::{Adapter, Server, Session};
pub use tls::{Fingerprint, Identity, TlsClient, TlsError, TlsServer};

//! The client side: [`Links`] carry messages to addresses, and an [`Object`] makes calls on them.

mod driver;
mod links;
mod object;

pub(crate) use links::Drivers;
pub use links::{Links, Peer, Route};
pub use object::{Client, Object, ResolveError};

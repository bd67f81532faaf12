//! The client side: [`Links`] carry messages to addresses, and an [`Object`] makes calls on them.

mod driver;
mod links;
mod naming;
mod object;

pub(crate) use links::Drivers;
pub use links::{Links, Peer, Route};
pub use naming::{Binding, Naming, ResolveError};
pub use object::{Client, Object};

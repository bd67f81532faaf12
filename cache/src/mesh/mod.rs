//! Several nodes as one cache. These are state machines: the caller carries their messages.
//!
//! A [`Domain`] keeps one node's [`Scopes`](crate::Scopes) coherent with those of the others, and
//! [`Routes`] find a copy at a neighbour. Messages may be lost, delayed, repeated or reordered.
//!
//! # Why no strong read is stale
//!
//! A holder keeps a reply only if it took its stamp, then the home registered it while the scopes
//! were open, and then the reply was read. So every later write finds it registered, and does not
//! go to the origin until the holder has answered a [`Notice`] or its lease has run out. A lease is
//! timed from before it was asked for, and every [`Grant`] of one comes with all notices that are
//! unanswered. So whoever holds a lease has applied the notice of every write that has been sent.

mod domain;
mod holder;
mod home;
mod message;
mod routes;

use std::time::Duration;

pub use domain::Domain;
pub use home::{Awaited, Barrier, Progress};
pub use message::{Grant, HolderId, Notice, OpenTicket, Renewal, Term, Ticket};
pub use routes::{Routes, Search, Update};

/// A time that is sure to outlast `time` on another node. The rates of two clocks may differ by 10%.
pub fn outlast(time: Duration) -> Duration {
    time + time / 10
}

//! The cache, with no sockets, no clock and no CORBA: callers pass in the [`Time`].
//!
//! A [`Store`] holds entries within a number of bytes, and its policy chooses which. [`Scopes`]
//! tell whether an entry is still true: it is while the [`Stamp`] taken before its fetch is current.
//! [`mesh`] makes that hold across several nodes.
//!
//! ```
//! use std::time::Duration;
//! use orbgate_cache::{Cost, PolicyName, Scopes, Store, Time};
//!
//! let (store, scopes) = (Store::new(1 << 20, PolicyName::Gdsrpa, 1), Scopes::new(1, 1, 1024));
//! let (account, now) = ([scopes.named(0, 0)], Time::default());
//!
//! let stamp = scopes.stamp(&account, now).expect("no write is under way");
//! store.insert(b"balance", b"100", stamp, Cost::new(10, Duration::from_millis(5)), now);
//! let read = || {
//!     store.get(b"balance", now, |found| scopes.is_current(&account, *found.meta).then(|| found.body()))
//! };
//! assert_eq!(read().unwrap(), "100");
//!
//! drop(scopes.write(account.to_vec()));
//! assert_eq!(read(), None);
//! ```

pub mod cascade;
pub mod mesh;
mod policy;
mod scope;
mod store;
mod time;

pub use policy::{PolicyName, UnknownPolicy};
pub use scope::{Scope, Scopes, Stamp, Watch, Write};
pub use store::{Cost, Found, Occupancy, Store, Watcher};
pub use time::Time;

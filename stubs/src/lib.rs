//! What Rust that is generated from IDL runs on. [`orbgate_idl::Generator`] writes that code, and
//! docs/library.md is the guide.
//!
//! ```
//! # include!("../sample/bank.rs");
//! # /*
//! include!(concat!(env!("OUT_DIR"), "/bank.rs"));
//! # */
//! use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
//!
//! use bank::{Account, AccountServant, NoFunds, account::WithdrawError};
//! use orbgate_stubs::{Interface, Objects, Orb, SystemException, orb::{Limits, Server}};
//!
//! struct Savings(AtomicI64);
//!
//! impl AccountServant for Savings {
//!     async fn balance(&self) -> Result<i64, SystemException> {
//!         Ok(self.0.load(SeqCst))
//!     }
//!
//!     async fn withdraw(&self, cents: i64) -> Result<(), WithdrawError> {
//!         let taken = self.0.fetch_update(SeqCst, SeqCst, |has| (has >= cents).then(|| has - cents));
//!         taken.map(drop).map_err(|has| NoFunds { missing: cents - has }.into())
//!     }
//! }
//!
//! #[tokio::main(flavor = "current_thread")]
//! async fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//!     let objects = Objects::new(listener.local_addr()?.into(), &Orb::default());
//!     let served: Account = objects.activate("alice", Savings(100.into()));
//!     tokio::spawn(Server::new(objects, Limits::default()).serve(listener));
//!
//!     let account: Account = Orb::default().resolve(&served.ior().to_string()).await?;
//!     account.withdraw(30).await?;
//!     assert_eq!(account.balance().await?, 70);
//!     assert_eq!(account.withdraw(71).await, Err(NoFunds { missing: 1 }.into()));
//!     Ok(())
//! }
//! ```

mod any;
mod cdr;
mod idl;
mod local;
mod object;
mod operation;
mod skeleton;
mod type_code;
mod types;
mod value;
mod wrapper;

pub use any::Any;
pub use cdr::{Cdr, Decoder, Encoder, Marshalled};
pub use idl::Idl;
pub use object::{Abstract, Interface, Object, Orb};
pub use operation::{Exception, Operation, Outcome, Raised};
pub use orbgate_giop::{self as giop, Completion, Ior, SystemException};
pub use orbgate_orb as orb;
pub use skeleton::{Incoming, Objects, Serve};
pub use type_code::{Described, TypeCode};
pub use types::{Bounded, Context, Fixed, LongDouble, Native, WChar, WString};
pub use value::{Held, IsA, State, Value, ValueBase, Valuetype};
pub use wrapper::{Next, Wrap, WrapperId, Wrappers, Wrapping};

// For generated code, and for the crate `orbgate`.
#[doc(hidden)]
pub use {
    cdr::exception as unmarshallable,
    local::{Asked, Cache, Local},
    orbgate_idl::runtime::Embedded,
    value::Factory,
};

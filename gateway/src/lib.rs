//! A caching gateway for CORBA.
//!
//! Most people want the `orbgate` program. Rust programs can have the same cache inside a client
//! ([`ClientCache`]) or a server ([`ServerCache`]), or run a whole gateway:
//!
//! ```
//! let settings = "
//!     listen = '127.0.0.1:0'
//!     [[origin]]
//!     name = 'bank'
//!     ref = 'corbaloc::127.0.0.1:2809/Bank'";
//! let gateway = orbgate::Gateway::start(&orbgate::Config::parse(settings, "orbgate.toml")?)?;
//! assert!(gateway.reference("bank").unwrap().to_string().starts_with("IOR:"));
//! gateway.stop();
//! # Ok::<(), orbgate::Error>(())
//! ```

mod admin;
mod advice;
mod cascade;
mod cli;
mod clock;
mod config;
mod digest;
mod disk;
mod gateway;
mod mesh;
mod path;
mod reference;
mod rules;
pub mod split;
mod throttle;
mod watch;
mod workers;

pub use cascade::{ClientSession, Guarantees};
pub use cli::run;
pub use config::Config;
pub use gateway::{ClientCache, Gateway, Invalidator, ServerCache};
/// Why a gateway cannot start. It displays with the line of the file that is at fault, if one is.
pub use orbgate_idl::Diagnostic as Error;

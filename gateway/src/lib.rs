//! A caching gateway for CORBA.
//!
//! Most people want the `orbgate` program. To run a gateway inside another one:
//!
//! ```no_run
//! let config = orbgate::Config::load("orbgate.toml")?;
//! let gateway = orbgate::Gateway::start(&config)?;
//! println!("{}", gateway.reference("bank").unwrap());
//! # Ok::<(), orbgate::Error>(())
//! ```

mod admin;
mod advice;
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

pub use cli::run;
pub use config::Config;
pub use gateway::Gateway;
/// Why a gateway cannot start. It displays with the line of the file that is at fault, if one is.
pub use orbgate_idl::Diagnostic as Error;

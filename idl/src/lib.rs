//! OMG IDL at run time: a [`Loader`] reads files into a [`Specification`], and a [`Plan`] walks
//! the bodies of one operation by its types. And at build time: a [`Generator`] writes Rust.
//!
//! ```
//! use orbgate_idl::Loader;
//!
//! let mut loader = Loader::default();
//! loader.text("bank.idl", "module Bank { interface Account { attribute long limit; }; };")?;
//! let specification = loader.finish();
//!
//! let account = specification.interface("Bank::Account").unwrap();
//! assert_eq!(account.id, "IDL:Bank/Account:1.0");
//! assert!(account.operation("_set_limit").is_some());
//! # Ok::<(), orbgate_idl::Diagnostic>(())
//! ```

mod cutter;
mod diagnostic;
mod generate;
mod lex;
mod loader;
mod model;
mod plan;
mod preprocess;
mod resolve;
mod source;
mod syntax;
mod walk;

pub use cutter::Cutter;
pub use diagnostic::Diagnostic;
pub use generate::Generator;
pub use loader::{Limits, Loader};
pub use model::{Direction, Interface, Operation, Parameter, Specification};
pub use plan::{Findings, Part, Plan, Scalar};
pub use source::read_text;
pub use walk::Key;

/// What `orbgate-stubs` builds on. It is no part of the API.
#[doc(hidden)]
pub mod runtime {
    pub use crate::loader::Embedded;
    pub use crate::walk::{Cursor, Header, Met, Typed, begin_value, share_value};
}

//! The state machines of CASCADE, after Chockler, Dolev, Friedman and Vitenberg: who is whose parent,
//! who has which lock and for how long, and what a session has seen.

mod holding;
mod locks;
mod marks;
mod tree;

pub use holding::Holding;
pub use locks::{Lock, Locks, Mode};
pub use marks::{Mark, Marks};
pub use tree::Tree;

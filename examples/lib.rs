//! The examples are in the folders beside this file. This only has the Rust in the manual tested.

#[cfg(doctest)]
#[doc = include_str!("../docs/library.md")]
struct Library;

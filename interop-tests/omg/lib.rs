//! Rust for the OMG's IDL, and for the corners of the language. It need only compile, and be clean.

include!(concat!(env!("OUT_DIR"), "/all.rs"));

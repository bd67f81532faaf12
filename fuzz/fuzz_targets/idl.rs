//! Any text is IDL or gets a message that can be shown.
#![no_main]

use orbgate_idl::{Limits, Loader};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut limits = Limits::default();
    // No include, so that the fuzzer reads no file of this machine.
    (limits.include_depth, limits.macro_expansion) = (0, 50_000);
    let mut loader = Loader::with_limits(limits);
    match loader.text("fuzz.idl", text) {
        Ok(()) => drop(loader.finish()),
        Err(error) => assert!(!error.to_string().is_empty()),
    }
});

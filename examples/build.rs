//! Generates Rust for the IDL of the examples that use stubs, and of docs/library.md.

use orbgate_idl::Generator;

fn main() {
    Generator::default().file("wrappers/bank.idl").build("wrappers.rs");
    Generator::default().file("../stubs/sample/bank.idl").build("bank.rs");
}

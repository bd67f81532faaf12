//! Generates Rust for the IDL of the examples that use stubs, and of docs/library.md.

use orbgate_idl::Generator;

fn main() {
    Generator::default().file("wrappers/bank.idl").build("wrappers.rs");
    Generator::default().file("../stubs/sample/bank.idl").build("bank.rs");
    Generator::default().file("../gateway/src/cascade/caching.idl").build("caching.rs");
    Generator::default().file("tickets/tickets.idl").build("tickets.rs");
    Generator::default().file("bulletin-board/board.idl").build("board.rs");
    Generator::default().file("yellow-pages/pages.idl").build("pages.rs");
}

//! Generates Rust for the IDL of the peers, and a macro that lists the cases of the type matrix.

use orbgate_idl::Generator;

fn main() {
    Generator::default().file("peers/matrix.idl").build("matrix.rs");
    Generator::default().file("peers/probe.idl").build("probe.rs");
    Generator::default()
        .file("../gateway/src/cascade/caching.idl")
        .file("peers/tally.idl")
        .build("active.rs");

    let capital = |word: &str| word[..1].to_uppercase() + &word[1..];
    let cases = include_str!("peers/cases.def").lines();
    let cases = cases.filter_map(|line| line.strip_prefix("CASE(")?.split(',').next());
    let cases =
        cases.map(|name| format!("{name} {},", String::from_iter(name.split('_').map(capital))));
    let text = format!("with_cases! {{ {} }}", String::from_iter(cases));
    std::fs::write(std::env::var("OUT_DIR").unwrap() + "/cases.rs", text).unwrap();
}

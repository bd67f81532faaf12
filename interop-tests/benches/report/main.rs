//! The figures of docs/performance.md: tables on standard output, and charts in docs/charts.
//!
//! Run it by `scripts/bench`. Arguments choose the parts.

mod calls;
mod cascade;
mod chart;
mod library;
mod memory;
mod mesh;
mod papers;
mod partial;
mod pipeline;
mod policies;
mod samples;
mod scale;

const PARTS: [(&str, fn()); 9] = [
    ("calls", calls::run),
    ("library", library::run),
    ("memory", memory::run),
    ("policies", policies::run),
    ("papers", papers::run),
    ("partial", partial::run),
    ("mesh", mesh::run),
    ("scale", scale::run),
    ("cascade", cascade::run),
];

fn main() {
    let chosen: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if chosen == [library::SERVER] {
        return library::serve();
    }
    let names = PARTS.map(|(name, _)| name);
    assert!(chosen.iter().all(|word| names.contains(&&**word)), "the parts are {names:?}");
    for (name, run) in PARTS {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            println!("\n## {name}");
            run();
        }
    }
}

/// Begins a Markdown table whose column names are parted by ` | `.
fn table(columns: &str) {
    println!("\n| {columns} |\n{}|", "|---".repeat(columns.split(" | ").count()));
}

//! The policies beside each other, and beside moka, quick_cache and TinyUFO on the same traces.

use interop_tests::{Process, orbgate};
use quick_cache::Weighter;

use crate::{chart, table};

const WORKLOADS: [&str; 5] = ["hicon", "zipf", "scan", "shift", "uniform"];
const POLICIES: [&str; 7] = ["gdsrpa", "lru", "fifo", "load", "bandwidth", "latency", "adaptive"];
const RIVALS: [(&str, Build); 3] = [("moka", moka), ("quick_cache", quick), ("TinyUFO", tiny_ufo)];
/// TinyUFO's weights have 16 bits, so it gets sizes in these units.
const UFO_UNIT: u32 = 64;

pub(crate) struct Access {
    pub(crate) is_write: bool,
    pub(crate) key: u64,
    pub(crate) size: u32,
    cost: f64,
}

/// Makes a cache of so many bytes, and about so many entries. That says whether an access hit.
type Build = fn(u64, usize) -> Box<dyn Fn(&Access) -> bool>;

pub(crate) fn run() {
    for (flag, figure, what) in [
        ("", "cost_saved", "Time saved, log-normal sizes and costs"),
        ("--equal", "hit_ratio", "Hit ratio, equal sizes and costs"),
    ] {
        let names = [&POLICIES[..], &RIVALS.map(|(name, _)| name)].concat();
        table(&format!("{what} | {} | Origin time left, gdsrpa / lru", names.join(" | ")));
        for workload in WORKLOADS {
            let arguments = format!("--workload {workload} {flag}");
            let ours = simulate(&format!("{arguments} --json"));
            let ours: Vec<serde_json::Value> = ours.lines().map(|it| it.parse().unwrap()).collect();
            let (memory, trace) = (ours[0]["memory"].as_u64().unwrap(), trace(&arguments));
            let ours = POLICIES.map(|name| ours.iter().find(|run| run["policy"] == name).unwrap());
            let ours = ours.map(|run| run[figure].as_f64().unwrap());
            let theirs = RIVALS.map(|(_, build)| time_saved(&trace, build(memory, 1000)));
            let all = [&ours[..], &theirs].concat();
            let cells: Vec<_> = all.iter().map(|share| format!("{:.1}%", share * 100.0)).collect();
            let left = (1.0 - ours[0]) / (1.0 - ours[1]);
            println!("| {workload} | {} | {left:.2} |", cells.join(" | "));
            if (workload, flag) == ("hicon", "") {
                let bars = names.iter().zip(all).map(|(name, share)| (name.to_string(), share));
                let title = "Share of the origin's time saved on HICON (higher is better)";
                chart::bars("policies", title, &bars.collect::<Vec<_>>());
            }
        }
    }
}

/// The trace that `orbgate simulate` plays for these arguments.
pub(crate) fn trace(arguments: &str) -> Vec<Access> {
    let access = |line: &str| {
        let [op, key, size, cost] = *line.split(',').collect::<Vec<_>>() else { panic!("{line}") };
        let (key, size, cost) =
            (key.parse().unwrap(), size.parse().unwrap(), cost.parse().unwrap());
        Access { is_write: op == "write", key, size, cost }
    };
    simulate(&format!("{arguments} --print-trace")).lines().skip(1).map(access).collect()
}

fn simulate(arguments: &str) -> String {
    Process::output(orbgate().arg("simulate").args(arguments.split_whitespace()))
}

/// Where costs are equal, this is the hit ratio.
fn time_saved(trace: &[Access], cache: impl Fn(&Access) -> bool) -> f64 {
    let saved: f64 = trace.iter().filter(|access| cache(access)).map(|access| access.cost).sum();
    saved / trace.iter().filter(|access| !access.is_write).map(|access| access.cost).sum::<f64>()
}

/// Plays an access by a cache's own three operations.
fn play(access: &Access, get: impl Fn() -> bool, put: impl Fn(), remove: impl Fn()) -> bool {
    let is_hit = !access.is_write && get();
    match (access.is_write, is_hit) {
        (true, _) => remove(),
        (false, false) => put(),
        (false, true) => {}
    }
    is_hit
}

fn moka(bytes: u64, _: usize) -> Box<dyn Fn(&Access) -> bool> {
    let cache = moka::sync::Cache::builder().max_capacity(bytes).weigher(|_, size| *size).build();
    Box::new(move |access @ Access { key, size, .. }| {
        // It evicts in batches, and would otherwise hold more than it may.
        cache.run_pending_tasks();
        let get = || cache.get(key).is_some();
        play(access, get, || cache.insert(*key, *size), || cache.invalidate(key))
    })
}

#[derive(Clone)]
struct BySize;

impl Weighter<u64, u32> for BySize {
    fn weight(&self, _: &u64, size: &u32) -> u64 {
        (*size).into()
    }
}

/// The kind with one shard, which evicts best.
fn quick(bytes: u64, _: usize) -> Box<dyn Fn(&Access) -> bool> {
    let cache = quick_cache::unsync::Cache::with_weighter(bytes, BySize);
    let cache = std::cell::RefCell::new(cache);
    Box::new(move |access @ Access { key, size, .. }| {
        let put = || cache.borrow_mut().insert(*key, *size);
        play(
            access,
            || cache.borrow().get(key).is_some(),
            put,
            || _ = cache.borrow_mut().remove(key),
        )
    })
}

/// It cannot remove, so a write marks the entry as stale, and the next read replaces it.
fn tiny_ufo(bytes: u64, entries: usize) -> Box<dyn Fn(&Access) -> bool> {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    let cache = tinyufo::TinyUfo::new(bytes as usize / UFO_UNIT as usize, entries);
    Box::new(move |access @ Access { key, size, .. }| {
        let weight = ((size + UFO_UNIT / 2) / UFO_UNIT).clamp(1, u16::MAX.into()) as u16;
        let put = || _ = cache.put(*key, Arc::new(AtomicBool::new(true)), weight);
        let get = || cache.get(key).is_some_and(|is_fresh| is_fresh.load(Relaxed));
        play(access, get, put, || _ = cache.get(key).map(|is_fresh| is_fresh.store(false, Relaxed)))
    })
}

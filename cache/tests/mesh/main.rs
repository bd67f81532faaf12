//! The mesh's state machines: in a simulated world that goes wrong, and step by step.

mod node;
mod routes;
mod steps;
mod world;

use porcupine_rs::check_operations;
use world::{Flaw, simulate};

/// `MESH_SEEDS` sets how many worlds there are.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("MESH_SEEDS").map_or(120, |seeds| seeds.parse().unwrap())
}

#[test]
fn every_history_is_linearizable() {
    let mut totals = std::collections::BTreeMap::<_, u64>::new();
    for seed in seeds() {
        let (histories, events) = simulate(seed, None);
        assert!(histories.iter().all(|history| check_operations(history)), "seed {seed}");
        events.into_iter().for_each(|(event, count)| *totals.entry(event).or_default() += count);
    }
    println!("{totals:#?}");
    // A world in which nothing is cached, or nothing goes wrong, would prove nothing.
    for event in world::EVENTS {
        assert!(totals.get(event).is_some_and(|count| *count > seeds().end / 4), "{event}");
    }
}

#[test]
fn a_seed_always_gives_the_same_history() {
    assert_eq!(format!("{:?}", simulate(7, None)), format!("{:?}", simulate(7, None)));
}

#[test]
fn the_checker_catches_each_flawed_protocol() {
    for flaw in [
        Flaw::NoLeaseWait,
        Flaw::NoSettling,
        Flaw::AnyVersion,
        Flaw::LeaseFromAnswer,
        Flaw::NoWatch,
    ] {
        let is_caught = |seed| !simulate(seed, Some(flaw)).0.iter().all(|it| check_operations(it));
        let seed = (0..1000).find(|seed| is_caught(*seed)).unwrap_or_else(|| panic!("{flaw:?}"));
        println!("{flaw:?} is caught at seed {seed}");
    }
}

//! The counts and times of one operation at one origin.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::path::Outcome;

/// The upper ends of the buckets, in microseconds. One more bucket has no end.
pub(crate) const BOUNDS: [u64; 19] = [
    5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000,
    500_000, 1_000_000, 2_500_000, 10_000_000,
];

pub(crate) struct Series {
    /// The origin, the interface and the operation, all [printable](super::printable).
    pub(crate) labels: [String; 3],
    /// An outcome takes room from its first call on.
    outcomes: [OnceLock<Box<[Stripe]>>; Outcome::ALL.len()],
    stripes: usize,
    /// The hits that `verify` has found wrong, and those that it has found right.
    checks: [AtomicU64; 2],
}

/// Each thread counts in one of its own, so that none waits for another's cache line.
#[derive(Default)]
#[repr(align(128))]
struct Stripe {
    nanos: AtomicU64,
    buckets: [AtomicU64; BOUNDS.len() + 1],
}

/// How long some calls have taken.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Times {
    pub(crate) calls: u64,
    pub(crate) seconds: f64,
    pub(crate) buckets: [u64; BOUNDS.len() + 1],
}

impl Series {
    pub(super) fn new(labels: [String; 3], stripes: usize) -> Self {
        let outcomes = std::array::from_fn(|_| OnceLock::new());
        Self { labels, outcomes, stripes, checks: Default::default() }
    }

    /// Connections are dealt out to the threads in turn.
    #[inline]
    pub(crate) fn count(&self, outcome: Outcome, took: Duration, connection: u64) {
        let stripes = self.outcomes[outcome as usize]
            .get_or_init(|| (0..self.stripes).map(|_| Stripe::default()).collect());
        let (stripe, nanos) =
            (&stripes[connection as usize % self.stripes], took.as_nanos() as u64);
        let bucket = BOUNDS.iter().take_while(|bound| nanos > **bound * 1000).count();
        stripe.buckets[bucket].fetch_add(1, Relaxed);
        stripe.nanos.fetch_add(nanos, Relaxed);
    }

    pub(crate) fn count_check(&self, is_right: bool) {
        self.checks[usize::from(is_right)].fetch_add(1, Relaxed);
    }

    /// How many hits have been verified, and how many of those were wrong.
    pub(crate) fn checks(&self) -> (u64, u64) {
        let [wrong, right] = self.checks.each_ref().map(|count| count.load(Relaxed));
        (wrong + right, wrong)
    }

    /// The outcomes that have occurred.
    pub(crate) fn outcomes(&self) -> impl Iterator<Item = (Outcome, Times)> {
        Outcome::ALL.iter().zip(&self.outcomes).filter_map(|(outcome, stripes)| {
            let mut times = Times::default();
            for Stripe { nanos, buckets } in stripes.get()? {
                let buckets = buckets.each_ref().map(|count| count.load(Relaxed));
                let seconds = nanos.load(Relaxed) as f64 / 1e9;
                times.add(&Times { calls: buckets.iter().sum(), seconds, buckets });
            }
            Some((*outcome, times))
        })
    }
}

impl Times {
    pub(crate) fn add(&mut self, other: &Self) {
        (self.calls, self.seconds) = (self.calls + other.calls, self.seconds + other.seconds);
        self.buckets.iter_mut().zip(other.buckets).for_each(|(sum, count)| *sum += count);
    }
}

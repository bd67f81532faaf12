//! Advice: which rules the recent calls speak for.
//!
//! The request path only notes each call as a few hashes. When advice is asked for, [`judge`] decides
//! what each operation is, replays the calls under those rules, and [`print`] writes them out.

mod judge;
mod names;
mod print;
mod timeline;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use orbgate_cache::Time;
use parking_lot::Mutex;

use crate::rules::{HandlingId, Rules};

/// How many calls are remembered, in some 12 MiB.
const WINDOW: usize = 100_000;
/// They are kept in blocks of this many, which advice shares and does not copy.
const BLOCK: usize = 250;

/// One call that went to an origin. Objects and values are hashes.
#[derive(Clone)]
pub(crate) struct Sighting {
    /// `None` for an operation that the IDL lacks.
    pub(crate) handling: Option<HandlingId>,
    pub(crate) role: Role,
    pub(crate) domain: u32,
    pub(crate) connection: u32,
    /// It has taken effect between these.
    pub(crate) start: Time,
    pub(crate) end: Time,
    /// How long its client has waited.
    pub(crate) seconds: f32,
    pub(crate) object: u64,
    /// The first objects among its arguments, or 0.
    pub(crate) named: [u64; 2],
    /// By the position of their parameters. The last stands for all the rest.
    pub(crate) arguments: Arguments,
    pub(crate) said: Said,
}

type Arguments = [u64; 6];

/// What the rules in force make of a call.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    Undeclared,
    Write,
    /// A strong one. It has been safe while writes were undeclared, and must stay so.
    Read,
}

/// What came back.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Said {
    Results(u64),
    Exception(u64),
    /// A reference in an `out` parameter.
    OutReference,
    /// A reply that may belong to its caller alone.
    Private,
    /// No reply that could be compared.
    Nothing,
}

type Block = Arc<Vec<Sighting>>;

/// The latest sightings.
#[derive(Default)]
pub(crate) struct Sightings {
    /// The full blocks, and the one that is being filled.
    all: Mutex<(VecDeque<Block>, Vec<Sighting>)>,
    has_begun: AtomicBool,
}

impl Sightings {
    /// Calls that have a rule matter only beside one that has none, so they wait for the first of those.
    #[inline]
    pub(crate) fn has_begun(&self) -> bool {
        self.has_begun.load(Relaxed)
    }

    pub(crate) fn push(&self, sighting: Sighting) {
        let (full, last) = &mut *self.all.lock();
        if last.is_empty() {
            last.reserve_exact(BLOCK);
            self.has_begun.store(true, Relaxed);
        }
        last.push(sighting);
        if last.len() == BLOCK {
            full.push_back(Arc::new(std::mem::take(last)));
            full.drain(..full.len().saturating_sub(WINDOW / BLOCK));
        }
    }

    /// Rules in TOML, with the evidence as comments. With `shadow`, they serve nothing yet.
    pub(crate) fn advise(&self, rules: &Rules, shadow: bool) -> String {
        let (full, last) = self.all.lock().clone();
        let mut sightings = Vec::from_iter(full.iter().flat_map(|block| block.iter()).chain(&last));
        sightings.sort_by_key(|sighting| sighting.start);
        print::advice(rules, &sightings, &judge::judge(rules, &sightings), shadow)
    }
}

#[cfg(test)]
mod tests;

//! How fast popularity fades: T of Tari and Hamidjaja's equations 5 and 6.
//!
//! Slowly while popularity is steady, since long counts are the most exact. Quickly once the keys
//! that are turned away come back sooner than the entries that they lose to.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::policy::Epoch;

/// The steady T, as a multiple of the mean time between two reads of an entry. Counted in reads of
/// the store, that mean is close to the number of entries.
const HALF_LIFE: f64 = 24.0;
/// Over how many refusals regret is averaged.
const MEMORY: f64 = 64.0;
/// The share of refusals that look like mistakes by chance.
const CHANCE: f64 = 0.1;
/// As how many reads a refusal counts, when all recent ones were mistakes.
const HASTE: f64 = 100.0 * HALF_LIFE;

/// The store's age. Reads advance it, not time, so an idle night erases nothing.
#[derive(Default)]
pub(super) struct Age {
    /// The bits of the [`Epoch`].
    epoch: AtomicU64,
    entries: AtomicUsize,
}

/// The share of recent refusals that look like mistakes.
#[derive(Default)]
pub(super) struct Regret(f64);

impl Age {
    #[inline]
    pub(super) fn epoch(&self) -> Epoch {
        Epoch(f64::from_bits(self.epoch.load(Relaxed)))
    }

    pub(super) fn set_entries(&self, entries: usize) {
        self.entries.store(entries, Relaxed);
    }

    pub(super) fn advance(&self, reads: f64) {
        let step = reads / (HALF_LIFE * (self.entries.load(Relaxed) + 1) as f64);
        let add = |epoch| Some((f64::from_bits(epoch) + step).to_bits());
        let _ = self.epoch.fetch_update(Relaxed, Relaxed, add);
    }
}

impl Regret {
    /// Notes a refusal, and returns as how many reads it counts.
    pub(super) fn note(&mut self, is_mistake: bool) -> f64 {
        self.0 += (f64::from(u8::from(is_mistake)) - self.0) / MEMORY;
        HASTE * (self.0 - CHANCE).max(0.0)
    }
}

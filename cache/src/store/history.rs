//! The popularity of keys that are not in the store, so that one can earn its way in.
//!
//! Keys are known here by a hash alone. A mix-up can change what is kept, never what is answered.

use crate::policy::{Epoch, Usage};

/// How many keys are remembered for each entry of the store.
const KEYS_PER_ENTRY: usize = 4;
const WAYS: usize = 8;
const MIN_SETS: usize = 64;
/// Levels are fixed-point numbers that wrap around, long after the oldest has faded.
const LEVEL_ONE: f64 = 4096.0;

#[derive(Default)]
pub(super) struct History {
    sets: Vec<[Ghost; WAYS]>,
}

#[derive(Clone, Copy, Default)]
struct Ghost {
    /// Never 0, which marks a free place.
    tag: u16,
    /// The share of reads that followed an invalidation, of `u16::MAX`.
    invalidated: u16,
    /// The logarithm of its reads, plus the epoch of their count.
    level: u32,
}

impl Ghost {
    /// The logarithm of its reads as they stand at `epoch`.
    fn weight(self, epoch: Epoch) -> f64 {
        let above = self.level.wrapping_sub(level(epoch.0)) as i32;
        // No real count is as high as one that has wrapped around can seem.
        Some(f64::from(above) / LEVEL_ONE)
            .filter(|w| self.tag != 0 && *w < 40.0)
            .unwrap_or(f64::MIN)
    }
}

impl History {
    /// Notes a key that leaves a store of `entries`, in place of the least popular in its set.
    pub(super) fn remember(&mut self, hash: u64, usage: &Usage, entries: usize, epoch: Epoch) {
        self.fit(entries);
        let ghost = Ghost {
            tag: tag(hash),
            invalidated: (usage.invalidations / usage.reads * f32::from(u16::MAX)) as u16,
            level: level(usage.rank(usage.reads)),
        };
        let weakest = |a: &&mut Ghost, b: &&mut Ghost| a.weight(epoch).total_cmp(&b.weight(epoch));
        if let Some(place) = self.set(hash).iter_mut().min_by(weakest) {
            *place = ghost;
        }
    }

    /// Takes out what is known of a key.
    pub(super) fn recall(&mut self, hash: u64, epoch: Epoch) -> Usage {
        let found = self.set(hash).iter_mut().find(|ghost| ghost.tag == tag(hash));
        let ghost = found.map(std::mem::take).unwrap_or_default();
        let reads = ghost.weight(epoch).exp2() as f32;
        let invalidations = reads * f32::from(ghost.invalidated) / f32::from(u16::MAX);
        Usage { reads, invalidations, epoch, ..Usage::default() }
    }

    fn set(&mut self, hash: u64) -> &mut [Ghost] {
        let index = (u64::from(hash as u32) * self.sets.len() as u64) >> 32;
        self.sets.get_mut(index as usize).map_or(&mut [], |set| set)
    }

    /// Starts afresh when the number of entries has changed much, which is rare in a full store.
    fn fit(&mut self, entries: usize) {
        let wanted = (entries * KEYS_PER_ENTRY / WAYS).max(MIN_SETS);
        if self.sets.len() * 2 < wanted || self.sets.len() > wanted * 4 {
            self.sets = vec![Default::default(); wanted];
        }
    }
}

fn tag(hash: u64) -> u16 {
    ((hash >> 32) as u16).max(1)
}

fn level(logarithm: f64) -> u32 {
    (logarithm * LEVEL_ONE) as i64 as u32
}

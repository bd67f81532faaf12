//! The popularity of keys that are not in the store, so that one can earn its way in.
//!
//! Keys are known here by a hash alone. A mix-up can change what is kept, never what is answered.

use crate::policy::{Epoch, Usage};

/// How many keys are remembered for each entry of the store.
const KEYS_PER_ENTRY: usize = 3;
const WAYS: usize = 8;
const MIN_SETS: usize = 64;
/// The unit of a ghost's fixed-point numbers. Its epoch wraps around long after it has faded.
const ONE: f64 = 1024.0;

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
    /// The logarithm of its reads, as they stood at the last one.
    reads: u16,
    epoch: u16,
}

impl Ghost {
    /// How far the epoch of its last read lies before `now`.
    fn idle(self, now: Epoch) -> u16 {
        fixed(now.0).wrapping_sub(self.epoch)
    }

    /// Orders ghosts as their reads stand at `now`.
    fn weight(self, now: Epoch) -> Option<i32> {
        (self.tag != 0).then(|| i32::from(self.reads) - i32::from(self.idle(now)))
    }
}

impl History {
    /// Notes a key that leaves a store of `entries`, in place of the least popular in its set.
    pub(super) fn remember(&mut self, hash: u64, usage: &Usage, entries: usize, now: Epoch) {
        self.fit(entries);
        let ghost = Ghost {
            tag: tag(hash),
            invalidated: (usage.invalidations / usage.reads * f32::from(u16::MAX)) as u16,
            reads: fixed(usage.reads.log2().into()),
            epoch: fixed(usage.epoch.0.max(now.0 - 32.0)),
        };
        if let Some(place) = self.set(hash).iter_mut().min_by_key(|ghost| ghost.weight(now)) {
            *place = ghost;
        }
    }

    /// Takes out what is known of a key.
    pub(super) fn recall(&mut self, hash: u64, now: Epoch) -> Option<Usage> {
        let ghost = std::mem::take(self.set(hash).iter_mut().find(|it| it.tag == tag(hash))?);
        let reads = (f32::from(ghost.reads) / ONE as f32).exp2();
        let invalidations = reads * f32::from(ghost.invalidated) / f32::from(u16::MAX);
        let epoch = Epoch(now.0 - f64::from(ghost.idle(now)) / ONE);
        Some(Usage { reads, invalidations, epoch, ..Usage::default() })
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

fn fixed(number: f64) -> u16 {
    (number * ONE) as i64 as u16
}

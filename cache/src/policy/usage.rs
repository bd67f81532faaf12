//! What is known of how an entry is used, and how that fades.

use crate::Cost;

/// The store's age in half-lives of popularity: the sum of t / T in Tari and Hamidjaja's equation 5.
/// For a policy that counts no reads, it is the time.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Epoch(pub(crate) f64);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    /// f, as it stood at `epoch`.
    pub(crate) reads: f32,
    /// r: the copies that were lost to a write or to age, as it stood at `epoch`.
    pub(crate) invalidations: f32,
    /// c, in seconds.
    pub(crate) fetch_cost: f32,
    /// v, in seconds.
    pub(crate) invalidation_cost: f32,
    /// s, in bytes.
    pub(crate) size: u32,
    /// That of the last read.
    pub(crate) epoch: Epoch,
}

impl Usage {
    /// Equation 5: f ← f · 2^(−t/T) + 1.
    #[inline]
    pub(crate) fn read(&mut self, epoch: Epoch) {
        let decay = ((self.epoch.0 - epoch.0).min(0.0) as f32).exp2();
        self.reads = self.reads * decay + 1.0;
        self.invalidations *= decay;
        self.epoch = epoch;
    }

    /// Notes a read that had to fetch.
    pub(crate) fn fill(&mut self, cost: Cost, epoch: Epoch) {
        self.read(epoch);
        // One slow fetch, such as the one that opened the connection, should not count in full.
        let blend = |old: f32, new: f32| if old > 0.0 { (old + new) / 2.0 } else { new };
        self.fetch_cost = blend(self.fetch_cost, cost.fetch.as_secs_f32());
        self.invalidation_cost = blend(self.invalidation_cost, cost.invalidation.as_secs_f32());
        self.size = cost.size.try_into().unwrap_or(u32::MAX);
    }

    /// No write is seen to invalidate a key that was not kept, so it is taken to fare as it did. But
    /// a little better, or one that is no longer written would never get another chance.
    pub(crate) fn refused(self) -> Self {
        let share = self.invalidations / (self.reads - 1.0).max(1.0);
        Self { invalidations: self.invalidations + share.min(1.0) * 0.9, ..self }
    }

    /// This usage, if reads came as far apart as `from` and `to`, and nothing else were known.
    pub(crate) fn read_every(&self, from: Epoch, to: Epoch) -> Self {
        let reads = 1.0 / (to.0 - from.0).max(1e-6) as f32;
        let invalidations = reads * self.invalidations / self.reads;
        Self { reads, invalidations, epoch: to, ..*self }
    }

    pub(crate) fn per_byte(&self, utility: f32) -> f32 {
        utility / self.size.max(1) as f32
    }

    /// The rank for a utility that fades like `reads`. All fade alike, so their logarithms plus the
    /// epochs at which they were taken compare as the utilities do at any one moment.
    pub(crate) fn rank(&self, utility: f32) -> f64 {
        f64::from(utility.max(f32::MIN_POSITIVE)).log2() + self.epoch.0
    }
}

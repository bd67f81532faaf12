//! The order of eviction, and the count of bytes.
//!
//! A hit takes no common lock, so it cannot move its entry here. Each entry stays filed under an
//! earlier rank, which is never above its true one, until it comes up for eviction.

use std::collections::BTreeSet;
use std::ops::Bound;

use super::age::Regret;
use super::history::History;
use crate::policy::{Policy, Usage};

/// Where an entry is filed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) rank: Rank,
    pub(super) hash: u64,
}

/// The bits of a float, arranged so that they order as the numbers do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank(i64);

pub(super) struct Order {
    pub(super) policy: Box<dyn Policy>,
    pub(super) history: History,
    pub(super) regret: Regret,
    lanes: Vec<Lane>,
    pub(super) capacity: usize,
}

#[derive(Default)]
struct Lane {
    places: BTreeSet<Place>,
    bytes: usize,
}

impl Order {
    pub(super) fn new(capacity: usize, policy: Box<dyn Policy>) -> Self {
        let lanes = policy.lanes().iter().map(|_| Lane::default()).collect();
        Self { policy, history: History::default(), regret: Regret::default(), lanes, capacity }
    }

    pub(super) fn entries(&self) -> usize {
        self.lanes.iter().map(|lane| lane.places.len()).sum()
    }

    pub(super) fn bytes(&self) -> usize {
        self.lanes.iter().map(|lane| lane.bytes).sum()
    }

    pub(super) fn lane_bytes(&self, lane: usize) -> usize {
        self.lanes[lane].bytes
    }

    pub(super) fn lanes(&self) -> std::ops::Range<usize> {
        0..self.lanes.len()
    }

    /// How many bytes a lane holds beyond its share.
    pub(super) fn excess(&self, lane: usize) -> i128 {
        self.lanes[lane].bytes as i128 - (self.policy.lanes()[lane] * self.capacity as f64) as i128
    }

    pub(super) fn rank(&self, lane: usize, usage: &Usage) -> Rank {
        let bits = self.policy.rank(lane, usage).to_bits() as i64;
        Rank(if bits < 0 { bits ^ i64::MAX } else { bits })
    }

    /// Files an entry, and returns the rank that it is filed under.
    pub(super) fn file(&mut self, lane: usize, mut place: Place, size: usize) -> Rank {
        // Two keys may have the same hash, and no two entries may have the same place.
        while !self.lanes[lane].places.insert(place) {
            place.rank.0 += 1;
        }
        self.lanes[lane].bytes += size;
        place.rank
    }

    pub(super) fn unfile(&mut self, lane: usize, place: Place, size: usize) {
        self.lanes[lane].places.remove(&place);
        self.lanes[lane].bytes -= size;
    }

    /// The lowest place in a lane, or the lowest above `after`.
    pub(super) fn next(&self, lane: usize, after: Option<Place>) -> Option<Place> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        self.lanes[lane].places.range((start, Bound::Unbounded)).next().copied()
    }
}

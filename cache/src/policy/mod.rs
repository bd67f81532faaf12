//! Replacement policies. Each gives an entry a rank, and the store evicts the lowest.

mod adaptive;
mod usage;

use std::fmt;
use std::str::FromStr;

pub(crate) use usage::{Epoch, Usage};

use crate::Cost;

pub(crate) trait Policy: Send {
    /// The rank of an entry in a lane. A hit must not lower it, nor may mere time change it.
    fn rank(&self, lane: usize, usage: &Usage) -> f64;

    /// The shares of the store that are ranked separately. They add up to 1.
    fn lanes(&self) -> &[f64] {
        &[1.0]
    }

    /// Learns from a fetch.
    fn observe(&mut self, _cost: Cost) {}
}

/// A policy with one lane.
impl Policy for fn(&Usage) -> f64 {
    fn rank(&self, _: usize, usage: &Usage) -> f64 {
        self(usage)
    }
}

/// Tari and Hamidjaja, equation 3: (f·c − r·v) / s.
fn gdsrpa(usage: &Usage) -> f64 {
    let saved = usage.reads * usage.fetch_cost - usage.invalidations * usage.invalidation_cost;
    usage.rank(usage.per_byte(saved))
}

fn load(usage: &Usage) -> f64 {
    usage.rank(usage.per_byte(usage.reads * usage.fetch_cost))
}

fn bandwidth(usage: &Usage) -> f64 {
    usage.rank(usage.reads)
}

fn latency(usage: &Usage) -> f64 {
    usage.rank(usage.per_byte(usage.reads))
}

fn lru(usage: &Usage) -> f64 {
    usage.epoch.0
}

/// A replacement policy. In the formulas, f is how often a key is read, c what a fetch costs, s
/// the size, r how often the entry is invalidated, and v what that costs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum PolicyName {
    /// Keeps what saves the most time for its size, (f·c − r·v) / s.
    #[default]
    Gdsrpa,
    /// Keeps what was read last.
    Lru,
    /// Keeps what was fetched last.
    Fifo,
    /// Spares the origin, by f·c / s.
    Load,
    /// Spares the link, by f.
    Bandwidth,
    /// Spares round trips, by f / s.
    Latency,
    /// Shares the store among the last three, by which of their resources takes the most time.
    Adaptive,
}

impl PolicyName {
    /// Every policy.
    pub const ALL: &[Self] = &[
        Self::Gdsrpa,
        Self::Lru,
        Self::Fifo,
        Self::Load,
        Self::Bandwidth,
        Self::Latency,
        Self::Adaptive,
    ];

    pub(crate) fn counts_reads(self) -> bool {
        !matches!(self, Self::Lru | Self::Fifo)
    }

    /// FIFO is LRU that takes no notice of hits.
    pub(crate) fn notices_hits(self) -> bool {
        self != Self::Fifo
    }

    pub(crate) fn build(self) -> Box<dyn Policy> {
        let rank: fn(&Usage) -> f64 = match self {
            Self::Gdsrpa => gdsrpa,
            Self::Lru | Self::Fifo => lru,
            Self::Load => load,
            Self::Bandwidth => bandwidth,
            Self::Latency => latency,
            Self::Adaptive => return Box::new(adaptive::Adaptive::default()),
        };
        Box::new(rank)
    }
}

impl fmt::Display for PolicyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// A name that no policy has.
#[derive(Clone, Debug, thiserror::Error)]
#[error("there is no policy `{0}`; use gdsrpa, lru, fifo, load, bandwidth, latency or adaptive")]
pub struct UnknownPolicy(String);

impl FromStr for PolicyName {
    type Err = UnknownPolicy;

    fn from_str(name: &str) -> Result<Self, UnknownPolicy> {
        let found = Self::ALL.iter().find(|policy| policy.to_string().eq_ignore_ascii_case(name));
        found.copied().ok_or_else(|| UnknownPolicy(name.to_owned()))
    }
}

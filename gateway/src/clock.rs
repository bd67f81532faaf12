//! The gateway's clock, in the terms of the cache.

use orbgate_cache::Time;
use tokio::time::Instant;

/// Counts from the gateway's start.
#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub(crate) fn start() -> Self {
        Self(Instant::now())
    }

    #[inline]
    pub(crate) fn at(self, instant: Instant) -> Time {
        Time::default() + instant.saturating_duration_since(self.0)
    }

    pub(crate) fn now(self) -> Time {
        self.at(Instant::now())
    }
}

//! Keeps a lasting trouble from flooding the log.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

pub(crate) struct Throttle {
    started: Instant,
    /// The second, counted from `started`, from which it allows a line again.
    next: AtomicU64,
}

impl Default for Throttle {
    fn default() -> Self {
        Self { started: Instant::now(), next: AtomicU64::new(0) }
    }
}

impl Throttle {
    /// True once each second.
    pub(crate) fn allows(&self) -> bool {
        let now = self.started.elapsed().as_secs();
        self.next.fetch_max(now + 1, Relaxed) <= now
    }
}

//! Busy polling for a connection whose messages follow each other closely.
//!
//! Waking a sleeping thread takes longer than answering a call. So after a short gap, the task keeps
//! its thread awake for a moment, in the hope of another. A connection that is quiet, or one of
//! many that share the cores, has long gaps and costs nothing.

use std::pin::pin;
use std::task::Context;
use std::time::{Duration, Instant};

/// After polling in vain, this many short gaps must come first, twice as many each time, up to this.
const MAX_DOUBT: u32 = 1024;

pub(super) struct Vigil {
    /// The longest gap that is worth staying awake for.
    window: Duration,
    /// Changes whenever the connection has done some work.
    progress: u64,
    idle_since: Instant,
    is_awake: bool,
    short_gaps: u32,
    doubt: u32,
}

impl Vigil {
    pub(super) fn new(window: Duration) -> Self {
        let idle_since = Instant::now();
        Self { window, progress: 0, idle_since, is_awake: false, short_gaps: 0, doubt: 1 }
    }

    /// Call it when the connection has nothing to do. It may have the task polled again at once.
    #[inline]
    pub(super) fn keep(&mut self, cx: &mut Context<'_>, progress: u64) {
        if !self.window.is_zero() && self.stays_awake(progress, Instant::now()) {
            // The peer may be waiting for this very core.
            std::thread::yield_now();
            // The runtime looks at all its sockets, without sleeping, before it comes back.
            let _ = pin!(tokio::task::yield_now()).poll(cx);
        }
    }

    fn stays_awake(&mut self, progress: u64, now: Instant) -> bool {
        if now - self.idle_since > self.window {
            if self.is_awake {
                self.doubt = (self.doubt * 2).min(MAX_DOUBT);
            }
            (self.is_awake, self.short_gaps) = (false, 0);
        } else if progress != self.progress {
            self.doubt -= u32::from(self.is_awake && self.doubt > 1);
            self.short_gaps = self.short_gaps.saturating_add(1);
            self.is_awake = self.short_gaps > self.doubt;
        }
        if std::mem::replace(&mut self.progress, progress) != progress {
            self.idle_since = now;
        }
        self.is_awake
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For each gap in microseconds, whether the thread stays awake after the work that ends it.
    fn awake_after(gaps: &[u64]) -> Vec<bool> {
        let mut vigil = Vigil::new(Duration::from_micros(50));
        let mut now = vigil.idle_since;
        let step = |(progress, gap): (u64, &u64)| {
            now += Duration::from_micros(*gap);
            vigil.stays_awake(progress, now)
        };
        (1..).zip(gaps).map(step).collect()
    }

    #[test]
    fn only_a_run_of_short_gaps_keeps_the_thread_awake() {
        assert_eq!(
            awake_after(&[60, 10, 60, 10, 10, 10]),
            [false, false, false, false, true, true]
        );
    }

    #[test]
    fn polling_in_vain_ends_with_the_window_and_is_tried_less_often() {
        let mut vigil = Vigil::new(Duration::from_micros(50));
        let start = vigil.idle_since;
        let at = |microseconds| start + Duration::from_micros(microseconds);
        assert!(!vigil.stays_awake(1, at(10)) && vigil.stays_awake(2, at(20)));
        assert!(vigil.stays_awake(2, at(70)) && !vigil.stays_awake(2, at(71)));

        let awake = awake_after(&[10, 10, 10, 1000].repeat(100));
        assert!(!awake[8..].contains(&true));
    }
}

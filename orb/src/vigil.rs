//! Busy polling for a thread that has one connection whose messages follow each other closely.
//!
//! Waking a sleeping thread takes longer than answering a call. So such a connection keeps its
//! thread awake for a moment after each step. Quiet connections cost nothing, and nor do several
//! busy ones, which keep the thread awake by themselves.

use std::cell::Cell;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Context;
use std::time::{Duration, Instant};

/// How many of the last 32 gaps must have been short.
const ENOUGH: u32 = 24;

thread_local! {
    /// The connection that took the last step on this thread.
    static LAST: Cell<u64> = const { Cell::new(0) };
}

pub(crate) struct Vigil {
    connection: u64,
    /// The longest gap that is worth staying awake for.
    window: Duration,
    progress: u64,
    idle_since: Instant,
    /// A bit for each recent gap, set if it was short and no other connection used it.
    short_gaps: u32,
}

impl Vigil {
    pub(crate) fn new(window: Duration) -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(1);
        let connection = COUNT.fetch_add(1, Relaxed);
        Self { connection, window, progress: 0, idle_since: Instant::now(), short_gaps: 0 }
    }

    /// Call it when the connection has nothing to do, with a number that each of its steps changes.
    /// It may have the task polled again at once.
    #[inline]
    pub(crate) fn keep(&mut self, cx: &mut Context<'_>, progress: u64) {
        if !self.window.is_zero() && self.stays_awake(progress, Instant::now()) {
            // The peer may be waiting for this very core.
            std::thread::yield_now();
            // The runtime looks at all its sockets, without sleeping, before it comes back.
            let _ = pin!(tokio::task::yield_now()).poll(cx);
        }
    }

    fn stays_awake(&mut self, progress: u64, now: Instant) -> bool {
        let mut is_short = now - self.idle_since <= self.window && LAST.get() == self.connection;
        if progress != self.progress {
            self.short_gaps = self.short_gaps << 1 | u32::from(is_short);
            (self.progress, self.idle_since, is_short) = (progress, now, true);
            LAST.set(self.connection);
        }
        is_short && self.short_gaps.count_ones() >= ENOUGH
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: Duration = Duration::from_micros(100);

    /// Takes a step so many microseconds after the last. Returns whether the thread stays awake.
    fn step(vigil: &mut Vigil, gap: u64) -> bool {
        vigil.stays_awake(vigil.progress + 1, vigil.idle_since + Duration::from_micros(gap))
    }

    #[test]
    fn short_gaps_keep_the_thread_awake_for_the_window_and_no_longer() {
        let mut vigil = Vigil::new(WINDOW);
        assert_eq!((0..100).position(|_| step(&mut vigil, 10)), Some(24));
        assert!(vigil.stays_awake(vigil.progress, vigil.idle_since + WINDOW));
        assert!(!vigil.stays_awake(vigil.progress, vigil.idle_since + WINDOW * 2));
    }

    #[test]
    fn a_distant_origin_or_a_second_connection_lets_the_thread_sleep() {
        let mut vigil = Vigil::new(WINDOW);
        assert!(![10, 1000].repeat(100).into_iter().any(|gap| step(&mut vigil, gap)));

        let mut both = [WINDOW; 2].map(Vigil::new);
        assert!(!(0..200).any(|turn| step(&mut both[turn % 2], 10)));
    }
}

//! How long a node keeps a write lock, after US patent 6,871,268.

use std::time::Duration;

use crate::Time;

/// A pause of this many mean gaps ends a burst.
const GAPS: u32 = 4;
/// Timers and threads are no more exact than this.
const SHORTEST_GAP: Duration = Duration::from_millis(1);

/// The updates under one lock, and so when to give it back.
#[derive(Clone, Copy, Debug)]
pub struct Holding {
    fixed: Option<Duration>,
    longest: Duration,
    /// What getting the lock again would cost.
    round_trip: Duration,
    since: Time,
    last: Time,
    gap: Duration,
}

impl Holding {
    /// A lock that is kept for a `fixed` time, or else adaptively, and never beyond `longest`.
    pub fn new(
        fixed: Option<Duration>,
        longest: Duration,
        round_trip: Duration,
        now: Time,
    ) -> Self {
        Self { fixed, longest, round_trip, since: now, last: now, gap: round_trip / (2 * GAPS) }
    }

    /// Notes an update.
    pub fn note_update(&mut self, now: Time) {
        self.gap = (self.gap * 3 + now.since(self.last)) / 4;
        self.last = now;
    }

    /// When to give the lock back, if no more updates come and this many others wait.
    ///
    /// With none waiting, it outlasts a burst by a round trip: keeping it is then free, and a
    /// longer pause would pay for asking again. Each that waits shortens the pause and the whole.
    pub fn end(&self, waiters: u32) -> Time {
        if let Some(fixed) = self.fixed {
            return self.since + fixed.min(self.longest);
        }
        let burst = self.gap.max(SHORTEST_GAP) * GAPS;
        let pause =
            if waiters == 0 { burst + self.round_trip } else { burst / waiters.min(GAPS / 2) };
        (self.last + pause).min(self.since + self.longest / waiters.saturating_add(1))
    }
}

//! What has happened lately, in fixed memory.

use orbgate_cache::Time;
use parking_lot::Mutex;

const PLACES: usize = 1024;

/// Numbers that are marked for a while. Those that share a place share the mark.
pub(crate) struct Recent(Mutex<Vec<Time>>);

impl Default for Recent {
    fn default() -> Self {
        Self(Mutex::new(vec![Time::default(); PLACES]))
    }
}

impl Recent {
    pub(crate) fn mark(&self, number: u64, until: Time) {
        let place = &mut self.0.lock()[number as usize % PLACES];
        *place = until.max(*place);
    }

    pub(crate) fn is_marked(&self, number: u64, now: Time) -> bool {
        now < self.end(number)
    }

    pub(crate) fn end(&self, number: u64) -> Time {
        self.0.lock()[number as usize % PLACES]
    }
}

//! Making the calls. A lane makes one at a time, and a connection has several lanes.

use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::stream::{FuturesUnordered, StreamExt};
use orbgate_giop::{Body, Ior, Reply, SystemException};
use orbgate_orb::{Client, Object};
use parking_lot::Mutex;

use super::report::Tally;
use crate::cli::invocation::Prepared;

/// How soon a lane that waits for its turn notices Ctrl-C.
const NAP: Duration = Duration::from_millis(100);

/// What all lanes share.
pub(super) struct Load {
    call: Prepared,
    rate: Option<NonZero<u32>>,
    calls: Option<NonZero<u64>>,
    duration: Duration,
    begun: AtomicU64,
    pub(super) started: Instant,
    pub(super) is_stopped: AtomicBool,
}

impl Load {
    pub(super) fn new(
        call: Prepared,
        rate: Option<NonZero<u32>>,
        calls: Option<NonZero<u64>>,
        duration: Duration,
    ) -> Self {
        let (begun, is_stopped) = Default::default();
        Self { call, rate, calls, duration, begun, started: Instant::now(), is_stopped }
    }

    /// The share of the run that is done, and the calls so far.
    pub(super) fn progress(&self, now: Instant) -> (f64, u64) {
        let begun = self.begun.load(Relaxed);
        let by_time = (now - self.started).div_duration_f64(self.duration);
        (self.calls.map_or(by_time, |calls| begun as f64 / calls.get() as f64), begun)
    }

    /// When the next call is due, or `None` if the run is over.
    fn next(&self, now: Instant) -> Option<Instant> {
        let number = self.begun.fetch_add(1, Relaxed);
        let after = |rate: NonZero<u32>| self.started + Duration::from_secs(number) / rate.get();
        let due = self.rate.map_or(now, after);
        let in_time = due.max(now) - self.started < self.duration;
        self.calls.map_or(in_time, |calls| number < calls.get()).then_some(due)
    }
}

/// Opens the client's connection, so that no measured call does.
pub(super) async fn connect(client: Client, reference: Ior) -> Result<Client, SystemException> {
    match client.object(reference).invoke("_non_existent", Body::empty()).await {
        Err(error) if matches!(&*error.name, "TRANSIENT" | "COMM_FAILURE" | "TIMEOUT") => {
            Err(error)
        }
        _ => Ok(client),
    }
}

pub(super) async fn run(load: Arc<Load>, client: Client, lanes: u16) -> Tally {
    let (object, tally) = (client.object(load.call.reference.clone()), Mutex::default());
    let lanes: FuturesUnordered<_> = (0..lanes).map(|_| lane(&load, &object, &tally)).collect();
    lanes.collect::<()>().await;
    tally.into_inner()
}

async fn lane(load: &Load, object: &Object<'_>, tally: &Mutex<Tally>) {
    let Prepared { operation, arguments, oneway, .. } = &load.call;
    let (mut now, mut free_at) = (Instant::now(), load.started);
    while let Some(due) = load.next(now) {
        while due > now && !load.is_stopped.load(Relaxed) {
            tokio::time::sleep((due - now).min(NAP)).await;
            now = Instant::now();
        }
        if load.is_stopped.load(Relaxed) {
            return;
        }
        let result = match oneway {
            true => {
                object.send(operation, arguments.clone()).await.map(|()| Reply::ok(Body::empty()))
            }
            false => object.invoke(operation, arguments.clone()).await,
        };
        let sent = std::mem::replace(&mut now, Instant::now());
        // Where the call would have ended under a perfect timer. So waiting behind a slow call
        // counts, and oversleeping does not.
        free_at = free_at.max(due) + (now - sent);
        tally.lock().record(&result, free_at - due);
    }
}

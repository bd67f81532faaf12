//! Lets equal calls wait for one fetch.

use std::collections::hash_map::Entry;
use std::hash::Hash;
use std::pin::pin;

use foldhash::HashMap;
use futures_channel::oneshot;
use futures_util::future::{Either, select};
use orbgate_orb::Session;
use parking_lot::Mutex;

pub(super) struct Flights<K, T>(Mutex<HashMap<K, Vec<oneshot::Sender<T>>>>);

pub(super) enum Turn<'a, K: Hash + Eq, T> {
    Lead(Lead<'a, K, T>),
    /// It fails if the leader has nothing to share.
    Wait(oneshot::Receiver<T>),
}

/// The right to fetch. Dropping it sends the waiters off to fetch for themselves.
pub(super) struct Lead<'a, K: Hash + Eq, T> {
    flights: &'a Flights<K, T>,
    key: Option<K>,
}

impl<K, T> Default for Flights<K, T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Hash + Eq + Clone, T> Flights<K, T> {
    pub(super) fn waiters(&self) -> usize {
        self.0.lock().values().map(Vec::len).sum()
    }

    pub(super) fn join(&self, key: K) -> Turn<'_, K, T> {
        match self.0.lock().entry(key.clone()) {
            Entry::Occupied(mut flight) => {
                let (sender, receiver) = oneshot::channel();
                flight.get_mut().push(sender);
                Turn::Wait(receiver)
            }
            Entry::Vacant(place) => {
                place.insert(Vec::new());
                Turn::Lead(Lead { flights: self, key: Some(key) })
            }
        }
    }
}

impl<K: Hash + Eq, T> Lead<'_, K, T> {
    /// Runs a fetch on the links of `session`. Those stand still while its client does not read,
    /// and other clients must not wait for that one, so they are let go then.
    pub(super) async fn run<R>(&mut self, session: &Session, fetch: impl Future<Output = R>) -> R {
        match select(pin!(fetch), pin!(session.congested())).await {
            Either::Left((result, _)) => result,
            Either::Right(((), fetch)) => {
                self.take_waiters();
                fetch.await
            }
        }
    }

    /// Gives each waiter what `share` makes.
    pub(super) fn finish(mut self, share: impl Fn() -> T) {
        for waiter in self.take_waiters() {
            let _ = waiter.send(share());
        }
    }

    fn take_waiters(&mut self) -> Vec<oneshot::Sender<T>> {
        self.key.take().and_then(|key| self.flights.0.lock().remove(&key)).unwrap_or_default()
    }
}

impl<K: Hash + Eq, T> Drop for Lead<'_, K, T> {
    fn drop(&mut self) {
        self.take_waiters();
    }
}

//! The shipments that are under way, and the objects that they have claimed.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use orbgate_cache::Time;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use super::PACKING_TIME;
use crate::Config;
use crate::path::{Shared, facts};
use crate::reference::Named;

/// With this many under way, a miss is only a miss.
const MAX_SHIPMENTS: usize = 64;
/// How long nothing is shipped after the store has refused most of a shipment.
const PAUSE: Duration = Duration::from_secs(5);

/// For an object that another node is to bring, what closes when it has.
type Arrival = Option<watch::Receiver<()>>;

pub(in crate::path) struct Shipments {
    claimed: Mutex<HashMap<Box<[u8]>, Arrival>>,
    room: Arc<Semaphore>,
    /// For each origin, room for the calls that crawls make on it.
    pub(super) calls: Vec<(Semaphore, usize)>,
    /// A shipment must not push itself out of the store.
    pub(super) most_bytes: usize,
    paused_until: Mutex<Time>,
}

/// One shipment. Dropping it gives up its claims.
pub(super) struct Shipment {
    shared: Arc<Shared>,
    claims: HashSet<Box<[u8]>>,
    /// What is for another node keeps no shipment of this one from its objects.
    is_own: bool,
    arrival: Option<watch::Sender<()>>,
    _room: OwnedSemaphorePermit,
}

/// How many entries of a shipment the store has admitted, and how many it has not.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally(usize, usize);

impl Tally {
    pub(super) fn add(&mut self, is_admitted: bool) {
        *(if is_admitted { &mut self.0 } else { &mut self.1 }) += 1;
    }

    pub(super) fn is_wasteful(self) -> bool {
        self.1 > self.0 + 8
    }
}

impl Shipments {
    pub(in crate::path) fn new(config: &Config) -> Self {
        let calls = config.settings.origins.iter().map(|origin| origin.ship_calls());
        Self {
            claimed: Mutex::default(),
            room: Arc::new(Semaphore::new(MAX_SHIPMENTS)),
            calls: calls.map(|calls| (Semaphore::new(calls), calls)).collect(),
            most_bytes: config.settings.cache.memory.0 / 4,
            paused_until: Mutex::default(),
        }
    }

    pub(in crate::path) fn count(&self) -> usize {
        MAX_SHIPMENTS - self.room.available_permits()
    }

    /// Waits for the shipment that is bringing an object from another node, if one is.
    pub(in crate::path) async fn arrival(&self, object: &Named) {
        let arrival = self.claimed.lock().get(&facts::key(object)[..]).cloned().flatten();
        if let Some(mut arrival) = arrival {
            let _ = tokio::time::timeout(PACKING_TIME * 2, arrival.changed()).await;
        }
    }
}

impl Shipment {
    /// One for this node's clients, which wait for it if it `is_ordered` from another node.
    pub(super) fn begin(shared: &Arc<Shared>, is_ordered: bool) -> Option<Self> {
        (shared.clock.now() >= *shared.shipments.paused_until.lock()).then_some(())?;
        let mut shipment = Self::for_another(shared)?;
        (shipment.is_own, shipment.arrival) = (true, is_ordered.then(watch::Sender::default));
        Some(shipment)
    }

    pub(super) fn for_another(shared: &Arc<Shared>) -> Option<Self> {
        let (room, claims) =
            (shared.shipments.room.clone().try_acquire_owned().ok()?, HashSet::default());
        Some(Self { shared: shared.clone(), claims, is_own: false, arrival: None, _room: room })
    }

    /// Returns whether the object is new to this shipment, and no other is bringing it.
    pub(super) fn claim(&mut self, object: &Named) -> bool {
        let key: Box<[u8]> = facts::key(object)[..].into();
        if self.is_own {
            let mut claimed = self.shared.shipments.claimed.lock();
            if claimed.contains_key(&key) {
                return false;
            }
            claimed.insert(key.clone(), self.arrival.as_ref().map(watch::Sender::subscribe));
        }
        self.claims.insert(key)
    }

    pub(super) fn objects(&self) -> usize {
        self.claims.len()
    }

    pub(super) fn end(self, tally: Tally) {
        if tally.is_wasteful() {
            *self.shared.shipments.paused_until.lock() = self.shared.clock.now() + PAUSE;
        }
    }
}

impl Drop for Shipment {
    fn drop(&mut self) {
        if self.is_own {
            let mut claimed = self.shared.shipments.claimed.lock();
            self.claims.iter().for_each(|key| _ = claimed.remove(key));
        }
    }
}

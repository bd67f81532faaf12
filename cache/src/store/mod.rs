//! The store: entries in shards, so that hits share no lock, under one order of eviction.
//!
//! Whatever adds or removes an entry locks the order first, and then one shard at a time.

mod age;
mod history;
mod order;

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use foldhash::quality::FixedState;
use hashbrown::HashTable;
use parking_lot::Mutex;

use crate::policy::{Epoch, Usage};
use crate::{PolicyName, Time};
use age::Age;
use order::{Order, Place, Rank};

const SHARDS: usize = 256;
/// A shard adds to the store's age once for this many hits, so that hits seldom share a write.
const HITS_PER_TICK: u64 = 8;
/// The most entries that one insertion files anew. Beyond that it gives up, and stalls nobody.
const MAX_REFILED: usize = 4096;

/// What an entry costs to keep, to fetch and to lose.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Cost {
    /// The bytes that count against the capacity.
    pub size: usize,
    /// How long the fetch took.
    pub fetch: Duration,
    /// What one invalidation costs.
    pub invalidation: Duration,
}

impl Cost {
    /// The cost of an entry whose invalidation costs one more fetch and nothing else.
    pub fn new(size: usize, fetch: Duration) -> Self {
        Self { size, fetch, invalidation: fetch }
    }
}

/// How full a store is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Occupancy {
    /// The number of entries.
    pub entries: usize,
    /// The sum of their sizes.
    pub bytes: usize,
}

/// An entry that a lookup found.
pub struct Found<'a, M> {
    /// What was stored beside the body.
    pub meta: &'a mut M,
    bytes: &'a Bytes,
    key_length: usize,
}

impl<M> Found<'_, M> {
    /// The body, without a copy.
    #[inline]
    pub fn body(&self) -> Bytes {
        self.bytes.slice(self.key_length..)
    }
}

/// Learns of every entry that comes and goes, in order. It must not call the store.
pub trait Watcher<M>: Send + Sync {
    /// An entry has been admitted.
    fn added(&self, _key: &[u8], _meta: &M) {}
    /// An entry has been evicted, replaced or removed.
    fn removed(&self, _key: &[u8], _meta: &M) {}
    /// There is no room for an entry: it is refused, or about to be evicted. Every watcher hears
    /// this before any hears that it is removed.
    fn displaced(&self, _key: &[u8], _body: &[u8], _meta: &M) {}
}

/// Bodies by key, each with an `M`, within a number of bytes. Keys compare in full.
pub struct Store<M> {
    shards: Box<[Mutex<Shard<M>>]>,
    order: Mutex<Order>,
    hasher: FixedState,
    policy: PolicyName,
    age: Age,
    next_sweep: AtomicUsize,
    watchers: Vec<Arc<dyn Watcher<M>>>,
}

#[repr(align(64))]
struct Shard<M> {
    entries: HashTable<Box<Entry<M>>>,
    hits: u64,
}

struct Entry<M> {
    /// The key, then the body.
    bytes: Bytes,
    key_length: u32,
    lane: u8,
    filed: Rank,
    usage: Usage,
    meta: M,
}

impl<M> Entry<M> {
    #[inline]
    fn key(&self) -> &[u8] {
        &self.bytes[..self.key_length as usize]
    }
}

impl<M> Store<M> {
    /// An empty store. `seed` varies the hashing: make it random where strangers choose the keys.
    pub fn new(capacity: usize, policy: PolicyName, seed: u64) -> Self {
        let shard = |_| Mutex::new(Shard { entries: HashTable::new(), hits: 0 });
        Self {
            shards: (0..SHARDS).map(shard).collect(),
            order: Mutex::new(Order::new(capacity, policy.build())),
            hasher: FixedState::with_seed(seed),
            policy,
            age: Age::default(),
            next_sweep: AtomicUsize::new(0),
            watchers: Vec::new(),
        }
    }

    /// The store with more watchers.
    #[must_use]
    pub fn watched_by(mut self, watchers: impl IntoIterator<Item = Arc<dyn Watcher<M>>>) -> Self {
        self.watchers.extend(watchers);
        self
    }

    /// The share of its capacity that is in use.
    pub fn fill(&self) -> f64 {
        let order = self.order.lock();
        order.bytes() as f64 / order.capacity.max(1) as f64
    }

    /// Shows the entry for `key` to `accept`. If that makes something of it, it counts as a hit.
    #[inline]
    pub fn get<T>(
        &self,
        key: &[u8],
        now: Time,
        accept: impl FnOnce(Found<'_, M>) -> Option<T>,
    ) -> Option<T> {
        let hash = self.hasher.hash_one(key);
        let mut shard = self.shard(hash).lock();
        let entry = shard.entries.find_mut(hash, |entry| entry.key() == key)?;
        let answer =
            accept(Found { meta: &mut entry.meta, bytes: &entry.bytes, key_length: key.len() })?;
        if self.policy.notices_hits() {
            entry.usage.read(self.epoch(now));
        }
        shard.hits += 1;
        if shard.hits.is_multiple_of(HITS_PER_TICK) {
            self.age.advance(HITS_PER_TICK as f64);
        }
        Some(answer)
    }

    /// Whether there is an entry for `key`. That does not count as a hit.
    pub fn contains(&self, key: &[u8]) -> bool {
        let hash = self.hasher.hash_one(key);
        self.shard(hash).lock().entries.find(hash, |entry| entry.key() == key).is_some()
    }

    /// Offers a copy of a body that was just fetched. Returns whether the policy admits it. Any
    /// earlier entry for the key goes either way, and counts as invalidated.
    pub fn insert(&self, key: &[u8], body: &[u8], meta: M, cost: Cost, now: Time) -> bool {
        let hash = self.hasher.hash_one(key);
        let mut order = self.order.lock();
        order.policy.observe(cost);
        self.age.set_entries(order.entries());
        self.age.advance(1.0);

        let earlier = self.invalidate(&mut order, hash, |entry| entry.key() == key);
        let known = earlier.or_else(|| order.history.recall(hash, self.age.epoch()));
        let mut usage = known.unwrap_or_default();
        usage.fill(cost, self.epoch(now));
        let fits = key.len().max(cost.size) < u32::MAX as usize;
        let Some(lane) = fits.then(|| self.admit(&mut order, &usage, cost.size)).flatten() else {
            if let Some(known) = known.filter(|_| cost.size <= order.capacity) {
                self.review_refusal(&mut order, &usage, &known);
            }
            self.remember(&mut order, hash, &usage.refused());
            drop(order);
            self.watchers.iter().for_each(|watcher| watcher.displaced(key, body, &meta));
            return false;
        };
        let place = Place { rank: order.rank(lane, &usage), hash };
        let (lane, filed) = (lane as u8, order.file(lane, place, cost.size));
        self.watchers.iter().for_each(|watcher| watcher.added(key, &meta));
        // The first clone allocates the count of references, and that should not fall to a hit.
        let bytes = Bytes::from([key, body].concat()).clone();
        let entry =
            Box::new(Entry { bytes, key_length: key.len() as u32, lane, filed, usage, meta });
        let rehash = |entry: &_| self.hasher.hash_one(Entry::key(Box::as_ref(entry)));
        self.shard(hash).lock().entries.insert_unique(hash, entry, rehash);
        true
    }

    /// Drops the entry for `key`, which counts as invalidated. Returns whether there was one.
    pub fn remove(&self, key: &[u8]) -> bool {
        let hash = self.hasher.hash_one(key);
        self.discard(hash, |entry| entry.key() == key)
    }

    /// Drops the dead entries of one 256th of the store, and takes the next part the next time.
    pub fn sweep(&self, is_dead: impl Fn(&M) -> bool) {
        self.drop_from(self.next_sweep.fetch_add(1, Relaxed) % SHARDS, |_, meta| is_dead(meta));
    }

    /// Drops every entry whose key `is_dead` picks.
    pub fn purge(&self, is_dead: impl Fn(&[u8]) -> bool) {
        (0..SHARDS).for_each(|shard| self.drop_from(shard, |key, _| is_dead(key)));
    }

    fn drop_from(&self, shard: usize, is_dead: impl Fn(&[u8], &M) -> bool) {
        let shard = self.shards[shard].lock();
        let dead = shard.entries.iter().filter(|entry| is_dead(entry.key(), &entry.meta));
        let hashes: Vec<u64> = dead.map(|entry| self.hasher.hash_one(entry.key())).collect();
        drop(shard);
        for hash in hashes {
            self.discard(hash, |entry| {
                is_dead(entry.key(), &entry.meta) && self.hasher.hash_one(entry.key()) == hash
            });
        }
    }

    /// Shows the key, body and meta of each entry to `visit`, which must not call the store.
    pub fn for_each(&self, mut visit: impl FnMut(&[u8], &[u8], &M)) {
        for shard in &self.shards {
            for entry in &shard.lock().entries {
                visit(entry.key(), &entry.bytes[entry.key_length as usize..], &entry.meta);
            }
        }
    }

    /// How full the store is.
    pub fn occupancy(&self) -> Occupancy {
        let order = self.order.lock();
        Occupancy { entries: order.entries(), bytes: order.bytes() }
    }

    #[inline]
    fn shard(&self, hash: u64) -> &Mutex<Shard<M>> {
        // The table uses the lowest and the highest bits.
        &self.shards[(hash >> 48) as usize % SHARDS]
    }

    #[inline]
    fn epoch(&self, now: Time) -> Epoch {
        if self.policy.counts_reads() { self.age.epoch() } else { Epoch(now.0 as f64) }
    }

    /// Judges the refusal of a key that has come back: by the time since its last read, as `known`
    /// tells it, would it have earned more than the lowest entry has since its own?
    fn review_refusal(&self, order: &mut Order, refused: &Usage, known: &Usage) {
        let Some(place) = order.next(0, None) else { return };
        let shard = self.shard(place.hash).lock();
        let Some(lowest) = shard.entries.find(place.hash, |e| self.is_at(e, 0, place)) else {
            return;
        };
        let now = self.age.epoch();
        let rank = |usage: &Usage, last_read| order.rank(0, &usage.read_every(last_read, now));
        let is_mistake = rank(refused, known.epoch) > rank(&lowest.usage, lowest.usage.epoch);
        self.age.advance(order.regret.note(is_mistake));
    }

    /// Makes room in a lane that will have the entry, and returns that lane.
    fn admit(&self, order: &mut Order, usage: &Usage, size: usize) -> Option<usize> {
        if size > order.capacity {
            return None;
        }
        let neediest = order.lanes().min_by_key(|lane| order.excess(*lane))?;
        let fullest = order.lanes().max_by_key(|lane| order.excess(*lane))?;
        let missing = (order.bytes() + size).saturating_sub(order.capacity);
        // When shares have shifted, a lane gives way with no contest.
        if order.excess(neediest) + size as i128 <= 0 && order.lane_bytes(fullest) >= missing {
            return self.evict(order, fullest, missing, None).then_some(neediest);
        }
        order.lanes().find(|&lane| self.evict(order, lane, missing, Some(order.rank(lane, usage))))
    }

    /// Frees `missing` bytes of a lane from the bottom, or nothing if that would take an entry that
    /// ranks above the newcomer. This is equation 4: nothing enters below what leaves.
    fn evict(
        &self,
        order: &mut Order,
        lane: usize,
        missing: usize,
        newcomer: Option<Rank>,
    ) -> bool {
        let (mut victims, mut freed, mut refiled) = (Vec::new(), 0, 0);
        while freed < missing {
            let next = order.next(lane, victims.last().copied());
            let Some(place) = next.filter(|place| newcomer.is_none_or(|rank| place.rank <= rank))
            else {
                return false;
            };
            let mut shard = self.shard(place.hash).lock();
            let Some(entry) = shard.entries.find_mut(place.hash, |e| self.is_at(e, lane, place))
            else {
                return false;
            };
            let (rank, size) = (order.rank(lane, &entry.usage), entry.usage.size as usize);
            if rank <= place.rank {
                victims.push(place);
                freed += size;
                continue;
            }
            order.unfile(lane, place, size);
            entry.filed = order.file(lane, Place { rank, ..place }, size);
            refiled += 1;
            if refiled > MAX_REFILED {
                return false;
            }
        }
        for place in victims {
            if let Some(entry) = self.take(place.hash, |entry| self.is_at(entry, lane, place)) {
                let (key, body) = entry.bytes.split_at(entry.key_length as usize);
                self.watchers.iter().for_each(|watcher| watcher.displaced(key, body, &entry.meta));
                self.forget(order, place.hash, &entry);
                self.remember(order, place.hash, &entry.usage);
            }
        }
        true
    }

    fn is_at(&self, entry: &Entry<M>, lane: usize, place: Place) -> bool {
        (usize::from(entry.lane), entry.filed) == (lane, place.rank)
            && self.hasher.hash_one(entry.key()) == place.hash
    }

    fn discard(&self, hash: u64, is_it: impl Fn(&Entry<M>) -> bool) -> bool {
        let mut order = self.order.lock();
        let usage = self.invalidate(&mut order, hash, is_it);
        usage.inspect(|usage| self.remember(&mut order, hash, usage)).is_some()
    }

    fn invalidate(
        &self,
        order: &mut Order,
        hash: u64,
        is_it: impl Fn(&Entry<M>) -> bool,
    ) -> Option<Usage> {
        let entry = self.take(hash, is_it)?;
        self.forget(order, hash, &entry);
        Some(Usage { invalidations: entry.usage.invalidations + 1.0, ..entry.usage })
    }

    fn take(&self, hash: u64, is_it: impl Fn(&Entry<M>) -> bool) -> Option<Box<Entry<M>>> {
        let mut shard = self.shard(hash).lock();
        Some(shard.entries.find_entry(hash, |entry| is_it(entry)).ok()?.remove().0)
    }

    fn forget(&self, order: &mut Order, hash: u64, entry: &Entry<M>) {
        self.watchers.iter().for_each(|watcher| watcher.removed(entry.key(), &entry.meta));
        let place = Place { rank: entry.filed, hash };
        order.unfile(entry.lane.into(), place, entry.usage.size as usize);
    }

    fn remember(&self, order: &mut Order, hash: u64, usage: &Usage) {
        if self.policy.counts_reads() {
            let entries = order.entries();
            order.history.remember(hash, usage, entries, self.age.epoch());
        }
    }
}

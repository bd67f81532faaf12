//! The disk tier: entries that memory has no room for, in a redb database.
//!
//! Within a run, a record is true for as long as its scopes have the version that it holds. Across
//! runs that says nothing, so a write on a scope with records that may survive is noted in the file
//! before it is sent. The next run removes those records, and all whose rule or origin has changed.

mod extents;
mod journal;
mod medium;
mod record;
mod writer;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use foldhash::HashMap;
use futures_channel::oneshot;
use orbgate_cache::{Scope, Scopes, Time};
use orbgate_giop::Body;
use parking_lot::{Condvar, Mutex, RwLock};
use tokio::sync::Semaphore;

use crate::clock::Clock;
use crate::mesh::Registration;
use crate::reference::Origins;
use crate::rules::Rules;
use crate::{Config, Error, config};
use journal::Journal;
use record::{Record, Topic};
use writer::Writer;

/// The versions that the objects of each domain are hashed into. It is part of the format.
pub(crate) const HASHED_SCOPES: usize = 1 << 18;
/// What may wait for the writer. Beyond that, entries are dropped as if there were no disk.
const MAX_QUEUED: usize = 32 << 20;
const READERS: usize = 8;
/// After this a lookup counts as a miss.
const PATIENCE: Duration = Duration::from_secs(1);

/// An entry on its way to the disk, or back.
pub(crate) struct Stored {
    pub(crate) scopes: [Scope; 3],
    /// That of its stamp.
    pub(crate) version: u32,
    pub(crate) expires: Time,
    pub(crate) is_strong: bool,
    pub(crate) has_references: bool,
    /// If a home has registered it, its version there.
    pub(crate) registered: Option<u32>,
    pub(crate) is_exception: bool,
    pub(crate) is_unused: bool,
    pub(crate) body: Body,
}

pub(crate) struct Disk {
    /// `None` while the file cannot be used.
    journal: RwLock<Option<Journal>>,
    queue: Mutex<Queue>,
    /// Wakes the writer, and whoever waits for room in the queue.
    stirred: Condvar,
    /// For each scope, whether the file may have a record of it that a later run would serve.
    marks: Box<[AtomicBool]>,
    names: Names,
    scopes: Arc<Scopes>,
    /// The greatest entry that is taken.
    largest: usize,
    readers: Arc<Semaphore>,
    writer: Mutex<Option<JoinHandle<()>>>,
    pub(crate) entries: AtomicU64,
    pub(crate) bytes: AtomicU64,
    pub(crate) failures: AtomicU64,
}

#[derive(Default)]
struct Queue {
    /// By key. They stay until they are committed, so that a lookup finds them all the time.
    records: HashMap<Bytes, Arc<Queued>>,
    bytes: usize,
    ended: HashSet<Scope>,
    /// The writes that wait until `ended` is durable.
    writes: Vec<oneshot::Sender<()>>,
    /// What a reader has found wrong with the file.
    damage: Option<anyhow::Error>,
    is_closing: bool,
}

struct Queued {
    record: Record,
    scopes: [Scope; 3],
    registration: Option<Arc<Registration>>,
}

/// What this run's numbers stand for in every run.
struct Names {
    origins: Vec<u64>,
    domains: Vec<u64>,
    addresses: u64,
    /// Those of the reads at start.
    reads: HashSet<u64>,
    /// A node of a mesh cannot know of the writes while it was down.
    is_alone: bool,
    clock: Clock,
    /// When the clock read zero, in nanoseconds since 1970.
    epoch: u64,
}

impl Disk {
    /// Opens the file, which takes as long as reading it. Trouble with its content or with the disk
    /// is logged, and is no error.
    pub(crate) fn open(
        config: &Config,
        settings: &config::Disk,
        (rules, origins): (&Rules, &Origins),
        (scopes, clock): (Arc<Scopes>, Clock),
    ) -> Result<Arc<Self>, Error> {
        let size = settings.size.get_ref().0;
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let names = Names {
            origins: origins.all.iter().map(|origin| origin.fingerprint).collect(),
            domains: (0..origins.domains()).map(|it| origins.domain_fingerprint(it)).collect(),
            addresses: origins.address_fingerprint(),
            reads: rules.reads().map(|read| read.id).collect(),
            is_alone: config.settings.mesh.is_none(),
            epoch: nanos(since_1970.saturating_sub(clock.now().since(Time::default()))),
            clock,
        };
        let marks = (0..origins.domains() * scopes.per_domain()).map(|_| AtomicBool::new(false));
        let (journal, queue, stirred, writer, entries, bytes, failures) = Default::default();
        let disk = Arc::new(Self {
            marks: marks.collect(),
            largest: (size / 32).min(MAX_QUEUED / 2),
            readers: Arc::new(Semaphore::new(READERS)),
            journal,
            queue,
            stirred,
            names,
            scopes,
            writer,
            entries,
            bytes,
            failures,
        });
        let path = config.path(settings.path.get_ref());
        let started = Writer::start(disk.clone(), path.clone(), size as u64).map_err(|error| {
            config.mistake(&settings.path, format!("cannot use {}: {error}", path.display()))
        })?;
        *disk.writer.lock() = Some(started);
        Ok(disk)
    }

    /// Whether an entry of this size would be taken now. With `waits`, the queue gets time to drain.
    pub(crate) fn has_room(&self, size: usize, waits: bool) -> bool {
        let mut queue = self.queue.lock();
        while waits && queue.bytes >= MAX_QUEUED {
            self.stirred.wait(&mut queue);
        }
        size <= self.largest && queue.bytes < MAX_QUEUED
    }

    /// Whether a later run could serve an entry.
    pub(crate) fn would_survive(&self, is_strong: bool) -> bool {
        self.names.is_alone && !is_strong
    }

    /// Queues an entry. Its `registration` lasts for as long as it may be found.
    pub(crate) fn put(&self, key: &[u8], entry: Stored, registration: Option<Registration>) {
        let record = Record {
            key: self.names.key(key),
            topics: entry.scopes.map(|scope| self.topic(scope)),
            version: entry.version,
            expires: self.names.since_1970(entry.expires),
            survives: self.would_survive(entry.is_strong),
            addresses: entry.has_references.then_some(self.names.addresses),
            registered: entry.registered,
            is_exception: entry.is_exception,
            is_unused: entry.is_unused,
            body: entry.body,
        };
        let queued =
            Queued { record, scopes: entry.scopes, registration: registration.map(Arc::new) };
        let mut queue = self.queue.lock();
        queue.bytes += queued.size();
        match queue.records.insert(queued.record.key.clone(), Arc::new(queued)) {
            Some(replaced) => queue.bytes -= replaced.size(),
            None if queue.records.len() == 1 => _ = self.stirred.notify_all(),
            None => {}
        }
    }

    /// The entry for each key, if it has these scopes. The caller checks its version and its age.
    pub(crate) async fn find(
        self: &Arc<Self>,
        keys: impl Iterator<Item = impl AsRef<[u8]>>,
        scopes: [Scope; 3],
    ) -> Option<Vec<Option<Stored>>> {
        let (disk, keys) =
            (self.clone(), Vec::from_iter(keys.map(|it| self.names.key(it.as_ref()))));
        let lookup = async {
            let reader = self.readers.clone().acquire_owned().await.ok()?;
            tokio::task::spawn_blocking(move || (disk.read(&keys), reader).0).await.ok()
        };
        let records = tokio::time::timeout(PATIENCE, lookup).await.ok()??;
        let topics = scopes.map(|scope| self.topic(scope));
        let stored = |record: Record| Stored {
            scopes,
            version: record.version,
            expires: self.names.time(record.expires),
            is_strong: !record.survives,
            has_references: record.addresses.is_some(),
            registered: record.registered,
            is_exception: record.is_exception,
            is_unused: record.is_unused,
            body: record.body,
        };
        let usable = |found: Option<Record>| found.filter(|it| it.topics == topics).map(stored);
        Some(records.into_iter().map(usable).collect())
    }

    /// Notes that scopes have been invalidated, which must have happened already. If the file has
    /// records of theirs, the result ends when no later run can serve those.
    pub(crate) fn end(&self, scopes: &[Scope]) -> Option<impl Future<Output = ()> + use<>> {
        let mut marked =
            scopes.iter().filter(|it| self.marks[it.0 as usize].load(SeqCst)).peekable();
        marked.peek()?;
        let ((sender, is_durable), mut queue) = (oneshot::channel(), self.queue.lock());
        queue.ended.extend(marked);
        queue.writes.retain(|write| !write.is_canceled());
        queue.writes.push(sender);
        self.stirred.notify_all();
        Some(async move { is_durable.await.unwrap_or_default() })
    }

    /// Writes what is queued, and closes the file.
    pub(crate) fn close(&self) {
        self.queue.lock().is_closing = true;
        self.stirred.notify_all();
        let _ = self.writer.lock().take().map(JoinHandle::join);
    }

    /// The queue comes first: a record leaves it only when the file has it.
    fn read(&self, keys: &[Bytes]) -> Vec<Option<Record>> {
        let queued = |key| self.queue.lock().records.get(key).map(|it| it.record.clone());
        let queued: Vec<_> = keys.iter().map(queued).collect();
        let keys: Vec<&[u8]> = keys.iter().map(|key| &key[..]).collect();
        match self.journal.read().as_ref().map(|journal| journal.find(&keys)) {
            Some(Ok(filed)) => {
                queued.into_iter().zip(filed).map(|(new, old)| new.or(old)).collect()
            }
            Some(Err(damage)) => {
                self.queue.lock().damage = Some(damage);
                self.stirred.notify_all();
                queued
            }
            None => queued,
        }
    }

    fn topic(&self, scope: Scope) -> Topic {
        let place = scope.0 % self.scopes.per_domain() as u32;
        (self.names.domains[self.scopes.domain(scope)], place)
    }

    /// Takes over a record of an earlier run, if it is still true. `written` is the time of the
    /// last commit: if that lies ahead, the clock has been set back, and no age is known.
    fn adopt(&self, record: &Record, written: u64) -> bool {
        let (names, count) = (&self.names, self.scopes.per_domain());
        let scope = |(domain, place): Topic| {
            let domain = names.domains.iter().position(|known| *known == domain)?;
            ((place as usize) < count).then_some(domain * count + place as usize)
        };
        let read = record.key.first_chunk().map(|bytes| u64::from_le_bytes(*bytes));
        let is_true = (record.survives && names.is_alone)
            && read.is_some_and(|read| names.reads.contains(&read))
            && record.addresses.is_none_or(|addresses| addresses == names.addresses)
            && (record.expires == u64::MAX || (written..record.expires).contains(&names.now()));
        let scopes: Option<Vec<usize>> = record.topics.into_iter().map(scope).collect();
        let scopes = scopes.filter(|_| is_true);
        scopes.iter().flatten().for_each(|scope| self.marks[*scope].store(true, Relaxed));
        scopes.is_some()
    }
}

impl Queued {
    fn size(&self) -> usize {
        self.record.key.len() + self.record.body.bytes().len() + size_of::<Self>()
    }
}

impl Names {
    /// A key has the fingerprint of its read, and then the position of its origin.
    fn key(&self, key: &[u8]) -> Bytes {
        let origin = u32::from_le_bytes(std::array::from_fn(|at| key[8 + at]));
        [&key[..8], &self.origins[origin as usize].to_le_bytes(), &key[12..]].concat().into()
    }

    fn since_1970(&self, time: Time) -> u64 {
        self.epoch.saturating_add(nanos(time.since(Time::default())))
    }

    fn time(&self, since_1970: u64) -> Time {
        match since_1970 {
            u64::MAX => Time::NEVER,
            _ => Time::default() + Duration::from_nanos(since_1970.saturating_sub(self.epoch)),
        }
    }

    fn now(&self) -> u64 {
        self.since_1970(self.clock.now())
    }
}

fn nanos(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

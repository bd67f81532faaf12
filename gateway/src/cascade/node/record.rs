//! What a node keeps of one group. One that is made anew under its name gets another record, so
//! nothing that was meant for the old one can reach it.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use orbgate_cache::Time;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, timeout_at};

use super::locks::Held;
use super::outbox::Outbox;
use super::root::Office;
use crate::cascade::messages::{Entry, Name, Position, Snapshot};
use crate::digest;

/// The latest entries are kept up to this size. A child that is further behind gets a copy.
const LOG_SIZE: usize = 64 << 10;
/// How many queries of one group run at once, so that its module cannot take all threads.
const QUERIES: usize = 4;

/// The outboxes: for the updates under this node's write lock, and for all others.
pub(super) const LOCKED: usize = 0;
pub(super) const PLAIN: usize = 1;

pub(in crate::cascade) struct Record {
    pub(super) name: Name,
    pub(super) state: Mutex<State>,
    pub(super) changed: Notify,
    /// Tells the follower that a copy is needed.
    pub(super) wanted: Notify,
    /// Held while a view is built or an update runs on one.
    pub(super) turn: tokio::sync::Mutex<()>,
    /// Held by the one call that is getting this node the write lock.
    pub(super) claiming: tokio::sync::Mutex<()>,
    pub(super) queries: Semaphore,
    pub(super) office: Option<Office>,
    uses: AtomicUsize,
}

#[derive(Default)]
pub(super) struct State {
    /// Without a copy, it still follows this for its children.
    pub(super) position: Position,
    pub(super) copy: Option<Arc<Snapshot>>,
    /// No call runs on an older copy, which could lack an update that this node has acknowledged.
    pub(super) floor: Position,
    log: VecDeque<Entry>,
    pub(super) is_wanted: bool,
    pub(super) is_gone: bool,
    pub(super) used: Time,

    pub(super) rank: Option<u64>,
    pub(super) parent: Option<String>,
    /// Until when it counts as joined to the root, and each child as its own.
    pub(super) attached: Time,
    pub(super) children: BTreeMap<String, Time>,
    pub(super) received: u64,

    pub(super) outboxes: [Outbox; 2],
    pub(super) locks: Vec<Held>,
    /// The tickets of those whose end the root has yet to hear of.
    pub(super) unreleased: VecDeque<u64>,
    /// Rises whenever the copy or an outbox changes.
    pub(super) edition: u64,
    /// The clean view and the dirty one, with their editions.
    pub(super) views: [Option<(u64, Arc<View>)>; 2],
}

/// A copy, with updates on top that have no place in the order yet.
#[derive(Clone)]
pub(super) struct View {
    pub(super) copy: Snapshot,
    /// The writers of those.
    pub(super) writers: Vec<u64>,
}

/// While this lives, the copy is not evicted and the record stays.
pub(in crate::cascade) struct Use(Arc<Record>);

#[derive(Debug, Default)]
pub(in crate::cascade) struct Place {
    pub(in crate::cascade) parent: String,
    pub(in crate::cascade) children: Vec<String>,
    pub(in crate::cascade) has_copy: bool,
    pub(in crate::cascade) version: u64,
    pub(in crate::cascade) received: u64,
}

impl Record {
    pub(super) fn new(name: Name, writers: &[AtomicU64; 2], office: Option<Office>) -> Self {
        let outboxes = writers.each_ref().map(|writer| Outbox::new(writer.load(SeqCst)));
        let (changed, wanted, turn, claiming, uses) = Default::default();
        let (state, queries) =
            (State { outboxes, ..State::default() }.into(), Semaphore::new(QUERIES));
        Self { name, state, changed, wanted, turn, claiming, queries, office, uses }
    }

    /// What a session's marks call the group.
    pub(super) fn subject(&self, id: u64) -> u64 {
        digest::of([self.name.root.as_bytes(), self.name.group.as_bytes(), &id.to_le_bytes()])
    }

    pub(super) fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_waiters();
        result
    }

    /// Waits until `check` finds something. `None` if the deadline comes first.
    pub(super) async fn wait<T>(
        &self,
        deadline: Instant,
        mut check: impl FnMut(&mut State) -> Option<T>,
    ) -> Option<T> {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = check(&mut self.state.lock()) {
                return Some(found);
            }
            timeout_at(deadline, changed).await.ok()?;
        }
    }

    /// Notes a use of the copy, which is fetched if it is missing.
    pub(super) fn want(&self, state: &mut State, now: Time) {
        state.used = now;
        if state.copy.is_none() && !std::mem::replace(&mut state.is_wanted, true) {
            self.wanted.notify_one();
        }
    }

    /// Whether it is running or locked, or has updates that the copy lacks.
    pub(super) fn is_busy(&self, state: &State, now: Time) -> bool {
        self.uses.load(SeqCst) > 0
            || state.locks.iter().any(|held| now < held.kept)
            || state.outboxes.iter().any(|outbox| !outbox.pending.is_empty())
    }

    pub(super) fn place(&self, now: Time) -> Place {
        let state = self.state.lock();
        Place {
            parent: state.parent.clone().unwrap_or_default(),
            children: state.children(now).cloned().collect(),
            has_copy: state.copy.is_some(),
            version: state.position.version,
            received: state.received,
        }
    }
}

impl State {
    pub(super) fn children(&self, now: Time) -> impl Iterator<Item = &String> {
        self.children.iter().filter(move |(_, until)| now < **until).map(|(child, _)| child)
    }

    /// How many of its updates the root has not answered.
    pub(super) fn unsent(&self) -> usize {
        self.outboxes.iter().map(|outbox| outbox.unanswered().count()).sum()
    }

    /// Moves on by some entries. `copy` is what they have led to, if it has one.
    pub(super) fn append(&mut self, entries: Vec<Entry>, copy: Option<Arc<Snapshot>>) {
        self.position.version = entries.last().map_or(self.position.version, |last| last.version);
        let view = self.view_after(&entries);
        self.log.extend(entries);
        let mut size: usize = self.log.iter().map(Entry::size).sum();
        while size > LOG_SIZE && self.log.len() > 1 {
            size -= self.log.pop_front().map_or(0, |entry| entry.size());
        }
        self.set_copy(copy);
        if self.copy.is_some() && self.outboxes.iter().any(|outbox| !outbox.pending.is_empty()) {
            self.views[0] = view.map(|view| (self.edition, view.into()));
        }
    }

    /// The clean view at the present position, if the entries that have led there only confirm its
    /// own updates. The rest of those then need not run again.
    fn view_after(&self, entries: &[Entry]) -> Option<View> {
        let (_, view) = self.views[0].as_ref().filter(|(its, _)| *its == self.edition)?;
        let confirms = |entry: &Entry| view.writers == [entry.writer] && !entry.has_failed();
        let mut view = entries.iter().all(confirms).then(|| View::clone(view))?;
        view.copy.position = self.position;
        Some(view)
    }

    /// Moves on by a change that no entry tells.
    pub(super) fn install(&mut self, copy: Arc<Snapshot>) {
        if copy.position != self.position {
            self.log.clear();
        }
        self.position = copy.position;
        self.set_copy(Some(copy));
    }

    pub(super) fn set_copy(&mut self, copy: Option<Arc<Snapshot>>) {
        if let Some(copy) = &copy {
            self.outboxes.iter_mut().for_each(|outbox| outbox.prune(copy));
            self.is_wanted = false;
        }
        (self.copy, self.views, self.edition) = (copy, Default::default(), self.edition + 1);
    }

    /// The entries after a position, unless some of them are missing.
    pub(super) fn entries_after(&self, position: Position) -> Option<Vec<Entry>> {
        let missing = self.position.version.checked_sub(position.version)? as usize;
        let known =
            self.log.len().checked_sub(missing).filter(|_| position.id == self.position.id)?;
        Some(self.log.range(known..).cloned().collect())
    }
}

impl Use {
    pub(super) fn of(record: &Arc<Record>) -> Self {
        record.uses.fetch_add(1, SeqCst);
        Self(record.clone())
    }
}

impl Clone for Use {
    fn clone(&self) -> Self {
        Self::of(&self.0)
    }
}

impl Deref for Use {
    type Target = Record;

    fn deref(&self) -> &Record {
        &self.0
    }
}

impl Drop for Use {
    fn drop(&mut self) {
        self.0.uses.fetch_sub(1, SeqCst);
    }
}

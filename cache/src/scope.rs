//! Coherence within one node: scopes, their versions, and the writes that close them.
//!
//! A write raises the version of its scopes as it begins, and they stay closed until it has ended.
//! A stamp can be taken only while they are open. So if a stamp from before a fetch is still
//! current, no write has overlapped that fetch or come after it.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::Time;

/// A cell counts the writes that are under way in its low bits, and all that ever began above.
const ONE_VERSION: u64 = 1 << 24;
const WRITERS: u64 = ONE_VERSION - 1;
/// How many scopes of a domain stand for the whole of it.
const WHOLE: usize = 2;
/// A [`Watch`] that has seen this many scopes change takes all for changed.
const MAX_CHANGES: usize = 4096;

/// Something that writes change and entries depend on: an object, an interface, an origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Scope(pub u32);

/// The versions of some scopes at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Stamp(u64);

impl Stamp {
    /// How many writes had begun on those scopes.
    pub fn version(self) -> u32 {
        (self.0 / ONE_VERSION) as u32
    }
}

/// The versions of all scopes, in a table that never grows. Reading takes no lock.
///
/// The table is cut into domains, each of which has its own home. Two scopes of a domain stand
/// for the whole of it, some have a number, and the others are shared out by hash.
#[derive(Debug)]
pub struct Scopes {
    cells: Box<[AtomicU64]>,
    named: usize,
    hashed: usize,
    settling: Mutex<Settling>,
    /// What has changed under each [`Watch`], and how many there are.
    watches: Mutex<Vec<Changes>>,
    watching: AtomicUsize,
}

type Changes = Arc<Mutex<HashSet<Scope>>>;

/// The scopes that stay closed after a write whose end was not seen. Each holds one writer.
#[derive(Debug, Default)]
struct Settling {
    until: HashMap<Scope, Time>,
    in_order: BTreeSet<(Time, Scope)>,
}

impl Scopes {
    /// A table whose domains each have `named` and `hashed` scopes.
    pub fn new(domains: usize, named: usize, hashed: usize) -> Self {
        let hashed = hashed.max(1);
        let cells = (0..domains * (WHOLE + named + hashed)).map(|_| AtomicU64::new(0)).collect();
        let (settling, watches, watching) = Default::default();
        Self { cells, named, hashed, settling, watches, watching }
    }

    /// The scope of all strong entries of a domain, or of all its others.
    pub fn whole(&self, domain: usize, is_strong: bool) -> Scope {
        self.at(domain, usize::from(!is_strong))
    }

    /// The scope with this number, which must be below the `named` of [`new`](Self::new).
    pub fn named(&self, domain: usize, number: usize) -> Scope {
        assert!(number < self.named, "scope {number} was not reserved");
        self.at(domain, WHOLE + number)
    }

    /// The scope for a hash. Things that share one invalidate each other, which costs only hits.
    #[inline]
    pub fn hashed(&self, domain: usize, hash: u64) -> Scope {
        let share = (u128::from(hash) * self.hashed as u128) >> 64;
        self.at(domain, WHOLE + self.named + share as usize)
    }

    /// The domain of a scope. For one that this table lacks, it is beyond the last.
    pub fn domain(&self, scope: Scope) -> usize {
        scope.0 as usize / self.per_domain()
    }

    /// How many scopes each domain has. They are numbered without gaps.
    pub fn per_domain(&self) -> usize {
        WHOLE + self.named + self.hashed
    }

    /// Ends the entries of some scopes.
    pub fn invalidate(&self, scopes: &[Scope]) {
        self.note_change(scopes);
        scopes.iter().for_each(|scope| _ = self.cell(*scope).fetch_add(ONE_VERSION, SeqCst));
    }

    /// The versions of `scopes` now, or `None` if a write has closed any of them.
    pub fn stamp(&self, scopes: &[Scope], now: Time) -> Option<Stamp> {
        self.open_stamp(scopes).or_else(|| {
            self.open_settled(now);
            self.open_stamp(scopes)
        })
    }

    /// Whether no write on `scopes` has begun since they gave `stamp`.
    #[inline]
    pub fn is_current(&self, scopes: &[Scope], stamp: Stamp) -> bool {
        self.open_stamp(scopes) == Some(stamp)
    }

    /// Begins a write. Dropping the result ends it.
    pub fn write(&self, scopes: Vec<Scope>) -> Write<'_> {
        self.note_change(&scopes);
        for scope in &scopes {
            self.cell(*scope).fetch_add(ONE_VERSION + 1, SeqCst);
        }
        Write { table: self, scopes }
    }

    /// When the last of the writes that are [settling](Write::settle) will have done so.
    pub fn settled_by(&self) -> Time {
        self.settling.lock().in_order.last().map(|(until, _)| *until).unwrap_or_default()
    }

    /// Begins a fetch whose scopes are known only when it has ended.
    pub fn watch(self: &Arc<Self>) -> Watch {
        let changes = Changes::default();
        self.watches.lock().push(changes.clone());
        self.watching.fetch_add(1, SeqCst);
        Watch { table: self.clone(), changes }
    }

    /// It comes before the change, so that a watch knows of every version that it can read.
    fn note_change(&self, scopes: &[Scope]) {
        if self.watching.load(SeqCst) > 0 {
            for mut changes in self.watches.lock().iter().map(|changes| changes.lock()) {
                if changes.len() < MAX_CHANGES {
                    changes.extend(scopes);
                }
            }
        }
    }

    /// Versions only rise, so their sum changes whenever one of them does.
    #[inline]
    fn open_stamp(&self, scopes: &[Scope]) -> Option<Stamp> {
        let mut cells = scopes.iter().map(|scope| self.cell(*scope).load(SeqCst));
        let add = |sum: u64, cell| (cell & WRITERS == 0).then(|| sum.wrapping_add(cell));
        cells.try_fold(0, add).map(Stamp)
    }

    fn open_settled(&self, now: Time) {
        let mut settling = self.settling.lock();
        while let Some(&(until, scope)) = settling.in_order.first()
            && until <= now
        {
            settling.in_order.pop_first();
            settling.until.remove(&scope);
            self.note_change(&[scope]);
            self.cell(scope).fetch_sub(1, SeqCst);
        }
    }

    fn at(&self, domain: usize, position: usize) -> Scope {
        Scope((domain * self.per_domain() + position) as u32)
    }

    #[inline]
    fn cell(&self, scope: Scope) -> &AtomicU64 {
        &self.cells[scope.0 as usize]
    }
}

/// A write that is under way. Its scopes are closed until it is dropped.
#[derive(Debug)]
#[must_use = "the write ends when this is dropped"]
pub struct Write<'a> {
    table: &'a Scopes,
    scopes: Vec<Scope>,
}

impl Write<'_> {
    /// The scopes that it keeps closed.
    pub fn scopes(&self) -> &[Scope] {
        &self.scopes
    }

    /// Ends a write that may still be running at the origin: its scopes stay closed until `until`.
    pub fn settle(mut self, until: Time) {
        let mut settling = self.table.settling.lock();
        self.scopes.retain(|&scope| {
            let earlier = settling.until.get(&scope).copied();
            if let Some(earlier) = earlier {
                settling.in_order.remove(&(earlier, scope));
            }
            let until = until.max(earlier.unwrap_or_default());
            settling.until.insert(scope, until);
            settling.in_order.insert((until, scope));
            // A scope that was settling already holds a writer, so this one's is given back.
            earlier.is_some()
        });
    }
}

impl Drop for Write<'_> {
    fn drop(&mut self) {
        self.table.note_change(&self.scopes);
        for scope in &self.scopes {
            self.table.cell(*scope).fetch_sub(1, SeqCst);
        }
    }
}

/// Stands for a stamp of every scope, taken when it began.
#[derive(Debug)]
pub struct Watch {
    table: Arc<Scopes>,
    changes: Changes,
}

impl Watch {
    /// The versions of `scopes`, unless a write on them has overlapped the watch.
    pub fn stamp(&self, scopes: &[Scope], now: Time) -> Option<Stamp> {
        let stamp = self.table.stamp(scopes, now)?;
        let changes = self.changes.lock();
        (changes.len() < MAX_CHANGES && !scopes.iter().any(|scope| changes.contains(scope)))
            .then_some(stamp)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.table.watching.fetch_sub(1, SeqCst);
        self.table.watches.lock().retain(|changes| !Arc::ptr_eq(changes, &self.changes));
    }
}

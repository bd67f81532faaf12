//! All that a gateway counts. Clients choose some names, so only so many of those get a series.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::RwLock;

use super::{Series, printable};
use crate::path::Outcome;

/// No IDL can have this name.
const OTHER: &str = "(other)";
const MAX_STRIPES: usize = 16;

/// Names that the configuration does not give.
#[derive(Clone, Copy)]
pub(crate) enum Chosen {
    /// An operation that the IDL lacks.
    Unknown,
    /// An operation of an active object.
    Active,
}

/// How many of each kind are counted by name. The rest count as [`OTHER`].
const MAX_CHOSEN: [usize; 2] = [64, 512];

pub(crate) struct Counters {
    /// They outlive reloads, so that no counter begins again.
    table: RwLock<Table>,
    stripes: usize,
    /// For each origin: 0 before its first call, then 1 if the last got no reply, or else 2.
    answers: Vec<AtomicU8>,
    /// Bodies that could not be walked.
    pub(crate) unwalkable: AtomicU64,
    /// Entries that came before any client asked, and those of them that one has asked for.
    pub(crate) shipped: AtomicU64,
    pub(crate) shipped_used: AtomicU64,
    pub(crate) reloads: AtomicU64,
    pub(crate) failed_reloads: AtomicU64,
}

#[derive(Default)]
struct Table {
    series: BTreeMap<[String; 3], Arc<Series>>,
    chosen: [usize; 2],
}

impl Counters {
    pub(crate) fn new(threads: usize, origins: usize) -> Self {
        let (table, unwalkable, shipped, shipped_used, reloads, failed_reloads) =
            Default::default();
        let (stripes, answers) =
            (threads.min(MAX_STRIPES), (0..origins).map(|_| 0.into()).collect());
        Self { table, stripes, answers, unwalkable, shipped, shipped_used, reloads, failed_reloads }
    }

    /// The series for an origin, an interface and an operation that the configuration names.
    pub(crate) fn of_known(&self, names: [&str; 3]) -> Arc<Series> {
        let labels = names.map(|name| printable(name.as_bytes()));
        let known = self.table.read().series.get(&labels).cloned();
        known.unwrap_or_else(|| self.add(&mut self.table.write(), labels))
    }

    /// The same for names that a client has chosen, all but the origin's.
    pub(crate) fn of_chosen(&self, kind: Chosen, names: [&str; 3]) -> Arc<Series> {
        let (kind, labels) = (kind as usize, names.map(|name| printable(name.as_bytes())));
        let is_full = match &*self.table.read() {
            Table { series, .. } if series.contains_key(&labels) => return series[&labels].clone(),
            Table { chosen, .. } => chosen[kind] >= MAX_CHOSEN[kind],
        };
        if !is_full
            && let table = &mut *self.table.write()
            && table.chosen[kind] < MAX_CHOSEN[kind]
        {
            table.chosen[kind] += 1;
            return self.add(table, labels);
        }
        self.of_other(names[0])
    }

    /// The series for those calls at an origin that have none of their own.
    pub(crate) fn of_other(&self, origin: &str) -> Arc<Series> {
        self.of_known([origin, "", OTHER])
    }

    fn add(&self, table: &mut Table, labels: [String; 3]) -> Arc<Series> {
        let new = |labels: &[String; 3]| Arc::new(Series::new(labels.clone(), self.stripes));
        table.series.entry(labels).or_insert_with_key(new).clone()
    }

    /// In the order of their labels.
    pub(crate) fn series(&self) -> Vec<Arc<Series>> {
        self.table.read().series.values().cloned().collect()
    }

    /// Counts a call that was refused before it had an object.
    pub(crate) fn count_stray(&self, connection: u64) {
        self.of_other("").count(Outcome::Refused, Duration::ZERO, connection);
    }

    pub(crate) fn note_answer(&self, origin: usize, has_replied: bool) {
        let state = 1 + u8::from(has_replied);
        if self.answers[origin].load(Relaxed) != state {
            self.answers[origin].store(state, Relaxed);
        }
    }

    /// Whether an origin has replied to the last call, if there has been one.
    pub(crate) fn is_up(&self, origin: usize) -> Option<bool> {
        self.answers[origin].load(Relaxed).checked_sub(1).map(|state| state == 1)
    }

    pub(crate) fn count_shipped(&self, is_shipped: bool) {
        if is_shipped {
            self.shipped.fetch_add(1, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn count_use(&self, was_unused: bool) {
        if was_unused {
            self.shipped_used.fetch_add(1, Relaxed);
        }
    }
}

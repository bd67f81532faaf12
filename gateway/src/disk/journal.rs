//! The database: records in the order of their writing, of which the oldest give way.

use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use redb::{Database, ReadableDatabase, ReadableTable, Table, TableDefinition, WriteTransaction};

use super::medium::Medium;
use super::record::{Record, Topic};
use crate::digest;

/// Records by serial number.
const RECORDS: TableDefinition<u64, &[u8]> = TableDefinition::new("records");
/// The serial number for the hash of each key.
const INDEX: TableDefinition<u128, u64> = TableDefinition::new("index");
/// For each scope that has been invalidated, the serial number before which its records are dead.
const ENDED: TableDefinition<Topic, u64> = TableDefinition::new("ended");
/// The number of commits, the next serial number, and the time of the last commit.
const STATE: TableDefinition<(), (u64, u64, u64)> = TableDefinition::new("state");

/// The system's own cache does the rest.
const PAGE_CACHE: usize = 8 << 20;
/// How many records one commit removes at start. Each may copy a page of the index.
const PURGE_BATCH: usize = 1024;

/// Any thread may read it.
pub(super) struct Journal {
    database: Database,
    medium: Medium,
    /// The first serial number of this run.
    first: u64,
}

/// What only the writer knows.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Ledger {
    pub(super) records: u64,
    /// An estimate from above of the pages that they take.
    pub(super) bytes: u64,
    pub(super) budget: u64,
    pub(super) oldest: u64,
    pub(super) next: u64,
    commits: u64,
}

/// One commit in the making.
pub(super) struct Change<'a> {
    records: Table<'a, u64, &'static [u8]>,
    index: Table<'a, u128, u64>,
    ended: Table<'a, Topic, u64>,
    pub(super) ledger: &'a mut Ledger,
    first: u64,
}

impl Journal {
    /// Checks the whole file, and removes what has been invalidated or `keeps` does not want.
    /// That also gets the time of the last commit.
    pub(super) fn open(
        file: Arc<File>,
        (limit, budget): (u64, u64),
        now: u64,
        mut keeps: impl FnMut(&Record, u64) -> bool,
    ) -> Result<(Self, Ledger)> {
        guarded(|| {
            let (medium, mut builder) = (Medium::open(file, limit)?, Database::builder());
            builder.set_cache_size(PAGE_CACHE).set_check_integrity_on_open(true);
            let database = builder.create_with_backend(medium.clone())?;
            let state = database.begin_write()?.open_table(STATE)?.get(())?.map(|it| it.value());
            let (commits, next, written) = state.unwrap_or_default();
            ensure!(commits >= medium.commits(), "it has lost its last changes");

            let journal = Self { database, medium, first: next };
            let (mut ledger, mut from) = (Ledger { budget, next, commits, ..Ledger::default() }, 0);
            let batch = PURGE_BATCH.min(pages_per_commit(limit));
            while from < next || ledger.commits == commits {
                from = journal.change(&mut ledger, now, |change| {
                    change.purge(from, batch, |record| keeps(record, written))
                })?;
            }
            journal.change(&mut ledger, now, |change| change.forget_endings(u64::MAX))?;
            Ok((journal, ledger))
        })
    }

    /// The record for each key. One of an earlier run has the version that all scopes start with.
    pub(super) fn find(&self, keys: &[&[u8]]) -> Result<Vec<Option<Record>>> {
        guarded(|| {
            let snapshot = self.database.begin_read()?;
            let (index, records) = (snapshot.open_table(INDEX)?, snapshot.open_table(RECORDS)?);
            let found = |key: &&[u8]| Ok(find(&index, &records, key, self.first)?.map(|it| it.1));
            keys.iter().map(found).collect()
        })
    }

    /// Makes a change, which is durable when this returns.
    pub(super) fn change<T>(
        &self,
        ledger: &mut Ledger,
        now: u64,
        make: impl FnOnce(&mut Change<'_>) -> Result<T>,
    ) -> Result<T> {
        guarded(|| {
            let transaction = self.database.begin_write()?;
            let made = make(&mut Change::begin(&transaction, ledger, self.first)?)?;
            ledger.commits += 1;
            transaction.open_table(STATE)?.insert((), (ledger.commits, ledger.next, now))?;
            transaction.commit()?;
            self.medium.note_commits(ledger.commits)?;
            Ok(made)
        })
    }
}

impl<'a> Change<'a> {
    fn begin(within: &'a WriteTransaction, ledger: &'a mut Ledger, first: u64) -> Result<Self> {
        let (records, index) = (within.open_table(RECORDS)?, within.open_table(INDEX)?);
        Ok(Self { records, index, ended: within.open_table(ENDED)?, ledger, first })
    }

    /// Adds a record, unless the same one is there and far from giving way.
    pub(super) fn put(&mut self, record: &Record) -> Result<()> {
        if let Some((serial, known)) = find(&self.index, &self.records, &record.key, self.first)? {
            let is_near_end = self.ledger.bytes > self.ledger.budget / 2
                && serial < self.ledger.oldest.midpoint(self.ledger.next);
            if known == *record && !is_near_end {
                return Ok(());
            }
            self.remove(serial)?;
        }
        let bytes = record.to_bytes();
        self.make_room(charge(bytes.len()))?;
        self.records.insert(self.ledger.next, &bytes[..])?;
        self.index.insert(digest::wide([&record.key]), self.ledger.next)?;
        self.ledger.next += 1;
        self.ledger.count(bytes.len());
        Ok(())
    }

    /// Notes that the records of a scope are dead.
    pub(super) fn end(&mut self, topic: Topic) -> Result<()> {
        Ok(self.ended.insert(topic, self.ledger.next).map(drop)?)
    }

    /// Drops the notes about records before a serial number, which must be gone.
    pub(super) fn forget_endings(&mut self, before: u64) -> Result<()> {
        Ok(self.ended.retain(|_, serial| serial > before)?)
    }

    fn make_room(&mut self, bytes: u64) -> Result<()> {
        while self.ledger.bytes + bytes > self.ledger.budget {
            let Some(oldest) = self.records.first()?.map(|it| it.0.value()) else { break };
            self.remove(oldest)?;
            self.ledger.oldest = oldest + 1;
        }
        Ok(())
    }

    fn remove(&mut self, serial: u64) -> Result<()> {
        if let Some(bytes) = self.records.remove(serial)? {
            self.index.remove(digest::wide([Record::from_bytes(bytes.value())?.key]))?;
            self.ledger.records = self.ledger.records.saturating_sub(1);
            self.ledger.bytes = self.ledger.bytes.saturating_sub(charge(bytes.value().len()));
        }
        Ok(())
    }

    /// Counts the records from a serial number on, until it has removed `batch` of them. Returns
    /// where to go on.
    fn purge(
        &mut self,
        from: u64,
        batch: usize,
        mut keeps: impl FnMut(&Record) -> bool,
    ) -> Result<u64> {
        let (mut dead, mut onward) = (Vec::new(), u64::MAX);
        for row in self.records.range(from..)? {
            let (serial, bytes) = row?;
            if dead.len() == batch {
                onward = serial.value();
                break;
            }
            let (record, mut is_ended) = (Record::from_bytes(bytes.value())?, false);
            for topic in record.topics {
                is_ended |= self.ended.get(topic)?.is_some_and(|end| serial.value() < end.value());
            }
            self.ledger.count(bytes.value().len());
            if is_ended || !keeps(&record) {
                dead.push(serial.value());
            } else if self.ledger.records == dead.len() as u64 + 1 {
                self.ledger.oldest = serial.value();
            }
        }
        dead.into_iter().try_for_each(|serial| self.remove(serial))?;
        Ok(onward)
    }
}

impl Ledger {
    fn count(&mut self, length: usize) {
        (self.records, self.bytes) = (self.records + 1, self.bytes + charge(length));
    }
}

/// The most that a record takes. Pages may be half empty, and a large one is a power of two.
pub(super) fn charge(length: usize) -> u64 {
    let own = if length < 2000 { length * 2 } else { (length + 64).next_power_of_two() };
    own as u64 + 128
}

/// How many pages one commit may copy. The old ones are freed only later.
pub(super) fn pages_per_commit(limit: u64) -> usize {
    (limit / 32 / 4096) as usize
}

fn find(
    index: &impl ReadableTable<u128, u64>,
    records: &impl ReadableTable<u64, &'static [u8]>,
    key: &[u8],
    first: u64,
) -> Result<Option<(u64, Record)>> {
    let Some(serial) = index.get(digest::wide([key]))?.map(|it| it.value()) else {
        return Ok(None);
    };
    let Some(bytes) = records.get(serial)? else { return Ok(None) };
    let record = Record::from_bytes(bytes.value())?;
    let version = if serial < first { 0 } else { record.version };
    Ok((record.key == key).then_some((serial, Record { version, ..record })))
}

/// The last resort, should damage get past the checks: writes wait for the thread that does this.
pub(super) fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(anyhow!("it is damaged")))
}

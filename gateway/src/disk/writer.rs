//! The thread that writes the file, and what it does when that fails.

use std::collections::HashSet;
use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use foldhash::HashMap;
use futures_channel::oneshot;
use orbgate_cache::{Scope, Stamp};
use tracing::{error, info, warn};

use super::journal::{Change, Journal, Ledger, guarded, pages_per_commit};
use super::{Disk, Queued};
use crate::mesh::Registration;

/// How long records pile up for one commit, unless a write waits.
const LINGER: Duration = Duration::from_millis(20);
/// A write may have to wait for one commit of this size.
const MAX_BATCH: usize = 4 << 20;
/// How long the file stays empty after a failure.
const REST: Duration = Duration::from_secs(30);

pub(super) struct Writer {
    disk: Arc<Disk>,
    path: PathBuf,
    file: Arc<File>,
    limit: u64,
    ledger: Ledger,
    /// What keeps the records registered at their home, each with the serial number after its last.
    registrations: HashMap<[Scope; 3], (u64, Arc<Registration>)>,
    /// When the records before this serial number are gone, it forgets what it knows of them.
    lap: u64,
    failed: Option<Instant>,
}

#[derive(Default)]
struct Batch {
    records: Vec<Arc<Queued>>,
    ended: HashSet<Scope>,
    /// They go on when this is dropped.
    writes: Vec<oneshot::Sender<()>>,
    damage: Option<anyhow::Error>,
}

impl Writer {
    /// It fails only if the file cannot be had at all. Then its records could not be invalidated.
    pub(super) fn start(disk: Arc<Disk>, path: PathBuf, limit: u64) -> io::Result<JoinHandle<()>> {
        let (ledger, registrations, lap, failed) = Default::default();
        let file = Arc::new(lock(&path)?);
        let mut writer = Self { disk, path, file, limit, ledger, registrations, lap, failed };
        writer.resume()?;
        std::thread::Builder::new().name("orbgate-disk".to_owned()).spawn(move || writer.run())
    }

    /// Goes on with what the file holds, or else sets that aside.
    fn resume(&mut self) -> io::Result<()> {
        let (length, shown) = (self.file.metadata()?.len(), self.path.display().to_string());
        let opened = match length > self.limit {
            true => Err(anyhow::anyhow!("it is larger than its `size`")),
            false => self.open(),
        };
        match opened {
            Ok(()) => info!("the disk cache {shown} has {} entries", self.ledger.records),
            Err(cause) if length == 0 => self.fail(&cause),
            Err(cause) => {
                let aside = format!("{shown}.unusable");
                warn!("the disk cache {shown} starts empty, and its file is now {aside}: {cause}");
                self.disk.failures.fetch_add(1, Relaxed);
                std::fs::rename(&self.path, aside)?;
                self.file = Arc::new(lock(&self.path)?);
                self.resume()?;
            }
        }
        Ok(())
    }

    fn open(&mut self) -> Result<()> {
        // The rest is for the copies that commits make, and for the gaps between large pages.
        let sizes = (self.limit, (self.limit - (256 << 10)) / 10 * 7);
        let (disk, now) = (&self.disk, self.disk.names.now());
        let (journal, ledger) =
            Journal::open(self.file.clone(), sizes, now, |it, written| disk.adopt(it, written))?;
        *disk.journal.write() = Some(journal);
        (self.ledger, self.lap, self.failed) = (ledger, ledger.next, None);
        self.publish();
        Ok(())
    }

    fn run(mut self) {
        while let Some(mut batch) = self.next_batch() {
            let written = match (batch.damage.take(), self.failed) {
                (_, Some(failed)) if failed.elapsed() < REST => Ok(()),
                (_, Some(_)) => self.open().and_then(|()| self.write(&batch)),
                (Some(damage), None) => Err(damage),
                (None, None) => self.write(&batch),
            };
            written.unwrap_or_else(|cause| self.fail(&cause));
            batch.ended.iter().for_each(|it| self.disk.marks[it.0 as usize].store(false, SeqCst));
            self.dequeue(&batch.records);
        }
        self.shut();
    }

    /// `None` when the disk is closing, and all is written.
    fn next_batch(&self) -> Option<Batch> {
        let (disk, most) = (&self.disk, MAX_BATCH.min(self.limit as usize / 32));
        let mut queue = disk.queue.lock();
        let is_urgent =
            |it: &super::Queue| it.is_closing || !it.ended.is_empty() || it.damage.is_some();
        disk.stirred.wait_while(&mut queue, |it| it.records.is_empty() && !is_urgent(it));
        disk.stirred.wait_while_for(&mut queue, |it| it.bytes < most && !is_urgent(it), LINGER);

        let mut bytes = 0;
        let fits = |it: &&Arc<Queued>| (bytes < most, bytes += it.size()).0;
        let records = queue.records.values().take(pages_per_commit(self.limit) / 2);
        let batch = Batch {
            records: records.take_while(fits).cloned().collect(),
            ended: std::mem::take(&mut queue.ended),
            writes: std::mem::take(&mut queue.writes),
            damage: queue.damage.take(),
        };
        let is_idle = batch.records.is_empty() && batch.writes.is_empty() && batch.damage.is_none();
        (!is_idle).then_some(batch)
    }

    fn write(&mut self, batch: &Batch) -> Result<()> {
        let Self { disk, ledger, registrations, lap, .. } = self;
        let make = |change: &mut Change<'_>| {
            for queued in batch.records.iter().filter(|queued| is_worth_writing(disk, queued)) {
                change.put(&queued.record)?;
                let registered = queued.registration.clone().map(|it| (change.ledger.next, it));
                registrations.extend(registered.map(|it| (queued.scopes, it)));
            }
            batch.ended.iter().try_for_each(|scope| change.end(disk.topic(*scope)))?;
            match change.ledger.oldest {
                oldest if oldest > *lap => change.forget_endings(oldest),
                _ => Ok(()),
            }
        };
        disk.journal
            .read()
            .as_ref()
            .map(|it| it.change(ledger, disk.names.now(), make))
            .transpose()?;
        if ledger.oldest > *lap {
            registrations.retain(|_, (after, _)| *after > ledger.oldest);
            *lap = ledger.next;
        }
        self.publish();
        Ok(())
    }

    fn dequeue(&self, records: &[Arc<Queued>]) {
        let mut queue = self.disk.queue.lock();
        for done in records {
            if queue.records.get(&done.record.key).is_some_and(|it| Arc::ptr_eq(it, done)) {
                queue.records.remove(&done.record.key);
                queue.bytes -= done.size();
            }
        }
        self.disk.stirred.notify_all();
    }

    /// A file that misses an invalidation must not be used again, so this empties it.
    fn fail(&mut self, cause: &anyhow::Error) {
        self.shut();
        (self.ledger, self.failed) = (Ledger::default(), Some(Instant::now()));
        self.registrations.clear();
        self.publish();
        let (shown, file) = (self.path.display(), &self.file);
        warn!("the disk cache {shown} is emptied, and rests for {REST:?}: {cause}");
        let emptied = file.metadata().and_then(|found| match found.len() {
            0 => Ok(()),
            _ => file.set_len(0).and_then(|()| file.sync_all()),
        });
        if let Err(cause) = emptied {
            error!("delete {shown} before the next start, since it cannot be emptied: {cause}");
        }
        self.disk.failures.fetch_add(1, Relaxed);
    }

    fn shut(&self) {
        let mut journal = self.disk.journal.write();
        let _ = guarded(|| Ok(journal.take().is_some()));
    }

    fn publish(&self) {
        self.disk.entries.store(self.ledger.records, Relaxed);
        self.disk.bytes.store(self.file.metadata().map_or(0, |file| file.len()), Relaxed);
    }
}

/// It marks the scopes before it reads their versions, and a write raises them before it reads the
/// marks. So the record is found dead here, or else that write notes its end.
fn is_worth_writing(disk: &Disk, Queued { record, scopes, .. }: &Queued) -> bool {
    for scope in scopes.iter().filter(|_| record.survives) {
        disk.marks[scope.0 as usize].store(true, SeqCst);
    }
    disk.scopes.stamp(scopes, disk.names.clock.now()).map(Stamp::version) == Some(record.version)
}

/// Replies are as secret as the origin's data, so only the owner may read the file.
fn lock(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    let file =
        options.read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(io::Error::other("another gateway has it open")),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

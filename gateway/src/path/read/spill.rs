//! Entries on their way between memory and the disk tier.

use std::sync::Arc;

use bytes::Bytes;
use orbgate_cache::{Scopes, Time, Watcher};
use tokio::time::Instant;

use super::entry::{Entry, Flags, Served, reply};
use super::{Question, Reading, Stamped, offer};
use crate::clock::Clock;
use crate::disk::Disk;
use crate::mesh::Mesh;
use crate::path::{Job, Shared};

/// Sends what the store has no room for to the disk.
pub(in crate::path) struct Spill {
    pub(in crate::path) disk: Arc<Disk>,
    pub(in crate::path) mesh: Option<Arc<Mesh>>,
    pub(in crate::path) scopes: Arc<Scopes>,
    pub(in crate::path) clock: Clock,
}

impl Watcher<Entry> for Spill {
    fn displaced(&self, key: &[u8], body: &[u8], entry: &Entry) {
        if !entry.is_dead(&self.scopes, self.clock.now())
            && self.disk.has_room(key.len() + body.len(), false)
        {
            let mesh = self.mesh.as_ref().filter(|_| entry.flags.contains(Flags::REGISTERED));
            let registration = mesh.and_then(|mesh| mesh.ticket(entry.scopes, true));
            self.disk.put(key, entry.to_stored(Bytes::copy_from_slice(body)), registration);
        }
    }
}

impl Shared {
    /// Saves the entries that the next run may serve, and closes the disk. No call may be running.
    pub(crate) fn close_disk(&self) {
        let Some(disk) = &self.disk else { return };
        let now = self.clock.now();
        self.store.for_each(|key, body, entry| {
            if disk.would_survive(entry.flags.contains(Flags::STRONG))
                && !entry.is_dead(&self.scopes, now)
                && disk.has_room(key.len() + body.len(), true)
            {
                disk.put(key, entry.to_stored(Bytes::copy_from_slice(body)), None);
            }
        });
        disk.close();
    }
}

impl Reading<'_> {
    /// What the disk has for each question that had not expired at `at`. It is offered to the store.
    pub(super) async fn recall(
        &self,
        job: &Job,
        questions: &[Question],
        (scopes, stamp): Stamped,
        at: Time,
    ) -> Option<Vec<Option<Served>>> {
        let (shared, disk, started) = (self.shared, self.shared.disk.as_ref()?, Instant::now());
        let _registration = self.stay_registered(scopes);
        let keys: Vec<&[u8]> = questions.iter().flat_map(Question::keys).collect();
        let mut found = disk.find(keys.iter(), scopes).await?.into_iter();
        let took = started.elapsed() / questions.len().max(1) as u32;

        let mut serve = |question: &Question| {
            let candidates: Vec<_> = question.keys().zip(found.by_ref()).collect();
            let (key, stored) = candidates.into_iter().find_map(|(key, stored)| {
                Some((key, stored.filter(|it| it.version == stamp.version() && at < it.expires)?))
            })?;
            let reply = reply(stored.is_exception, stored.body.clone());
            let mut entry = Entry::new(self.rule, &reply, (scopes, stamp), stored.expires, took);
            entry.restore(&stored);
            let was_unused = job.caller.is_waiting() && entry.take_unused();
            shared.counters.count_use(was_unused);
            offer(shared, key, reply.body.bytes(), entry, took);
            Some(Served { reply, expires: stored.expires, is_due: false, was_unused: false })
        };
        Some(questions.iter().map(&mut serve).collect())
    }
}

//! A node's updates on their way up the tree. One batch is under way at a time, and each begins with
//! the oldest update that has no answer, so the root gets them in order and once.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use futures_channel::oneshot;
use orbgate_giop::{Completion, SystemException};
use tokio::time::sleep;
use tracing::warn;

use super::record::{LOCKED, State, Use};
use super::{FULL, Node, World};
use crate::cascade::messages::{Batch, Ending, Name, Snapshot, Status, Step, Update, Verdict};
use crate::mesh::Lane;

/// What one outbox may hold, and one batch.
const MAX_UPDATES: usize = 1024;
const MAX_SIZE: usize = 4 << 20;
const BATCH: usize = 128;

/// How an update has ended and at which version, or `None` if the root has certainly not applied it.
pub(super) type Answer = Option<(Ending, u64)>;

#[derive(Default)]
pub(super) struct Outbox {
    pub(super) writer: u64,
    pub(super) fence: u64,
    /// Those that the copy lacks.
    pub(super) pending: VecDeque<Update>,
    /// Who waits for the root's answer, by number.
    pub(super) callers: BTreeMap<u64, oneshot::Sender<Answer>>,
    /// The highest numbers that the root has answered, that may have reached it unanswered, and that
    /// are on their way now.
    answered: u64,
    doubted: u64,
    sent: u64,
    is_flushing: bool,
}

impl Outbox {
    pub(super) fn new(writer: u64) -> Self {
        Self { writer, ..Self::default() }
    }

    /// Whether the root has stored all of its updates.
    pub(super) fn is_flushed(&self) -> bool {
        self.pending.back().is_none_or(|last| last.number <= self.answered)
    }

    pub(super) fn unanswered(&self) -> impl Iterator<Item = &Update> {
        self.pending.iter().filter(|update| update.number > self.answered)
    }

    pub(super) fn prune(&mut self, copy: &Snapshot) {
        let applied = copy.applied(self.writer);
        self.pending.retain(|update| update.number > applied);
    }

    pub(super) fn abandon(&mut self) {
        self.pending.clear();
        self.callers.clear();
    }

    /// Sends an update no more. If it is on its way, its caller hears when that attempt has ended.
    pub(super) fn withdraw(&mut self, number: u64) {
        self.pending.retain(|update| update.number != number);
        self.dismiss_callers();
    }

    fn next_batch(&mut self, id: u64) -> Option<Batch> {
        let updates: Vec<_> = self.unanswered().take(BATCH).cloned().collect();
        self.is_flushing = !updates.is_empty();
        self.sent = updates.last()?.number;
        Some(Batch { id, writer: self.writer, fence: self.fence, updates })
    }

    fn settle(&mut self, Verdict { status, version, endings }: Verdict) {
        let sent = std::mem::take(&mut self.sent);
        for (number, ending) in endings {
            if let Some(caller) = self.callers.remove(&number) {
                let _ = caller.send(Some((ending, version)));
            }
        }
        match status {
            Status::Done => {
                (self.answered, self.doubted) = (self.answered.max(sent), self.doubted.max(sent))
            }
            Status::Unknown => self.doubted = self.doubted.max(sent),
            Status::NotYet | Status::Never => {}
        }
        self.dismiss_callers();
    }

    /// Lets those go for whom no answer will come.
    fn dismiss_callers(&mut self) {
        let is_due = |number: u64| {
            number > self.answered && self.pending.iter().any(|it| it.number == number)
        };
        let left = Vec::from_iter(
            self.callers.keys().copied().filter(|it| *it > self.sent && !is_due(*it)),
        );
        for number in left {
            if let Some(caller) = self.callers.remove(&number).filter(|_| number > self.doubted) {
                let _ = caller.send(None);
            }
        }
    }
}

impl<W: World> Node<W> {
    /// Adds an update to an outbox, and returns its number.
    pub(super) fn post(
        self: &Arc<Self>,
        (record, state): (&Use, &mut State),
        lane: usize,
        steps: Vec<Step>,
    ) -> Result<u64, SystemException> {
        let (outbox, number) = (&mut state.outboxes[lane], self.updates.fetch_add(1, SeqCst) + 1);
        if outbox.pending.len() >= MAX_UPDATES
            || outbox.pending.iter().map(Update::size).sum::<usize>() > MAX_SIZE
        {
            return Err(FULL);
        }
        outbox.pending.push_back(Update { number, steps });
        state.edition += 1;
        if !std::mem::replace(&mut outbox.is_flushing, true) {
            self.world.spawn(self.clone().flush(record.clone(), lane));
        }
        Ok(number)
    }

    /// Drops the updates under a lock that has gone. The node then writes under another name, so
    /// that a session which has seen them is never told that they are there.
    pub(super) fn drop_locked(&self, name: &Name, state: &mut State) {
        let outbox = &mut state.outboxes[LOCKED];
        if !outbox.is_flushed() {
            warn!(group = name.group, "a lock is lost, and with it its last updates");
            state.locks.retain(|held| held.lock.fence != outbox.fence);
            outbox.pending.clear();
            outbox.writer = self.world.unique();
            self.writers[LOCKED].store(outbox.writer, SeqCst);
            state.edition += 1;
        }
    }

    /// Passes a batch to the parent, or else straight to the root.
    pub(super) async fn submit(
        self: &Arc<Self>,
        (name, batch): (Name, Batch),
        is_direct: bool,
    ) -> Verdict {
        if self.is_root(&name) {
            return self.order(&name, batch).await.unwrap_or_else(Verdict::from);
        }
        let parent = self.find(&name).and_then(|record| record.state.lock().parent.clone());
        let next = parent.filter(|_| !is_direct).unwrap_or_else(|| name.root.clone());
        let patience = self.settings.timeout.max(self.settings.lease * 2);
        let verdict = self.call(&next, Lane::Order, ("tree_submit", (name, batch)), patience).await;
        verdict.unwrap_or_else(|failure| match failure.exception().completed {
            Completion::No => Status::NotYet.into(),
            _ => Status::Unknown.into(),
        })
    }

    async fn flush(self: Arc<Self>, record: Use, lane: usize) {
        let (next, mut is_direct) =
            (|state: &mut State| state.outboxes[lane].next_batch(state.position.id), false);
        while let Some(batch) = record.change(next) {
            let sender = (batch.writer, batch.fence);
            let verdict = self.submit((record.name.clone(), batch), is_direct).await;
            let status = verdict.status;
            record.change(|state| {
                let outbox = &mut state.outboxes[lane];
                let is_current = sender == (outbox.writer, outbox.fence);
                outbox.settle(verdict);
                match (status, lane) {
                    (Status::Never, LOCKED) if is_current => {
                        let held = state.locks.iter().find(|it| it.lock.fence == sender.1);
                        if let Some(ticket) = held.map(|held| held.lock.ticket) {
                            self.release_later((&record, state), ticket);
                        }
                        self.drop_locked(&record.name, state);
                    }
                    (Status::Never, _) if is_current => {
                        outbox.pending.clear();
                        outbox.dismiss_callers();
                        state.edition += 1;
                    }
                    _ => {}
                }
            });
            is_direct = status != Status::Done;
            if is_direct {
                sleep(self.settings.lease / 32).await;
            }
        }
    }
}

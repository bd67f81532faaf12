//! As a root: it names parents, grants locks, and puts updates in order and on disk.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orbgate_cache::Time;
use orbgate_cache::cascade::{Lock, Locks, Mode, Tree};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};
use tracing::warn;

use super::follow::REJOIN;
use super::record::Record;
use super::{BEHIND, Change, Fault, Node, World};
use crate::cascade::messages::*;

/// A group travels as one message.
const MAX_GROUP: usize = 32;
const MAX_ENDED: usize = 256;

pub(super) struct Office {
    tree: Mutex<Tree>,
    locks: Mutex<Locks>,
    locks_changed: Notify,
    /// The tickets that were given back last. A claim for one may have been overtaken by that.
    ended: Mutex<VecDeque<u64>>,
    /// Held from the check of a fence until its updates are stored, and while locks are stored.
    order: tokio::sync::Mutex<OnDisk>,
}

/// The locks that a restart would bring back, if that is known.
type OnDisk = Option<Vec<Lock>>;

/// The lock for one change that has no lock of its own.
struct Turn<'a>(&'a Office, Lock);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.release(self.1.ticket);
    }
}

impl Office {
    fn release(&self, ticket: u64) {
        self.locks.lock().release(ticket);
        self.locks_changed.notify_waiters();
    }
}

impl<W: World> Node<W> {
    pub(super) fn take_office(&self, group: String, copy: Arc<Snapshot>, locks: (u64, Vec<Lock>)) {
        let name = Name { root: self.settings.name.clone(), group };
        let (locks_changed, order) = (Notify::new(), Some(locks.1.clone()).into());
        let tree = Tree::new(&name.root, &self.settings.domain).into();
        let office = Office {
            tree,
            locks: Locks::restore(locks, self.clock.now()).into(),
            locks_changed,
            ended: Mutex::default(),
            order,
        };
        let record = Record::new(name.clone(), &self.writers, Some(office));
        record.change(|state| {
            (state.rank, state.attached) = (Some(0), Time::NEVER);
            state.install(copy);
        });
        self.records.lock().insert(name, Arc::new(record));
    }

    /// Adds an object to a group, which is made if it is new. Returns where it has begun.
    pub(in crate::cascade) async fn register(
        &self,
        name: &Name,
        policy: Policy,
        (definition, state): (Arc<Definition>, Bytes),
    ) -> Result<Position, Fault> {
        let _registering = self.registering.lock().await;
        if self.own_objects().len() >= self.settings.objects {
            return Err(Fault::Refused(
                "this node is the root of as many objects as `cascade.objects` allows".into(),
            ));
        }
        let add = |copy: &mut Snapshot| {
            copy.items.push(Item { number: copy.position.version, definition, state });
        };
        let Some(record) = self.find(name) else {
            let position = Position { id: self.world.next_id(), version: 1 };
            let mut copy = Snapshot { position, policy, items: Vec::new(), applied: Vec::new() };
            add(&mut copy);
            let copy = Arc::new(copy);
            self.world
                .store(&name.group, Change::Copy(None, copy.clone()))
                .await
                .then_some(())
                .ok_or(super::IN_DOUBT)?;
            self.take_office(name.group.clone(), copy, Default::default());
            return Ok(position);
        };
        match record.state.lock().copy.as_deref() {
            Some(copy) if copy.policy != policy => {
                return Err(Fault::Refused("its group has another `order` or `hold_ms`".into()));
            }
            Some(copy) if copy.items.len() >= MAX_GROUP => {
                return Err(Fault::Refused(format!("a group has at most {MAX_GROUP} objects")));
            }
            _ => {}
        }
        let changed = self.change_items(&record, self.settings.timeout, add).await;
        changed.map_err(|status| {
            if status == Status::Unknown { super::IN_DOUBT } else { BEHIND }.into()
        })
    }

    /// The objects whose root this is.
    pub(in crate::cascade) fn own_objects(&self) -> Vec<(Name, Position, Arc<Definition>)> {
        let (records, mut all) = (self.records.lock(), Vec::new());
        for record in records.values().filter(|record| record.office.is_some()) {
            if let Some(copy) = &record.state.lock().copy {
                let position = |item: &Item| Position { version: item.number, ..copy.position };
                all.extend(
                    copy.items
                        .iter()
                        .map(|it| (record.name.clone(), position(it), it.definition.clone())),
                );
            }
        }
        all
    }

    /// Takes an object out of its group, and ends the group with its last one.
    pub(super) async fn remove(&self, (name, object): (Name, Position)) -> Status {
        let _registering = self.registering.lock().await;
        let Some(record) = self.find(&name).filter(|it| it.state.lock().position.id == object.id)
        else {
            return Status::Done;
        };
        let remove = |copy: &mut Snapshot| copy.items.retain(|item| item.number != object.version);
        self.change_items(&record, self.poll_time(), remove).await.err().unwrap_or(Status::Done)
    }

    async fn change_items(
        &self,
        record: &Record,
        patience: Duration,
        change: impl FnOnce(&mut Snapshot),
    ) -> Result<Position, Status> {
        let (office, ticket) = (record.office.as_ref().ok_or(Status::Never)?, self.world.unique());
        let turn = self.take_turn(office, ticket, patience).await;
        let _turn = turn.ok_or(Status::NotYet).inspect_err(|_| office.release(ticket))?;
        let mut order = office.order.lock().await;
        let before = record.state.lock().copy.clone().ok_or(Status::Never)?;
        let mut after = Snapshot::clone(&before);
        after.position.version += 1;
        change(&mut after);
        let after = Arc::new(after);
        let change = if after.items.is_empty() {
            Change::Removed
        } else {
            Change::Copy(Some(before), after.clone())
        };
        self.store((&record.name, office), &mut order, change).await?;
        record.change(|state| state.install(after.clone()));
        if after.items.is_empty() {
            self.leaves(record, true);
        }
        Ok(after.position)
    }

    /// Gives a node its rank and its possible parents. `None` if there is no such group.
    pub(super) fn admit(&self, (name, member): (Name, Member)) -> Option<Admission> {
        let (record, now) = (self.find(&name)?, self.clock.now());
        let newest = record.state.lock().position;
        let (mut tree, until) =
            (record.office.as_ref()?.tree.lock(), now + self.settings.lease * REJOIN * 2);
        let rank = tree.join(&member.node, &member.domain, member.rank, until);
        Some(Admission { rank, newest, parents: tree.parents(&member.domain, rank, now) })
    }

    pub(super) fn dismiss(&self, (name, node): (Name, String)) -> bool {
        self.find(&name)
            .is_some_and(|it| it.office.as_ref().map(|it| it.tree.lock().part(&node)).is_some())
    }

    /// Applies the updates of a batch that are new, stores them, and passes them on.
    pub(super) async fn order(&self, name: &Name, batch: Batch) -> Result<Verdict, Status> {
        let record = self.find(name).ok_or(Status::Never)?;
        let office = record.office.as_ref().ok_or(Status::Never)?;
        let turn = match batch.fence {
            0 => Some(
                self.take_turn(office, batch.writer, self.poll_time())
                    .await
                    .ok_or(Status::NotYet)?,
            ),
            _ => None,
        };
        let mut order = office.order.lock().await;
        let before = record
            .state
            .lock()
            .copy
            .clone()
            .filter(|it| it.position.id == batch.id && !it.items.is_empty());
        let (before, mut entries, mut endings) =
            (before.ok_or(Status::Never)?, Vec::new(), Vec::new());
        let (mut after, mut status) = (Snapshot::clone(&before), Status::Done);
        for update in
            batch.updates.into_iter().filter(|it| it.number > before.applied(batch.writer))
        {
            if entries.is_empty()
                && !office
                    .locks
                    .lock()
                    .may_write(turn.as_ref().map_or(batch.fence, |it| it.1.fence))
            {
                return Err(if turn.is_some() { Status::NotYet } else { Status::Never });
            }
            let ending = self.execute(&mut after, &update.steps).await;
            // Its caller has been told otherwise, so nothing that builds on it may follow.
            if batch.fence != 0 && ending.has_failed() {
                warn!(
                    group = name.group,
                    "an update under a lock fails at its root: do the limits of the nodes differ?"
                );
                status = Status::Never;
                break;
            }
            after.position.version += 1;
            after.note_applied(batch.writer, update.number);
            let (number, has_failed) = (update.number, ending.has_failed());
            entries.push(entry(&after, batch.writer, update, has_failed));
            endings.push((number, ending));
        }
        let (version, after) = (after.position.version, Arc::new(after));
        if !entries.is_empty() {
            self.store((name, office), &mut order, Change::Copy(Some(before), after.clone()))
                .await?;
            record.change(|state| state.append(entries, Some(after)));
        }
        Ok(Verdict { status, version, endings })
    }

    pub(super) async fn grant(&self, (name, claim): (Name, Claim)) -> Granted {
        let (record, started, Claim { id, lock, patience }) =
            (self.find(&name), Instant::now(), claim);
        let record = record.filter(|record| record.state.lock().position.id == id);
        let Some((record, office)) = record.as_ref().and_then(|it| Some((it, it.office.as_ref()?)))
        else {
            return Status::Never.into();
        };
        let granted = match self.acquire(office, lock, patience.min(self.poll_time())).await {
            Ok(granted) => granted,
            Err(status) => return status.into(),
        };
        // An update under the lock before it may still be running.
        let (waited, mut order) = (started.elapsed(), office.order.lock().await);
        if record.state.lock().is_gone {
            return Status::Never.into();
        }
        match self.store_locks((&name, office), &mut order).await {
            true => Granted {
                status: Status::Done,
                fence: granted.fence,
                version: record.state.lock().position.version,
                waited,
            },
            false => Status::Unknown.into(),
        }
    }

    /// Ends a lock or a wait. Returns whether there was a lock.
    pub(super) async fn take_back(&self, (name, ticket): (Name, u64)) -> bool {
        let Some(record) = self.find(&name) else { return false };
        let Some(office) = &record.office else { return false };
        {
            let mut ended = office.ended.lock();
            ended.push_front(ticket);
            ended.truncate(MAX_ENDED);
        }
        let was_held = office.locks.lock().get(ticket).is_some();
        office.release(ticket);
        let mut order = office.order.lock().await;
        let is_gone = record.state.lock().is_gone;
        was_held && !is_gone && self.store_locks((&name, office), &mut order).await
    }

    /// Stores a change, after the end of any lock that has made way for it. Such a lock would
    /// otherwise come back at a restart, and its holder go on as if nothing had come between.
    async fn store(
        &self,
        (name, office): (&Name, &Office),
        on_disk: &mut OnDisk,
        change: Change,
    ) -> Result<(), Status> {
        let is_current = on_disk.as_ref() == Some(&office.locks.lock().to_store().1);
        let is_stored = (is_current || self.store_locks((name, office), on_disk).await)
            && self.world.store(&name.group, change).await;
        is_stored.then_some(()).ok_or(Status::Unknown)
    }

    async fn store_locks(&self, (name, office): (&Name, &Office), on_disk: &mut OnDisk) -> bool {
        let (fence, locks) = office.locks.lock().to_store();
        *on_disk = None;
        let is_stored = self.world.store(&name.group, Change::Locks((fence, locks.clone()))).await;
        *on_disk = is_stored.then_some(locks);
        is_stored
    }

    /// How many wait for a lock. It answers when that is another number than `known`.
    pub(super) async fn waiters(&self, (name, known): (Name, u32)) -> u32 {
        let record = self.find(&name);
        let Some(office) = record.as_ref().and_then(|it| it.office.as_ref()) else {
            return u32::MAX;
        };
        let count = || office.locks.lock().waiters(self.clock.now()) as u32;
        let changed = office.locks_changed.notified();
        if count() == known {
            let _ = timeout(self.poll_time(), changed).await;
        }
        count()
    }

    async fn take_turn<'a>(
        &self,
        office: &'a Office,
        ticket: u64,
        patience: Duration,
    ) -> Option<Turn<'a>> {
        let wanted = Lock { ticket, fence: 0, mode: Mode::Update, time: Duration::ZERO };
        Some(Turn(office, self.acquire(office, wanted, patience).await.ok()?))
    }

    /// With a fence, `wanted` must be held already.
    async fn acquire(
        &self,
        office: &Office,
        wanted: Lock,
        patience: Duration,
    ) -> Result<Lock, Status> {
        let (Lock { ticket, fence, mode, time }, end) = (wanted, self.clock.now() + patience);
        loop {
            let (changed, now) = (office.locks_changed.notified(), self.clock.now());
            let next = {
                let mut locks = office.locks.lock();
                let is_new = || fence == 0 && !office.ended.lock().contains(&ticket);
                (locks.get(ticket).is_some() || is_new()).then_some(()).ok_or(Status::Never)?;
                let before = locks.waiters(now);
                let granted = locks.acquire((ticket, mode, time), end + self.settings.lease, now);
                if locks.waiters(now) != before {
                    office.locks_changed.notify_waiters();
                }
                match granted {
                    Some(lock) => return Ok(lock),
                    None if now >= end => return Err(Status::NotYet),
                    None => locks.next_expiry(now).min(end),
                }
            };
            let _ = timeout(next.since(now), changed).await;
        }
    }
}

/// The smaller way to tell what an update has done.
fn entry(after: &Snapshot, writer: u64, mut update: Update, has_failed: bool) -> Entry {
    let objects = BTreeSet::from_iter(update.steps.iter().map(|step| step.object));
    let states =
        objects.into_iter().filter_map(|number| Some((number, after.item(number)?.state.clone())));
    let mut states: Vec<_> = states.filter(|_| !has_failed).collect();
    match states.iter().map(|(_, state)| state.len()).sum::<usize>() <= update.size() {
        true => update.steps.clear(),
        false => states.clear(),
    }
    Entry {
        version: after.position.version,
        writer,
        check: after.check(&update.steps),
        update,
        states,
    }
}

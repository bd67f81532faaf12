//! One node's part in the trees of all active objects. It reaches other nodes, modules and its disk
//! only through a [`World`], so the simulation runs this very code.
//!
//! A copy is always a state that its root has stored. A node's own updates wait in an outbox until
//! that copy has them, and a [view](calls) is the copy with those run on top.

mod calls;
mod follow;
mod lead;
mod locks;
mod outbox;
mod record;
mod root;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use orbgate_cache::cascade::Lock;
use orbgate_giop::{Body, Completion, Reply, SystemException};
use orbgate_orb::Failure;
use parking_lot::Mutex;
use tokio::time::Instant;

pub(super) use calls::Fault;
pub(super) use record::{Place, Use};

use super::messages::{Definition, Ending, Name, Position, Snapshot, Step};
use crate::clock::Clock;
use crate::mesh::Lane;
use crate::mesh::wire::{Wire, arguments};
use record::{Record, State};

/// How many groups of other roots a node follows. Each keeps a request waiting at its parent, and
/// a connection takes only so many.
const MAX_FOLLOWED: usize = 512;

pub(super) const GONE: SystemException =
    SystemException::new("OBJECT_NOT_EXIST", 24, Completion::No);
const BEHIND: SystemException = SystemException::new("TRANSIENT", 25, Completion::No);
const FULL: SystemException = SystemException::new("NO_RESOURCES", 26, Completion::No);
const IN_DOUBT: SystemException = SystemException::new("COMM_FAILURE", 3, Completion::Maybe);

/// All that lies outside the protocol.
pub(super) trait World: Send + Sync + 'static {
    /// Calls an operation of another node, where it ends in [`Node::answer`].
    fn call(
        &self,
        node: &str,
        lane: Lane,
        request: (&'static str, Body),
        patience: Duration,
    ) -> impl Future<Output = Result<Body, Failure>> + Send;

    /// Runs one step. Returns its reply, and the state if it has set one.
    fn run(
        &self,
        definition: &Arc<Definition>,
        state: Bytes,
        step: &Step,
    ) -> impl Future<Output = (Reply, Option<Bytes>)> + Send;

    /// Changes a group on disk. Returns whether that will outlive a crash.
    fn store(&self, group: &str, change: Change) -> impl Future<Output = bool> + Send;

    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static);

    /// A number that no node has had before, and is not 0.
    fn unique(&self) -> u64;

    /// Higher than all ids that this root has given a group.
    fn next_id(&self) -> u64;
}

pub(super) enum Change {
    /// What the group was, and what it is.
    Copy(Option<Arc<Snapshot>>, Arc<Snapshot>),
    Locks((u64, Vec<Lock>)),
    Removed,
}

/// A group as its root has stored it.
pub(super) type Stored = (String, Snapshot, (u64, Vec<Lock>));

#[derive(Clone)]
pub(super) struct Settings {
    pub(super) name: String,
    pub(super) domain: String,
    /// That of the mesh. A round trip takes far less.
    pub(super) lease: Duration,
    pub(super) timeout: Duration,
    pub(super) idle_time: Duration,
    pub(super) longest_hold: Duration,
    /// For the copies of other roots' objects.
    pub(super) memory: usize,
    pub(super) objects: usize,
}

/// What a node has now.
#[derive(Default)]
pub(crate) struct Census {
    /// The objects whose root it is, and those of other roots of which it has a copy.
    pub(crate) own: usize,
    pub(crate) copies: usize,
    /// The updates that it has taken, and that their roots have not answered.
    pub(crate) unsent: usize,
}

pub(super) struct Node<W> {
    pub(super) world: W,
    pub(super) settings: Settings,
    clock: Clock,
    records: Mutex<BTreeMap<Name, Arc<Record>>>,
    /// Keeps registrations apart, so that their limits hold.
    registering: tokio::sync::Mutex<()>,
    /// Who this node is in each of a group's outboxes, and how many updates it has numbered.
    writers: [AtomicU64; 2],
    updates: AtomicU64,
}

impl<W: World> Node<W> {
    pub(super) fn new(world: W, settings: Settings, stored: Vec<Stored>) -> Arc<Self> {
        let (records, registering, updates) = Default::default();
        let (writers, clock) = ([(); 2].map(|()| world.unique().into()), Clock::start());
        let node = Self { world, settings, clock, records, registering, writers, updates };
        stored
            .into_iter()
            .for_each(|(group, copy, locks)| node.take_office(group, copy.into(), locks));
        Arc::new(node)
    }

    /// Answers another node.
    pub(super) async fn answer(
        self: &Arc<Self>,
        operation: &str,
        body: &Body,
    ) -> Result<Body, SystemException> {
        Ok(match operation {
            "tree_join" => self.admit(arguments(body)?).to_body(),
            "tree_part" => self.dismiss(arguments(body)?).to_body(),
            "tree_probe" => self.can_lead(arguments(body)?).await.to_body(),
            "tree_follow" => self.lead(arguments(body)?).await.to_body(),
            "tree_submit" => self.submit(arguments(body)?, false).await.to_body(),
            "tree_lock" => self.grant(arguments(body)?).await.to_body(),
            "tree_unlock" => self.take_back(arguments(body)?).await.to_body(),
            "tree_waiters" => self.waiters(arguments(body)?).await.to_body(),
            "tree_remove" => self.remove(arguments(body)?).await.to_body(),
            _ => return Err(SystemException::new("BAD_OPERATION", 16, Completion::No)),
        })
    }

    /// The record of an object's group, with a copy that is no older than the object.
    pub(super) async fn open(
        self: &Arc<Self>,
        name: &Name,
        object: Position,
    ) -> Result<(Use, Arc<Definition>), SystemException> {
        let deadline = self.deadline();
        loop {
            let (record, is_fresh) = self.find_or_follow(name)?;
            let copy = record.wait(deadline, |state| {
                record.want(state, self.clock.now());
                let copy = state.copy.clone().filter(|copy| copy.position >= object);
                if state.is_gone { Some(None) } else { copy.map(Some) }
            });
            match copy.await.ok_or(BEHIND)? {
                Some(copy) => {
                    let item = copy.item(object.version).filter(|_| copy.position.id == object.id);
                    return Ok((record, item.ok_or(GONE)?.definition.clone()));
                }
                None if is_fresh => return Err(GONE),
                // Its root may have said that before the group was made anew.
                None => {}
            }
        }
    }

    /// This node's place in the tree of a group. Asking does not bring a copy, or keep one.
    pub(super) fn place(&self, name: &Name) -> Place {
        self.find(name).map(|record| record.place(self.clock.now())).unwrap_or_default()
    }

    pub(super) fn census(&self) -> Census {
        let mut census = Census::default();
        for record in self.records.lock().values() {
            let state = record.state.lock();
            let count = if record.office.is_some() { &mut census.own } else { &mut census.copies };
            *count += state.copy.as_ref().map_or(0, |copy| copy.items.len());
            census.unsent += state.unsent();
        }
        census
    }

    /// Before a stop: gives the node's own locks back, and waits until the roots have its updates.
    pub(super) async fn drain(self: &Arc<Self>) {
        let records = Vec::from_iter(self.records.lock().values().map(Use::of));
        let drain = async |record: &Use| {
            let is_done = |state: &mut State| (state.unsent() == 0).then_some(());
            tokio::join!(self.give_back_own(record), record.wait(self.deadline(), is_done));
        };
        join_all(records.iter().map(drain)).await;
    }

    fn find(&self, name: &Name) -> Option<Arc<Record>> {
        self.records.lock().get(name).cloned()
    }

    /// Also returns whether nothing older than this call can have decided that it is gone.
    fn find_or_follow(self: &Arc<Self>, name: &Name) -> Result<(Use, bool), SystemException> {
        let mut records = self.records.lock();
        if let Some(known) = records.get(name) {
            return Ok((Use::of(known), self.is_root(name)));
        }
        if self.is_root(name) {
            return Err(GONE);
        }
        if records.keys().filter(|name| !self.is_root(name)).count() >= MAX_FOLLOWED {
            return Err(FULL);
        }
        let record = Arc::new(Record::new(name.clone(), &self.writers, None));
        let used = Use::of(&record);
        records.insert(name.clone(), record.clone());
        self.world.spawn(self.clone().follow(record));
        Ok((used, true))
    }

    fn is_root(&self, name: &Name) -> bool {
        name.root == self.settings.name
    }

    fn deadline(&self) -> Instant {
        Instant::now() + self.settings.timeout
    }

    /// How long a request waits at another node for something to happen.
    fn poll_time(&self) -> Duration {
        self.settings.lease / 2
    }

    async fn call<R: Wire>(
        self: &Arc<Self>,
        node: &str,
        lane: Lane,
        (operation, arguments): (&'static str, impl Wire),
        patience: Duration,
    ) -> Result<R, Failure> {
        let body = arguments.to_body();
        let results = match node == self.settings.name {
            true => self
                .answer_boxed(operation, body)
                .await
                .map_err(|it| Failure::Lost(it.to_string().into())),
            false => self.world.call(node, lane, (operation, body), patience).await,
        };
        R::read(&mut results?.reader()).map_err(Failure::Malformed)
    }

    /// In a task, as at another node: an answer runs to its end if its caller gives up.
    fn answer_boxed(
        self: &Arc<Self>,
        operation: &'static str,
        body: Body,
    ) -> BoxFuture<'static, Result<Body, SystemException>> {
        let (node, (sender, answer)) = (self.clone(), futures_channel::oneshot::channel());
        self.world.spawn(async move { _ = sender.send(node.answer(operation, &body).await) });
        Box::pin(async { answer.await.unwrap_or(Err(IN_DOUBT)) })
    }

    /// Runs steps on a copy. Unless all of them succeed, that stays as it was.
    async fn execute(&self, copy: &mut Snapshot, steps: &[Step]) -> Ending {
        let (before, mut ending) =
            (copy.items.clone(), Ending { step: 0, reply: Reply::ok(Body::empty()) });
        for (position, step) in (0..).zip(steps) {
            let (reply, state) = match copy.item(step.object) {
                Some(item) => self.world.run(&item.definition, item.state.clone(), step).await,
                None => (GONE.into(), None),
            };
            ending = Ending { step: position, reply };
            if ending.has_failed() {
                copy.items = before;
                break;
            }
            state.into_iter().for_each(|state| copy.set_state(step.object, state));
        }
        ending
    }
}

//! The locks that a node holds: for its clients, and for itself while updates keep coming.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_channel::oneshot;
use orbgate_cache::Time;
use orbgate_cache::cascade::{Holding, Lock, Mode};
use orbgate_giop::SystemException;
use tokio::sync::MutexGuard;
use tokio::time::{Instant, sleep, timeout_at};

use super::record::{LOCKED, State, Use};
use super::{BEHIND, Fault, GONE, IN_DOUBT, Node, World};
use crate::cascade::messages::{Claim, Granted, Name, Ordering, Policy, Position, Status};
use crate::mesh::Lane;

/// Beyond this, a lock whose end the root has not heard of lasts for its time.
const MAX_UNRELEASED: usize = 1024;

pub(super) struct Held {
    pub(super) lock: Lock,
    /// When it may be used no more, and until when it can still be given back.
    until: Time,
    pub(super) kept: Time,
    holder: Holder,
}

enum Holder {
    User(String),
    /// The node itself, and whether it has yet to make its first update.
    Node(Holding, bool),
}

/// While the call that has got the node its lock has this, that lock stays and no other is asked for.
type First<'a> = (MutexGuard<'a, ()>, oneshot::Sender<()>);

impl State {
    /// A lock that is in force.
    pub(super) fn lock(&self, fence: u64, now: Time) -> Option<&Held> {
        self.locks.iter().find(|held| held.lock.fence == fence && now < held.until)
    }

    pub(super) fn may_write(&self, fence: u64, now: Time) -> bool {
        self.outboxes[LOCKED].fence == fence
            && self.lock(fence, now).is_some_and(|held| match held.holder {
                Holder::User(_) => held.lock.mode == Mode::Write,
                Holder::Node(holding, is_new) => is_new || now < holding.end(0),
            })
    }

    pub(super) fn note_update(&mut self, fence: u64, now: Time) {
        for held in self.locks.iter_mut().filter(|held| held.lock.fence == fence) {
            if let Holder::Node(holding, is_new) = &mut held.holder
                && !std::mem::take(is_new)
            {
                holding.note_update(now);
            }
        }
    }

    fn users_lock(&self, fence: u64, user: &str) -> Result<Lock, Fault> {
        let is_it = |it: &&Held| {
            it.lock.fence == fence && matches!(&it.holder, Holder::User(own) if own == user)
        };
        self.locks.iter().find(is_it).map(|held| held.lock).ok_or(Fault::LockLost)
    }
}

impl<W: World> Node<W> {
    /// Fails unless a fence is 0, or that of a lock of this user.
    pub(in crate::cascade) fn check_fence(
        &self,
        record: &Use,
        fence: u64,
        user: &str,
    ) -> Result<(), Fault> {
        if fence == 0 { Ok(()) } else { record.state.lock().users_lock(fence, user).map(drop) }
    }

    /// Gets a user a lock, and returns its fence.
    pub(in crate::cascade) async fn lock(
        self: &Arc<Self>,
        (record, user): (&Use, &str),
        mode: Mode,
        [time, wait]: [Duration; 2],
    ) -> Result<u64, Fault> {
        if record
            .state
            .lock()
            .copy
            .as_ref()
            .is_some_and(|it| it.policy.ordering == Ordering::LocalFirst)
        {
            return Err(Fault::Refused(
                "an object with LOCAL_FIRST takes updates that no lock could stop".into(),
            ));
        }
        let lock = Lock { ticket: self.world.unique(), fence: 0, mode, time };
        self.claim(record, lock, wait, |_, _| Holder::User(user.to_owned())).await
    }

    /// Renews a user's lock, and with `upgrades` makes it a write lock. Returns its fence.
    pub(in crate::cascade) async fn renew(
        self: &Arc<Self>,
        (record, user): (&Use, &str),
        (fence, upgrades): (u64, bool),
        [time, wait]: [Duration; 2],
    ) -> Result<u64, Fault> {
        let held = record.state.lock().users_lock(fence, user)?;
        if upgrades && held.mode != Mode::Upgrade {
            return Err(Fault::Refused("only an upgrade lock can become a write lock".into()));
        }
        let lock = Lock { mode: if upgrades { Mode::Write } else { held.mode }, time, ..held };
        self.claim(record, lock, wait, |_, _| Holder::User(user.to_owned())).await
    }

    pub(in crate::cascade) async fn unlock(
        self: &Arc<Self>,
        (record, user): (&Use, &str),
        fence: u64,
    ) -> Result<(), Fault> {
        let lock = record.state.lock().users_lock(fence, user)?;
        self.give_back(record, lock).await
    }

    pub(in crate::cascade) async fn unregister(
        self: &Arc<Self>,
        name: &Name,
        object: Position,
    ) -> Result<(), SystemException> {
        let deadline = self.deadline();
        while Instant::now() < deadline {
            let remove = ("tree_remove", (name.clone(), object));
            match self.call(&name.root, Lane::Order, remove, self.settings.timeout).await {
                Ok(Status::Done | Status::Never) => {
                    let has_heard = |state: &mut State| {
                        let is_there =
                            state.copy.as_ref().is_some_and(|it| it.item(object.version).is_some());
                        (state.is_gone || !is_there).then_some(())
                    };
                    if let Some(record) = self.find(name) {
                        record.wait(Instant::now() + self.settings.lease, has_heard).await;
                    }
                    return Ok(());
                }
                Ok(Status::NotYet) => {}
                Ok(Status::Unknown) => return Err(IN_DOUBT),
                Err(failure) => return Err(failure.exception()),
            }
        }
        Err(BEHIND)
    }

    /// The fence of the node's own write lock, which it gets if it has none.
    pub(super) async fn hold<'a>(
        self: &Arc<Self>,
        record: &'a Use,
        policy: Policy,
        deadline: Instant,
    ) -> Result<(u64, Option<First<'a>>), Fault> {
        let own = || {
            let (state, now) = (record.state.lock(), self.clock.now());
            let mut own = state.locks.iter().filter(|held| matches!(held.holder, Holder::Node(..)));
            own.find(|held| state.may_write(held.lock.fence, now)).map(|held| held.lock.fence)
        };
        let claiming = timeout_at(deadline, record.claiming.lock()).await.map_err(|_| BEHIND)?;
        if let Some(fence) = own() {
            return Ok((fence, None));
        }
        // The rest is for the wait at the root, and for the last updates to get there.
        let (longest, fixed) =
            (self.settings.longest_hold, Some(policy.hold).filter(|it| !it.is_zero()));
        let time = fixed.unwrap_or(longest).min(longest) + self.settings.lease * 2;
        let lock = Lock { ticket: self.world.unique(), fence: 0, mode: Mode::Write, time };
        let holder =
            |round_trip, now| Holder::Node(Holding::new(fixed, longest, round_trip, now), true);
        let fence = self.claim(record, lock, deadline - Instant::now(), holder).await?;
        let (first, has_ended) = oneshot::channel();
        self.world.spawn(self.clone().keep(record.clone(), Lock { fence, ..lock }, has_ended));
        Ok((fence, Some((claiming, first))))
    }

    /// Gives the node's own lock back when its [`Holding`] says so, and not before its first update.
    async fn keep(self: Arc<Self>, record: Use, lock: Lock, first: oneshot::Receiver<()>) {
        let ask = |known: u32| {
            let (node, name) = (self.clone(), record.name.clone());
            async move {
                let (root, patience) = (name.root.clone(), node.settings.lease * 2);
                // With no root, the sooner it stops taking updates the better.
                node.call(&root, Lane::Order, ("tree_waiters", (name, known)), patience).await.ok()
            }
        };
        let _ = first.await;
        let (mut waiters, mut news) = (0, pin!(ask(0)));
        loop {
            let (changed, now) = (record.changed.notified(), self.clock.now());
            let end =
                record.state.lock().lock(lock.fence, now).and_then(|held| match held.holder {
                    Holder::Node(holding, _) => Some(holding.end(waiters)),
                    Holder::User(_) => None,
                });
            let Some(end) = end.filter(|end| now < *end) else { break };
            tokio::select! {
                biased;
                count = &mut news => match count {
                    Some(count) => (waiters, ()) = (count, news.set(ask(count))),
                    None => break,
                },
                () = sleep(end.since(now)) => {}
                () = changed => {}
            }
        }
        let _ = self.give_back(&record, lock).await;
    }

    /// Gives the node's own lock back before its time.
    pub(super) async fn give_back_own(self: &Arc<Self>, record: &Use) {
        let is_own = |held: &&Held| matches!(held.holder, Holder::Node(..));
        let own = record.state.lock().locks.iter().rfind(is_own).map(|held| held.lock);
        if let Some(lock) = own {
            let _ = self.give_back(record, lock).await;
        }
    }

    /// Asks the root for a lock, and waits until the copy is the newest.
    async fn claim(
        self: &Arc<Self>,
        record: &Use,
        lock: Lock,
        wait: Duration,
        holder: impl FnOnce(Duration, Time) -> Holder,
    ) -> Result<u64, Fault> {
        let (id, end) = (record.state.lock().position.id, Instant::now() + wait);
        let claimed = async {
            let (asked, granted) =
                self.ask_root(record, Claim { id, lock, patience: wait }, end).await?;
            let (round_trip, until) = (
                asked.elapsed().saturating_sub(granted.waited),
                self.clock.at(asked) + granted.waited * 9 / 10 + lock.time,
            );
            let newest = Position { id, version: granted.version };
            // An upgrade whose answer was lost may have given the lock a fence that its user lacks.
            let is_new =
                lock.fence == 0 || (lock.mode == Mode::Write && granted.fence != lock.fence);
            let fence = if is_new { granted.fence } else { lock.fence };
            // The holder of a lock that is renewed has all updates but its own.
            let has_all = |state: &mut State| {
                record.want(state, self.clock.now());
                (state.is_gone || !is_new || state.copy.as_ref()?.position >= newest).then_some(())
            };
            record.wait(self.deadline(), has_all).await.ok_or(BEHIND)?;
            let _turn = record.turn.lock().await;
            record.change(|state| {
                (!state.is_gone).then_some(()).ok_or(GONE)?;
                let (now, kept) = (self.clock.now(), until + self.settings.timeout);
                match state.locks.iter_mut().find(|held| held.lock.ticket == lock.ticket) {
                    None if lock.fence != 0 => return Err(Fault::LockLost),
                    // A renewal, or a claim that an upgrade has overtaken.
                    Some(held) if held.lock.fence >= fence => {
                        (held.until, held.kept) = (held.until.max(until), held.kept.max(kept));
                        return Ok(held.lock.fence);
                    }
                    _ => (fence > state.outboxes[LOCKED].fence).then_some(()).ok_or(BEHIND)?,
                }
                // The root has ended any earlier write lock, so what the copy lacks will never come.
                self.drop_locked(&record.name, state);
                if lock.mode == Mode::Write {
                    state.outboxes[LOCKED].fence = fence;
                }
                state.locks.retain(|held| held.lock.ticket != lock.ticket && now < held.kept);
                let (lock, holder) = (Lock { fence, ..lock }, holder(round_trip, now));
                state.locks.push(Held { lock, until, kept, holder });
                Ok(fence)
            })
        };
        let claimed = claimed.await;
        if matches!((&claimed, lock.fence), (Err(_), 0) | (Err(Fault::LockLost), _)) {
            record.change(|state| {
                state.locks.retain(|held| held.lock.ticket != lock.ticket);
                self.release_later((record, state), lock.ticket);
            });
        }
        claimed
    }

    /// Also returns when it asked for the last time.
    async fn ask_root(
        self: &Arc<Self>,
        record: &Use,
        claim: Claim,
        end: Instant,
    ) -> Result<(Instant, Granted), Fault> {
        loop {
            let (asked, lease) = (Instant::now(), self.settings.lease);
            let ask =
                ("tree_lock", (record.name.clone(), Claim { patience: end - asked, ..claim }));
            let granted =
                self.call::<Granted>(&record.name.root, Lane::Order, ask, lease * 2).await;
            match (granted.as_ref().map(|granted| granted.status), Instant::now() >= end) {
                (Ok(Status::Done), _) => return Ok((asked, granted.map_err(|_| BEHIND)?)),
                (Ok(Status::Never), _) if claim.lock.fence != 0 => return Err(Fault::LockLost),
                (Ok(Status::Never), _) => return Err(GONE.into()),
                (Ok(Status::NotYet), true) => return Err(Fault::Busy),
                (Ok(Status::NotYet), false) => {}
                (_, true) => return Err(BEHIND.into()),
                (_, false) => sleep(lease / 16).await,
            }
        }
    }

    /// Takes no more updates under a lock, waits until the root has stored them, and ends it.
    async fn give_back(self: &Arc<Self>, record: &Use, lock: Lock) -> Result<(), Fault> {
        let is_it = |held: &Held| held.lock.fence == lock.fence;
        let turn = record.turn.lock().await;
        record.change(|state| {
            state.locks.iter_mut().filter(|it| is_it(it)).for_each(|it| it.until = Time::default())
        });
        drop(turn);
        let is_flushed = |state: &mut State| {
            let outbox = &state.outboxes[LOCKED];
            let is_whole = !state.is_gone && state.locks.iter().any(is_it);
            (!is_whole || outbox.fence != lock.fence || outbox.is_flushed()).then_some(is_whole)
        };
        let is_whole = record.wait(self.deadline(), is_flushed).await.ok_or(IN_DOUBT)?;
        record.change(|state| state.locks.retain(|held| !is_it(held)));
        if !self.release(&record.name, lock.ticket).await {
            record.change(|state| self.release_later((record, state), lock.ticket));
        }
        is_whole.then_some(()).ok_or(Fault::LockLost)
    }

    /// Ends a ticket's lock or its wait. Returns whether the root has heard that.
    async fn release(self: &Arc<Self>, name: &Name, ticket: u64) -> bool {
        let unlock = ("tree_unlock", (name.clone(), ticket));
        self.call::<bool>(&name.root, Lane::Order, unlock, self.settings.lease).await.is_ok()
    }

    /// The same in the background, until the root has.
    pub(super) fn release_later(
        self: &Arc<Self>,
        (record, state): (&Use, &mut State),
        ticket: u64,
    ) {
        if state.unreleased.is_empty() {
            let (node, record) = (self.clone(), record.clone());
            self.world.spawn(async move {
                let mut next = Some(ticket);
                while let Some(ticket) = next.filter(|_| !record.state.lock().is_gone) {
                    if node.release(&record.name, ticket).await {
                        let unreleased = &mut record.state.lock().unreleased;
                        unreleased.pop_front();
                        next = unreleased.front().copied();
                    } else {
                        sleep(node.settings.lease / 8).await;
                    }
                }
            });
        }
        state.unreleased.push_back(ticket);
        state.unreleased.truncate(MAX_UNRELEASED);
    }
}

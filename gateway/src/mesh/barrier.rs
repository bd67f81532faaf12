//! Before a write: ending every holder's entries, in this node's domains and in other homes'.

use std::sync::Arc;
use std::time::Duration;

use futures_channel::oneshot;
use orbgate_cache::Scope;
use orbgate_cache::mesh::{Awaited, Barrier, Progress};
use orbgate_orb::Failure;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::Mesh;
use super::node::{Lane, Node};

/// How long a write that is over pauses before it looks for a new home again.
const RETRY: Duration = Duration::from_millis(50);

/// Takes how much longer a hold is to last, and a way to say whether it has held.
pub(super) type Opener = oneshot::Sender<(Duration, oneshot::Sender<bool>)>;

/// What keeps the holders of one write's scopes from filling them.
#[must_use = "other homes keep their scopes closed until this is released"]
pub(crate) struct Cleared {
    here: Vec<(usize, Barrier)>,
    elsewhere: Vec<(Arc<Node>, u64)>,
    awaited: Awaited,
}

impl Mesh {
    /// Waits until no node can serve an awaited entry of `scopes`, which are sorted and closed here.
    /// If that fails, the write must not be sent.
    pub(crate) async fn clear(
        self: &Arc<Self>,
        (scopes, awaited): (&[Scope], Awaited),
        deadline: Instant,
        settle: Duration,
    ) -> Result<Cleared, Failure> {
        let mut cleared = Cleared { here: Vec::new(), elsewhere: Vec::new(), awaited };
        let number = |scope: &Scope| self.scopes.domain(*scope);
        let by_domain = scopes.chunk_by(|one, other| number(one) == number(other));
        let mut parts: Vec<_> =
            by_domain.map(|scopes| (self.home(number(&scopes[0])), scopes)).collect();
        // This node's own come last, so that it is still their home when the write is sent.
        parts.sort_by_key(|(home, _)| home.is_none());
        for (home, scopes) in parts {
            let step = match home {
                None => self
                    .clear_here((scopes, awaited), deadline)
                    .await
                    .map(|it| cleared.here.push(it)),
                Some(home) => self
                    .clear_at(home, (scopes, awaited), deadline, settle)
                    .await
                    .map(|it| cleared.elsewhere.push(it)),
            };
            if let Err(failure) = step {
                self.release(cleared, Duration::ZERO).await;
                return Err(failure);
            }
        }
        Ok(cleared)
    }

    /// Ends a write, whose scopes stay closed for `settle`. Returns whether its client may hear so.
    ///
    /// If one of the homes has changed meanwhile, the new one may have let holders fill from before
    /// the write took effect. Those entries must go first.
    pub(crate) async fn finish(
        self: &Arc<Self>,
        cleared: Cleared,
        scopes: &[Scope],
        settle: Duration,
    ) -> bool {
        let awaited = cleared.awaited;
        let mut has_held = self.release(cleared, settle).await;
        // Time for an election, and for the lease that the winner waits out.
        let deadline = Instant::now() + self.lease * 4 + Duration::from_secs(3);
        while !has_held && Instant::now() < deadline {
            match self.clear((scopes, awaited), deadline, settle).await {
                Ok(again) => has_held = self.release(again, settle).await,
                Err(_) => sleep(RETRY).await,
            }
        }
        scopes.iter().filter(|_| !has_held).for_each(|scope| self.doubt(*scope));
        has_held
    }

    /// Returns whether every home is still the one that has cleared its part.
    async fn release(&self, Cleared { here, elsewhere, .. }: Cleared, settle: Duration) -> bool {
        let mut has_held = here.iter().all(|cleared| self.still_holds(cleared));
        for (home, hold) in elsewhere {
            let opened =
                self.call(&home, Lane::Coherence, ("open", (hold, settle)), self.lease).await;
            has_held &= opened.unwrap_or(false);
        }
        has_held
    }

    fn still_holds(&self, (number, barrier): &(usize, Barrier)) -> bool {
        self.domain(*number).progress(barrier, self.clock.now()) == Progress::Clear
    }

    async fn clear_at(
        &self,
        home: Arc<Node>,
        (scopes, awaited): (&[Scope], Awaited),
        deadline: Instant,
        settle: Duration,
    ) -> Result<(Arc<Node>, u64), Failure> {
        let left = deadline.saturating_duration_since(Instant::now());
        let close = ("close", (scopes.to_vec(), left + settle, awaited == Awaited::All));
        let hold =
            self.call::<Option<u64>>(&home, Lane::Coherence, close, left.min(self.lease * 3)).await;
        let cause = || {
            format!("node {}, a home that it needs, is down or disagrees with this one", home.name)
        };
        let hold = hold.ok().flatten().ok_or_else(|| Failure::Unreachable(cause().into()))?;
        Ok((home, hold))
    }

    /// Closes scopes for another home's write, until it opens them or for `longest`.
    pub(super) async fn hold(
        self: &Arc<Self>,
        (scopes, awaited): (Vec<Scope>, Awaited),
        longest: Duration,
    ) -> Option<u64> {
        let ((opener, opened), (ready, is_ready)) = (oneshot::channel(), oneshot::channel());
        let number = {
            let (count, holds) = &mut *self.holds.lock();
            *count = count.wrapping_add(1);
            holds.insert(*count, opener);
            *count
        };
        let (mesh, end) = (self.clone(), Instant::now() + longest);
        self.runtime.spawn(async move {
            let write = mesh.scopes.write(scopes);
            if let Ok(cleared) = mesh.clear_here((write.scopes(), awaited), end).await
                && ready.send(number).is_ok()
                && let Ok(Ok((settle, verdict))) = timeout_at(end, opened).await
            {
                write.settle(mesh.clock.now() + settle);
                let _ = verdict.send(mesh.still_holds(&cleared));
            }
            mesh.holds.lock().1.remove(&number);
        });
        is_ready.await.ok()
    }

    /// Ends a hold. Returns whether it has held until now.
    pub(super) async fn open(&self, (hold, settle): (u64, Duration)) -> bool {
        let (verdict, has_held) = oneshot::channel();
        let _ = self.holds.lock().1.remove(&hold).map(|opener| opener.send((settle, verdict)));
        has_held.await.unwrap_or(false)
    }

    /// Sends the notices that are due, and wakes the writes that an answer may have freed.
    pub(super) fn send_notices(self: &Arc<Self>, number: usize) {
        self.answers.notify_waiters();
        for notice in self.domain(number).notices(self.clock.now()) {
            self.guests.wake(notice.holder, number);
            let mesh = self.clone();
            self.runtime.spawn(async move {
                let invalidate = ("invalidate", (number as u32, notice.clone()));
                let is_answered = match mesh.nodes().iter().find(|node| node.id() == notice.holder)
                {
                    Some(holder) => {
                        mesh.call(holder, Lane::Coherence, invalidate, mesh.lease).await
                    }
                    None => Ok(false),
                };
                mesh.domain(number).delivered(&notice, is_answered.unwrap_or(false));
                mesh.send_notices(number);
            });
        }
    }

    async fn clear_here(
        self: &Arc<Self>,
        (scopes, awaited): (&[Scope], Awaited),
        deadline: Instant,
    ) -> Result<(usize, Barrier), Failure> {
        let number = self.scopes.domain(scopes[0]);
        let barrier = self.domain(number).revoke(scopes, awaited, self.clock.now());
        self.send_notices(number);
        let cause = loop {
            let (answer, now) = (self.answers.notified(), self.clock.now());
            match self.domain(number).progress(&barrier, now) {
                Progress::Clear => return Ok((number, barrier)),
                Progress::Deposed => break "has no home",
                Progress::Wait(_) if Instant::now() >= deadline => {
                    break "has a lease that outlasts its `timeout`";
                }
                Progress::Wait(until) => {
                    let _ = timeout(until.min(self.clock.at(deadline)).since(now), answer).await;
                }
            }
        };
        Err(Failure::Unreachable(format!("origin {} {cause}", self.parts[number].name).into()))
    }
}

//! Before a write: ending every holder's entries, in this node's domains and in other homes'.

use std::sync::Arc;
use std::time::Duration;

use futures_channel::oneshot;
use orbgate_cache::Scope;
use orbgate_cache::mesh::Progress;
use orbgate_orb::Failure;
use tokio::time::{Instant, timeout, timeout_at};

use super::Mesh;
use super::node::{Lane, Node};

/// The scopes that other homes keep closed for one write. Dropping this opens them.
pub(crate) struct Holds {
    mesh: Arc<Mesh>,
    held: Vec<(Arc<Node>, u64)>,
    /// How much longer they stay closed.
    pub(crate) settle: Duration,
}

impl Mesh {
    /// Waits until no node can serve a strong entry of `scopes`, which are sorted and closed here.
    /// If that fails, the write must not be sent.
    pub(crate) async fn clear(
        self: &Arc<Self>,
        scopes: &[Scope],
        deadline: Instant,
        settle: Duration,
    ) -> Result<Holds, Failure> {
        let mut holds = Holds { mesh: self.clone(), held: Vec::new(), settle: Duration::ZERO };
        let by_domain =
            scopes.chunk_by(|one, other| self.scopes.domain(*one) == self.scopes.domain(*other));
        let home = |scopes: &[Scope]| self.home(self.scopes.domain(scopes[0]));
        let mut parts: Vec<_> = by_domain.map(|scopes| (home(scopes), scopes)).collect();
        // This node's own come last, so that it is still their home when the write is sent.
        parts.sort_by_key(|(home, _)| home.is_none());
        for (home, scopes) in parts {
            let Some(home) = home else {
                self.clear_here(scopes, deadline).await?;
                continue;
            };
            let left = deadline.saturating_duration_since(Instant::now());
            let close = ("close", (scopes.to_vec(), left + settle));
            let hold = self
                .call::<Option<u64>>(&home, Lane::Coherence, close, left.min(self.lease * 3))
                .await;
            let cause = || format!("node {} cannot invalidate what the call changes", home.name);
            let hold = hold.ok().flatten().ok_or_else(|| Failure::Unreachable(cause().into()))?;
            holds.held.push((home, hold));
        }
        Ok(holds)
    }

    /// Closes scopes for another home's write, until it opens them or for `longest`.
    pub(super) async fn hold(
        self: &Arc<Self>,
        scopes: Vec<Scope>,
        longest: Duration,
    ) -> Option<u64> {
        let ((open, opened), (ready, is_ready)) = (oneshot::channel(), oneshot::channel());
        let number = {
            let (count, holds) = &mut *self.holds.lock();
            *count = count.wrapping_add(1);
            holds.insert(*count, open);
            *count
        };
        let (mesh, end) = (self.clone(), Instant::now() + longest);
        self.runtime.spawn(async move {
            let write = mesh.scopes.write(scopes.clone());
            if mesh.clear_here(&scopes, end).await.is_ok()
                && ready.send(number).is_ok()
                && let Ok(Ok(settle)) = timeout_at(end, opened).await
            {
                write.settle(mesh.clock.now() + settle);
            }
            mesh.holds.lock().1.remove(&number);
        });
        is_ready.await.ok()
    }

    pub(super) fn open(&self, hold: u64, settle: Duration) {
        let _ = self.holds.lock().1.remove(&hold).map(|open| open.send(settle));
    }

    /// Sends the notices that are due, and wakes the writes that an answer may have freed.
    pub(super) fn send_notices(self: &Arc<Self>, number: usize) {
        self.answers.notify_waiters();
        for notice in self.domain(number).notices(self.clock.now()) {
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
        scopes: &[Scope],
        deadline: Instant,
    ) -> Result<(), Failure> {
        let number = self.scopes.domain(scopes[0]);
        let barrier = self.domain(number).revoke(scopes, self.clock.now());
        self.send_notices(number);
        let cause = loop {
            let (answer, now) = (self.answers.notified(), self.clock.now());
            match self.domain(number).progress(&barrier, now) {
                Progress::Clear => return Ok(()),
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

impl Drop for Holds {
    fn drop(&mut self) {
        for (home, hold) in self.held.drain(..) {
            let (mesh, open) = (self.mesh.clone(), ("open", (hold, self.settle)));
            self.mesh.runtime.spawn(async move {
                mesh.call::<()>(&home, Lane::Coherence, open, mesh.lease).await
            });
        }
    }
}

//! As a child: find a parent, ask it for news, and leave when there is nothing more to do.
//!
//! A child keeps a request waiting at its parent, whose reply is the next update. So a parent keeps
//! nothing for its children, and one that has died is noticed by them.

use std::sync::Arc;

use futures_util::future::{join_all, select_ok};
use tokio::time::{Instant, sleep};

use super::record::Record;
use super::{Node, World};
use crate::cascade::messages::{Admission, Entry, Member, News, Snapshot, Wish};
use crate::mesh::Lane;

/// After how many leases a member tells its root that it is still there.
pub(super) const REJOIN: u32 = 4;

enum Joined {
    /// These may be its parent, the nearest first.
    Under(Vec<Vec<String>>),
    Gone,
    Unheard,
}

impl<W: World> Node<W> {
    pub(super) async fn follow(self: Arc<Self>, record: Arc<Record>) {
        let lease = self.settings.lease;
        while !self.leaves(&record, false) {
            let parent = match self.join(&record).await {
                Joined::Under(candidates) => self.nearest(&record, candidates).await,
                Joined::Gone => {
                    self.leaves(&record, true);
                    return;
                }
                Joined::Unheard => None,
            };
            record.change(|state| state.parent = parent.clone());
            if let Some(parent) = parent
                && self.stay_with(&parent, &record).await.is_some()
            {
                break;
            }
            record.change(|state| state.parent = None);
            sleep(lease / 16).await;
        }
        let part = ("tree_part", (record.name.clone(), self.settings.name.clone()));
        let _ = self.call::<bool>(&record.name.root, Lane::Order, part, lease).await;
    }

    async fn join(self: &Arc<Self>, record: &Record) -> Joined {
        let (node, domain) = (self.settings.name.clone(), self.settings.domain.clone());
        let join = (
            "tree_join",
            (record.name.clone(), Member { node, domain, rank: record.state.lock().rank }),
        );
        match self.call(&record.name.root, Lane::Order, join, self.settings.lease).await {
            Ok(Some(Admission { rank, newest, parents })) => {
                let until = self.clock.now() + self.settings.lease * 2;
                record.change(|state| {
                    if state.rank.replace(rank).is_none() {
                        (state.position.id, state.floor) = (newest.id, newest);
                        // A newcomer may be a parent at once, so that nodes which join together share a far link.
                        state.attached = until;
                    }
                    if state.position.id == newest.id {
                        Joined::Under(parents)
                    } else {
                        Joined::Gone
                    }
                })
            }
            Ok(None) => Joined::Gone,
            Err(_) => Joined::Unheard,
        }
    }

    /// In the first group that has one, the node that answers soonest. The first answer is not
    /// timed, since it may have had to wait for a connection.
    async fn nearest(
        self: &Arc<Self>,
        record: &Record,
        candidates: Vec<Vec<String>>,
    ) -> Option<String> {
        let rank = record.state.lock().rank?;
        let probe = |node: String| {
            Box::pin(async move {
                let probe = ("tree_probe", (record.name.clone(), rank));
                let answer = self.call(&node, Lane::Order, probe, self.settings.lease).await;
                answer.ok().filter(|can_lead| *can_lead).map(|_| node).ok_or(())
            })
        };
        for group in candidates {
            if group == [record.name.root.as_str()] {
                return group.into_iter().next();
            }
            let answers = join_all(group.into_iter().map(probe)).await;
            match Vec::from_iter(answers.into_iter().flatten()) {
                able if able.len() > 1 => {
                    return Some(select_ok(able.into_iter().map(probe)).await.ok()?.0);
                }
                able if able.is_empty() => {}
                able => return able.into_iter().next(),
            }
        }
        None
    }

    /// Follows a parent. `None` if that has failed, and otherwise this node has left.
    async fn stay_with(self: &Arc<Self>, parent: &str, record: &Arc<Record>) -> Option<()> {
        let (lease, mut joined) = (self.settings.lease, Instant::now());
        while !self.leaves(record, false) {
            if joined.elapsed() > lease * REJOIN {
                let (node, record) = (self.clone(), record.clone());
                self.world.spawn(async move { drop(node.join(&record).await) });
                joined = Instant::now();
            }
            let wish = {
                let state = record.state.lock();
                let (child, needs_copy) = (self.settings.name.clone(), state.is_wanted);
                Wish { child, rank: state.rank?, position: state.position, needs_copy }
            };
            let patience =
                if wish.needs_copy { self.settings.timeout.max(lease * 2) } else { lease * 2 };
            let (needs_copy, follow) =
                (wish.needs_copy, ("tree_follow", (record.name.clone(), wish)));
            let news: News = tokio::select! {
                biased;
                () = record.wanted.notified(), if !needs_copy => continue,
                news = self.call::<Option<News>>(parent, Lane::Tree, follow, patience) => match news {
                    Ok(news) => news?,
                    // That may have been a large copy on a slow link.
                    Err(orbgate_orb::Failure::TimedOut(_)) if !needs_copy => {
                        record.state.lock().is_wanted = true;
                        return None;
                    }
                    Err(_) => return None,
                },
            };
            record.state.lock().attached = self.clock.now() + lease * 2;
            self.take(record, news).await;
            self.make_room();
        }
        Some(())
    }

    async fn take(&self, record: &Record, News { entries, copy }: News) {
        if let Some(copy) = copy {
            if copy.position.id == record.state.lock().position.id {
                record.change(|state| state.install(copy.into()));
            } else {
                // The group has been made anew.
                self.leaves(record, true);
            }
            return;
        }
        if entries.is_empty() {
            return;
        }
        let before = record.state.lock().copy.clone();
        let after = match &before {
            Some(before) => self.replay(Snapshot::clone(before), &entries).await,
            None => None,
        };
        record.change(|state| {
            let is_evicted = state.copy.is_none();
            state.is_wanted |= !is_evicted && after.is_none();
            state.received += entries.iter().map(Entry::size).sum::<usize>() as u64;
            state.append(entries, after.filter(|_| !is_evicted).map(Arc::new));
        });
    }

    /// `None` if the entries do not lead where they did at the root.
    async fn replay(&self, mut copy: Snapshot, entries: &[Entry]) -> Option<Snapshot> {
        for Entry { version, writer, update, states, check } in entries {
            let has_failed = self.execute(&mut copy, &update.steps).await.has_failed();
            (!has_failed && copy.check(&update.steps) == *check).then_some(())?;
            states.iter().for_each(|(object, state)| copy.set_state(*object, state.clone()));
            copy.note_applied(*writer, update.number);
            copy.position.version = *version;
        }
        Some(copy)
    }

    /// Forgets a group that is gone, or of which this node is an idle leaf. Returns whether it has.
    pub(super) fn leaves(&self, record: &Record, is_gone: bool) -> bool {
        let (mut records, now) = (self.records.lock(), self.clock.now());
        let mut state = record.state.lock();
        state.children.retain(|_, until| now < *until);
        state.locks.retain(|held| now < held.kept);
        let is_idle = now >= state.used + self.settings.idle_time && !record.is_busy(&state, now);
        if !state.is_gone && (is_gone || (is_idle && state.children.is_empty())) {
            records.remove(&record.name);
            state.is_gone = true;
            state.outboxes.iter_mut().for_each(|outbox| outbox.abandon());
            record.changed.notify_waiters();
        }
        state.is_gone
    }

    /// Evicts the copies that were used longest ago. Their records stay.
    fn make_room(&self) {
        let (records, now) = (self.records.lock(), self.clock.now());
        let copies =
            records.values().filter(|record| record.office.is_none()).filter_map(|record| {
                let state = record.state.lock();
                Some((state.used, state.copy.as_ref()?.size(), record))
            });
        let mut copies: Vec<_> = copies.collect();
        let mut size: usize = copies.iter().map(|(_, size, _)| size).sum();
        copies.sort_by_key(|(used, ..)| *used);
        for (_, own, record) in copies {
            let mut state = record.state.lock();
            if size > self.settings.memory && !record.is_busy(&state, now) {
                state.set_copy(None);
                size -= own;
            }
        }
    }
}

//! As a parent.

use tokio::time::Instant;

use super::record::{State, Use};
use super::{Node, World};
use crate::cascade::messages::{Name, News, Snapshot, Wish};

impl<W: World> Node<W> {
    /// Whether a node of this rank could follow this one.
    pub(super) async fn can_lead(&self, (name, rank): (Name, u64)) -> bool {
        let Some(record) = self.find(&name) else { return false };
        let known = |state: &mut State| state.rank.map(|_| self.is_above(state, rank));
        record.wait(Instant::now() + self.poll_time(), known).await.unwrap_or(false)
    }

    /// Waits for what a child lacks. `None` sends it to look for another parent.
    pub(super) async fn lead(&self, (name, wish): (Name, Wish)) -> Option<News> {
        let (record, mut pinned) = (self.find(&name)?, None);
        let news = record.wait(Instant::now() + self.poll_time(), |state| {
            if !self.is_above(state, wish.rank) {
                return Some(None);
            }
            state.children.insert(wish.child.clone(), self.clock.now() + self.settings.lease * 2);
            (state.position >= wish.position).then_some(())?;
            if let Some(entries) = state.entries_after(wish.position).filter(|_| !wish.needs_copy) {
                return (!entries.is_empty()).then_some(Some(News { entries, copy: None }));
            }
            // A copy comes down through the nodes that have evicted theirs.
            pinned.get_or_insert_with(|| Use::of(&record));
            record.want(state, self.clock.now());
            let copy = Snapshot::clone(state.copy.as_ref()?);
            Some(Some(News { entries: Vec::new(), copy: Some(copy) }))
        });
        news.await.unwrap_or(Some(News::default()))
    }

    fn is_above(&self, state: &State, rank: u64) -> bool {
        !state.is_gone
            && state.rank.is_some_and(|own| own < rank)
            && self.clock.now() < state.attached
    }
}

//! Queries and updates, and the guarantees that their sessions ask for.

use std::sync::Arc;

use futures_channel::oneshot;
use orbgate_cache::cascade::Mark;
use orbgate_giop::{Completion, SystemException};
use tokio::time::{Instant, timeout_at};

use super::record::{LOCKED, PLAIN, State, Use, View};
use super::{BEHIND, GONE, IN_DOUBT, Node, World};
use crate::cascade::messages::{Ending, Ordering, Position, Snapshot, Step, Update};
use crate::cascade::token::{Guarantees, Token};

/// The source in the marks that count by the root's order. Any other is a writer.
const ROOT: u64 = 0;
const LOCK_LOST: SystemException = SystemException::new("BAD_INV_ORDER", 27, Completion::No);

/// Why a call has not been run.
#[derive(Debug)]
pub(in crate::cascade) enum Fault {
    System(SystemException),
    Refused(String),
    Busy,
    LockLost,
}

/// How a call has ended, and what its session has read or written by it.
pub(super) type Called = Result<(Ending, Vec<Mark>), Fault>;

impl From<SystemException> for Fault {
    fn from(exception: SystemException) -> Self {
        Self::System(exception)
    }
}

/// For an operation that has no user exception for it.
impl From<Fault> for SystemException {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::System(exception) => exception,
            Fault::Refused(_) => Self::new("BAD_PARAM", 23, Completion::No),
            Fault::Busy => BEHIND,
            Fault::LockLost => LOCK_LOST,
        }
    }
}

impl<W: World> Node<W> {
    pub(in crate::cascade) async fn query(
        &self,
        record: &Use,
        step: Step,
        token: &Token,
    ) -> Called {
        let (deadline, asked) =
            (self.deadline(), [Guarantees::MONOTONIC_READS, Guarantees::READ_YOUR_WRITES]);
        let mut view = self.caught_up(record, token, asked, deadline).await?;
        // What is not ordered yet may never be, so a dirty query does not count it as seen.
        let mut marks = seen(record, &view);
        if token.guarantees.contains(Guarantees::DIRTY) {
            view = self.view(record, true).await.ok_or(BEHIND)?;
            marks.extend(seen(record, &view).into_iter().filter(|mark| mark.source == ROOT));
        }
        if token.fence != 0 && record.state.lock().lock(token.fence, self.clock.now()).is_none() {
            return Err(Fault::LockLost);
        }
        let _running = timeout_at(deadline, record.queries.acquire()).await.map_err(|_| BEHIND)?;
        let item = view.copy.item(step.object).ok_or(GONE)?;
        let (reply, _) = self.world.run(&item.definition, item.state.clone(), &step).await;
        Ok((Ending { step: 0, reply }, marks))
    }

    pub(in crate::cascade) async fn update(
        self: &Arc<Self>,
        record: &Use,
        steps: Vec<Step>,
        token: &Token,
    ) -> Called {
        let (deadline, asked) =
            (self.deadline(), [Guarantees::WRITES_FOLLOW_READS, Guarantees::MONOTONIC_WRITES]);
        let policy = self.caught_up(record, token, asked, deadline).await?.copy.policy;
        let here = async |fence| self.apply_here(record, fence, (&steps, token, asked)).await;
        match (token.fence, policy.ordering) {
            (0, Ordering::ByRoot) => {
                // The view may have updates under a lock, which the root may yet refuse.
                let is_stored = |state: &mut State| {
                    has_all(record, state.copy.as_ref()?, token, asked).then_some(())
                };
                record.wait(deadline, is_stored).await.ok_or(BEHIND)?;
                self.apply_at_root(record, steps, deadline).await
            }
            (0, Ordering::ByHolder) => loop {
                let (fence, _first) = self.hold(record, policy, deadline).await?;
                match here(fence).await {
                    Err(Fault::LockLost) if Instant::now() < deadline => {}
                    Err(Fault::LockLost) => break Err(BEHIND.into()),
                    called => break called,
                }
            },
            (fence, _) => here(fence).await,
        }
    }

    /// Waits for a view that has what the session has read, and what it has written, as far as the
    /// first and the second of `asked` are among its guarantees.
    async fn caught_up(
        &self,
        record: &Use,
        token: &Token,
        asked: [Guarantees; 2],
        deadline: Instant,
    ) -> Result<Arc<View>, SystemException> {
        loop {
            let changed = record.changed.notified();
            let floor = record.state.lock().floor;
            match self.view(record, false).await.filter(|view| view.copy.position >= floor) {
                _ if record.state.lock().is_gone => return Err(GONE),
                Some(view) if has_all(record, &view.copy, token, asked) => return Ok(view),
                _ => timeout_at(deadline, changed).await.map_err(|_| BEHIND)?,
            }
        }
    }

    async fn view(&self, record: &Use, is_dirty: bool) -> Option<Arc<View>> {
        if let Ok((_, view)) = self.known_view(record, is_dirty)? {
            return Some(view);
        }
        let _turn = record.turn.lock().await;
        Some(self.built_view(record, is_dirty).await?.1)
    }

    /// The view if it needs no module to run, and else what it is built from. `None` with no copy.
    fn known_view(&self, record: &Use, is_dirty: bool) -> Option<Result<(u64, Arc<View>), Recipe>> {
        let mut state = record.state.lock();
        record.want(&mut state, self.clock.now());
        let (edition, copy) = (state.edition, state.copy.clone()?);
        if let Some(known) =
            state.views[usize::from(is_dirty)].as_ref().filter(|(its, _)| *its == edition)
        {
            return Some(Ok(known.clone()));
        }
        let lanes = if is_dirty || copy.policy.ordering == Ordering::LocalFirst {
            &[LOCKED, PLAIN][..]
        } else {
            &[LOCKED]
        };
        let outboxes = lanes.iter().map(|lane| &state.outboxes[*lane]);
        let updates: Vec<_> = outboxes
            .flat_map(|it| it.pending.iter().map(|update| (it.writer, update.clone())))
            .collect();
        if !updates.is_empty() {
            return Some(Err((edition, copy, updates)));
        }
        let view = Arc::new(View { copy: Snapshot::clone(&copy), writers: Vec::new() });
        Some(Ok(state.views[usize::from(is_dirty)].insert((edition, view)).clone()))
    }

    /// Call it with the turn. Also returns the view's edition.
    async fn built_view(&self, record: &Use, is_dirty: bool) -> Option<(u64, Arc<View>)> {
        let (edition, copy, updates) = match self.known_view(record, is_dirty)? {
            Ok(known) => return Some(known),
            Err(recipe) => recipe,
        };
        let mut view = View { copy: Snapshot::clone(&copy), writers: Vec::new() };
        for (writer, update) in updates {
            self.execute(&mut view.copy, &update.steps).await;
            view.note(writer, update.number);
        }
        Some(
            record.state.lock().views[usize::from(is_dirty)].insert((edition, view.into())).clone(),
        )
    }

    /// Runs an update on the view, and sends it to the root afterwards.
    async fn apply_here(
        self: &Arc<Self>,
        record: &Use,
        fence: u64,
        (steps, token, asked): (&[Step], &Token, [Guarantees; 2]),
    ) -> Called {
        let (_turn, lane) = (record.turn.lock().await, if fence == 0 { PLAIN } else { LOCKED });
        let may_write = |state: &mut State| fence == 0 || state.may_write(fence, self.clock.now());
        may_write(&mut record.state.lock()).then_some(()).ok_or(Fault::LockLost)?;
        let built = self.built_view(record, false).await;
        let (edition, before) =
            built.filter(|(_, view)| has_all(record, &view.copy, token, asked)).ok_or(BEHIND)?;
        let mut view = View::clone(&before);
        let ending = self.execute(&mut view.copy, steps).await;
        record.change(|state| {
            (!state.is_gone).then_some(()).ok_or(GONE)?;
            may_write(state).then_some(()).ok_or(Fault::LockLost)?;
            state.note_update(fence, self.clock.now());
            if ending.has_failed() {
                return Ok((ending, seen(record, &before)));
            }
            let (is_current, source) = (state.edition == edition, state.outboxes[lane].writer);
            let written = self.post((record, state), lane, steps.to_vec())?;
            let mark =
                Mark { subject: record.subject(state.position.id), source, read: 0, written };
            view.note(source, written);
            state.views[0] = is_current.then(|| (state.edition, view.into()));
            Ok((ending, vec![mark]))
        })
    }

    /// Waits until the root has stored an update, and then a while for this node's copy to have it.
    async fn apply_at_root(
        self: &Arc<Self>,
        record: &Use,
        steps: Vec<Step>,
        deadline: Instant,
    ) -> Called {
        let (caller, mut answer) = oneshot::channel();
        let (id, number) = record.change(|state| {
            let number = self.post((record, state), PLAIN, steps)?;
            state.outboxes[PLAIN].callers.insert(number, caller);
            Ok::<_, SystemException>((state.position.id, number))
        })?;
        let answer = match timeout_at(deadline, &mut answer).await {
            Ok(answer) => answer.ok(),
            Err(_) => {
                record.change(|state| {
                    state.outboxes[PLAIN].withdraw(number);
                    state.edition += 1;
                });
                timeout_at(Instant::now() + self.settings.lease, answer)
                    .await
                    .ok()
                    .and_then(Result::ok)
            }
        };
        let (ending, written) = answer.ok_or(IN_DOUBT)?.ok_or(BEHIND)?;
        let has_come =
            |state: &mut State| (state.is_gone || state.position.version >= written).then_some(());
        record.wait(Instant::now() + self.settings.lease, has_come).await;
        record.change(|state| state.floor = state.floor.max(Position { id, version: written }));
        Ok((ending, vec![Mark { subject: record.subject(id), source: ROOT, read: 0, written }]))
    }
}

/// An edition, its copy, and the updates on top with their writers.
type Recipe = (u64, Arc<Snapshot>, Vec<(u64, Update)>);

impl View {
    fn note(&mut self, writer: u64, number: u64) {
        self.copy.note_applied(writer, number);
        if !self.writers.contains(&writer) {
            self.writers.push(writer);
        }
    }
}

fn reached(copy: &Snapshot, source: u64) -> u64 {
    if source == ROOT { copy.position.version } else { copy.applied(source) }
}

fn has_all(record: &Use, copy: &Snapshot, token: &Token, [reads, writes]: [Guarantees; 2]) -> bool {
    let needed = |guarantee, number| if token.guarantees.contains(guarantee) { number } else { 0 };
    let mut marks = token.marks.of(record.subject(copy.position.id));
    marks.all(|mark| {
        reached(copy, mark.source) >= needed(reads, mark.read).max(needed(writes, mark.written))
    })
}

fn seen(record: &Use, view: &View) -> Vec<Mark> {
    let subject = record.subject(view.copy.position.id);
    let mark = |source| Mark { subject, source, read: reached(&view.copy, source), written: 0 };
    view.writers.iter().copied().chain([ROOT]).map(mark).collect()
}

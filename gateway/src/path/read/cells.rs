//! A read that is split: find its cells, fetch the missing ones, and stitch the reply.

use futures_util::stream::{self, StreamExt};
use orbgate_cache::Time;
use orbgate_giop::{Body, Reply, ReplyStatus};
use tokio::sync::SemaphorePermit;

use super::fetch::Keep;
use super::{Reading, Stamped, Terms, background, may_serve};
use crate::path::{Ended, Job, Outcome};
use crate::split::{MAX_CELLS, Piece, Split};

/// The cells of all calls that are under way. Beyond that, calls are cached whole.
pub(in crate::path) const CELLS_IN_FLIGHT: usize = 16 * MAX_CELLS;
/// How many pieces of one call are at the origin at once.
const PIECES_AT_ONCE: usize = 4;
/// How many cells are looked for on disk at once.
const RECALL_BATCH: usize = 1024;

/// One call's cells, as far as they are known.
pub(super) struct Cells<'a> {
    split: Box<dyn Split + 'a>,
    held: Vec<Option<Body>>,
    /// When the first of them expires. `None` if this node may miss a write on one.
    expires: Option<Time>,
    _room: SemaphorePermit<'a>,
}

impl Cells<'_> {
    fn hold(&mut self, cell: usize, content: Body, expires: Option<Time>) {
        self.held[cell] = Some(content);
        self.expires = self.expires.zip(expires).map(|(one, other)| one.min(other));
    }

    pub(super) fn stitch(&self) -> Option<Reply> {
        self.split.stitch(&self.held).filter(Body::is_aligned).map(Reply::ok)
    }
}

impl<'a> Reading<'a> {
    /// `None` if the call is cached whole.
    pub(super) fn cells(&self, Job { call, .. }: &Job) -> Option<Cells<'a>> {
        let splitter = &self.rule.split.as_ref()?.1;
        let split = splitter.split(&call.request.operation, &call.request.body, call.dialect)?;
        let count = Some(split.cells()).filter(|count| (1..=MAX_CELLS).contains(count))?;
        let room = self.shared.cells.try_acquire_many(count as u32).ok()?;
        Some(Cells { split, held: vec![None; count], expires: Some(Time::NEVER), _room: room })
    }

    /// Answers from the cells that are held and the pieces that are not, or else from the whole call.
    pub(super) async fn assemble(
        &self,
        job: Job,
        mut cells: Cells<'_>,
        stamped: Stamped,
    ) -> (Ended, Option<Terms>) {
        let (shared, (scopes, stamp)) = (self.shared, stamped);
        let (_registration, arrived) = (self.stay_registered(scopes), shared.clock.at(job.arrived));
        if may_serve(shared, self.rule, &job.object, arrived) {
            self.collect(&job, &mut cells, stamped, arrived).await;
        }
        let is_any_held = cells.held.iter().any(Option::is_some);
        let Some(pieces) = is_any_held.then(|| cells.split.pieces(&cells.held)).flatten() else {
            return self.fetch_cells(job, cells, stamped).await;
        };
        let outcome = if pieces.is_empty() { Outcome::Hit } else { Outcome::PartialHit };
        if let Err(Some(Ended { result, .. })) = self.fill(&job, &mut cells, pieces, stamped).await
        {
            return (job.ends(Outcome::Miss, result), None);
        }
        // No write has been sent while the lease and then the stamp stand, so all cells show one state.
        let is_one_state = may_serve(shared, self.rule, &job.object, shared.clock.now())
            && shared.scopes.is_current(&scopes, stamp);
        let Some(reply) = is_one_state.then(|| cells.stitch()).flatten() else {
            return self.fetch_cells(job, cells, stamped).await;
        };
        let terms = Terms::of_stitched(job.call.dialect, arrived, cells.expires);
        (
            Ended { expires: cells.expires, is_shared: true, ..job.ends(outcome, Ok(reply)) },
            Some(terms),
        )
    }

    /// Looks in memory and then on disk for the cells that had not expired at `at`.
    pub(super) async fn collect(
        &self,
        job: &Job,
        cells: &mut Cells<'_>,
        stamped: Stamped,
        at: Time,
    ) {
        let (shared, now, mut is_due) = (self.shared, self.shared.clock.now(), false);
        for start in (0..cells.held.len()).step_by(RECALL_BATCH) {
            let (mut missing, mut questions) = (Vec::new(), Vec::new());
            for cell in (start..cells.held.len()).take(RECALL_BATCH) {
                let question = self.question.of_cell(&*cells.split, cell, job.call.dialect);
                if let Some(served) = question.look_up(shared, job.caller, now, at) {
                    is_due |= served.is_due;
                    cells.hold(cell, served.reply.body, Some(served.expires));
                } else if shared.disk.is_some() {
                    missing.push(cell);
                    questions.push(question);
                }
            }
            if !missing.is_empty() {
                let recalled = self.recall(job, &questions, stamped, at).await;
                for (cell, served) in missing.into_iter().zip(recalled.into_iter().flatten()) {
                    served
                        .into_iter()
                        .for_each(|it| cells.hold(cell, it.reply.body, Some(it.expires)));
                }
            }
        }
        if is_due {
            background::start_refresh(shared, self.question.clone(), job.clone());
        }
    }

    /// Fetches the whole call, and keeps its cells. A reply that cannot be cut is kept whole.
    pub(super) async fn fetch_cells(
        &self,
        job: Job,
        mut cells: Cells<'_>,
        stamped: Stamped,
    ) -> (Ended, Option<Terms>) {
        let (ended, right) = self.ask(job, stamped, false).await;
        let all: Vec<usize> = (0..cells.held.len()).collect();
        let is_cut =
            right.as_ref().and_then(|it| self.take(&ended, it, &all, &mut cells)).is_some();
        self.conclude(ended, right, !is_cut)
    }

    /// It fails with the end of a piece that the whole call would share, such as a forward. An
    /// exception may tell of the piece's own arguments, so only the whole call can answer that.
    async fn fill(
        &self,
        job: &Job,
        cells: &mut Cells<'_>,
        pieces: Vec<Piece>,
        stamped: Stamped,
    ) -> Result<(), Option<Ended>> {
        let ask = |Piece { arguments, cells }| {
            let mut job = job.clone();
            job.call.request.body = arguments;
            async move { (cells, self.ask(job, stamped, false).await) }
        };
        let mut answers = stream::iter(pieces).map(ask).buffer_unordered(PIECES_AT_ONCE);
        while let Some((brought, (ended, right))) = answers.next().await {
            if ended.result.as_ref().map_or(true, |reply| reply.forward().is_some()) {
                return Err(Some(ended));
            }
            right.and_then(|right| self.take(&ended, &right, &brought, cells)).ok_or(None)?;
        }
        Ok(())
    }

    /// Cuts a reply into the cells that it has `brought`, and offers those to the store.
    fn take(
        &self,
        ended: &Ended,
        right: &Keep,
        brought: &[usize],
        cells: &mut Cells<'_>,
    ) -> Option<()> {
        let reply =
            ended.result.as_ref().ok().filter(|it| it.status == ReplyStatus::NO_EXCEPTION)?;
        let contents = cells.split.cut(brought, &reply.body, &cells.held)?;
        let is_valid = contents.len() == brought.len()
            && contents.iter().all(Body::is_aligned)
            && brought.iter().all(|cell| *cell < cells.held.len());
        is_valid.then_some(())?;
        for (&cell, content) in brought.iter().zip(contents) {
            let question = self.question.of_cell(&*cells.split, cell, ended.job.call.dialect);
            self.keep(right, &question, &Reply::ok(content.clone()), brought.len());
            cells.hold(cell, content, right.expires());
        }
        Some(())
    }
}

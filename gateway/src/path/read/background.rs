//! Fetches that no client waits for: `refresh` before an entry expires, and `propagate` after a write.
//!
//! Under `propagate`, a holder asks again as soon as it hears of a write. Its request waits at the
//! home until the write has ended, and one fetch then answers all holders. If the origin has refused
//! the write, that same fetch brings the old value back.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use bytes::Buf;
use orbgate_cache::{Cost, PolicyName, Scope, Store, Time};
use orbgate_giop::{Message, Outbox};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Question, Reading, scopes};
use crate::config::Consistency;
use crate::path::forwarder::Forwarder;
use crate::path::{Caller, Job, Shared};

/// Room for some 15,000 reads. Any other is fetched again when a client next asks.
const MEMORY: usize = 16 << 20;
const MAX_READS_PER_OBJECT: usize = 64;
/// How often a fetch is made again because another write has overlapped it.
const MAX_ATTEMPTS: usize = 4;

/// The reads to repeat after a write, by the scope of their object.
pub(in crate::path) struct Standing {
    store: Store<Vec<Arc<Order>>>,
    /// Makes reading and changing a list one step.
    changing: Mutex<()>,
    /// Most gateways have no such rule, and their writes need not look.
    is_used: AtomicBool,
}

struct Order {
    question: Question,
    job: Job,
    /// So that writes alone keep no entry alive for ever.
    until: Time,
    is_running: AtomicBool,
}

impl Standing {
    pub(in crate::path) fn new(seed: u64) -> Self {
        let (changing, is_used) = Default::default();
        Self { store: Store::new(MEMORY, PolicyName::Lru, seed), changing, is_used }
    }

    /// Forgets the reads that were made under earlier rules.
    pub(in crate::path) fn clear(&self) {
        let _changing = self.changing.lock();
        self.store.purge(|_| true);
    }

    fn orders(&self, scope: Scope, now: Time) -> Vec<Arc<Order>> {
        let orders = self.store.get(&scope.0.to_le_bytes(), now, |found| Some(found.meta.clone()));
        orders.into_iter().flatten().filter(|order| now < order.until).collect()
    }
}

impl Reading<'_> {
    pub(super) fn remember_for_propagation(&self, job: &Job) {
        let standing = &self.shared.standing;
        if self.rule.consistency != Consistency::Propagate {
            return;
        }
        let Some(job) = detached(job) else { return };
        let (scope, now) = (self.shared.object_scope(&job.object), self.shared.clock.now());
        let (question, until) = (self.question.clone(), now + self.rule.ttl.unwrap_or_default());

        let _changing = standing.changing.lock();
        if !self.shared.is_current(&job.rules) {
            return;
        }
        standing.is_used.store(true, SeqCst);
        let mut orders = standing.orders(scope, now);
        orders.retain(|order| order.question.key(true) != question.key(true));
        orders.insert(
            0,
            Arc::new(Order { question, job, until, is_running: AtomicBool::new(false) }),
        );
        orders.truncate(MAX_READS_PER_OBJECT);
        let size = orders.iter().map(|order| {
            size_of::<Order>()
                + 2 * order.question.key(true).len()
                + order.job.call.request.body.bytes().len()
                + 256
        });
        let cost = Cost::new(size.sum(), Duration::ZERO);
        standing.store.insert(&scope.0.to_le_bytes(), &[], orders, cost, now);
    }
}

/// Fetches the `propagate` entries of some objects again, once the write that has ended them is over.
pub(in crate::path) fn propagate(shared: &Arc<Shared>, scopes: &[Scope]) {
    let Some(standing) = Some(&shared.standing).filter(|it| it.is_used.load(SeqCst)) else {
        return;
    };
    let now = shared.clock.now();
    for order in scopes.iter().flat_map(|scope| standing.orders(*scope, now)) {
        let is_held = order.question.keys().any(|key| shared.store.contains(key))
            || order.job.read_rule().is_some_and(|rule| rule.split.is_some());
        if is_held && !order.is_running.swap(true, SeqCst) {
            let shared = shared.clone();
            tokio::spawn(async move {
                repeat(&shared, &order).await;
                order.is_running.store(false, SeqCst);
            });
        }
    }
}

async fn repeat(shared: &Arc<Shared>, order: &Order) -> Option<()> {
    let (rule, next) = (order.job.read_rule()?, &Forwarder(shared.clone()));
    let reading = Reading { shared, rule, question: order.question.clone(), next };
    let (scopes, timeout) =
        (scopes(shared, rule, &order.job), shared.origin(&order.job.object).timeout);
    for _ in 0..MAX_ATTEMPTS {
        let stamp = shared.opened(&scopes, Instant::now() + timeout).await?;
        reading.share_or_fetch(order.job.clone().unattended(Caller::Nobody)).await;
        (!shared.scopes.is_current(&scopes, stamp)).then_some(())?;
    }
    None
}

/// Fetches an entry again while it is still served.
pub(super) fn start_refresh(shared: &Arc<Shared>, question: Question, job: Job) {
    tokio::spawn(refresh(shared.clone(), question, job));
}

async fn refresh(shared: Arc<Shared>, question: Question, job: Job) -> Option<()> {
    let (rule, next) = (&job.read_rule()?.clone(), &Forwarder(shared.clone()));
    let reading = Reading { shared: &shared, rule, question, next };
    let (scopes, job) = (scopes(&shared, rule, &job), job.unattended(Caller::Nobody));
    let stamped = (scopes, shared.scopes.stamp(&scopes, shared.clock.now())?);
    match reading.cells(&job) {
        Some(cells) => reading.fetch_cells(job, cells, stamped).await.1.map(drop),
        None => reading.fetch(job, stamped).await.1.map(drop),
    }
}

/// A copy of a job that does not hold on to its connection's buffer. `None` for one in fragments.
fn detached(job: &Job) -> Option<Job> {
    let mut outbox = Outbox::default();
    outbox.request(Some(&job.call.request).filter(|it| !it.body.is_fragmented())?);
    let bytes = outbox.copy_to_bytes(outbox.remaining());
    let Ok(Message::Request(request)) = Message::decode(bytes) else { return None };
    let mut job = Job { object: job.object.detached(), ..job.clone() };
    job.call.request = request;
    Some(job)
}

//! The real [`World`]: the mesh, threads for modules, and the vault.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use orbgate_giop::{Body, Completion, Reply, SystemException};
use orbgate_orb::Failure;
use parking_lot::RwLock;
use tokio::runtime::{Builder, Handle, Runtime};
use tracing::warn;

use super::guest::{Limits, Program};
use super::messages::{Definition, Step};
use super::node::{Change, World};
use super::vault::Vault;
use crate::mesh::{Lane, Mesh};
use crate::throttle::Throttle;

/// How many modules run at once. Each has a thread, so the system shares the processors among them.
const THREADS: usize = 64;
const STACK: usize = 8 << 20;
/// Those threads give way to the ones that serve connections.
const NICENESS: i32 = 10;

/// The module is one that this node's limits do not allow.
pub(super) const UNUSABLE: SystemException =
    SystemException::new("NO_IMPLEMENT", 31, Completion::No);

pub(super) struct Real {
    mesh: Arc<Mesh>,
    pub(super) limits: Limits,
    /// `None` once the gateway has stopped, so that another can open its file.
    vault: Arc<RwLock<Option<Vault>>>,
    last_id: AtomicU64,
    chores: Handle,
    /// It is there only for its blocking threads.
    guests: Option<Runtime>,
    complaints: Throttle,
}

impl Real {
    /// Call this inside the runtime for the work that no call waits for.
    pub(super) fn new(
        mesh: Arc<Mesh>,
        limits: Limits,
        (vault, last_id): (Vault, u64),
    ) -> std::io::Result<Self> {
        let mut threads = Builder::new_current_thread();
        threads.max_blocking_threads(THREADS).thread_stack_size(STACK).thread_name("orbgate-guest");
        let guests = Some(threads.on_thread_start(|| _ = rustix::process::nice(NICENESS)).build()?);
        let (vault, chores) = (Arc::new(Some(vault).into()), Handle::current());
        Ok(Self {
            mesh,
            limits,
            vault,
            last_id: last_id.into(),
            chores,
            guests,
            complaints: Throttle::default(),
        })
    }

    pub(super) fn close(&self) {
        self.vault.write().take();
    }

    /// The error says what is wrong with the definition.
    pub(super) async fn program(
        &self,
        definition: &Arc<Definition>,
    ) -> Result<Arc<Program>, String> {
        if let Some(known) = definition.program.get() {
            return known.clone();
        }
        let (definition, limits) = (definition.clone(), self.limits);
        let compiled = self.aside(move || compiled(&definition, limits).clone()).await;
        compiled.unwrap_or(Err("it cannot be compiled".to_owned()))
    }

    async fn aside<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        self.guests.as_ref()?.spawn_blocking(work).await.ok()
    }
}

fn compiled(definition: &Definition, limits: Limits) -> &Result<Arc<Program>, String> {
    definition.program.get_or_init(|| Program::compile(definition, limits).map(Arc::new))
}

impl Drop for Real {
    fn drop(&mut self) {
        self.guests.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl World for Real {
    async fn call(
        &self,
        node: &str,
        lane: Lane,
        request: (&'static str, Body),
        patience: Duration,
    ) -> Result<Body, Failure> {
        self.mesh.call_by_name(node, lane, request, patience).await
    }

    async fn run(
        &self,
        definition: &Arc<Definition>,
        state: Bytes,
        step: &Step,
    ) -> (Reply, Option<Bytes>) {
        let (definition, step, limits) = (definition.clone(), step.clone(), self.limits);
        let run = move || {
            Some(compiled(&definition, limits).as_ref().ok()?.run(
                &definition,
                &state,
                &step,
                limits,
            ))
        };
        self.aside(run).await.flatten().unwrap_or_else(|| (UNUSABLE.into(), None))
    }

    async fn store(&self, group: &str, change: Change) -> bool {
        let (vault, group) = (self.vault.clone(), group.to_owned());
        let store = move || vault.read().as_ref().map(|vault| vault.store(&group, change));
        let stored = self.chores.spawn_blocking(store).await.ok().flatten();
        if let Some(Err(error)) =
            stored.as_ref().filter(|it| it.is_err() && self.complaints.allows())
        {
            warn!("cannot write `cascade.store`; mend that and restart this node: {error:#}");
        }
        matches!(stored, Some(Ok(())))
    }

    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.chores.spawn(work);
    }

    fn unique(&self) -> u64 {
        getrandom::u64().unwrap_or_else(|_| fastrand::u64(..)).max(1)
    }

    /// By the time of day, so that ids rise even if the file has been lost.
    fn next_id(&self) -> u64 {
        self.last_id.fetch_max(
            SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64,
            SeqCst,
        );
        self.last_id.fetch_add(1, SeqCst) + 1
    }
}

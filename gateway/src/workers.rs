//! The gateway's threads. Each has a runtime of its own, so a call never moves between them.

use std::io;
use std::thread::{self, JoinHandle};

use futures_channel::oneshot;
use tokio::runtime::{Builder, Handle};

/// How many threads can run at once.
pub(crate) fn cores() -> usize {
    thread::available_parallelism().map_or(1, std::num::NonZero::get)
}

/// A thread that runs tasks until this is dropped.
pub(crate) struct Worker {
    pub(crate) handle: Handle,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Worker {
    pub(crate) fn start(name: &str, stack_size: usize) -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (handle, (stop, stopped)) = (runtime.handle().clone(), oneshot::channel());
        let run = move || {
            let _ = runtime.block_on(stopped);
            runtime.shutdown_background();
        };
        let thread =
            thread::Builder::new().name(name.to_owned()).stack_size(stack_size).spawn(run)?;
        Ok(Self { handle, running: Some((stop, thread)) })
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

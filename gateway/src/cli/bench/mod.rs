//! `orbgate bench`: load on any object.

mod lane;
mod report;

use std::io::Write;
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use futures_util::future::try_join_all;
use indicatif::{ProgressBar, ProgressStyle};

use super::invocation::Invocation;
use crate::config::Period;
use crate::workers::{Worker, cores};
use lane::Load;
use report::Tally;

const STACK: usize = 2 << 20;
/// Each call in flight takes memory, and no server needs more than these to be saturated.
const MAX_IN_FLIGHT: u64 = 1 << 20;

#[derive(Args)]
#[command(after_help = "Examples:
  orbgate bench gateway.ior _non_existent
  orbgate bench --idl bank.idl --concurrency 8 --rate 5000 gateway.ior find alice")]
pub(super) struct Bench {
    #[command(flatten)]
    invocation: Invocation,
    /// How many connections make calls
    #[arg(short, long, value_name = "N", default_value = "1")]
    concurrency: NonZero<u16>,
    /// How many calls each connection has in flight
    #[arg(short, long, value_name = "N", default_value = "1")]
    pipeline: NonZero<u16>,
    /// Calls a second, on all connections together. The time that a call is overdue counts too
    #[arg(short, long, value_name = "N")]
    rate: Option<NonZero<u32>>,
    /// How long to run [default: 5s]
    #[arg(short, long, value_name = "TIME")]
    duration: Option<Period>,
    /// How many calls to make, in place of a duration
    #[arg(short = 'n', long, value_name = "N", conflicts_with = "duration")]
    calls: Option<NonZero<u64>>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl Bench {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let in_flight = u64::from(self.concurrency.get()) * u64::from(self.pipeline.get());
        ensure!(in_flight <= MAX_IN_FLIGHT, "at most {MAX_IN_FLIGHT} calls can be in flight");
        let _ = rlimit::increase_nofile_limit(u64::MAX);
        let workers = (0..cores().min(self.concurrency.get().into()))
            .map(|_| Worker::start("orbgate-bench", STACK))
            .collect::<Result<Vec<_>, _>>()?;
        let (tally, took) = super::runtime()?.block_on(self.measure(&workers))?;
        match self.json {
            true => writeln!(out, "{}", tally.to_json(took))?,
            false => tally.print(took, out)?,
        }
        ensure!(tally.failed() == 0, "{} calls ended in a system exception", tally.failed());
        Ok(())
    }

    async fn measure(&self, workers: &[Worker]) -> Result<(Tally, Duration)> {
        let call = self.invocation.prepare(&self.invocation.client()?).await?;
        let connections = || workers.iter().cycle().take(self.concurrency.get().into());
        let mut opening = Vec::new();
        for worker in connections() {
            let connect = lane::connect(self.invocation.client()?, call.reference.clone());
            opening.push(worker.handle.spawn(connect));
        }
        let clients: Result<Vec<_>, _> = try_join_all(opening).await?.into_iter().collect();
        let clients = clients.context("the object cannot be reached")?;

        let duration = self.duration.map_or(Duration::from_secs(5), |period| period.0);
        let load = Arc::new(Load::new(call, self.rate, self.calls, duration));
        let termination = super::termination()?;
        let running = try_join_all(connections().zip(clients).map(|(worker, client)| {
            worker.handle.spawn(lane::run(load.clone(), client, self.pipeline.get()))
        }));
        let bar = ProgressBar::new(1000)
            .with_style(ProgressStyle::with_template("{wide_bar} {elapsed} {msg}")?);
        let stop = async {
            termination.await;
            load.is_stopped.store(true, Relaxed);
        };
        let tallies = tokio::select! {
            tallies = running => tallies?,
            ((), never) = async { tokio::join!(stop, show_progress(&bar, &load)) } => never,
        };
        let (took, tally) =
            (load.started.elapsed(), tallies.into_iter().fold(Tally::default(), Tally::merge));
        bar.finish_and_clear();
        // At a fixed rate, the last call has its whole turn too.
        let turns = self.rate.map(|rate| Duration::from_secs(tally.calls()) / rate.get());
        Ok((tally, took.max(turns.unwrap_or_default())))
    }
}

async fn show_progress<T>(bar: &ProgressBar, load: &Load) -> T {
    loop {
        tokio::time::sleep(Duration::from_millis(100)).await;
        let (share, calls) = load.progress(Instant::now());
        bar.set_position((share * 1000.0) as u64);
        bar.set_message(format!("{calls} calls"));
    }
}

//! `orbgate simulate`: the gateway's own store and policies, on a trace or a made-up workload.

mod trace;
mod workload;

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use orbgate_cache::{Cost, PolicyName, Store, Time};
use serde_json::json;

use crate::config::Size;
use workload::Workload;

#[derive(Args)]
#[command(after_help = "Examples:
  orbgate simulate --workload hicon
  orbgate simulate --trace calls.csv --policy gdsrpa --memory 64MiB --json")]
pub(super) struct Simulate {
    /// CSV with the header op,key,size,cost: read or write, any text, bytes, milliseconds
    #[arg(long, value_name = "FILE", required_unless_present = "workload")]
    #[arg(conflicts_with = "Workload", requires = "memory")]
    trace: Option<PathBuf>,
    /// gdsrpa, lru, fifo, load, bandwidth, latency or adaptive. May be repeated [default: all]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    policy: Vec<PolicyName>,
    /// The size of the cache. Only `size` counts against it [default: 20% of a workload's data]
    #[arg(long, value_name = "SIZE")]
    memory: Option<Size>,
    /// Print a line of JSON for each policy
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    workload: Workload,
}

/// One line of a trace.
#[derive(Clone, Copy)]
struct Access<'a> {
    is_write: bool,
    key: &'a [u8],
    size: usize,
    cost: Duration,
}

/// A store, and what it has saved.
struct Run {
    policy: PolicyName,
    store: Store<()>,
    now: Time,
    reads: u64,
    hits: u64,
    cost: f64,
    saved: f64,
}

impl Simulate {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let made_up = self.workload.build()?;
        if let Some(made_up) = made_up.as_ref().filter(|_| self.workload.print_trace) {
            let mut writer = trace::Writer::new(out)?;
            made_up.play(|access| writer.write(access))?;
            return writer.finish();
        }
        let fifth = made_up.as_ref().map(|made_up| made_up.bytes() / 5);
        let memory = self.memory.map(|size| size.0).or(fifth).context("--memory is missing")?;
        let policies = if self.policy.is_empty() { PolicyName::ALL } else { &self.policy };
        let mut runs: Vec<Run> = policies.iter().map(|policy| Run::new(*policy, memory)).collect();
        let play = |access: Access<'_>| {
            runs.iter_mut().for_each(|run| run.play(access));
            Ok(())
        };
        match (&self.trace, made_up) {
            (Some(path), _) => trace::read(path, play)?,
            (None, made_up) => made_up.context("--workload is missing")?.play(play)?,
        }
        ensure!(runs[0].reads > 0, "there is no read to simulate");
        if self.json { print_json(&runs, memory, out) } else { print_table(&runs, memory, out) }
    }
}

impl Run {
    fn new(policy: PolicyName, memory: usize) -> Self {
        let (store, now) = (Store::new(memory, policy, 0), Time::default());
        Self { policy, store, now, reads: 0, hits: 0, cost: 0.0, saved: 0.0 }
    }

    fn play(&mut self, Access { is_write, key, size, cost }: Access<'_>) {
        self.now = self.now + Duration::from_micros(1);
        if is_write {
            self.store.remove(key);
            return;
        }
        self.reads += 1;
        self.cost += cost.as_secs_f64();
        if self.store.get(key, self.now, |_| Some(())).is_some() {
            self.hits += 1;
            self.saved += cost.as_secs_f64();
        } else {
            self.store.insert(key, &[], (), Cost::new(size, cost), self.now);
        }
    }

    fn hit_ratio(&self) -> f64 {
        self.hits as f64 / self.reads as f64
    }

    fn cost_saved(&self) -> f64 {
        if self.cost > 0.0 { self.saved / self.cost } else { 0.0 }
    }
}

fn print_json(runs: &[Run], memory: usize, out: &mut impl Write) -> Result<()> {
    for run in runs {
        let line = json!({
            "policy": run.policy.to_string(),
            "memory": memory,
            "reads": run.reads,
            "hits": run.hits,
            "hit_ratio": run.hit_ratio(),
            "cost_saved": run.cost_saved(),
        });
        writeln!(out, "{line}")?;
    }
    Ok(())
}

fn print_table(runs: &[Run], memory: usize, out: &mut impl Write) -> Result<()> {
    let left = |run: &Run| run.cost - run.saved;
    let lru = runs.iter().find(|run| run.policy == PolicyName::Lru && left(run) > 0.0);
    writeln!(
        out,
        "{} reads, and a cache of {}\n",
        runs[0].reads,
        bytesize::ByteSize(memory as u64)
    )?;
    let last = if lru.is_some() { "   origin time, as a share of LRU's" } else { "" };
    writeln!(out, "{:12}{:>10}{:>13}{last}", "policy", "hit ratio", "time saved")?;
    for run in runs {
        let (hits, saved) = (run.hit_ratio() * 100.0, run.cost_saved() * 100.0);
        let share = lru.map(|lru| format!("   {:.2}", left(run) / left(lru))).unwrap_or_default();
        writeln!(out, "{:12}{hits:>9.1}%{saved:>12.1}%{share}", run.policy)?;
    }
    Ok(())
}

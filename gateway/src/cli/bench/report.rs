//! What a run of `orbgate bench` found.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::time::Duration;

use hdrhistogram::Histogram;
use orbgate_giop::{Reply, ReplyStatus, SystemException, text};
use serde_json::{Map, Value, json};

const QUANTILES: [(&str, f64); 6] =
    [("min", 0.0), ("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];
/// How many exceptions are counted by name, and how long a name may be. A server chooses both.
const MAX_NAMES: usize = 100;

pub(super) struct Tally {
    /// In nanoseconds, of the calls that the object answered.
    latency: Histogram<u64>,
    user_exceptions: BTreeMap<String, u64>,
    system_exceptions: BTreeMap<String, u64>,
}

impl Default for Tally {
    fn default() -> Self {
        let latency = Histogram::new(3).expect("three digits are within what a histogram can have");
        Self { latency, user_exceptions: BTreeMap::new(), system_exceptions: BTreeMap::new() }
    }
}

impl Tally {
    pub(super) fn record(&mut self, result: &Result<Reply, SystemException>, took: Duration) {
        let reply = match result {
            Ok(reply) => reply,
            Err(exception) => return count(&mut self.system_exceptions, &exception.name, 1),
        };
        // The histogram grows to fit any number.
        let _ = self.latency.record(took.as_nanos() as u64);
        if reply.status == ReplyStatus::USER_EXCEPTION {
            let id = text::from_latin1(reply.body.reader().string().unwrap_or_default());
            count(&mut self.user_exceptions, &id, 1);
        }
    }

    pub(super) fn merge(mut self, other: Self) -> Self {
        self.latency += other.latency;
        for (counts, others) in [
            (&mut self.user_exceptions, other.user_exceptions),
            (&mut self.system_exceptions, other.system_exceptions),
        ] {
            others.iter().for_each(|(name, calls)| count(counts, name, *calls));
        }
        self
    }

    pub(super) fn calls(&self) -> u64 {
        self.latency.len() + self.failed()
    }

    pub(super) fn failed(&self) -> u64 {
        self.system_exceptions.values().sum()
    }

    pub(super) fn to_json(&self, took: Duration) -> Value {
        let latency: Map<_, _> =
            self.latencies().map(|(name, us)| (name.into(), us.into())).collect();
        json!({
            "calls": self.latency.len(),
            "errors": self.failed(),
            "seconds": took.as_secs_f64(),
            "calls_per_second": self.latency.len() as f64 / took.as_secs_f64(),
            "latency_us": latency,
            "user_exceptions": self.user_exceptions,
            "system_exceptions": self.system_exceptions,
        })
    }

    pub(super) fn print(&self, took: Duration, out: &mut impl Write) -> io::Result<()> {
        let (calls, seconds) = (self.latency.len(), took.as_secs_f64());
        let rate = calls as f64 / seconds;
        writeln!(out, "{calls} calls answered in {seconds:.2} s: {rate:.0} a second")?;
        for (name, microseconds) in self.latencies() {
            writeln!(out, "  {name:6}{microseconds:>12.1} µs")?;
        }
        for (name, calls) in self.user_exceptions.iter().chain(&self.system_exceptions) {
            writeln!(out, "{calls} calls raised {}", name.escape_debug())?;
        }
        Ok(())
    }

    /// In microseconds. There are none if no call was answered.
    fn latencies(&self) -> impl Iterator<Item = (&'static str, f64)> {
        let at = |(name, share)| (name, self.latency.value_at_quantile(share) as f64);
        let all = QUANTILES.into_iter().map(at).chain([("mean", self.latency.mean().round())]);
        all.filter(|_| !self.latency.is_empty()).map(|(name, time)| (name, time / 1e3))
    }
}

fn count(counts: &mut BTreeMap<String, u64>, name: &str, calls: u64) {
    let name: String = name.chars().take(MAX_NAMES).collect();
    let has_room = counts.len() < MAX_NAMES || counts.contains_key(&name);
    *counts.entry(if has_room { name } else { "other exceptions".to_owned() }).or_default() +=
        calls;
}

//! `/status`: what `orbgate stats` and the status page show.

use std::collections::BTreeMap;

use orbgate_cache::Time;
use serde::{Deserialize, Serialize};

use crate::mesh;
use crate::path::{Outcome, Shared};
use crate::watch::{BOUNDS, Series, Times};

#[derive(Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) version: String,
    pub(crate) uptime_seconds: f64,
    pub(crate) entries: usize,
    pub(crate) bytes: usize,
    /// The upper ends of the buckets of [`Times`].
    bucket_seconds: Vec<f64>,
    pub(crate) operations: Vec<Row>,
    pub(crate) total: Row,
    origins: Vec<Origin>,
    #[serde(skip_deserializing)]
    mesh: Option<mesh::Status>,
}

/// The calls of one operation at one origin since the start, or those of all.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Row {
    pub(crate) origin: String,
    pub(crate) interface: String,
    pub(crate) operation: String,
    pub(crate) outcomes: BTreeMap<String, u64>,
    /// The calls that the cache has answered, and all others.
    pub(crate) hits: Times,
    pub(crate) forwarded: Times,
    /// The calls that a rule makes reads, but not in shadow.
    pub(crate) reads: u64,
    /// The calls in shadow, and those of them that would have hit, rightly or not.
    pub(crate) shadow_reads: u64,
    pub(crate) shadow_hits: u64,
    pub(crate) verified: u64,
    /// The hits that `shadow` or `verify` has found wrong.
    pub(crate) wrong: u64,
}

#[derive(Serialize, Deserialize)]
struct Origin {
    name: String,
    addresses: Vec<String>,
    served_at: String,
    /// Whether the last call on it has got a reply.
    is_up: Option<bool>,
}

impl Status {
    pub(super) fn of(shared: &Shared) -> Self {
        let (mut operations, mut total) = (Vec::new(), Row::default());
        for series in shared.counters.series() {
            let [origin, interface, operation] = series.labels.clone();
            let mut row = Row { origin, interface, operation, ..Row::default() };
            Row::add(&series, [&mut row, &mut total]);
            operations.push(row);
        }
        let origins = shared.origins.all.iter().enumerate().map(|(position, origin)| Origin {
            name: origin.name.clone(),
            addresses: origin.addresses().iter().map(ToString::to_string).collect(),
            served_at: (shared.origins.listeners.get(origin.listener))
                .map_or("this process".to_owned(), |it| it.advertised.to_string()),
            is_up: shared.counters.is_up(position),
        });
        let occupancy = shared.occupancy();
        Self {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_seconds: shared.clock.now().since(Time::default()).as_secs_f64(),
            entries: occupancy.entries,
            bytes: occupancy.bytes,
            bucket_seconds: BOUNDS.iter().map(|micros| *micros as f64 / 1e6).collect(),
            origins: origins.collect(),
            mesh: shared.mesh.as_ref().map(|mesh| mesh.status()),
            operations,
            total,
        }
    }
}

impl Row {
    /// Reads a series once, so that the rows agree.
    fn add(series: &Series, rows: [&mut Self; 2]) {
        let (outcomes, (verified, wrong)) = (Vec::from_iter(series.outcomes()), series.checks());
        for row in rows {
            (row.verified, row.wrong) = (row.verified + verified, row.wrong + wrong);
            for (outcome, times) in &outcomes {
                *row.outcomes.entry(outcome.label().to_owned()).or_default() += times.calls;
                (if outcome.is_hit() { &mut row.hits } else { &mut row.forwarded }).add(times);
                let count = |holds: bool| if holds { times.calls } else { 0 };
                let would_hit = matches!(outcome, Outcome::ShadowHit | Outcome::ShadowWrong);
                let is_shadow = would_hit || *outcome == Outcome::ShadowMiss;
                row.reads += count(outcome.is_read() && !is_shadow);
                row.shadow_reads += count(is_shadow);
                row.shadow_hits += count(would_hit);
                row.wrong += count(*outcome == Outcome::ShadowWrong);
            }
        }
    }
}

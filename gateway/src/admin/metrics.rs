//! `/metrics`, in the OpenMetrics form of Prometheus.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge, Histogram};
use prometheus_client::registry::Registry;

use super::Admin;
use crate::mesh;
use crate::path::Outcome;
use crate::watch::{BOUNDS, Series, Times, printable};

/// The encoder writes their values as they are, so those must be [printable].
type Labels = Vec<(&'static str, String)>;

struct Gauges(Arc<Admin>);

pub(super) fn response(admin: Arc<Admin>) -> impl IntoResponse {
    let (mut registry, mut text) = (Registry::with_prefix("orbgate"), String::new());
    registry.register_collector(Box::new(Gauges(admin)));
    let _ = text::encode(&mut text, &registry);
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}

impl fmt::Debug for Gauges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Gauges")
    }
}

impl Collector for Gauges {
    fn encode(&self, mut out: DescriptorEncoder<'_>) -> fmt::Result {
        let (shared, out) = (&self.0.shared, &mut out);
        let (counters, occupancy) = (&shared.counters, shared.occupancy());
        calls(&counters.series(), out)?;
        let load = |number: &AtomicU64| number.load(Relaxed);
        let mut singles = vec![
            ("unwalkable", "Bodies that could not be walked", Counter, load(&counters.unwalkable)),
            (
                "shipped",
                "Entries that came before any client asked",
                Counter,
                load(&counters.shipped),
            ),
            (
                "shipped_used",
                "Those of them that a client has asked for",
                Counter,
                load(&counters.shipped_used),
            ),
            ("reloads", "Reloads that have succeeded", Counter, load(&counters.reloads)),
            (
                "reload_failures",
                "Reloads that a mistake has stopped",
                Counter,
                load(&counters.failed_reloads),
            ),
            ("cache_entries", "Entries in the cache", Gauge, occupancy.entries as u64),
            ("cache_bytes", "Bytes that count against `memory`", Gauge, occupancy.bytes as u64),
            (
                "waiting_reads",
                "Reads that wait for the fetch of an equal one",
                Gauge,
                shared.waiting_reads() as u64,
            ),
            ("shipments", "Shipments that are under way", Gauge, shared.shipments() as u64),
        ];
        if let Some(disk) = &shared.disk {
            singles.extend([
                ("disk_entries", "Records in the file", Gauge, load(&disk.entries)),
                ("disk_bytes", "The size of the file", Gauge, load(&disk.bytes)),
                (
                    "disk_failures",
                    "Times that the file had to be given up",
                    Counter,
                    load(&disk.failures),
                ),
            ]);
        }
        if let Some(census) = self.0.cascade.as_ref().map(|cascade| cascade.census()) {
            singles.extend([
                ("cascade_objects", "Active objects whose root this is", Gauge, census.own as u64),
                ("cascade_copies", "Copies of other roots' objects", Gauge, census.copies as u64),
                ("cascade_unsent", "Updates that their root lacks", Gauge, census.unsent as u64),
            ]);
        }
        for (name, help, kind, value) in singles {
            family(out, (name, help, kind), [(Vec::new(), value)])?;
        }
        let origins = shared.origins.all.iter().enumerate();
        let up = origins
            .filter_map(|(at, it)| Some((label("origin", &it.name), counters.is_up(at)?.into())));
        family(out, ("origin_up", "Whether the last call on it has got a reply", Gauge), up)?;
        shared.mesh.as_ref().map_or(Ok(()), |it| mesh(&it.status(), out))
    }
}

fn calls(all: &[Arc<Series>], out: &mut DescriptorEncoder<'_>) -> fmt::Result {
    let labels = |it: &Series| {
        Labels::from_iter(["origin", "interface", "operation"].into_iter().zip(it.labels.clone()))
    };
    let with =
        |it: &Series, outcome: Outcome| [labels(it), label("outcome", outcome.label())].concat();
    let timed: Vec<(Labels, Times)> = all
        .iter()
        .flat_map(|it| it.outcomes().map(|(outcome, times)| (with(it, outcome), times)))
        .collect();
    let counts = timed.iter().map(|(labels, times)| (labels.clone(), times.calls));
    family(out, ("calls", "Calls, by how they ended", Counter), counts)?;

    let mut histogram = out.encode_descriptor(
        "call_seconds",
        "The time of calls inside the gateway",
        None,
        Histogram,
    )?;
    for (labels, Times { calls, seconds, buckets }) in &timed {
        let bounds = BOUNDS.iter().map(|micros| *micros as f64 / 1e6).chain([f64::MAX]);
        let buckets = Vec::from_iter(bounds.zip(*buckets));
        histogram
            .encode_family(labels)?
            .encode_histogram::<NoLabelSet>(*seconds, *calls, &buckets, None)?;
    }
    let checked =
        || all.iter().map(|it| (labels(it), it.checks())).filter(|(_, (all, _))| *all > 0);
    family(
        out,
        ("verified", "Hits that were checked against the origin", Counter),
        checked().map(|(it, (all, _))| (it, all)),
    )?;
    family(
        out,
        ("mismatches", "Those of them that were wrong", Counter),
        checked().map(|(it, (_, wrong))| (it, wrong)),
    )
}

fn mesh(status: &mesh::Status, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
    let homes = || status.homes.iter().map(|home| (label("origin", &home.origin), home));
    let nodes = status
        .nodes
        .iter()
        .filter_map(|node| Some((label("node", &node.name), node.is_up?.into())));
    family(
        out,
        ("mesh_home", "Whether this node is the origin's home", Gauge),
        homes().map(|(it, home)| (it, home.is_home.into())),
    )?;
    family(
        out,
        ("mesh_leased", "Whether it may serve the origin's strong entries", Gauge),
        homes().map(|(it, home)| (it, home.is_leased.into())),
    )?;
    family(
        out,
        ("mesh_holdings", "Registrations at this home", Gauge),
        homes().map(|(it, home)| (it, home.holdings as u64)),
    )?;
    family(
        out,
        ("mesh_node_up", "Whether a node that this one calls answers and agrees", Gauge),
        nodes,
    )?;
    family(
        out,
        ("mesh_nodes", "Nodes of the mesh", Gauge),
        [(Vec::new(), status.nodes.len() as u64)],
    )?;
    family(
        out,
        ("mesh_directory_keys", "Keys that the neighbours are known to hold", Gauge),
        [(Vec::new(), status.directory_keys as u64)],
    )
}

fn label(name: &'static str, value: &str) -> Labels {
    vec![(name, printable(value.as_bytes()))]
}

fn family(
    out: &mut DescriptorEncoder<'_>,
    (name, help, kind): (&str, &str, MetricType),
    values: impl IntoIterator<Item = (Labels, u64)>,
) -> fmt::Result {
    let mut metric = out.encode_descriptor(name, help, None, kind)?;
    values.into_iter().try_for_each(|(labels, value)| {
        let encode = |metric: &mut prometheus_client::encoding::MetricEncoder<'_>| match kind {
            Counter => metric.encode_counter::<NoLabelSet, _, u64>(&value, None),
            _ => metric.encode_gauge(&(value as i64)),
        };
        if labels.is_empty() {
            encode(&mut metric)
        } else {
            encode(&mut metric.encode_family(&labels)?)
        }
    })
}

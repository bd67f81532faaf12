//! The admin port: `/readyz` and `/metrics`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;

use crate::path::{Outcome, Shared};

/// Serves from the moment that the gateway is ready, whether or not its origins are up.
pub(crate) async fn serve(listener: TcpListener, shared: Arc<Shared>) {
    let routes = axum::Router::new()
        .route("/readyz", get(async || "ready\n"))
        .route("/metrics", get(metrics))
        .with_state(shared);
    let _ = axum::serve(listener, routes).await;
}

async fn metrics(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    let calls = Family::<[(&str, &str); 1], Counter>::default();
    for outcome in Outcome::ALL {
        calls
            .get_or_create(&[("outcome", outcome.label())])
            .inc_by(shared.counters.total(*outcome));
    }
    let (unwalkable, occupancy) = (shared.counters.unwalkable.load(Relaxed), shared.occupancy());
    let mut registry = Registry::with_prefix("orbgate");
    registry.register("calls", "Calls, by how they ended", calls);
    registry.register(
        "unwalkable",
        "Bodies that could not be walked",
        ConstCounter::new(unwalkable),
    );
    for (name, help, value) in [
        ("cache_entries", "Entries in the cache", occupancy.entries),
        ("cache_bytes", "Bytes that count against `memory`", occupancy.bytes),
        ("waiting_reads", "Reads that wait for the fetch of an equal one", shared.waiting_reads()),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }

    let mut text = String::new();
    let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}

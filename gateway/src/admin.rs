//! The admin port: `/readyz` and `/metrics`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;

use crate::mesh::{Health, Mesh};
use crate::path::{Outcome, Shared};

/// Serves from the moment that the gateway is ready, whether or not its origins are up.
pub(crate) async fn serve(listener: TcpListener, shared: Arc<Shared>) {
    let routes = axum::Router::new()
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .with_state(shared);
    let _ = axum::serve(listener, routes).await;
}

/// A node of a mesh answers rightly from the start, but without a cache until it has joined.
async fn readiness(State(shared): State<Arc<Shared>>) -> (StatusCode, &'static str) {
    match shared.mesh.as_ref().is_none_or(|mesh| mesh.has_joined()) {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "joining the mesh\n"),
    }
}

async fn metrics(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    let calls = Family::<[(&str, &str); 1], Counter>::default();
    for outcome in Outcome::ALL {
        calls
            .get_or_create(&[("outcome", outcome.label())])
            .inc_by(shared.counters.total(*outcome));
    }
    let (counters, occupancy) = (&shared.counters, shared.occupancy());
    let mut registry = Registry::with_prefix("orbgate");
    registry.register("calls", "Calls, by how they ended", calls);
    for (name, help, value) in [
        ("unwalkable", "Bodies that could not be walked", &counters.unwalkable),
        ("shipped", "Entries that came before any client asked", &counters.shipped),
        ("shipped_used", "Those of them that a client has asked for", &counters.shipped_used),
    ] {
        registry.register(name, help, ConstCounter::new(value.load(Relaxed)));
    }
    if let Some(disk) = &shared.disk {
        let [entries, bytes] = [&disk.entries, &disk.bytes].map(|it| it.load(Relaxed) as i64);
        let failures = ConstCounter::new(disk.failures.load(Relaxed));
        registry.register("disk_entries", "Records in the file", ConstGauge::new(entries));
        registry.register("disk_bytes", "The size of the file", ConstGauge::new(bytes));
        registry.register("disk_failures", "Times that the file had to be given up", failures);
    }
    for (name, help, value) in [
        ("cache_entries", "Entries in the cache", occupancy.entries),
        ("cache_bytes", "Bytes that count against `memory`", occupancy.bytes),
        ("waiting_reads", "Reads that wait for the fetch of an equal one", shared.waiting_reads()),
        ("shipments", "Shipments that are under way", shared.shipments()),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    shared.mesh.iter().for_each(|mesh| register_mesh(mesh, &mut registry));

    let mut text = String::new();
    let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}

fn register_mesh(mesh: &Mesh, registry: &mut Registry) {
    let [homes, leases, holdings, nodes] = <[Family<[(&str, String); 1], Gauge>; 4]>::default();
    // The encoder writes labels as they are.
    let label = |text: &str| text.replace(['"', '\\', '\n'], "_");
    for status in mesh.status() {
        let origin = [("origin", label(status.origin))];
        homes.get_or_create(&origin).set(status.is_home.into());
        leases.get_or_create(&origin).set(status.is_leased.into());
        holdings.get_or_create(&origin).set(status.holdings as i64);
    }
    for node in mesh.nodes().iter().filter(|node| node.health() != Health::Unknown) {
        nodes
            .get_or_create(&[("node", label(&node.name))])
            .set((node.health() == Health::Up).into());
    }
    registry.register("mesh_home", "Whether this node is the origin's home", homes);
    registry.register("mesh_leased", "Whether it may serve the origin's strong entries", leases);
    registry.register("mesh_holdings", "Registrations at this home", holdings);
    registry.register(
        "mesh_node_up",
        "Whether a node that this one calls answers and agrees",
        nodes,
    );
    for (name, help, value) in [
        ("mesh_nodes", "Nodes of the mesh", mesh.nodes().len()),
        ("mesh_directory_keys", "Keys that the neighbours are known to hold", mesh.known_keys()),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
}

//! The admin port: what the gateway sees, and invalidation. docs/operations.md lists the routes.

mod guard;
mod metrics;
mod status;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Json, Query, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Router, middleware};
use futures_util::stream;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use tokio::sync::{Mutex, Semaphore};
use tokio::time::{sleep, timeout};

pub(crate) use guard::Guard;
pub(crate) use status::{Row, Status};

use crate::cascade::{CACHING_IDL, Cascade};
use crate::path::{CONTROL_IDL, Refusal, Shared, Subject};
use crate::watch::Filter;

const MAX_CONNECTIONS: usize = 256;
/// How long a client may take over a request, or be idle between two.
const PATIENCE: Duration = Duration::from_secs(20);
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Admin {
    pub(crate) shared: Arc<Shared>,
    pub(crate) cascade: Option<Arc<Cascade>>,
    pub(crate) is_stopping: Arc<AtomicBool>,
    /// Advice takes a core and some memory, so one is worked out at a time.
    pub(crate) advising: Arc<Mutex<()>>,
}

/// The body of `/invalidate`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Invalidation {
    /// An `IOR:` string or a `corbaloc:` URL.
    Object(String),
    Interface(String),
    Origin(String),
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Advice {
    shadow: bool,
}

type Port = State<Arc<Admin>>;
type Failed = (StatusCode, String);

/// Serves from the moment that the gateway is ready, whether or not its origins are up.
pub(crate) async fn serve(listener: TcpListener, admin: Admin, guard: Guard) {
    let file = |kind: &'static str, text: &'static str| {
        get(move || async move { ([(CONTENT_TYPE, kind)], text) })
    };
    let private = Router::new()
        .route("/metrics", get(async |State(admin): Port| metrics::response(admin)))
        .route("/status", get(async |State(admin): Port| Json(Status::of(&admin.shared))))
        .route("/advice", get(advice))
        .route("/tail", get(tail))
        .route("/invalidate", post(invalidate))
        .layer(middleware::from_fn_with_state(Arc::new(guard), guard::admit));
    // These tell nothing, so that a probe needs no token, and the page can ask for one.
    let routes = private
        .route("/readyz", get(readiness))
        .route("/", file("text/html; charset=utf-8", include_str!("page.html")))
        .route("/page.css", file("text/css", include_str!("page.css")))
        .route("/page.js", file("text/javascript; charset=utf-8", include_str!("page.js")))
        .route("/control.idl", file("text/plain", CONTROL_IDL))
        .route("/caching.idl", file("text/plain", CACHING_IDL))
        .layer(middleware::map_response(guard::confine))
        .with_state(Arc::new(admin));

    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let (mut http, service) = (http1::Builder::new(), TowerToHyperService::new(routes.clone()));
        http.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(64 << 10);
        tokio::spawn(async move {
            let _ = (http.serve_connection(TokioIo::new(stream), service).await, place);
        });
    }
}

/// A node of a mesh answers rightly from the start, but without a cache until it has joined.
async fn readiness(State(admin): Port) -> (StatusCode, &'static str) {
    match admin.shared.mesh.as_ref().is_none_or(|mesh| mesh.has_joined()) {
        _ if admin.is_stopping.load(Relaxed) => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "joining the mesh\n"),
    }
}

async fn advice(
    State(admin): Port,
    Query(Advice { shadow }): Query<Advice>,
) -> Result<String, Failed> {
    if !admin.shared.observes {
        return Err((StatusCode::NOT_FOUND, "this gateway has `observe = false`".to_owned()));
    }
    let (turn, rules) = (admin.advising.clone().lock_owned().await, admin.shared.rules());
    let work =
        tokio::task::spawn_blocking(move || (rules.sightings.advise(&rules, shadow), turn).0);
    work.await.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}

async fn tail(
    State(admin): Port,
    Query(filter): Query<Filter>,
) -> Result<impl IntoResponse, Failed> {
    let lines =
        admin.shared.tails.open(&filter).map_err(|cause| (StatusCode::BAD_REQUEST, cause))?;
    let batches = stream::unfold(lines, async |mut lines| {
        // An empty line now and then finds out whether the reader is still there.
        let batch = timeout(PATIENCE, lines.next()).await.unwrap_or(Some("\n".to_owned()))?;
        Some((Ok::<_, Infallible>(batch), lines))
    });
    Ok(([(CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(batches)))
}

async fn invalidate(
    State(admin): Port,
    request: axum::extract::Request,
) -> Result<&'static str, Failed> {
    use axum::extract::FromRequest;
    let bad = |cause: String| (StatusCode::BAD_REQUEST, cause);
    let body = timeout(PATIENCE, Json::from_request(request, &()))
        .await
        .map_err(|it| bad(it.to_string()))?;
    let subject = match body.map_err(|it| (it.status(), it.body_text()))?.0 {
        Invalidation::Object(text) => match text.parse::<orbgate_giop::ObjectUrl>() {
            Ok(url) if url.name.is_empty() => Subject::Object(url.ior),
            Ok(_) => return Err(bad("a corbaname: URL must be resolved first".to_owned())),
            Err(cause) => return Err(bad(cause.to_string())),
        },
        Invalidation::Interface(name) => Subject::Interface(name),
        Invalidation::Origin(name) => Subject::Origin(name),
    };
    match admin.shared.drop_entries(subject).await {
        Ok(()) => Ok("invalidated\n"),
        Err(Refusal::Unknown(cause)) => Err((StatusCode::NOT_FOUND, cause)),
        Err(Refusal::Unfinished(cause)) => Err((
            StatusCode::SERVICE_UNAVAILABLE,
            format!("entries may be left at other nodes: {cause}"),
        )),
    }
}

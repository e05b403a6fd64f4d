//! Which address leads where, and what happens to every request before it gets there.

pub mod repository;

use std::net::SocketAddr;
use std::time::Instant;

use axum::Router;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::{HeaderValue, StatusCode, Uri, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get, post, put};
use tracing::Instrument;

use crate::http::{Client, Problem};
use crate::state::App;
use crate::{console, monitoring, pull_hook, rest, rpc, views};

const PROBES: [&str; 2] = ["/healthz", "/readyz"];

pub fn routes(app: App) -> Router {
    let routes = Router::new()
        .route("/_admin/api", any(rpc::endpoint))
        .route("/_admin/api/", any(rpc::endpoint))
        .route("/_admin/api/openrpc.json", get(rpc::schema))
        .route("/_admin/metrics", get(monitoring::metrics))
        .route("/_admin/journal/{format}", get(views::journal))
        .route("/_admin/public_journal/{format}", get(views::public_journal))
        .route("/_admin/pull_hooks/{id}", post(pull_hook::receive))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(monitoring::ready))
        .route("/v4/groups/{group_id}/transfer", put(rest::transfer))
        .merge(console::routes())
        .fallback(repository::route)
        .with_state(app.clone());
    // An outer router, so that the prefix is gone before routing.
    Router::new().fallback_service(routes).layer(from_fn_with_state(app, receive))
}

async fn receive(
    State(app): State<App>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    let started = Instant::now();
    let id = request_id(&request);
    let client = Client::new(&app.yard.settings, peer.ip(), request.headers());
    // The query stays out of the log, since it may hold a key.
    let method = request.method().clone();
    let uri = request.uri().clone();
    let ip = client.ip;
    let span = tracing::info_span!("request", request_id = %id);
    let mut response = match without_prefix(&uri, &app.yard.settings.url_prefix) {
        Some(inner) => {
            *request.uri_mut() = inner;
            request.extensions_mut().insert(client);
            next.run(request).instrument(span.clone()).await
        }
        None => Problem::new(StatusCode::NOT_FOUND, format!("Repoyard is at {}/", app.yard.settings.url_prefix))
            .into_response(),
    };
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
        .headers_mut()
        .extend(HeaderValue::from_str(&id).map(|id| (header::HeaderName::from_static("x-request-id"), id)));
    if !PROBES.contains(&uri.path()) {
        let call = response.extensions().get::<rpc::Summary>();
        let ms = started.elapsed().as_millis() as u64;
        let job_id = call.and_then(|call| call.job);
        let outcome = call.map(|call| call.outcome.as_ref());
        let call = call.map(|call| call.method);
        tracing::info!(parent: &span, %ip, status = response.status().as_u16(), call, outcome, job_id, ms, "{method} {}", uri.path());
    }
    response
}

/// A proxy's id is kept if it is plain, so that the two logs can be joined.
fn request_id(request: &Request) -> String {
    let given = request.headers().get("x-request-id").and_then(|id| id.to_str().ok());
    let is_plain = |id: &&str| {
        (1..=64).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    given.filter(is_plain).map_or_else(|| format!("{:016x}", rand::random::<u64>()), str::to_owned)
}

fn without_prefix(uri: &Uri, prefix: &str) -> Option<Uri> {
    if prefix.is_empty() || PROBES.contains(&uri.path()) || uri.path() == "/robots.txt" {
        return Some(uri.clone());
    }
    let rest = uri
        .path_and_query()?
        .as_str()
        .strip_prefix(prefix)
        .filter(|rest| rest.is_empty() || rest.starts_with(['/', '?']))?;
    format!("/{}", rest.strip_prefix('/').unwrap_or(rest)).parse().ok()
}

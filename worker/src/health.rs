//! The only routes of a worker, served if `worker_listen` is set.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use repoyard_domain::upkeep::metrics;

use crate::condition::Condition;

pub fn health_routes(condition: Arc<Condition>, address: SocketAddr) -> Router {
    let mut routes = Router::new().route("/healthz", get("ok\n")).route("/readyz", get(ready));
    if condition.yard.settings.metrics_public.unwrap_or(address.ip().is_loopback()) {
        routes = routes.route("/_admin/metrics", get(gauges));
    }
    routes.with_state(condition)
}

async fn ready(State(condition): State<Arc<Condition>>) -> Response {
    let (is_ready, report) = condition.yard.readiness(Some(("worker", condition.check().await))).await;
    (
        if is_ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE },
        [(header::CONTENT_TYPE, "application/json")],
        report,
    )
        .into_response()
}

async fn gauges(State(condition): State<Arc<Condition>>) -> Response {
    match metrics::render(&condition.yard, None).await {
        Ok(text) => ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text).into_response(),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, error.to_string()).into_response(),
    }
}

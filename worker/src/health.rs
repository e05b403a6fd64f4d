//! The only routes of a worker, served if `worker_listen` is set.

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use repoyard_base::{IoContext, Result};
use repoyard_domain::Yard;
use repoyard_domain::upkeep::metrics;
use tokio::net::TcpListener;

/// Starts serving in the background.
pub async fn serve_health(yard: &Yard) -> Result<()> {
    let Some(address) = yard.settings.worker_listen else { return Ok(()) };
    let listener = TcpListener::bind(address).await.doing(&format!("listen on {address} (`worker_listen`)"))?;
    let mut routes = Router::new().route("/healthz", get("ok\n")).route("/readyz", get(ready));
    if yard.settings.metrics_public.unwrap_or(address.ip().is_loopback()) {
        routes = routes.route("/_admin/metrics", get(gauges));
    }
    tokio::spawn(axum::serve(listener, routes.with_state(yard.clone())).into_future());
    Ok(())
}

async fn ready(State(yard): State<Yard>) -> Response {
    let (is_ready, report) = yard.readiness().await;
    (
        if is_ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE },
        [(header::CONTENT_TYPE, "application/json")],
        report,
    )
        .into_response()
}

async fn gauges(State(yard): State<Yard>) -> Response {
    match metrics::render(&yard, None).await {
        Ok(text) => ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text).into_response(),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, error.to_string()).into_response(),
    }
}

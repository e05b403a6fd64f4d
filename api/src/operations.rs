//! The routes that monitoring uses.

use std::time::Duration;

use axum::Extension;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, Opts, Registry};
use repoyard_base::Result;
use repoyard_domain::upkeep::metrics;

use crate::app::App;
use crate::http::{Client, Presented, Problem};

pub struct Meters {
    registry: Registry,
    calls: IntCounterVec,
    latency: HistogramVec,
}

impl Meters {
    pub fn new() -> prometheus::Result<Self> {
        let calls = IntCounterVec::new(
            Opts::new("repoyard_api_calls_total", "API calls, by method and outcome"),
            &["method", "outcome"],
        )?;
        let buckets = vec![0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 10.0];
        let latency =
            HistogramOpts::new("repoyard_api_call_duration_seconds", "Time to answer an API call").buckets(buckets);
        let latency = HistogramVec::new(latency, &["method"])?;
        let registry = Registry::new();
        registry.register(Box::new(calls.clone()))?;
        registry.register(Box::new(latency.clone()))?;
        Ok(Self { registry, calls, latency })
    }

    /// Both labels come from fixed sets, so callers cannot grow the metrics.
    pub fn count_call(&self, method: &'static str, outcome: &str, took: Duration) {
        self.calls.with_label_values(&[method, outcome]).inc();
        self.latency.with_label_values(&[method]).observe(took.as_secs_f64());
    }
}

pub async fn ready(State(app): State<App>) -> Response {
    let (is_ready, report) = app.yard.readiness().await;
    let status = if is_ready && !app.stop.is_cancelled() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, [(header::CONTENT_TYPE, "application/json")], report).into_response()
}

pub async fn metrics(
    State(app): State<App>,
    Extension(client): Extension<Client>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let settings = &app.yard.settings;
    // A proxy on this machine makes every visitor look local.
    let is_proxied = ["x-forwarded-for", "forwarded", "x-real-ip"].iter().any(|name| headers.contains_key(*name));
    let is_local = settings.listen.ip().is_loopback() && !is_proxied && settings.public_origin.is_none();
    if !settings.metrics_public.unwrap_or(is_local) {
        let presented = Presented::in_header(&headers).ok_or_else(Problem::sign_in)?;
        presented.identify(&app, &client).await?.actor.require_admin()?;
    }
    Ok(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::render(&app.yard, Some(&app.meters.registry)).await?)
        .into_response())
}

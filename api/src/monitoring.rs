//! The routes that monitoring uses.

use axum::Extension;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use repoyard_base::Result;
use repoyard_domain::upkeep::metrics;

use crate::http::{Client, Presented, Problem};
use crate::state::App;

pub async fn ready(State(app): State<App>) -> Response {
    let (is_ready, report) = app.yard.readiness(None).await;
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

//! The JSON-RPC API at `/_admin/api`.

mod arguments;
mod call;
mod dispatch;
mod effect;
mod envelope;
mod failure;
mod list;
mod method;
mod methods;
pub mod openrpc;
pub mod reference;
mod replies;
mod rule;
mod waiting;

use crate::dialect::Dialect;
use futures::future::BoxFuture;
use repoyard_base::clock::Time;
use repoyard_base::ids::KeyId;
use repoyard_domain::jobs::Job;
use repoyard_domain::{Actor, UsedKey, Yard};
use serde_json::Value;
use std::borrow::Cow;
use std::time::Instant;

use axum::Extension;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, HeaderValue, Method, header};
use axum::response::{IntoResponse, Response};
use repoyard_domain::accounts::auth::{Credential, Refusal};

pub use self::arguments::without_secrets;
pub(crate) use self::dispatch::{Answer, dispatch};
use self::envelope::Request;
pub(crate) use self::failure::Failure;
pub(crate) use self::methods::{arguments_of, is_open_to};
pub(crate) use self::replies::job::result_text;
use crate::http::{Client, Problem, body};
use crate::state::App;

/// What the request's log line says of a call.
#[derive(Clone)]
pub(crate) struct Summary {
    pub method: &'static str,
    pub outcome: Cow<'static, str>,
    pub job: Option<i64>,
}

/// Answers 200 whatever happens. Cookies are never looked at, so another site cannot make a browser call this.
pub(crate) async fn endpoint(
    State(app): State<App>,
    Extension(client): Extension<Client>,
    verb: Method,
    headers: HeaderMap,
    content: Body,
) -> Response {
    let started = Instant::now();
    let (id, request) = match body::read(&app, &headers, content, body::MOST_CALL_BYTES).await {
        Ok(bytes) if bytes.is_empty() && verb != Method::POST => {
            (None, Err(Failure::request("Content-Length is 0").because("send the call with POST")))
        }
        Ok(bytes) => envelope::parse(&bytes),
        Err(error) => (None, Err(error.into())),
    };
    let method = request
        .as_ref()
        .ok()
        .and_then(|request| methods::find(&request.method))
        .map_or("unknown", |(method, _)| method.name);
    let answer = match request {
        Ok(request) => answer(&app, &client, request).await,
        Err(failure) => Err(failure),
    };
    let outcome = answer.as_ref().map_or_else(|failure| failure.code.clone(), |_| "ok".into());
    app.meters.count_call(method, &outcome, started.elapsed());
    let summary = Summary { method, outcome, job: answer.as_ref().ok().and_then(|answer| answer.job).map(|job| job.0) };
    let (reply, length) = envelope::reply(id.as_deref(), answer.map(|answer| answer.result), app.dialect);
    let headers =
        [(header::CONTENT_TYPE, HeaderValue::from_static("application/json")), (header::CONTENT_LENGTH, length.into())];
    (headers, Extension(summary), reply).into_response()
}

async fn answer(app: &App, client: &Client, request: Request) -> Result<Answer, Failure> {
    let identity = match app.authenticator.authenticate(Credential::Key(request.key.expose()), client.ip).await? {
        Ok(identity) => identity,
        Err(Refusal::Invalid) => return Err(Failure::new("invalid_api_key", app.dialect.words.bad_key)),
        Err(refusal) => return Err(Failure::new("forbidden", Problem::from(refusal).message)),
    };
    dispatch(app, client, identity.actor, Some(identity.version), &request.method, request.arguments?).await
}

pub(crate) async fn schema() -> Response {
    ([(header::CONTENT_TYPE, "application/json")], openrpc::document().to_string()).into_response()
}

/// A job as `get_job` gives it, for a webhook.
pub fn show_job(
    yard: Yard,
    dialect: &'static Dialect,
    actor: Actor,
    job: Job,
) -> BoxFuture<'static, repoyard_base::Result<Value>> {
    // As for a key that expires, so that no API key is shown.
    let actor = Actor { key: Some(UsedKey { id: KeyId(0), expires_at: Some(Time::now()) }), ..actor };
    Box::pin(async move {
        let viewer = replies::Viewer { actor: &actor, dialect, vault: &yard.vault };
        Ok(serde_json::to_value(viewer.job(&mut yard.session(), job).await?)?)
    })
}

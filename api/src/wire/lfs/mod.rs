//! Git LFS's HTTP API, below `/REPO.git/info/lfs`.

mod locks;
mod objects;
mod ticket;

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use repoyard_base::text::decode_document;
use repoyard_base::{Error, Vcs};
use repoyard_vcs::Service;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use self::ticket::Directions;
pub use self::ticket::Ticket;
use crate::http::{Presented, Problem, Visit, body};

const MEDIA_TYPE: &str = "application/vnd.git-lfs+json";

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Operation {
    Download,
    Upload,
}

/// A file's page or raw view can have such a path too, so a plain GET counts only at a `.git` address.
pub fn is_meant(request: &Parts, path: &[Vec<u8>]) -> bool {
    let accept = request.headers.get(header::ACCEPT).and_then(|accept| accept.to_str().ok()).unwrap_or_default();
    let is_client = ![Method::GET, Method::HEAD].contains(&request.method) || accept.contains(MEDIA_TYPE);
    path.windows(4).any(|parts| parts[1] == b"info" && parts[2] == b"lfs" && (is_client || parts[0].ends_with(b".git")))
}

pub async fn serve(visit: Visit, content: &mut Option<Body>) -> Result<Response, Problem> {
    let parts: Vec<_> = visit.rest.iter().map(|part| std::str::from_utf8(part).unwrap_or_default()).collect();
    let (Vcs::Git, ["info", "lfs", parts @ ..]) = (visit.repo.vcs, &parts[..]) else {
        return Err(Problem::new(StatusCode::NOT_FOUND, "Git LFS is served for Git repositories only"));
    };
    match (visit.request.method.as_str(), parts) {
        ("POST", ["objects", "batch"]) => objects::batch(&visit, read(&visit, content).await?).await,
        ("GET" | "HEAD", ["objects", id]) => objects::download(&visit, id).await,
        ("PUT", ["objects", id]) => objects::upload(&visit, id, content).await,
        ("GET", ["locks"]) => locks::list(&visit).await,
        ("POST", ["locks"]) => locks::create(&visit, read(&visit, content).await?).await,
        ("POST", ["locks", "verify"]) => locks::verify(&visit, read(&visit, content).await?).await,
        ("POST", ["locks", id, "unlock"]) => locks::remove(&visit, id, read(&visit, content).await?).await,
        ("POST", ["authenticate", "download"]) => authenticate(&visit, Operation::Download).await,
        ("POST", ["authenticate", "upload"]) => authenticate(&visit, Operation::Upload).await,
        _ => Err(Problem::not_found()),
    }
}

/// What `git-lfs-authenticate` prints. Only an SSH session can ask.
async fn authenticate(visit: &Visit, operation: Operation) -> Result<Response, Problem> {
    visit.request.extensions.get::<Presented>().ok_or_else(Problem::not_found)?;
    authorize(visit, operation, false).await?;
    Ok(reply(StatusCode::OK, Directions::new(visit, operation, true)?.to("")))
}

async fn authorize(visit: &Visit, operation: Operation, is_transfer: bool) -> Result<(), Problem> {
    let ticket = Ticket::in_header(&visit.app.yard.vault, &visit.request.headers)?;
    if ticket.is_some_and(|ticket| !ticket.covers(visit, operation, is_transfer)) {
        return Err(Problem::new(StatusCode::FORBIDDEN, "This token is for another repository or operation"));
    }
    super::authorize(visit, if operation == Operation::Upload { Service::Push } else { Service::Fetch }, false).await
}

async fn read<T: DeserializeOwned>(visit: &Visit, content: &mut Option<Body>) -> Result<T, Problem> {
    let content = content.take().unwrap_or_default();
    let bytes = body::read(&visit.app, &visit.request.headers, content, body::MOST_CALL_BYTES).await?;
    visit.confirm().await?;
    let text = decode_document(&bytes).map_err(|cause| Error::invalid("body", cause))?;
    let parsed = serde_json::from_str(if text.trim().is_empty() { "{}" } else { &text });
    parsed.map_err(|cause| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, Error::invalid("body", cause)))
}

fn reply(status: StatusCode, value: Value) -> Response {
    (status, [(header::CONTENT_TYPE, MEDIA_TYPE), (header::CACHE_CONTROL, "no-store")], value.to_string())
        .into_response()
}

/// A refusal in the form that the client shows to its user.
pub fn explain(problem: Problem) -> Response {
    let text = json!({"message": problem.message}).to_string();
    let mut response = problem.into_response().map(|_| Body::from(text));
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE));
    if let Some(challenge) = headers.get(header::WWW_AUTHENTICATE).cloned() {
        headers.insert("lfs-authenticate", challenge);
    }
    response
}

//! Git's smart HTTP protocol.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use axum::body::Body;
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::TryStreamExt;
use repoyard_base::IoContext;
use repoyard_vcs::{Input, Service, WireRequest};

use super::{authorize, headers_like, push};
use crate::http::{Problem, Visit, body};

/// A fetch request lists wanted and known commits, 50 bytes each.
pub const MOST_FETCH_REQUEST_BYTES: usize = 32 << 20;
const FLUSH: &[u8] = b"0000";

/// An extension of a fetch request whose client talks on through this pipe.
#[derive(Clone)]
pub struct Dialogue(pub Arc<OwnedFd>);

pub fn service_named(name: &[u8]) -> Option<(Service, &'static str)> {
    [(Service::Fetch, "git-upload-pack"), (Service::Push, "git-receive-pack")]
        .into_iter()
        .find(|(_, known)| known.as_bytes() == name)
}

fn packet(content: &str) -> Vec<u8> {
    format!("{:04x}{content}", content.len() + 4).into_bytes()
}

pub async fn serve(visit: Visit, content: &mut Option<Body>) -> Result<Response, Problem> {
    let is_post = visit.request.method == Method::POST;
    let named = match &visit.rest[..] {
        [name] if is_post => service_named(name),
        [info, refs] if visit.request.method == Method::GET && info == b"info" && refs == b"refs" => {
            visit.query.get("service").and_then(|name| service_named(name.as_bytes()))
        }
        _ => None,
    };
    let (service, name) = named.ok_or_else(|| {
        Problem::new(StatusCode::NOT_FOUND, "This is a Git repository; use Git's smart HTTP protocol")
    })?;
    authorize(&visit, service, service == Service::Fetch).await?;

    let app = &visit.app;
    let content = content.take().unwrap_or_default();
    let dialogue = visit.request.extensions.get::<Dialogue>().filter(|_| service == Service::Fetch);
    let headers = headers_like(&visit, "git-protocol");
    let is_version_2 =
        service == Service::Fetch && headers.iter().any(|(_, value)| value.split(':').any(|part| part == "version=2"));
    let mut request = WireRequest {
        service,
        is_post,
        is_dialogue: dialogue.is_some(),
        query: String::new(),
        headers,
        body: Input::Nothing,
        body_length: 0,
        size: visit.repo.size.map(i64::unsigned_abs),
    };
    let reply = if is_post && service == Service::Push {
        let pushed = push::run(&visit, request, content).await?;
        Body::from(with_notice(
            pushed.output,
            pushed.released_lock.then(|| format!("Released lock on repo `{}`\n", visit.repo.name)),
        ))
    } else {
        request.body = match dialogue {
            Some(Dialogue(pipe)) => Input::File(pipe.try_clone().doing("pass on the client's words")?.into()),
            None => Input::Bytes(body::read(app, &visit.request.headers, content, MOST_FETCH_REQUEST_BYTES).await?),
        };
        let slot = visit.transfer_slot().await?;
        let mut output = visit.repo.open(&app.yard)?.serve(request).await?;
        let greeting = if is_post || is_version_2 {
            Vec::new()
        } else {
            [&packet(&format!("# service={name}\n")), FLUSH].concat()
        };
        // The first bytes show that it started, while an error can still be a status.
        let first = [&greeting[..], &output.try_next().await?.unwrap_or_default()].concat();
        body::send(app, Bytes::from(first), output, slot)
    };
    let kind = format!("application/x-{name}-{}", if is_post { "result" } else { "advertisement" });
    Ok(([(header::CONTENT_TYPE, kind.as_str()), (header::CACHE_CONTROL, "no-cache, no-store")], reply).into_response())
}

/// Adds a line for the user to a reply that uses side bands.
fn with_notice(mut output: Vec<u8>, notice: Option<String>) -> Vec<u8> {
    if let Some(notice) = notice.filter(|_| matches!(output.get(4), Some(1 | 2)) && output.ends_with(FLUSH)) {
        let end = output.len() - FLUSH.len();
        output.splice(end..end, packet(&format!("\x02{notice}")));
    }
    output
}

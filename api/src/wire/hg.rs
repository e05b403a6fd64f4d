//! Mercurial's HTTP protocol.

use axum::body::Body;
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::TryStreamExt;
use repoyard_base::Error;
use repoyard_domain::Sharing;
use repoyard_domain::repos::contents;
use repoyard_vcs::{Input, LargeFile, LargeId, Pointer, Service, WireRequest};

use super::large::{self, Outgoing};
use super::{authorize, headers_like, push};
use crate::http::url::Query;
use crate::http::{Problem, Visit, body};

const MEDIA_TYPE: &str = "application/mercurial-0.1";
/// `batch` can wrap a write, but Mercurial then refuses it, since a read runs without the right to push.
const READS: [&str; 15] = [
    "batch",
    "between",
    "branches",
    "branchmap",
    "capabilities",
    "clonebundles",
    "getlfile",
    "heads",
    "hello",
    "known",
    "lheads",
    "listkeys",
    "lookup",
    "protocaps",
    "statlfile",
];
const HISTORY_READS: [&str; 4] = ["changegroup", "changegroupsubset", "getbundle", "stream_out"];
const WRITES: [&str; 3] = ["pushkey", "putlfile", "unbundle"];

pub async fn serve(visit: Visit, content: &mut Option<Body>) -> Result<Response, Problem> {
    let commands: Vec<_> = visit.query.all("cmd").collect();
    // Mercurial would run the last of several, and its web pages for an unknown one.
    let (command, service) = match &commands[..] {
        _ if !visit.rest.is_empty() || commands.is_empty() => {
            return Err(Problem::new(StatusCode::NOT_FOUND, "This is a Mercurial repository"));
        }
        [command] if WRITES.contains(&command.as_str()) => (command.as_str(), Service::Push),
        [command] if READS.iter().chain(&HISTORY_READS).any(|read| read == command) => {
            (command.as_str(), Service::Fetch)
        }
        _ => return Err(Problem::new(StatusCode::BAD_REQUEST, "Give exactly one `cmd` of Mercurial's protocol")),
    };
    let headers = headers_like(&visit, "x-hg");
    let is_post = visit.request.method == Method::POST;
    let arguments = arguments(&visit.query, &headers);
    let is_streamed = command == "stream_out" || arguments.get("stream").is_some();
    // A pull with nothing new still asks for a bundle, of bookmarks and phases only.
    let declines_changesets = command == "getbundle" && !is_streamed && arguments.all("cg").eq(["0"]);
    authorize(&visit, service, HISTORY_READS.contains(&command) && !declines_changesets).await?;
    if service == Service::Push && !is_post {
        return Err(Problem::new(StatusCode::METHOD_NOT_ALLOWED, "A push needs POST"));
    }

    if command == "getlfile" || command == "putlfile" {
        let id = large::parse_id(&visit, &arguments.get("sha").unwrap_or_default())?;
        let reply = if service == Service::Push {
            put_large(&visit, id, content).await?
        } else {
            get_large(&visit, &id).await?
        };
        return Ok(([(header::CONTENT_TYPE, MEDIA_TYPE), (header::CACHE_CONTROL, "no-cache, no-store")], reply)
            .into_response());
    }

    let app = &visit.app;
    let content = content.take().unwrap_or_default();
    let mut request = WireRequest {
        service,
        is_post,
        is_dialogue: false,
        query: visit.query.encoded(),
        headers,
        body: Input::Nothing,
        body_length: 0,
        size: visit.repo.size.map(i64::unsigned_abs),
    };
    if service == Service::Push {
        let output = push::run(&visit, request, content).await?.output;
        let (head, rest) = split_cgi(&output).ok_or_else(no_reply)?;
        return Ok(head.map(|()| rest.into()));
    }
    let content = body::read(app, &visit.request.headers, content, body::MOST_CALL_BYTES).await?;
    (request.body_length, request.body) = (content.len() as u64, Input::Bytes(content));
    let slot = visit.transfer_slot().await?;
    // Before it answers, a streamed clone lists the store under Mercurial's own lock, which a writer would take for stale.
    let mut _no_writer = None;
    if is_streamed {
        let patience = app.yard.settings.stall_limit;
        _no_writer =
            Some(contents::lock_and_load(&app.yard, &visit.actor, visit.repo.id, Sharing::Shared, patience).await?);
    }
    let mut output = visit.repo.open(&app.yard)?.serve(request).await?;
    let mut start = Vec::new();
    loop {
        start.extend_from_slice(&output.try_next().await?.ok_or_else(no_reply)?);
        if let Some((head, first)) = split_cgi(&start) {
            return Ok(head.map(|()| body::send(app, first, output, slot)));
        }
    }
}

async fn get_large(visit: &Visit, id: &LargeId) -> Result<Body, Problem> {
    let file = Outgoing::open(visit, id).await?;
    let length = format!("{}\n", file.size);
    Ok(file.send(visit, length.into(), LargeFile::stream))
}

/// The reply is a number, which is 0 for success, and then words for the user.
async fn put_large(visit: &Visit, id: LargeId, content: &mut Option<Body>) -> Result<Body, Problem> {
    match large::receive(visit, Pointer { id, size: None }, content).await {
        Err(problem) if [StatusCode::BAD_REQUEST, StatusCode::PAYLOAD_TOO_LARGE].contains(&problem.status) => {
            // The client reads the reply only once it has sent all.
            body::discard(&visit.app, content.take().unwrap_or_default()).await;
            Ok(format!("1\n{}\n", problem.message).into())
        }
        received => received.map(|()| "0\n".into()),
    }
}

fn no_reply() -> Error {
    Error::Vcs("Mercurial gave no reply".to_owned())
}

/// A command's arguments come in the query, or spread over numbered headers.
fn arguments(query: &Query, headers: &[(String, String)]) -> Query {
    let part = |number: usize| {
        headers.iter().find(|(name, _)| *name == format!("x-hgarg-{number}")).map(|(_, value)| value.as_str())
    };
    Query::parse(&format!("{}&{}", query.encoded(), (1..).map_while(part).collect::<String>()))
}

/// The status and headers of a CGI reply, and what follows them. `None` until they are complete.
fn split_cgi(output: &[u8]) -> Option<(Response<()>, Bytes)> {
    let end = output.windows(4).position(|window| window == b"\r\n\r\n")?;
    let mut response = Response::builder().header(header::CACHE_CONTROL, "no-cache, no-store");
    for (name, value) in String::from_utf8_lossy(&output[..end]).lines().filter_map(|line| line.split_once(": ")) {
        response = match name.to_ascii_lowercase().as_str() {
            // The caller is known by now, so asking for a password again would be wrong.
            "status" if value.starts_with("401") => response.status(StatusCode::FORBIDDEN),
            "status" => response.status(value.get(..3)?),
            "content-type" | "content-length" => response.header(name, value),
            _ => response,
        };
    }
    Some((response.body(()).ok()?, Bytes::copy_from_slice(&output[end + 4..])))
}

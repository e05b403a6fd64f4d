//! The batch API, and basic transfers.

use std::ops::Range;

use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use repoyard_base::text::shorten;
use repoyard_base::{Error, Vcs};
use repoyard_vcs::{LargeId, Pointer, require_allowed_size};
use serde::Deserialize;
use serde_json::{Value, json};

use super::ticket::Directions;
use super::{Operation, authorize, reply};
use crate::http::{Problem, Visit};
use crate::wire::large::{self, Outgoing};

const MOST_OBJECTS: usize = 1000;

#[derive(Deserialize)]
pub struct Batch {
    operation: Operation,
    objects: Vec<Object>,
    transfers: Option<Vec<String>>,
    hash_algo: Option<String>,
}

#[derive(Deserialize)]
struct Object {
    oid: String,
    size: i64,
}

impl Object {
    fn pointer(&self) -> Option<Pointer> {
        Some(Pointer { id: LargeId::parse(Vcs::Git, &self.oid)?, size: Some(self.size.try_into().ok()?) })
    }
}

impl Batch {
    fn require_supported(&self) -> Result<(), Problem> {
        if self.objects.len() > MOST_OBJECTS {
            return Err(Error::Limit(format!("a batch can have {MOST_OBJECTS} objects")).into());
        }
        if self.hash_algo.as_ref().is_some_and(|name| name != "sha256") {
            return Err(Problem::new(StatusCode::CONFLICT, "The only `hash_algo` is sha256"));
        }
        if self.transfers.as_ref().is_some_and(|names| !names.is_empty() && !names.iter().any(|name| name == "basic")) {
            return Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "The only transfer is `basic`"));
        }
        Ok(())
    }
}

pub async fn batch(visit: &Visit, batch: Batch) -> Result<Response, Problem> {
    authorize(visit, batch.operation, false).await?;
    batch.require_supported()?;
    let pointers: Vec<_> = batch.objects.iter().filter_map(Object::pointer).collect();
    let store = visit.repo.open(&visit.app.yard)?.large_store().await?;
    let mut held_sizes = store.sizes(&pointers).await?.into_iter();
    let directions = Directions::new(visit, batch.operation, false)?;
    let answer = |object: &Object| {
        let mut answer =
            json!({"oid": shorten(&object.oid, 100), "size": object.size, "authenticated": directions.has_token()});
        let pointer = object.pointer().ok_or((422, "`oid` must be a SHA-256, and `size` not negative".to_owned()));
        match pointer
            .and_then(|pointer| actions(visit, batch.operation, &pointer, held_sizes.next().flatten(), &directions))
        {
            Ok(Some(actions)) => answer["actions"] = actions,
            Ok(None) => {}
            Err((code, message)) => answer["error"] = json!({"code": code, "message": message}),
        }
        answer
    };
    let objects: Vec<_> = batch.objects.iter().map(answer).collect();
    Ok(reply(StatusCode::OK, json!({"transfer": "basic", "objects": objects, "hash_algo": "sha256"})))
}

/// `None` tells an uploader that the file is here already. The error has a status and a message.
fn actions(
    visit: &Visit,
    operation: Operation,
    Pointer { id, size }: &Pointer,
    held_size: Option<u64>,
    directions: &Directions,
) -> Result<Option<Value>, (u16, String)> {
    match (operation, held_size) {
        (Operation::Download, None) => Err((404, "This repository does not have the large file".to_owned())),
        (Operation::Download, Some(held)) if held_size != *size => Err((422, format!("The file has {held} bytes"))),
        (Operation::Download, _) => Ok(Some(json!({"download": directions.to(&format!("/objects/{id}"))}))),
        (Operation::Upload, _) if held_size == *size => Ok(None),
        (Operation::Upload, _) => {
            let size = size.unwrap_or_default();
            let limit = visit.app.yard.settings.max_large_file_bytes;
            require_allowed_size(size, limit).map_err(|refusal| (422, refusal.to_string()))?;
            Ok(Some(json!({"upload": directions.to(&format!("/objects/{id}?size={size}"))})))
        }
    }
}

pub async fn upload(visit: &Visit, id: &str, content: &mut Option<Body>) -> Result<Response, Problem> {
    authorize(visit, Operation::Upload, true).await?;
    let pointer = Pointer { id: large::parse_id(visit, id)?, size: visit.query.number("size") };
    match large::receive(visit, pointer, content).await {
        Err(problem) if problem.status == StatusCode::BAD_REQUEST => {
            Err(Problem { status: StatusCode::UNPROCESSABLE_ENTITY, ..problem })
        }
        received => received.map(|()| StatusCode::OK.into_response()),
    }
}

pub async fn download(visit: &Visit, id: &str) -> Result<Response, Problem> {
    authorize(visit, Operation::Download, true).await?;
    let file = Outgoing::open(visit, &large::parse_id(visit, id)?).await?;
    let size = file.size;
    let asked = visit.request.headers.get(header::RANGE).and_then(|range| parse_range(range.to_str().ok()?, size));
    let range = asked.clone().unwrap_or(0..size);
    let mut response = Response::builder()
        .header(header::CONTENT_TYPE, "application/octet-stream")
        .header(header::CONTENT_SECURITY_POLICY, "default-src 'none'; sandbox")
        .header(header::CACHE_CONTROL, "private, no-cache")
        .header(header::ACCEPT_RANGES, "bytes")
        .header(header::CONTENT_LENGTH, range.end - range.start);
    if let Some(Range { start, end }) = asked {
        let content_range = format!("bytes {start}-{}/{size}", end - 1);
        response = response.status(StatusCode::PARTIAL_CONTENT).header(header::CONTENT_RANGE, content_range);
    }
    Ok(response.body(file.send(visit, Bytes::new(), |file| file.part(range))).map_err(Error::internal)?)
}

/// The one form with which a client resumes. For any other it gets the whole file.
fn parse_range(text: &str, size: u64) -> Option<Range<u64>> {
    let (first, last) = text.strip_prefix("bytes=")?.split_once('-')?;
    let end = if last.is_empty() { size } else { last.parse::<u64>().ok()?.saturating_add(1).min(size) };
    Some(first.parse().ok()?..end).filter(|range| !range.is_empty())
}

//! The file locking API.

use axum::http::StatusCode;
use axum::response::Response;
use repoyard_base::{Error, Result};
use repoyard_domain::repos::file_locks::{self, FileLock, Filter};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Operation, authorize, reply};
use crate::http::{Problem, Visit};

const USUAL_PAGE: i64 = 100;
const LONGEST_PAGE: i64 = 1000;

#[derive(Deserialize)]
pub struct Create {
    path: String,
}

#[derive(Deserialize)]
pub struct Page {
    cursor: Option<String>,
    limit: Option<i64>,
}

#[derive(Deserialize)]
pub struct Remove {
    force: Option<bool>,
}

fn show(lock: &FileLock) -> Value {
    let locked_at = lock.created_at.format("%Y-%m-%dT%H:%M:%SZ");
    json!({"id": lock.id.to_string(), "path": lock.path, "locked_at": locked_at, "owner": {"name": lock.owner}})
}

fn number(argument: &str, text: Option<String>) -> Result<Option<i64>> {
    let text = text.filter(|text| !text.is_empty());
    text.map(|text| text.trim().parse().map_err(|_| Error::invalid(argument, "it is not a number"))).transpose()
}

/// The locks, and a reply that so far has only the way to the next page.
async fn find(visit: &Visit, filter: Filter, page: Page) -> Result<(Vec<FileLock>, Value)> {
    let length = page.limit.filter(|limit| *limit > 0).unwrap_or(USUAL_PAGE).min(LONGEST_PAGE);
    let filter = Filter { first_id: number("cursor", page.cursor)?.unwrap_or_default(), limit: length + 1, ..filter };
    let mut locks = file_locks::list(&mut visit.app.yard.session(), visit.repo.id, filter).await?;
    let next = if locks.len() > length as usize { locks.pop() } else { None };
    Ok((locks, next.map_or_else(|| json!({}), |next| json!({"next_cursor": next.id.to_string()}))))
}

pub async fn list(visit: &Visit) -> Result<Response, Problem> {
    authorize(visit, Operation::Download, false).await?;
    let query = &visit.query;
    let path = query.get("path").filter(|path| !path.is_empty());
    let filter = Filter { path, id: number("id", query.get("id"))?, ..Filter::default() };
    let page = Page { cursor: query.get("cursor"), limit: number("limit", query.get("limit"))? };
    let (locks, mut answer) = find(visit, filter, page).await?;
    answer["locks"] = locks.iter().map(show).collect();
    Ok(reply(StatusCode::OK, answer))
}

pub async fn verify(visit: &Visit, page: Page) -> Result<Response, Problem> {
    authorize(visit, Operation::Upload, false).await?;
    let (locks, mut answer) = find(visit, Filter::default(), page).await?;
    answer["ours"] = locks.iter().filter(|lock| lock.user_id == visit.actor.id).map(show).collect();
    answer["theirs"] = locks.iter().filter(|lock| lock.user_id != visit.actor.id).map(show).collect();
    Ok(reply(StatusCode::OK, answer))
}

pub async fn create(visit: &Visit, Create { path }: Create) -> Result<Response, Problem> {
    authorize(visit, Operation::Upload, false).await?;
    let mut session = visit.app.yard.session();
    let outcome = file_locks::lock(&mut session, &visit.actor, visit.repo.id, &path).await?;
    session.commit().await?;
    Ok(match outcome {
        Ok(lock) => reply(StatusCode::CREATED, json!({"lock": show(&lock)})),
        Err(other) => {
            let message = format!("`{}` is locked by `{}`", other.path, other.owner);
            reply(StatusCode::CONFLICT, json!({"lock": show(&other), "message": message}))
        }
    })
}

pub async fn remove(visit: &Visit, id: &str, Remove { force }: Remove) -> Result<Response, Problem> {
    authorize(visit, Operation::Upload, false).await?;
    let id = id.parse().map_err(|_| Error::not_found("lock", id))?;
    let mut session = visit.app.yard.session();
    let lock = file_locks::unlock(&mut session, &visit.actor, visit.repo.id, id, force.unwrap_or(false)).await?;
    session.commit().await?;
    Ok(reply(StatusCode::OK, json!({"lock": show(&lock)})))
}

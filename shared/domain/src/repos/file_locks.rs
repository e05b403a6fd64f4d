//! Git LFS's locks on single files. They are advice to clients, which ask before they push.

use repoyard_base::clock::Time;
use repoyard_base::ids::{RepoId, UserId};
use repoyard_base::{Error, Result};
use serde_json::json;

use super::Repo;
use crate::access::Level;
use crate::audit::{self, Event};
use crate::{Actor, Session};

const MOST_LOCKS: i64 = 100_000;
const LONGEST_PATH: usize = 1024;

record! {
    pub struct FileLock {
        pub id: i64 = "l.id",
        pub path: String = "l.path",
        pub user_id: UserId = "l.user_id",
        pub owner: String = "(SELECT name FROM users WHERE id = l.user_id)",
        pub created_at: Time = "l.created_at",
    }
}

#[derive(Default)]
pub struct Filter {
    pub path: Option<String>,
    pub id: Option<i64>,
    /// Where the page starts.
    pub first_id: i64,
    pub limit: i64,
}

/// Oldest first.
pub async fn list(session: &mut Session, repo: RepoId, filter: Filter) -> Result<Vec<FileLock>> {
    let path = filter.path.as_deref().map(tidy).transpose()?;
    let of_path = if path.is_some() { "l.path = $5" } else { "$5 = ''" };
    let sql = format!(
        "SELECT {} FROM file_locks l WHERE l.repo_id = $1 AND l.id BETWEEN $2 AND $3 AND {of_path} ORDER BY l.id LIMIT $4",
        FileLock::COLUMNS
    );
    let (first, last) = filter.id.map_or((filter.first_id, i64::MAX), |id| (id, id));
    session.all(&sql, params![repo, first, last, filter.limit, path.unwrap_or_default()]).await
}

fn tidy(typed: &str) -> Result<String> {
    let parts: Vec<_> = typed.split('/').filter(|part| !["", "."].contains(part)).collect();
    if parts.is_empty() || parts.contains(&"..") || typed.len() > LONGEST_PATH || typed.contains(char::is_control) {
        return Err(Error::invalid(
            "path",
            format!("it must be a path inside the repository, of up to {LONGEST_PATH} bytes"),
        ));
    }
    Ok(parts.join("/"))
}

/// Begins the transaction, in which the actor must still be able to write.
async fn begin(session: &mut Session, actor: &Actor, id: RepoId) -> Result<Repo> {
    session.on_behalf_of(actor);
    session.begin_on(id).await?;
    let repo = super::by_id(session, actor, id).await?;
    repo.require(Level::Write).and(repo.require_ready()).map(|()| repo)
}

/// The inner error is the lock that is in the way.
pub async fn lock(
    session: &mut Session,
    actor: &Actor,
    repo: RepoId,
    path: &str,
) -> Result<Result<FileLock, FileLock>> {
    let path = tidy(path)?;
    let repo = begin(session, actor, repo).await?;
    let at_path = || Filter { path: Some(path.clone()), limit: 1, ..Filter::default() };
    if let Some(other) = list(session, repo.id, at_path()).await?.pop() {
        return Ok(Err(other));
    }
    if session.one::<i64>("SELECT COUNT(*) FROM file_locks WHERE repo_id = $1", params![repo.id]).await? >= MOST_LOCKS {
        return Err(Error::Limit(format!("a repository can have {MOST_LOCKS} locked files")));
    }
    let insert = "INSERT INTO file_locks (repo_id, user_id, path, created_at) VALUES ($1, $2, $3, $4)";
    session.record(insert, params![repo.id, actor.id, path, Time::now()]).await?;
    let event = Event { action: "lock_file", repo: Some(repo.label()), details: json!({"path": path}) };
    audit::record(session, actor, event).await?;
    list(session, repo.id, at_path()).await?.pop().map(Ok).ok_or_else(|| Error::not_found("lock", &path))
}

/// Someone else's lock takes `force`, and an admin of the repository.
pub async fn unlock(session: &mut Session, actor: &Actor, repo: RepoId, id: i64, force: bool) -> Result<FileLock> {
    let repo = begin(session, actor, repo).await?;
    let found = list(session, repo.id, Filter { id: Some(id), limit: 1, ..Filter::default() }).await?.pop();
    let lock = found.ok_or_else(|| Error::not_found("lock", id))?;
    if lock.user_id != actor.id && !(force && repo.level == Level::Admin) {
        let FileLock { path, owner, .. } = lock;
        return Err(Error::Forbidden(format!(
            "`{path}` is locked by `{owner}`; an admin of the repository can use --force"
        )));
    }
    session.record("DELETE FROM file_locks WHERE id = $1", params![id]).await?;
    let details = json!({"path": lock.path, "owner": lock.owner});
    audit::record(session, actor, Event { action: "unlock_file", repo: Some(repo.label()), details }).await?;
    Ok(lock)
}

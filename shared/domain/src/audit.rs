//! The record of who changed what, written in the transaction of the change.

use repoyard_base::Result;
use repoyard_base::clock::Time;
use repoyard_base::ids::{RepoId, UserId};
use repoyard_store::db::{Conditions, Json};
use serde_json::Value;

use crate::{Actor, Session};

pub struct Event<'a> {
    pub action: &'a str,
    pub repo: Option<(RepoId, &'a str)>,
    /// Must hold no secret.
    pub details: Value,
}

record! {
    pub struct Entry {
        pub id: i64 = "id",
        pub user: Option<String> = "user_name",
        pub ip: Option<String> = "ip",
        pub action: String = "action",
        pub repo: Option<String> = "repo_name",
        pub details: Json<Value> = "details",
        pub created_at: Time = "created_at",
    }
}

#[derive(Default)]
pub struct Filter {
    pub user: Option<UserId>,
    pub repo: Option<RepoId>,
    pub action: Option<String>,
    pub before: Option<i64>,
    pub limit: u32,
}

pub async fn record(session: &mut Session, actor: &Actor, event: Event<'_>) -> Result<()> {
    session.begin_any().await?;
    let insert = "INSERT INTO audit_log (user_id, user_name, ip, action, repo_id, repo_name, details, created_at) \
        VALUES ($1, $2, $3, $4, $5, $6, $7, $8)";
    let ip = actor.ip.map(|ip| ip.to_string());
    let (repo_id, repo_name) = event.repo.unzip();
    let values = params![
        actor.id,
        actor.user_name(),
        ip,
        event.action,
        repo_id,
        repo_name,
        event.details.to_string(),
        Time::now()
    ];
    session.record(insert, values).await.map(drop)
}

/// Newest first.
pub async fn list(session: &mut Session, filter: Filter) -> Result<Vec<Entry>> {
    let (conditions, values) = Conditions::default()
        .when("user_id =", filter.user)
        .when("repo_id =", filter.repo)
        .when("action =", filter.action)
        .when("id <", filter.before)
        .finish();
    let sql =
        format!("SELECT {} FROM audit_log WHERE {conditions} ORDER BY id DESC LIMIT {}", Entry::COLUMNS, filter.limit);
    session.all(&sql, values).await
}

/// Entries are in the order of their age, so this looks only at the oldest.
pub(crate) async fn prune(session: &mut Session, before: Time) -> Result<()> {
    let oldest = "SELECT id, created_at FROM audit_log ORDER BY id LIMIT 5000";
    let delete = format!("DELETE FROM audit_log WHERE id IN (SELECT id FROM ({oldest}) oldest WHERE created_at < $1)");
    session.record(&delete, params![before]).await.map(drop)
}

#[derive(Clone, Copy)]
pub enum Journal {
    Followed,
    Public,
}

record! {
    /// As much of an entry as any reader of its repository may see.
    pub struct Activity {
        pub id: i64 = "a.id",
        pub user: Option<String> = "a.user_name",
        pub action: String = "a.action",
        pub repo: String = "r.name",
        pub created_at: Time = "a.created_at",
    }
}

/// The latest changes to the content of repositories that the actor may read.
pub async fn activity(
    session: &mut Session,
    actor: &Actor,
    journal: Journal,
    before: Option<i64>,
    limit: usize,
) -> Result<Vec<Activity>> {
    let chosen = match journal {
        Journal::Followed => "r.id IN (SELECT repo_id FROM followers WHERE user_id = $1)",
        Journal::Public => {
            "r.private = 0 AND EXISTS (SELECT 1 FROM repo_grants WHERE object_id = r.id AND user_id = 1 AND level > 0)"
        }
    };
    let sql = format!(
        "SELECT {} FROM audit_log a JOIN repos r ON r.id = a.repo_id WHERE r.state = 'ready' AND a.id < $4 AND {chosen} AND {} > 0 \
         AND a.action IN ('push', 'pull', 'pull_mirror', 'create_repo', 'fork_repo', 'update_repo', 'restore_repo') ORDER BY a.id DESC LIMIT {limit}",
        Activity::COLUMNS,
        level_sql!("repo_grants", "r", "r.private = 0"),
    );
    session.all(&sql, actor.params(params![before.unwrap_or(i64::MAX)])).await
}

//! How a mirror's pulls are going.

use repoyard_base::Result;
use repoyard_base::clock::Time;
use repoyard_base::ids::RepoId;

use crate::Session;
use crate::events::{self, Event};
use crate::repos::Repo;
use crate::repos::interval::next_run;
use crate::repos::large_files::Shortfall;

pub async fn note_success(session: &mut Session, id: RepoId) -> Result<()> {
    let failures: i64 = session.one("SELECT pull_failures FROM repos WHERE id = $1", params![id]).await?;
    let update =
        "UPDATE repos SET pulled_at = $2, pull_failures = 0, pull_error = NULL, pull_error_at = NULL WHERE id = $1";
    session.touch(id, update, params![Time::now()]).await?;
    if failures == 0 {
        return Ok(());
    }
    events::record(session, id, &[Event::Mirror { error: None, push_mirror: None }]).await?;
    reschedule(session, id).await
}

pub async fn note_shortfall(session: &mut Session, repo: &Repo, missing: &Shortfall) -> Result<()> {
    if missing.count == 0 && repo.missing_large_files().count == 0 {
        return Ok(());
    }
    let text = (missing.count > 0).then(|| serde_json::to_string(missing)).transpose()?;
    session.touch(repo.id, "UPDATE repos SET missing_large_files = $2 WHERE id = $1", params![text]).await.map(drop)
}

pub(crate) async fn note_failure(session: &mut Session, id: RepoId, error: &str) -> Result<()> {
    let update =
        "UPDATE repos SET pull_failures = pull_failures + 1, pull_error = $2, pull_error_at = $3 WHERE id = $1";
    session.touch(id, update, params![error, Time::now()]).await?;
    if session.exists("SELECT 1 FROM repos WHERE id = $1 AND pull_failures = 1", params![id]).await? {
        events::record(session, id, &[Event::Mirror { error: Some(error.to_owned()), push_mirror: None }]).await?;
    }
    reschedule(session, id).await
}

async fn reschedule(session: &mut Session, id: RepoId) -> Result<()> {
    let schedule = "SELECT mirror_interval, pull_failures FROM repos WHERE id = $1 AND mirror_interval IS NOT NULL";
    if let Some((interval, failures)) = session.optional(schedule, params![id]).await? {
        session
            .touch(
                id,
                "UPDATE repos SET next_pull_at = $2 WHERE id = $1",
                params![next_run(id, interval, failures, Time::now())],
            )
            .await?;
    }
    Ok(())
}

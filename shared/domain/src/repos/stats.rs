//! Statistics that a worker keeps for repositories with `enable_statistics`.

use repoyard_base::Result;
use repoyard_base::clock::Time;
use repoyard_base::ids::RepoId;
use repoyard_store::db::Json;
use repoyard_vcs::Stats;

use crate::Session;

pub async fn store(session: &mut Session, repo: RepoId, stats: &Stats) -> Result<()> {
    let upsert = "INSERT INTO repo_stats (repo_id, stats, updated_at) VALUES ($1, $2, $3) \
        ON CONFLICT (repo_id) DO UPDATE SET stats = $2, updated_at = $3";
    session.begin_on(repo).await?;
    session.record(upsert, params![repo, serde_json::to_string(stats)?, Time::now()]).await.map(drop)
}

/// The latest statistics and their time, if a worker has made any.
pub async fn load(session: &mut Session, repo: RepoId) -> Result<Option<(Stats, Time)>> {
    let found = session.optional("SELECT stats, updated_at FROM repo_stats WHERE repo_id = $1", params![repo]).await?;
    Ok(found.map(|(Json(stats), time)| (stats, time)))
}

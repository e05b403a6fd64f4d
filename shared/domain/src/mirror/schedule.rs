//! Queues the pulls that are due.

use repoyard_base::Result;
use repoyard_base::clock::Time;
use repoyard_base::ids::RepoId;

use super::Pull;
use crate::repos::interval::next_run;
use crate::{Actor, Yard, jobs, repos};

/// Queues the pulls that are due. The write lock makes one process do so for each.
pub(crate) async fn submit_due(yard: &Yard) -> Result<()> {
    let due = "SELECT id FROM repos WHERE next_pull_at <= $1 AND state = 'ready' ORDER BY next_pull_at LIMIT 100";
    let mut session = yard.session();
    while session.optional::<RepoId>(due, params![Time::now()]).await?.is_some() {
        session.begin().await?;
        let ids = session.all(due, params![Time::now()]).await?;
        for repo in repos::by_ids(&mut session, &Actor::system(), ids).await? {
            let next =
                repo.mirror_interval.map(|interval| next_run(repo.id, interval, repo.pull_failures, Time::now()));
            session.touch(repo.id, "UPDATE repos SET next_pull_at = $2 WHERE id = $1", params![next]).await?;
            // A pull that is still at work, or waiting to try again, serves for this period too.
            let open = "SELECT 1 FROM jobs WHERE repo_id = $1 AND finished_at IS NULL AND merge_key = 'pull'";
            if !session.exists(open, params![repo.id]).await? {
                jobs::submit(&mut session, &Actor::system(), Pull { sealed_uri: None }, Some(repo.label())).await?;
            }
        }
        session.commit().await?;
    }
    Ok(())
}

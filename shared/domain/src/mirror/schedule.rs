//! Queues the pulls that are due.

use repoyard_base::Result;
use repoyard_base::clock::Time;
use repoyard_base::ids::RepoId;
use repoyard_store::db::Scope;

use super::Pull;
use crate::repos::interval::next_run;
use crate::repos::{self, Repo, State};
use crate::{Actor, Yard, jobs};

/// So many repositories share a transaction. Pushes to them wait for it.
const BATCH: usize = 10;

/// Queues the pulls that are due. A repository's lock in the database makes one process do so for each.
pub(crate) async fn submit_due(yard: &Yard) -> Result<()> {
    let due = format!(
        "SELECT id FROM repos WHERE next_pull_at <= $1 AND state = 'ready' ORDER BY next_pull_at LIMIT {BATCH}"
    );
    let mut session = yard.session();
    loop {
        let ids: Vec<RepoId> = session.all(&due, params![Time::now()]).await?;
        if ids.is_empty() {
            return Ok(());
        }
        session.begin_in(Scope::Repos(ids.clone())).await?;
        let is_still_due =
            |repo: &Repo| repo.state == State::Ready && repo.next_pull_at.is_some_and(|next| next <= Time::now());
        for repo in repos::by_ids(&mut session, &Actor::system(), ids).await?.into_iter().filter(is_still_due) {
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
}

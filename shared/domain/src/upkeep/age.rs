//! Notices a database that is older than its root, as after a restore or a failover that lost commits.

use repoyard_base::Result;
use repoyard_store::db::Engine;

use crate::{Session, Yard};

pub(super) const WARNING: &str =
    "the database is older than the repository root, so recent changes, even revocations, may be undone";
pub(super) const REMEDY: &str = "Restore a newer backup, or go on with this one by calling `rescan_repos`.";

/// Whether it was found to be older, and no rescan has run since.
pub(super) async fn is_older_than_root(session: &mut Session) -> Result<bool> {
    session.one("SELECT older_than_root FROM installation", vec![]).await
}

/// Cheap enough to run all the time. The root is read first, since the database can only get newer meanwhile.
pub(super) async fn notice_lost_commits(yard: &Yard) -> Result<()> {
    let seen = yard.storage.last_commit().await?;
    if seen > last_commit(&mut yard.session()).await? { catch_up(yard).await } else { Ok(()) }
}

/// Also looks at the trash, which is all that a root from the first release can tell by.
pub(crate) async fn examine(yard: &Yard) -> Result<()> {
    notice_lost_commits(yard).await?;
    let in_trash = yard.storage.last_in_trash().await?;
    if in_trash > last_repo_id(&mut yard.session()).await? { catch_up(yard).await } else { Ok(()) }
}

/// Raises the alarm, and keeps new repositories from getting the ids, and so the places in the trash, of forgotten ones.
async fn catch_up(yard: &Yard) -> Result<()> {
    tracing::error!("{WARNING}. {REMEDY}");
    let in_trash = yard.storage.last_in_trash().await?;
    let mut session = yard.session();
    session.change("UPDATE installation SET older_than_root = 1", vec![]).await?;
    if in_trash > last_repo_id(&mut session).await? {
        session.continue_ids_after("repos", in_trash).await?;
    }
    let last = last_commit(&mut session).await?;
    session.commit().await?;
    yard.storage.reset_last_commit(last).await
}

async fn last_commit(session: &mut Session) -> Result<i64> {
    session.one("SELECT COALESCE(MAX(id), 0) FROM committed_moves", vec![]).await
}

/// The highest that was ever given out.
async fn last_repo_id(session: &mut Session) -> Result<i64> {
    let counter = match session.engine() {
        Engine::Sqlite => "SELECT seq FROM sqlite_sequence WHERE name = 'repos'",
        Engine::Postgres => "SELECT last_value FROM repos_id_seq WHERE is_called",
    };
    Ok(session.optional(counter, vec![]).await?.unwrap_or(0))
}

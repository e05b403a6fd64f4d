//! The locks that users take on repositories.

use repoyard_base::clock::Time;
use repoyard_base::ids::UserId;
use repoyard_base::{Error, Result};

use super::Repo;
use crate::access::Level;
use crate::{Actor, Session};

impl Repo {
    /// Fails if someone other than `user` holds the lock.
    pub fn require_unlocked_for(&self, user: UserId) -> Result<()> {
        match &self.lock_holder {
            Some(holder) if self.locked_by != Some(user) => {
                Err(Error::Locked { repo: self.name.clone(), user: holder.clone() })
            }
            _ => Ok(()),
        }
    }
}

/// Locks for `user`, or unlocks. Only an admin of the repository may override someone else's lock.
///
/// `repo` must have been loaded in the transaction, which is what decides a race.
pub async fn set(session: &mut Session, repo: &Repo, user: UserId, locked: bool) -> Result<Option<Time>> {
    if repo.level < Level::Admin {
        repo.require_unlocked_for(user)?;
    }
    let since = locked.then(Time::now);
    session
        .touch(
            repo.id,
            "UPDATE repos SET locked_by = $2, locked_at = $3 WHERE id = $1",
            params![locked.then_some(user), since],
        )
        .await?;
    Ok(since)
}

/// Takes the lock that comes with a pull under `enable_locking`. Returns whether it was free.
pub async fn take_for_pull(session: &mut Session, actor: &Actor, repo: &Repo) -> Result<bool> {
    session.begin_on(repo.id).await?;
    let repo = super::by_id(session, actor, repo.id).await?;
    repo.require_unlocked_for(actor.id)?;
    if repo.locked_by.is_none() {
        set(session, &repo, actor.id, true).await?;
    }
    Ok(repo.locked_by.is_none())
}

/// Releases the pusher's lock under `enable_locking`. Returns whether there was one.
pub async fn release_after_push(session: &mut Session, actor: &Actor, repo: &Repo) -> Result<bool> {
    let release =
        "UPDATE repos SET locked_by = NULL, locked_at = NULL WHERE id = $1 AND locked_by = $2 AND enable_locking = 1";
    Ok(session.touch(repo.id, release, params![actor.id]).await? > 0)
}

/// The locked repositories that the actor may read, optionally only those that `holder` locked.
pub async fn list(session: &mut Session, actor: &Actor, holder: Option<UserId>) -> Result<Vec<Repo>> {
    let condition = "r.locked_by IS NOT NULL AND r.locked_by = COALESCE($4, r.locked_by) AND r.name_key IS NOT NULL ORDER BY r.name_key";
    super::select(session, actor, condition, params![holder]).await
}

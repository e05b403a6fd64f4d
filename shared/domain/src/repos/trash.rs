//! Deleting repositories, bringing them back, and finally letting them go.

use std::collections::HashSet;

use repoyard_base::clock::Time;
use repoyard_base::ids::{JobId, RepoId};
use repoyard_base::names::{Ref, fold};
use repoyard_base::{Error, Result, word_enum};
use repoyard_store::db::id_list;
use repoyard_store::storage::scan::Found;
use repoyard_store::storage::{Move, Sharing, Storage};
use serde::{Deserialize, Serialize};

use super::placement::{self, Request, Subject};
use super::{CALL_PATIENCE, Repo, State, borrowing};
use crate::access::Level;
use crate::events::{self, Event};
use crate::jobs::{self, Job, Work};
use crate::{Actor, Session, Yard};

word_enum! {
    /// What becomes of a deleted repository's forks.
    pub enum Forks {
        Detach = "detach",
        Delete = "delete",
    }
}

/// The outcome of [`Delete`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "deleted")]
pub struct Deleted {
    /// How many direct forks it had.
    pub forks: i64,
}

/// Deletes a repository that has forks.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "delete")]
pub struct Delete {
    pub forks: Forks,
}

impl Work for Delete {
    const METHOD: &str = "delete_repo";
    const RUNS_A_PROGRAM: bool = false;
    type Outcome = Deleted;

    fn is_audited(&self, _: &Deleted) -> bool {
        true
    }

    async fn prepare_retry(&mut self, session: &mut Session, actor: &Actor, job: &Job) -> Result<()> {
        victims(session, actor, job.repo_id, self.forks).await.map(drop)
    }
}

pub async fn count_forks(session: &mut Session, repo: RepoId) -> Result<i64> {
    session.one("SELECT COUNT(*) FROM repos WHERE parent_id = $1 AND name_key IS NOT NULL", params![repo]).await
}

/// The repository and, if they are to go with it, its forks at any depth. The actor must be admin of each.
pub async fn victims(session: &mut Session, actor: &Actor, id: RepoId, forks: Forks) -> Result<Vec<Repo>> {
    let repo = super::by_id(session, actor, id).await?;
    repo.require(Level::Admin)?;
    if !matches!(repo.state, State::Ready | State::Pending) {
        return Err(Error::not_found("repository", repo.name));
    }
    if forks == Forks::Detach {
        return Ok(vec![repo]);
    }
    let family = "WITH RECURSIVE family (id) AS (SELECT CAST($1 AS BIGINT) UNION SELECT r.id FROM repos r \
        JOIN family f ON r.parent_id = f.id WHERE r.name_key IS NOT NULL) SELECT id FROM family";
    let ids: Vec<RepoId> = session.all(family, params![id]).await?;
    let count = ids.len();
    let found = super::by_ids(session, actor, ids).await?;
    if found.len() < count || found.iter().any(|fork| fork.level < Level::Admin) {
        return Err(Error::Forbidden("deleting forks needs admin permission on every one of them".to_owned()));
    }
    Ok(found)
}

/// Moves a repository to the trash, with or without its forks. Returns how many direct forks it had.
///
/// Takes repository locks, so call it before the write lock. `job` is the job that does this, if any.
pub async fn delete(session: &mut Session, actor: &Actor, id: RepoId, forks: Forks, job: Option<JobId>) -> Result<i64> {
    let (locked, names): (Vec<_>, _) =
        victims(session, actor, id, forks).await?.into_iter().map(|repo| (repo.id, repo.name)).unzip();
    borrowing::release_from(&session.yard, names).await?;
    let lock = session.yard.storage.lock_repos(&locked, Sharing::Exclusive, CALL_PATIENCE).await?;
    session.hold(lock);
    session.begin().await?;
    let victims = victims(session, actor, id, forks).await?;
    let locked = HashSet::<_>::from_iter(locked);
    if victims.iter().any(|repo| !locked.contains(&repo.id)) {
        return Err(Error::Busy("the repository was forked just now".to_owned()));
    }

    let direct_forks = count_forks(session, id).await?;
    if forks == Forks::Detach {
        let detach = "UPDATE repos SET parent_id = NULL, \
            mirror_interval = CASE WHEN upstream_sealed IS NOT NULL THEN mirror_interval END, \
            next_pull_at = CASE WHEN upstream_sealed IS NOT NULL THEN next_pull_at END WHERE parent_id = $1";
        session.change(detach, params![id]).await?;
    }
    for repo in victims.iter().filter(|repo| repo.state == State::Ready) {
        if session.inspect(&repo.name).await? != Found::Nothing {
            session.move_at_commit(Move { from: repo.name.clone(), to: Storage::trash_name(repo.id) }).await?;
        }
    }
    forget(session, &victims.iter().map(|repo| repo.id).collect::<Vec<_>>(), job).await?;
    Ok(direct_forks)
}

/// Marks repositories deleted and cancels their jobs. Grants and settings stay for a restore.
pub(super) async fn forget(session: &mut Session, repos: &[RepoId], except: Option<JobId>) -> Result<()> {
    jobs::cancel_for_repos(session, repos, except).await?;
    let update = format!(
        "UPDATE repos SET state = 'deleted', name_key = NULL, group_id = NULL, locked_by = NULL, removed_at = $1 \
         WHERE state = 'ready' AND id IN ({})",
        id_list(repos.iter().map(|id| id.0))
    );
    let ready =
        format!("SELECT id FROM repos WHERE state = 'ready' AND id IN ({})", id_list(repos.iter().map(|id| id.0)));
    let deleted: Vec<RepoId> = session.all(&ready, vec![]).await?;
    session.change(&update, params![Time::now()]).await?;
    events::record_each(session, deleted.into_iter().map(|id| (id, Event::repo("deleted"))).collect()).await
}

/// The deleted repositories that the actor was admin of, latest first.
pub async fn list(session: &mut Session, actor: &Actor) -> Result<Vec<Repo>> {
    let since = Time::now() - session.yard.settings.trash_retention;
    let deleted = super::select(
        session,
        actor,
        "r.state = 'deleted' AND r.removed_at > $4 ORDER BY r.removed_at DESC, r.id DESC",
        params![since],
    );
    Ok(deleted.await?.into_iter().filter(|repo| repo.level == Level::Admin).collect())
}

/// Of several with one name, the latest.
async fn find(session: &mut Session, actor: &Actor, wanted: &Ref) -> Result<Repo> {
    let mut matches = list(session, actor).await?;
    matches.retain(|repo| Some(repo.id.0) == wanted.id() || fold(&repo.name) == wanted.key());
    matches.reverse();
    wanted.choose(matches, |repo| repo.id.0).ok_or_else(|| Error::not_found("deleted repository", wanted))
}

/// Brings back a deleted repository, under `new_name` if given.
pub async fn restore(session: &mut Session, actor: &Actor, wanted: &Ref, new_name: Option<&str>) -> Result<Repo> {
    session.begin().await?;
    let repo = find(session, actor, wanted).await?;
    let in_trash = Storage::trash_name(repo.id);
    let is_in_trash = session.inspect(&in_trash).await? != Found::Nothing;
    // One that a rescan forgot has nothing in the trash, but its folder may have come back.
    if !is_in_trash && (new_name.is_some() || session.inspect(&repo.name).await? != Found::Repository(repo.vcs)) {
        return Err(Error::Conflict(format!(
            "`{}` was missing from disk when it was removed; put its folder back first",
            repo.name
        )));
    }
    let request = Request {
        argument: "name",
        name: new_name.unwrap_or(&repo.name),
        subject: Subject::Repo(None),
        current: (!is_in_trash).then_some(&repo.name),
        former: Some(&repo.name),
        remakes_groups: true,
    };
    let place = placement::claim(session, actor, request).await?;
    let restore =
        "UPDATE repos SET state = 'ready', name = $2, name_key = $3, group_id = $4, removed_at = NULL WHERE id = $1";
    session.change(restore, params![repo.id, place.name, fold(&place.name), place.group]).await?;
    if is_in_trash {
        session.move_at_commit(Move { from: in_trash, to: place.name }).await?;
    }
    events::record(session, repo.id, &[Event::repo("restored")]).await?;
    super::after_change(session, actor, repo.id).await
}

/// Removes what has outlived its retention.
pub(crate) async fn purge(yard: &Yard) -> Result<()> {
    let expired = "SELECT id FROM repos WHERE (state = 'deleted' AND removed_at < $1) OR (state = 'abandoned' AND removed_at < $2) LIMIT 100";
    let limits = params![Time::now() - yard.settings.trash_retention, Time::now() - yard.settings.job_retention];
    let mut session = yard.session();
    if session.optional::<RepoId>(expired, limits.clone()).await?.is_none() {
        return Ok(());
    }
    session.begin().await?;
    let ids = session.all(expired, limits).await?;
    remove_for_good(&mut session, ids).await?;
    session.commit().await
}

/// Empties one repository from the trash before its time.
pub async fn purge_now(session: &mut Session, actor: &Actor, wanted: &Ref) -> Result<Repo> {
    session.begin().await?;
    let repo = find(session, actor, wanted).await?;
    remove_for_good(session, vec![repo.id]).await.map(|()| repo)
}

async fn remove_for_good(session: &mut Session, ids: Vec<RepoId>) -> Result<()> {
    let bin = session.yard.storage.stage().await?;
    for id in ids {
        session.change("DELETE FROM repos WHERE id = $1", params![id]).await?;
        if session.inspect(&Storage::trash_name(id)).await? != Found::Nothing {
            session.move_at_commit(Move { from: Storage::trash_name(id), to: bin.name(&id.to_string()) }).await?;
        }
    }
    session.keep(bin);
    Ok(())
}

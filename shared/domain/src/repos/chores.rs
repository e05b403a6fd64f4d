//! The jobs that keep a repository in shape, most of which the server gives itself.

use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_base::ids::RepoId;
use repoyard_base::{Result, Vcs};
use serde::{Deserialize, Serialize};

use super::Repo;
use crate::jobs::{self, Job, Work};
use crate::{Actor, Session, Yard};

const RETRY_AFTER: Duration = Duration::from_secs(7 * 86_400);

/// The outcome of a chore.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "maintained")]
pub struct Maintained {}

/// Counts commits and measures files.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "stats")]
pub struct CountStats {}

impl Work for CountStats {
    const METHOD: &str = "update_stats";
    type Outcome = Maintained;

    fn merges(&self) -> bool {
        true
    }

    fn is_audited(&self, _: &Maintained) -> bool {
        false
    }

    async fn prepare_retry(&mut self, session: &mut Session, actor: &Actor, job: &Job) -> Result<()> {
        actor.require_admin()?;
        super::require_still_there(session, actor, job).await
    }
}

/// Gathers packs and loose objects, and prunes what has had its grace.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "repack")]
pub struct Repack {
    /// Whether it has to look for what can be pruned, even if merging a few packs would do for speed.
    #[serde(default)]
    pub is_thorough: bool,
}

impl Work for Repack {
    const METHOD: &str = "repack";
    type Outcome = Maintained;

    fn merges(&self) -> bool {
        !self.is_thorough
    }

    fn is_audited(&self, _: &Maintained) -> bool {
        false
    }

    async fn prepare_retry(&mut self, session: &mut Session, actor: &Actor, job: &Job) -> Result<()> {
        actor.require_admin()?;
        super::require_still_there(session, actor, job).await
    }
}

pub(crate) async fn request(session: &mut Session, chore: impl Work, repo: &Repo) -> Result<()> {
    jobs::submit(session, &Actor::system(), chore, Some(repo.label())).await.map(drop)
}

/// Upkeep that an admin asked for.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "maintain")]
pub struct Maintain {
    pub prune_now: bool,
    pub verify: bool,
}

/// The outcome of [`Maintain`]. Sizes are in bytes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "overhauled")]
pub struct Overhauled {
    pub size_before: i64,
    pub size_after: i64,
}

impl Work for Maintain {
    const METHOD: &str = "maintain_repo";
    type Outcome = Overhauled;

    fn is_audited(&self, _: &Overhauled) -> bool {
        true
    }

    async fn prepare_retry(&mut self, session: &mut Session, actor: &Actor, job: &Job) -> Result<()> {
        actor.require_admin()?;
        super::require_still_there(session, actor, job).await
    }
}

/// Has upkeep run at `due`, unless it is due before that anyway.
pub async fn schedule(session: &mut Session, repo: &Repo, due: Time) -> Result<()> {
    if repo.vcs == Vcs::Git {
        let sooner = "UPDATE repos SET upkeep_due_at = $2 WHERE id = $1 AND COALESCE(upkeep_due_at, $2) >= $2";
        session.begin_on(repo.id).await?;
        session.record(sooner, params![repo.id, due]).await?;
    }
    Ok(())
}

/// Notes that commits have lost their last ref. The grace period begins when upkeep finds them, within a day.
pub async fn note_dropped(session: &mut Session, repo: &Repo) -> Result<()> {
    let delay = session.yard.settings.prune_after.min(Duration::from_secs(86_400));
    schedule(session, repo, Time::now() + delay).await
}

/// A fork has all the objects of its source, also those that wait to be pruned.
pub async fn inherit_schedule(session: &mut Session, fork: RepoId, source: RepoId) -> Result<()> {
    let copy = "UPDATE repos SET upkeep_due_at = (SELECT upkeep_due_at FROM repos WHERE id = $2) WHERE id = $1";
    session.record(copy, params![fork, source]).await.map(drop)
}

/// Queues the upkeep that is due, a little at a time, so that a large adoption does not fill the queue.
pub(crate) async fn submit_due(yard: &Yard) -> Result<()> {
    let mut session = yard.session();
    let waiting = "SELECT 1 FROM jobs WHERE state = 'queued' AND user_id = 0 AND method = 'repack' AND behind = 0";
    let due = "SELECT id FROM repos WHERE upkeep_due_at <= $1 AND state = 'ready' ORDER BY upkeep_due_at LIMIT 4";
    let due: Vec<RepoId> = session.all(due, params![Time::now()]).await?;
    if due.is_empty() || session.exists(waiting, vec![]).await? {
        return Ok(());
    }
    for id in due {
        // The job clears this. Should it fail, that is the next try.
        let put_off = "UPDATE repos SET upkeep_due_at = $3 WHERE id = $1 AND upkeep_due_at <= $2 AND state = 'ready'";
        session.begin_on(id).await?;
        if session.record(put_off, params![id, Time::now(), Time::now() + RETRY_AFTER]).await? > 0 {
            let repo = super::by_id(&mut session, &Actor::system(), id).await?;
            request(&mut session, Repack { is_thorough: true }, &repo).await?;
        }
        session.commit().await?;
    }
    Ok(())
}

/// For thorough upkeep that has ended, before it schedules the next.
pub async fn clear_schedule(session: &mut Session, repo: RepoId) -> Result<()> {
    session.begin_on(repo).await?;
    session.record("UPDATE repos SET upkeep_due_at = NULL WHERE id = $1", params![repo]).await.map(drop)
}

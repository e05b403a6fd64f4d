//! Copies of a repository elsewhere, which a job brings up to date after every change.

use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_base::ids::{JobId, RepoId, UserId};
use repoyard_base::{Error, Result};
use repoyard_vcs::upstream::Upstream;
use serde::{Deserialize, Serialize};

use super::chores::Maintained;
use super::{Repo, State, update};
use crate::access::Level;
use crate::accounts::users;
use crate::events::{self, Event};
use crate::jobs::{self, Job, Work};
use crate::{Actor, Session, Yard};

const MOST_MIRRORS: usize = 10;
const LONGEST_BACK_OFF: Duration = Duration::from_secs(6 * 3600);
/// So many repositories of a chain are remembered.
const LONGEST_CHAIN: usize = 10;

record! {
    pub struct PushMirror {
        pub id: i64 = "m.id",
        pub repo_id: RepoId = "m.repo_id",
        owner_id: UserId = "m.user_id",
        pub owner: String = "(SELECT name FROM users WHERE id = m.user_id)",
        /// With its password masked.
        pub target: String = "m.target_masked",
        target_sealed: String = "m.target_sealed",
        pub overwrites: bool = "m.overwrites",
        pub deletes: bool = "m.deletes",
        pub sends_large_files: bool = "m.sends_large_files",
        changes: i64 = "m.changes",
        sent: i64 = "m.sent",
        via: String = "m.via",
        pub pushed_at: Option<Time> = "m.pushed_at",
        /// How many jobs in a row have failed for it.
        pub failures: i64 = "m.failures",
        pub error: Option<String> = "m.error",
        pub retry_at: Option<Time> = "m.retry_at",
    }
}

/// Pushes to each of a repository's mirrors that lacks a change.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "push")]
pub struct Push {}

impl Work for Push {
    const METHOD: &str = "push_to_mirrors";
    type Outcome = Maintained;

    fn merges(&self) -> bool {
        true
    }

    fn is_audited(&self, _: &Maintained) -> bool {
        false
    }

    async fn when_unfinished(&self, session: &mut Session, repo: RepoId, failure: Option<&str>) -> Result<()> {
        for mirror in list(session, repo).await?.into_iter().filter(PushMirror::is_behind) {
            let failures = mirror.failures + i64::from(failure.is_some());
            let error = mirror.error.or(failure.map(str::to_owned));
            let back_off = (30 * session.yard.settings.retry_delay).saturating_mul(1 << mirror.failures.min(20));
            let update = "UPDATE push_mirrors SET failures = $2, error = $3, retry_at = $4 WHERE id = $1";
            session
                .record(update, params![mirror.id, failures, error, Time::now() + back_off.min(LONGEST_BACK_OFF)])
                .await?;
            if mirror.failures == 0 && failures > 0 {
                events::record(session, repo, &[Event::Mirror { error, push_mirror: Some(mirror.id) }]).await?;
            }
        }
        Ok(())
    }

    async fn prepare_retry(&mut self, session: &mut Session, actor: &Actor, job: &Job) -> Result<()> {
        super::require_still_there(session, actor, job).await?;
        super::by_id(session, actor, job.repo_id).await?.require(Level::Admin)
    }
}

/// How a repository is named in a chain of push mirrors. It tells others nothing.
pub fn token(yard: &Yard, repo: RepoId) -> String {
    yard.vault.digest("push mirror", &repo.to_string()).chars().take(16).collect()
}

impl PushMirror {
    pub fn is_behind(&self) -> bool {
        self.sent < self.changes
    }

    /// The repositories that the unsent changes have been through, this one last.
    pub fn chain(&self, yard: &Yard) -> String {
        let mut earlier: Vec<_> = self.via.split_whitespace().rev().take(LONGEST_CHAIN).collect();
        earlier.reverse();
        format!("{} {}", earlier.join(" "), token(yard, self.repo_id)).trim().to_owned()
    }

    /// The target, provided that whoever set it up still could.
    pub async fn authorized_target(&self, session: &mut Session) -> Result<Upstream> {
        let owner = users::by_id(session, self.owner_id).await?;
        let actor = owner.actor(session.yard.precedence);
        let repo = super::by_id(session, &actor, self.repo_id).await.map(Some).or_else(Error::not_found_as_none)?;
        let repo = repo.filter(|repo| owner.active && repo.level == Level::Admin);
        let lapsed =
            || Error::Forbidden(format!("`{}`, who set it up, is no longer an admin of the repository", owner.name));
        let target =
            Upstream::parse(session.yard.vault.unseal(&self.target_sealed)?.expose(), repo.ok_or_else(lapsed)?.vcs)?;
        update::require_right_to_use(&actor, &target).map(|()| target)
    }

    /// Notes how one attempt went.
    pub async fn note(&self, yard: &Yard, error: Option<&Error>) -> Result<()> {
        let mut session = yard.session();
        session.begin_on(self.repo_id).await?;
        if let Some(error) = error {
            let message = yard.storage.hide_root(&error.to_string());
            session.record("UPDATE push_mirrors SET error = $2 WHERE id = $1", params![self.id, message]).await?;
        } else {
            let update = "UPDATE push_mirrors SET sent = $2, pushed_at = $3, failures = 0, error = NULL, retry_at = NULL \
                WHERE id = $1 AND sent < $2";
            if session.record(update, params![self.id, self.changes, Time::now()]).await? > 0 && self.failures > 0 {
                events::record(
                    &mut session,
                    self.repo_id,
                    &[Event::Mirror { error: None, push_mirror: Some(self.id) }],
                )
                .await?;
            }
        }
        session.commit().await
    }
}

pub async fn list(session: &mut Session, repo: RepoId) -> Result<Vec<PushMirror>> {
    session
        .all(
            &format!("SELECT {} FROM push_mirrors m WHERE m.repo_id = $1 ORDER BY m.id", PushMirror::COLUMNS),
            params![repo],
        )
        .await
}

pub async fn count_failing(session: &mut Session) -> Result<i64> {
    let sql = "SELECT COUNT(*) FROM push_mirrors m JOIN repos r ON r.id = m.repo_id WHERE m.failures > 0 AND r.state = 'ready'";
    session.one(sql, vec![]).await
}

pub struct NewMirror {
    pub target: Upstream,
    pub overwrites: bool,
    pub deletes: bool,
    pub sends_large_files: bool,
}

/// Also queues the first push.
pub async fn create(session: &mut Session, actor: &Actor, repo: &Repo, new: NewMirror) -> Result<(i64, JobId)> {
    let NewMirror { target, overwrites, deletes, sends_large_files } = new;
    actor.require_lasting_credential("set up a push mirror")?;
    repo.require_ready()?;
    let others = list(session, repo.id).await?;
    if others.iter().any(|other| other.target == target.to_string()) {
        return Err(Error::exists("push mirror", target));
    }
    if others.len() >= MOST_MIRRORS {
        return Err(Error::Limit(format!("a repository can have {MOST_MIRRORS} push mirrors")));
    }
    let insert = "INSERT INTO push_mirrors (repo_id, user_id, target_masked, target_sealed, overwrites, deletes, \
        sends_large_files, created_at) VALUES ($1, $2, $3, $4, $5, $6, $7, $8) RETURNING id";
    let sealed = session.yard.vault.seal(target.secret().expose())?;
    let id = session
        .change_returning(
            insert,
            params![repo.id, actor.id, target.to_string(), sealed, overwrites, deletes, sends_large_files, Time::now()],
        )
        .await?;
    Ok((id, jobs::submit(session, actor, Push {}, Some(repo.label())).await?))
}

pub async fn delete(session: &mut Session, repo: RepoId, id: i64) -> Result<()> {
    match session.change("DELETE FROM push_mirrors WHERE repo_id = $1 AND id = $2", params![repo, id]).await? {
        0 => Err(Error::not_found("push mirror", id)),
        _ => Ok(()),
    }
}

/// Queues a push, if the repository has mirrors. `via` is the chain that the change came through, or empty.
pub async fn note_change(session: &mut Session, actor: &Actor, repo: &Repo, via: &str) -> Result<Option<JobId>> {
    // A repository in the chain refuses the push, so the chain holds only while nothing else waits to be sent.
    let update = "UPDATE push_mirrors SET via = CASE WHEN sent = changes OR via = $2 THEN $2 ELSE '' END, changes = changes + 1 \
        WHERE repo_id = $1";
    session.begin_on(repo.id).await?;
    match session.record(update, params![repo.id, via]).await? {
        0 => Ok(None),
        _ => jobs::submit(session, actor, Push {}, Some(repo.label())).await.map(Some),
    }
}

/// Queues the next try of those that failed.
pub(crate) async fn submit_due(yard: &Yard) -> Result<()> {
    let mut session = yard.session();
    let due = "SELECT DISTINCT m.repo_id FROM push_mirrors m JOIN repos r ON r.id = m.repo_id \
        WHERE m.retry_at <= $1 AND r.state = 'ready' LIMIT 50";
    for id in session.all::<RepoId>(due, params![Time::now()]).await? {
        session.begin_on(id).await?;
        let repo = super::by_id(&mut session, &Actor::system(), id).await?;
        let take = "UPDATE push_mirrors SET retry_at = NULL WHERE repo_id = $1 AND retry_at <= $2";
        if repo.state == State::Ready && session.record(take, params![id, Time::now()]).await? > 0 {
            jobs::submit(&mut session, &Actor::system(), Push {}, Some(repo.label())).await?;
        }
        session.commit().await?;
    }
    Ok(())
}

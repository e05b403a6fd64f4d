//! Repositories and their groups, as the database knows them.

pub mod adoption;
pub mod borrowing;
pub mod chores;
pub mod contents;
pub mod creation;
pub mod draft;
pub mod file_locks;
pub mod group_edits;
pub mod groups;
pub mod interval;
pub mod large_files;
pub mod locks;
pub mod placement;
pub mod push_mirrors;
mod ref_events;
pub mod rules;
pub mod stats;
pub mod transfer;
pub mod trash;
pub mod update;

use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_base::ids::{RepoGroupId, RepoId, UserId};
use repoyard_base::names::{self, Ref};
use repoyard_base::{Error, Result, Vcs, word_enum};
use repoyard_store::db::{Batches, Json, Listing, Param, id_list};
use repoyard_vcs::upstream::{self, Upstream};
use repoyard_vcs::{Backend, Changeset};

use self::large_files::Shortfall;
use crate::access::{self, Level};
use crate::accounts::User;
use crate::jobs::Job;
use crate::{Actor, Session, Yard};

/// How long a call waits for a push or a job to finish writing.
pub const CALL_PATIENCE: Duration = Duration::from_secs(10);

word_enum! {
    pub enum State {
        /// It holds its name while a job builds it.
        Pending = "pending",
        Ready = "ready",
        Deleted = "deleted",
        /// Its job ended without it. The row stays so that the job can be retried.
        Abandoned = "abandoned",
    }
}

word_column!(State);

record! {
    /// A repository as one actor sees it.
    pub struct Repo {
        pub id: RepoId = "r.id",
        pub name: String = "r.name",
        pub state: State = "r.state",
        pub vcs: Vcs = "r.vcs",
        pub group_id: Option<RepoGroupId> = "r.group_id",
        pub owner_id: UserId = "r.owner_id",
        pub owner: String = "(SELECT name FROM users WHERE id = r.owner_id)",
        pub(crate) parent_id: Option<RepoId> = "r.parent_id",
        /// The parent's name, if the actor may read the parent.
        pub fork_of: Option<String> = concat!(
            "(SELECT p.name FROM repos p WHERE p.id = r.parent_id AND p.name_key IS NOT NULL AND ",
            level_sql!("repo_grants", "p", "p.private = 0"), " > 0)"
        ),
        pub description: String = "r.description",
        pub private: bool = "r.private",
        /// `kind:name`, such as `rev:tip` or `branch:stable`.
        pub landing_rev: String = "r.landing_rev",
        pub enable_downloads: bool = "r.enable_downloads",
        pub enable_locking: bool = "r.enable_locking",
        pub enable_statistics: bool = "r.enable_statistics",
        pub locked_by: Option<UserId> = "r.locked_by",
        pub lock_holder: Option<String> = "(SELECT name FROM users WHERE id = r.locked_by)",
        pub locked_at: Option<Time> = "CASE WHEN r.locked_by IS NOT NULL THEN r.locked_at END",
        upstream_masked: Option<String> = "r.upstream_masked",
        upstream_sealed: Option<String> = "r.upstream_sealed",
        pub mirror_interval: Option<Duration> = "r.mirror_interval",
        pub next_pull_at: Option<Time> = "r.next_pull_at",
        pub pulled_at: Option<Time> = "r.pulled_at",
        pub pull_failures: i64 = "r.pull_failures",
        pull_error: Option<String> = "r.pull_error",
        pub pull_error_at: Option<Time> = "r.pull_error_at",
        pub mirrors_large_files: bool = "r.mirrors_large_files",
        missing_large_files: Option<Json<Shortfall>> = "r.missing_large_files",
        pub tip: Option<Json<Changeset>> = "r.tip",
        tip_stamp: Option<String> = "r.tip_stamp",
        /// In bytes, as of the last write.
        pub size: Option<i64> = "r.size",
        pub created_at: Time = "r.created_at",
        pub removed_at: Option<Time> = "r.removed_at",
        pub level: Level = level_sql!("repo_grants", "r", "r.private = 0"),
    }
}

impl Repo {
    pub fn require(&self, level: Level) -> Result<()> {
        access::require("repository", &self.name, self.level, level)
    }

    pub fn require_ready(&self) -> Result<()> {
        match self.state {
            State::Ready => Ok(()),
            State::Pending => Err(Error::Conflict(format!("repository `{}` is still being created", self.name))),
            State::Deleted | State::Abandoned => Err(Error::not_found("repository", &self.name)),
        }
    }

    /// Its history on disk.
    pub fn open(&self, yard: &Yard) -> Result<Box<dyn Backend>> {
        self.require_ready()?;
        Ok(yard.tools.open(self.vcs, yard.storage.path(&self.name)))
    }

    pub fn upstream(&self, yard: &Yard) -> Result<Option<Upstream>> {
        self.upstream_sealed
            .as_ref()
            .map(|sealed| Upstream::parse(yard.vault.unseal(sealed)?.expose(), self.vcs))
            .transpose()
    }

    /// With its password masked, and for all but the repository's admins its user name too.
    pub fn clone_uri(&self) -> Option<String> {
        let masked = self.upstream_masked.as_deref()?;
        Some(if self.level == Level::Admin { masked.to_owned() } else { upstream::without_user(masked) })
    }

    /// Why the last pull failed, hiding what [`Self::clone_uri`] hides.
    pub fn pull_error(&self) -> Option<String> {
        self.pull_error.as_deref().map(|error| self.without_user(error))
    }

    /// As of the last pull, and hiding the same.
    pub fn missing_large_files(&self) -> Shortfall {
        let mut shortfall = self.missing_large_files.clone().map(|stored| stored.0).unwrap_or_default();
        shortfall.first.iter_mut().for_each(|missing| missing.reason = self.without_user(&missing.reason));
        shortfall
    }

    fn without_user(&self, error: &str) -> String {
        match &self.upstream_masked {
            Some(masked) if self.level < Level::Admin => upstream::error_without_user(masked, error),
            _ => error.to_owned(),
        }
    }

    pub fn is_mirror(&self) -> bool {
        self.upstream_masked.is_some()
    }

    /// Whether it has somewhere to pull from.
    pub fn can_pull(&self) -> bool {
        self.is_mirror() || self.parent_id.is_some()
    }

    pub fn is_fork(&self) -> bool {
        self.parent_id.is_some()
    }

    /// A request without a revision gets `landing_rev`.
    pub fn revision_or_landing<'a>(&'a self, revision: &'a str) -> &'a str {
        if revision.trim().is_empty() { &self.landing_rev } else { revision }
    }

    /// How jobs and the audit log refer to it.
    pub fn label(&self) -> (RepoId, &str) {
        (self.id, &self.name)
    }

    pub fn leaf(&self) -> &str {
        names::leaf(&self.name)
    }
}

/// The readable repositories that meet `condition`, whose values start at `$4`.
async fn select(session: &mut Session, actor: &Actor, condition: &str, values: Vec<Param>) -> Result<Vec<Repo>> {
    session.all(&select_sql(condition), actor.params(values)).await
}

fn select_sql(condition: &str) -> String {
    let readable = concat!(level_sql!("repo_grants", "r", "r.private = 0"), " > 0");
    format!("SELECT {} FROM repos r WHERE {readable} AND {condition}", Repo::COLUMNS)
}

/// Finds a repository that the actor may read.
pub async fn find(session: &mut Session, actor: &Actor, repo: &Ref) -> Result<Option<Repo>> {
    let condition =
        "r.name_key IS NOT NULL AND r.id IN (CAST($4 AS BIGINT), (SELECT id FROM repos WHERE name_key = $5))";
    Ok(repo.choose(select(session, actor, condition, params![repo.id(), repo.key()]).await?, |repo| repo.id.0))
}

pub async fn get(session: &mut Session, actor: &Actor, repo: &Ref) -> Result<Repo> {
    find(session, actor, repo).await?.ok_or_else(|| Error::not_found("repository", repo))
}

/// Finds the repository that a URL's path starts with, and tells how many of its `parts` name it.
pub async fn at_path(session: &mut Session, actor: &Actor, parts: &[String]) -> Result<Option<(Repo, usize)>> {
    let id = parts.first().and_then(|first| names::id_in_path(first.trim_end_matches(".git")));
    if let Some(id) = id {
        let found = select(session, actor, "r.id = $4 AND r.name_key IS NOT NULL", params![id]).await?;
        return Ok(found.into_iter().next().map(|repo| (repo, 1)));
    }
    let prefixes = (1..=parts.len().min(names::MAX_DEPTH)).map(|count| names::fold(&parts[..count].join("/")));
    let keys: Vec<_> =
        prefixes.flat_map(|key| [key.strip_suffix(".git").map(str::to_owned), Some(key)]).flatten().collect();
    if keys.is_empty() {
        return Ok(None);
    }
    let condition =
        format!("r.name_key IN ({}) ORDER BY length(r.name) DESC", repoyard_store::db::placeholders(4, keys.len()));
    let found = select(
        session,
        actor,
        &condition,
        keys.into_iter().map(|key| repoyard_store::db::ToParam::to_param(&key)).collect(),
    )
    .await?;
    Ok(found.into_iter().next().map(|repo| {
        let count = repo.name.split('/').count();
        (repo, count)
    }))
}

/// Loads a repository in any state.
pub async fn by_id(session: &mut Session, actor: &Actor, id: RepoId) -> Result<Repo> {
    select(session, actor, "r.id = $4", params![id]).await?.pop().ok_or_else(|| Error::not_found("repository", id))
}

/// Checks that a job's repository is still there, and that the actor may read it.
pub(crate) async fn require_still_there(session: &mut Session, actor: &Actor, job: &Job) -> Result<()> {
    let found = by_id(session, actor, job.repo_id).await.map(Some).or_else(Error::not_found_as_none)?;
    match found.map(|repo| repo.state) {
        Some(State::Ready) => Ok(()),
        _ => Err(Error::not_found("repository", job.repo_name.as_deref().unwrap_or_default())),
    }
}

/// Loads a repository that the actor has just changed, and so may hear about even if they gave it away.
async fn after_change(session: &mut Session, actor: &Actor, id: RepoId) -> Result<Repo> {
    session.one(&format!("SELECT {} FROM repos r WHERE r.id = $4", Repo::COLUMNS), actor.params(params![id])).await
}

pub async fn by_ids(session: &mut Session, actor: &Actor, ids: Vec<RepoId>) -> Result<Vec<Repo>> {
    if ids.is_empty() {
        return Ok(Vec::new());
    }
    select(session, actor, &format!("r.id IN ({})", id_list(ids.iter().map(|id| id.0))), vec![]).await
}

pub async fn list(session: &mut Session, actor: &Actor, listing: &Listing) -> Result<Vec<Repo>> {
    select(session, actor, &listed(listing), params![listing.pattern()?]).await
}

/// As [`list`], for more than should be in memory at once.
pub fn list_in_batches(yard: &Yard, actor: &Actor, listing: &Listing) -> Result<Batches<Repo>> {
    Ok(yard.db.read_in_batches(select_sql(&listed(listing)), actor.params(params![listing.pattern()?])))
}

fn listed(listing: &Listing) -> String {
    format!("{} ORDER BY r.name_key {}", listing.filter("r.name_key", 4), listing.page())
}

/// The repositories directly in a group, or at the top.
pub async fn in_group(
    session: &mut Session,
    actor: &Actor,
    group: Option<RepoGroupId>,
    listing: &Listing,
) -> Result<Vec<Repo>> {
    let condition =
        format!("COALESCE(r.group_id, 0) = $4 AND r.name_key IS NOT NULL ORDER BY r.name_key {}", listing.page());
    select(session, actor, &condition, params![group.map_or(0, |id| id.0)]).await
}

pub async fn forks(session: &mut Session, actor: &Actor, repo: RepoId) -> Result<Vec<Repo>> {
    select(session, actor, "r.parent_id = $4 AND r.name_key IS NOT NULL ORDER BY r.name_key", params![repo]).await
}

/// How a user stands to repositories.
#[derive(Clone, Copy)]
pub enum Tie {
    Owned,
    /// Others' on which the user, or one of their groups, has a grant.
    Shared,
    Followed,
}

pub async fn tied(session: &mut Session, actor: &Actor, tie: Tie, listing: &Listing) -> Result<Vec<Repo>> {
    let tied = match tie {
        Tie::Owned => "r.owner_id = $1",
        Tie::Shared => {
            "r.owner_id <> $1 AND r.id IN (SELECT object_id FROM repo_grants WHERE level > 0 AND (user_id = $1 \
             OR user_group_id IN (SELECT user_group_id FROM memberships WHERE user_id = $1)))"
        }
        Tie::Followed => "r.id IN (SELECT repo_id FROM followers WHERE user_id = $1)",
    };
    select(session, actor, &format!("{tied} AND {}", listed(listing)), params![listing.pattern()?]).await
}

pub async fn is_followed(session: &mut Session, repo: RepoId, user: UserId) -> Result<bool> {
    session.exists("SELECT 1 FROM followers WHERE repo_id = $1 AND user_id = $2", params![repo, user]).await
}

pub async fn failing_mirrors(session: &mut Session, actor: &Actor) -> Result<Vec<Repo>> {
    select(session, actor, "r.pull_failures > 0 AND r.name_key IS NOT NULL ORDER BY r.pull_failures DESC, r.id", vec![])
        .await
}

pub async fn followers(session: &mut Session, repo: RepoId) -> Result<Vec<User>> {
    let sql = format!(
        "SELECT {} FROM followers f JOIN users u ON u.id = f.user_id WHERE f.repo_id = $1 ORDER BY u.id",
        User::COLUMNS
    );
    session.all(&sql, params![repo]).await
}

/// Returns whether that changed anything.
pub async fn set_following(session: &mut Session, repo: RepoId, user: UserId, follows: bool) -> Result<bool> {
    let sql = match follows {
        true => "INSERT INTO followers (repo_id, user_id) VALUES ($1, $2) ON CONFLICT DO NOTHING",
        false => "DELETE FROM followers WHERE repo_id = $1 AND user_id = $2",
    };
    Ok(session.change(sql, params![repo, user]).await? > 0)
}

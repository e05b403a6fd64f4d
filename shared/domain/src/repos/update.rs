//! Changing a repository's settings, name and group.

use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_base::ids::{RepoId, UserId};
use repoyard_base::names::{fold, free_text};
use repoyard_base::{Error, Result, Vcs};
use repoyard_store::storage::{Move, Sharing};
use repoyard_vcs::Revision;
use repoyard_vcs::upstream::{SecretReach, Upstream};

use super::chores::{self, CountStats};
use super::placement::{self, Request, Subject};
use super::{CALL_PATIENCE, Repo, State, interval};
use crate::access::{Grantee, Level, Scope, grants};
use crate::events::{self, Event};
use crate::{Actor, Session, Yard};

/// `None` leaves a setting as it is, and `Some(None)` clears it.
#[derive(Default)]
pub struct Options {
    pub description: Option<String>,
    pub private: Option<bool>,
    pub landing_rev: Option<String>,
    pub enable_downloads: Option<bool>,
    pub enable_locking: Option<bool>,
    pub enable_statistics: Option<bool>,
    pub upstream: Option<Option<Upstream>>,
    pub mirror_interval: Option<Option<Duration>>,
    pub mirrors_large_files: Option<bool>,
}

pub struct Changes {
    /// The whole new path.
    pub name: Option<String>,
    pub owner: Option<UserId>,
    pub options: Options,
    /// Whether a repository that stops being private gets the default grant back.
    pub reopen_when_public: bool,
}

/// Checks a `clone_uri` as given by a caller; an empty one means none. This asks DNS, so do it before the write lock.
pub async fn vet_upstream(
    yard: &Yard,
    actor: &Actor,
    typed: &str,
    vcs: Vcs,
    repo: Option<&Repo>,
) -> Result<Option<Upstream>> {
    if typed.trim().is_empty() {
        return Ok(None);
    }
    let previous = repo.and_then(|repo| repo.upstream(yard).ok().flatten());
    let reach = if actor.admin { SecretReach::SameServer } else { SecretReach::SameAddress };
    let upstream = Upstream::parse(typed, vcs)?.unmasked_from(previous, reach)?;
    let is_new = repo.is_none_or(|repo| repo.upstream_masked != Some(upstream.to_string()));
    if !is_new {
        // An import may have brought one that the policy forbids. Each pull checks it.
        return Ok(Some(upstream));
    }
    require_right_to_use(actor, &upstream)?;
    match yard.tools.network().check(upstream.clone()).await {
        // A name that does not resolve now is checked again at each pull.
        Err(error) if !error.is_passing() => Err(error),
        _ => Ok(Some(upstream)),
    }
}

pub fn require_right_to_use(actor: &Actor, upstream: &Upstream) -> Result<()> {
    if upstream.is_ssh() && !actor.admin {
        let refusal = "only an administrator may set an ssh `clone_uri`, since it uses the server's own key";
        return Err(Error::Forbidden(refusal.to_owned()));
    }
    Ok(())
}

/// Waits until nothing writes to the repository, and keeps it so until the commit. Call before the write lock.
pub async fn hold_still(session: &mut Session, id: RepoId) -> Result<()> {
    let lock = session.yard.storage.lock_repos(&[id], Sharing::Exclusive, CALL_PATIENCE).await?;
    session.hold(lock);
    Ok(())
}

/// A new name needs [`hold_still`] first.
pub async fn update(session: &mut Session, actor: &Actor, repo: &Repo, changes: Changes) -> Result<Repo> {
    let owner = changes.owner.unwrap_or(repo.owner_id);
    if let Some(name) = &changes.name {
        let subject = Subject::Repo(Some(repo.id));
        let current = Some(repo.name.as_str());
        let request = Request { argument: "name", name, subject, current, former: current, remakes_groups: false };
        let place = placement::claim(session, actor, request).await?;
        let rename = "UPDATE repos SET name = $2, name_key = $3, group_id = $4 WHERE id = $1";
        session.change(rename, params![repo.id, place.name, fold(&place.name), place.group]).await?;
        if repo.state == State::Ready && place.name != repo.name {
            session.move_at_commit(Move { from: repo.name.clone(), to: place.name }).await?;
            events::record(session, repo.id, &[Event::renamed(&repo.name)]).await?;
        }
    }
    if owner != repo.owner_id {
        session.change("UPDATE repos SET owner_id = $2 WHERE id = $1", params![repo.id, owner]).await?;
    }
    if changes.reopen_when_public && repo.private && changes.options.private == Some(false) {
        grants::set_default(session, Scope::Repo, &[repo.id.0]).await?;
    }
    apply(session, repo, changes.options).await?;
    super::after_change(session, actor, repo.id).await
}

pub(super) async fn apply(session: &mut Session, repo: &Repo, options: Options) -> Result<()> {
    let update = "UPDATE repos SET description = COALESCE($2, description), private = COALESCE($3, private), \
        landing_rev = COALESCE($4, landing_rev), enable_downloads = COALESCE($5, enable_downloads), \
        enable_locking = COALESCE($6, enable_locking), enable_statistics = COALESCE($7, enable_statistics), \
        mirrors_large_files = COALESCE($8, mirrors_large_files) WHERE id = $1";
    let values = params![
        repo.id,
        free_text("description", options.description.filter(|new| *new != repo.description))?,
        options.private,
        options.landing_rev.as_deref().map(Revision::normal_landing).transpose()?,
        options.enable_downloads,
        options.enable_locking,
        options.enable_statistics,
        options.mirrors_large_files,
    ];
    session.change(update, values).await?;
    if options.private == Some(true) {
        grants::set(session, Scope::Repo, &[repo.id.0], Grantee::User(UserId::DEFAULT), Some(Level::None)).await?;
    }
    if options.enable_statistics == Some(true) && !repo.enable_statistics && repo.state == State::Ready {
        chores::request(session, CountStats {}, repo).await?;
    }
    set_mirroring(session, repo, options.upstream, options.mirror_interval).await
}

async fn set_mirroring(
    session: &mut Session,
    repo: &Repo,
    upstream: Option<Option<Upstream>>,
    interval: Option<Option<Duration>>,
) -> Result<()> {
    let has_source = upstream.as_ref().map_or(repo.can_pull(), |upstream| upstream.is_some() || repo.is_fork());
    if !has_source && interval.flatten().is_some() {
        return Err(Error::invalid("mirror_interval", "the repository has no `clone_uri` or parent to pull from"));
    }
    let mut is_new_source = false;
    if let Some(upstream) = upstream {
        let secret = upstream.as_ref().map(Upstream::secret);
        is_new_source = secret != repo.upstream(&session.yard).ok().flatten().map(|old| old.secret());
        let sealed = secret.map(|secret| session.yard.vault.seal(secret.expose())).transpose()?;
        let update = "UPDATE repos SET upstream_masked = $2, upstream_sealed = $3 WHERE id = $1";
        session.change(update, params![repo.id, upstream.map(|upstream| upstream.to_string()), sealed]).await?;
    }
    if is_new_source {
        let forget = "UPDATE repos SET pull_failures = 0, pull_error = NULL, pull_error_at = NULL WHERE id = $1";
        session.change(forget, params![repo.id]).await?;
    }
    let interval = interval.unwrap_or(repo.mirror_interval).filter(|_| has_source);
    if interval != repo.mirror_interval || is_new_source {
        let next = interval.map(|interval| interval::next_run(repo.id, interval, 0, Time::now()));
        session
            .change(
                "UPDATE repos SET mirror_interval = $2, next_pull_at = $3 WHERE id = $1",
                params![repo.id, interval, next],
            )
            .await?;
    }
    Ok(())
}

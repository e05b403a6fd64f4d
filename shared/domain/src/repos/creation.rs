//! New repositories: empty ones, mirrors and forks.

use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_base::ids::{JobId, RepoGroupId, RepoId, UserId};
use repoyard_base::names::{self, fold};
use repoyard_base::{Error, Result, Vcs};
use repoyard_store::storage::{Move, Sharing, Staging};
use repoyard_vcs::Backend;

use super::contents::{self, Snapshot};
use super::placement::{self, Conventions, Request, Subject};
use super::update::{self, Options};
use super::{Repo, State, groups};
use crate::access::globals::{Globals, Right};
use crate::access::grants::{self, Grantee};
use crate::access::{Level, Scope, defaults};
use crate::jobs::{self, Work};
use crate::{Actor, Session, Yard};

pub struct NewRepo {
    pub name: String,
    pub owner: UserId,
    pub options: Options,
    /// Start with the grants of the group, or for a fork with those of its parent.
    pub copy_permissions: bool,
    pub conventions: Conventions,
}

/// A repository being built out of sight.
pub struct Draft {
    staging: Staging,
    pub backend: Box<dyn Backend>,
}

/// A complete repository, flushed and ready to be moved into place.
pub struct Built {
    staging: Staging,
    snapshot: Snapshot,
}

impl Draft {
    const FOLDER: &str = "repository";

    pub async fn empty(yard: &Yard, vcs: Vcs) -> Result<Self> {
        let staging = yard.storage.stage().await?;
        let backend = yard.tools.open(vcs, staging.path(Self::FOLDER));
        backend.init().await?;
        Ok(Self { staging, backend })
    }

    /// Copies a repository as it is at one moment.
    pub async fn copy_of(yard: &Yard, id: RepoId, patience: Duration) -> Result<(Self, Snapshot)> {
        let (_lock, source) = contents::lock_and_load(yard, &Actor::system(), id, Sharing::Shared, patience).await?;
        let snapshot = Snapshot::of(&source, &*source.open(yard)?).await?;
        let draft = Self::empty(yard, source.vcs).await?;
        draft.backend.copy_from(&yard.storage.path(&source.name)).await?;
        Ok((draft, snapshot))
    }

    /// `original` spares reading the history again if the draft is a copy of it.
    pub async fn finish(self, original: Option<Snapshot>) -> Result<Built> {
        self.staging.flush(Self::FOLDER).await?;
        let snapshot = match original {
            Some(original) => Snapshot { stamp: self.backend.stamp().await?, ..original },
            None => Snapshot::take(&*self.backend).await?,
        };
        Ok(Built { staging: self.staging, snapshot })
    }
}

impl Built {
    /// Makes a pending repository ready, at the name it has by now.
    pub async fn publish(self, session: &mut Session, id: RepoId) -> Result<()> {
        let ready = "UPDATE repos SET state = 'ready' WHERE id = $1 AND state = 'pending' RETURNING name";
        let to = session.change_returning(ready, params![id]).await?;
        session.move_at_commit(Move { from: self.staging.name(Draft::FOLDER), to }).await?;
        session.keep(self.staging);
        let repo = super::by_id(session, &Actor::system(), id).await?;
        contents::store(session, &repo, &self.snapshot).await
    }
}

/// Creates an empty repository at once, or queues the job that clones its upstream.
pub async fn create(session: &mut Session, actor: &Actor, vcs: Vcs, new: NewRepo) -> Result<(Repo, Option<JobId>)> {
    session.yard.tools.require(vcs).await?;
    let built = match new.options.upstream {
        Some(Some(_)) => None,
        _ => Some(Draft::empty(&session.yard, vcs).await?.finish(None).await?),
    };
    let (repo, groups) = insert(session, actor, vcs, None, new).await?;
    match built {
        Some(built) => {
            built.publish(session, repo.id).await?;
            Ok((super::after_change(session, actor, repo.id).await?, None))
        }
        None => {
            let job = jobs::submit(session, actor, Work::Create { groups }, Some(&repo)).await?;
            Ok((repo, Some(job)))
        }
    }
}

pub async fn fork(session: &mut Session, actor: &Actor, source: &Repo, new: NewRepo) -> Result<(Repo, JobId)> {
    session.yard.tools.require(source.vcs).await?;
    Globals::of(session, actor).await?.require(Right::Fork)?;
    let (repo, groups) = insert(session, actor, source.vcs, Some(source), new).await?;
    let work = Work::Fork { source: source.id, source_name: source.name.clone(), groups };
    let job = jobs::submit(session, actor, work, Some(&repo)).await?;
    Ok((repo, job))
}

/// Checks a fork that was asked for earlier. Only `source_name`, which the actor knew then, appears in an error.
pub async fn require_right_to_fork(
    session: &mut Session,
    actor: &Actor,
    source: RepoId,
    source_name: &str,
) -> Result<()> {
    Globals::of(session, actor).await?.require(Right::Fork)?;
    let found = super::by_id(session, actor, source).await.map(Some).or_else(Error::not_found_as_none)?;
    match found.map(|source| source.state) {
        Some(State::Ready | State::Pending) => Ok(()),
        _ => Err(Error::not_found("repository", source_name)),
    }
}

async fn insert(
    session: &mut Session,
    actor: &Actor,
    vcs: Vcs,
    parent: Option<&Repo>,
    new: NewRepo,
) -> Result<(Repo, Vec<RepoGroupId>)> {
    let NewRepo { name, owner, mut options, copy_permissions, conventions } = new;
    let argument = if parent.is_some() { "fork_name" } else { "repo_name" };
    let request = Request { argument, name: &name, subject: Subject::Repo(None), current: None, conventions };
    let place = placement::claim(session, actor, request).await?;

    let insert = "INSERT INTO repos (name, name_key, state, vcs, group_id, owner_id, parent_id, description, created_at) \
        VALUES ($1, $2, 'pending', $3, $4, $5, $6, $7, $8) RETURNING id";
    let name = &place.name;
    let parent_id = parent.map(|parent| parent.id);
    let values = params![name, fold(name), vcs, place.group, owner, parent_id, names::leaf(name), Time::now()];
    let id: RepoId = session.change_returning(insert, values).await?;
    grants::set_default(session, Scope::Repo, &[id.0]).await?;
    super::set_following(session, id, owner, true).await?;

    options.description = options.description.filter(|description| !description.is_empty());
    if options.private.is_none() {
        options.private = Some(defaults::is_private(session).await?);
    }
    let bare = super::after_change(session, actor, id).await?;
    update::apply(session, &bare, options).await?;
    let model = parent_id.map(|id| (Scope::Repo, id.0)).or(place.group.map(|id| (Scope::RepoGroup, id.0)));
    if let Some(model) = model.filter(|_| copy_permissions) {
        grants::copy(session, model, (Scope::Repo, id.0)).await?;
        // A private parent may have a grant for `default`, which it ignores and the fork would not.
        if parent.is_some_and(|parent| parent.private) {
            grants::set(session, Scope::Repo, &[id.0], Grantee::User(UserId::DEFAULT), Some(Level::None)).await?;
        }
    }
    Ok((super::after_change(session, actor, id).await?, place.created_groups))
}

/// Frees the name of a repository whose job ended without it, and removes the groups made for it.
pub(crate) async fn abandon(session: &mut Session, id: RepoId, groups: &[RepoGroupId]) -> Result<()> {
    let abandon = "UPDATE repos SET state = 'abandoned', name_key = NULL, group_id = NULL, removed_at = $2 \
        WHERE id = $1 AND state = 'pending'";
    session.change(abandon, params![id, Time::now()]).await?;
    for &group in groups.iter().rev() {
        groups::delete_if_unused(session, group).await?;
    }
    Ok(())
}

/// Gives an abandoned repository its name back, for a retry. Returns the groups that this created.
pub(crate) async fn revive(
    session: &mut Session,
    actor: &Actor,
    id: RepoId,
    conventions: Conventions,
) -> Result<Vec<RepoGroupId>> {
    let repo = super::by_id(session, actor, id).await.ok().filter(|repo| repo.state == State::Abandoned);
    let repo = repo.ok_or_else(|| Error::Conflict("the job's repository is gone; make the call again".to_owned()))?;
    if repo.owner_id != actor.id {
        actor.require_admin()?;
    }
    if let Some(upstream) = repo.upstream(&session.yard)? {
        update::require_right_to_use(actor, &upstream)?;
    }
    let request =
        Request { argument: "jobid", name: &repo.name, subject: Subject::Repo(None), current: None, conventions };
    let place = placement::claim(session, actor, request).await?;
    let revive =
        "UPDATE repos SET state = 'pending', name = $2, name_key = $3, group_id = $4, removed_at = NULL WHERE id = $1";
    session.change(revive, params![id, place.name, fold(&place.name), place.group]).await?;
    Ok(place.created_groups)
}

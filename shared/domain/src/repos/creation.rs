//! New repositories: empty ones, mirrors and forks.

use repoyard_base::clock::Time;
use repoyard_base::ids::{JobId, RepoGroupId, RepoId, UserId};
use repoyard_base::names::{self, fold};
use repoyard_base::{Error, Result, Vcs};
use serde::{Deserialize, Serialize};

use super::draft::Draft;
use super::large_files::Shortfall;
use super::placement::{self, Request, Subject};
use super::update::{self, Options};
use super::{Repo, State, groups};
use crate::access::globals::{Globals, Right};
use crate::access::{Grantee, Level, Scope, defaults, grants};
use crate::jobs::{self, Job, Work};
use crate::{Actor, Session};

pub struct NewRepo {
    pub name: String,
    pub owner: UserId,
    pub options: Options,
    /// Start with the grants of the group, or for a fork with those of its parent.
    pub copy_permissions: bool,
}

/// The outcome of [`Create`] and [`Fork`].
#[derive(Clone, Debug, Serialize, Default, Deserialize)]
#[serde(tag = "kind", rename = "created")]
pub struct Created {
    /// Refs that the upstream lists but cannot deliver.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub broken: Vec<String>,
    #[serde(default)]
    pub fetched_large_files: usize,
    #[serde(default)]
    pub missing_large_files: Shortfall,
}

/// Clones a pending repository from its upstream.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "create")]
pub struct Create {
    /// Those that were created for the repository. They go if the job ends without it.
    groups: Vec<RepoGroupId>,
}

impl Work for Create {
    const METHOD: &str = "create_repo";
    const HOLDS_A_NAME: bool = true;
    type Outcome = Created;

    fn is_audited(&self, _: &Created) -> bool {
        true
    }

    async fn when_unfinished(&self, session: &mut Session, repo: RepoId, _: Option<&str>) -> Result<()> {
        abandon(session, repo, &self.groups).await
    }

    async fn prepare_retry(&mut self, session: &mut Session, actor: &Actor, job: &Job) -> Result<()> {
        self.groups = revive(session, actor, job.repo_id).await?;
        Ok(())
    }
}

/// Copies a repository into its pending fork.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "fork")]
pub struct Fork {
    pub source: RepoId,
    /// As the caller knew it.
    pub source_name: String,
    /// Those that were created for the repository. They go if the job ends without it.
    groups: Vec<RepoGroupId>,
}

impl Work for Fork {
    const METHOD: &str = "fork_repo";
    const HOLDS_A_NAME: bool = true;
    type Outcome = Created;

    fn source(&self) -> Option<RepoId> {
        Some(self.source)
    }

    fn is_audited(&self, _: &Created) -> bool {
        true
    }

    async fn when_unfinished(&self, session: &mut Session, repo: RepoId, _: Option<&str>) -> Result<()> {
        abandon(session, repo, &self.groups).await
    }

    async fn prepare_retry(&mut self, session: &mut Session, actor: &Actor, job: &Job) -> Result<()> {
        self.authorize(session, actor).await?;
        self.groups = revive(session, actor, job.repo_id).await?;
        Ok(())
    }
}

impl Fork {
    /// Checks the rights that the call needed. Only the name that the caller knew appears in an error.
    pub async fn authorize(&self, session: &mut Session, actor: &Actor) -> Result<()> {
        Globals::of(session, actor).await?.require(Right::Fork)?;
        let found = super::by_id(session, actor, self.source).await.map(Some).or_else(Error::not_found_as_none)?;
        match found.map(|source| source.state) {
            Some(State::Ready | State::Pending) => Ok(()),
            _ => Err(Error::not_found("repository", &self.source_name)),
        }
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
            let job = jobs::submit(session, actor, Create { groups }, Some(repo.label())).await?;
            Ok((repo, Some(job)))
        }
    }
}

pub async fn fork(session: &mut Session, actor: &Actor, source: &Repo, new: NewRepo) -> Result<(Repo, JobId)> {
    session.yard.tools.require(source.vcs).await?;
    Globals::of(session, actor).await?.require(Right::Fork)?;
    let (repo, groups) = insert(session, actor, source.vcs, Some(source), new).await?;
    let work = Fork { source: source.id, source_name: source.name.clone(), groups };
    let job = jobs::submit(session, actor, work, Some(repo.label())).await?;
    Ok((repo, job))
}

async fn insert(
    session: &mut Session,
    actor: &Actor,
    vcs: Vcs,
    parent: Option<&Repo>,
    new: NewRepo,
) -> Result<(Repo, Vec<RepoGroupId>)> {
    let NewRepo { name, owner, mut options, copy_permissions } = new;
    let argument = if parent.is_some() { "fork_name" } else { "repo_name" };
    let request = Request {
        argument,
        name: &name,
        subject: Subject::Repo(None),
        current: None,
        former: None,
        remakes_groups: false,
    };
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
async fn abandon(session: &mut Session, id: RepoId, groups: &[RepoGroupId]) -> Result<()> {
    let abandon = "UPDATE repos SET state = 'abandoned', name_key = NULL, group_id = NULL, removed_at = $2 \
        WHERE id = $1 AND state = 'pending'";
    session.change(abandon, params![id, Time::now()]).await?;
    for &group in groups.iter().rev() {
        groups::delete_if_unused(session, group).await?;
    }
    Ok(())
}

/// Gives an abandoned repository its name back, for a retry. Returns the groups that this created.
async fn revive(session: &mut Session, actor: &Actor, id: RepoId) -> Result<Vec<RepoGroupId>> {
    let repo = super::by_id(session, actor, id).await.ok().filter(|repo| repo.state == State::Abandoned);
    let repo = repo.ok_or_else(|| Error::Conflict("the job's repository is gone; make the call again".to_owned()))?;
    if repo.owner_id != actor.id {
        actor.require_admin()?;
    }
    if let Some(upstream) = repo.upstream(&session.yard)? {
        update::require_right_to_use(actor, &upstream)?;
    }
    let request = Request {
        argument: "jobid",
        name: &repo.name,
        subject: Subject::Repo(None),
        current: None,
        former: None,
        remakes_groups: true,
    };
    let place = placement::claim(session, actor, request).await?;
    let revive =
        "UPDATE repos SET state = 'pending', name = $2, name_key = $3, group_id = $4, removed_at = NULL WHERE id = $1";
    session.change(revive, params![id, place.name, fold(&place.name), place.group]).await?;
    Ok(place.created_groups)
}

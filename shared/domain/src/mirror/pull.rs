//! The job `pull`, and where it pulls from.

use repoyard_base::ids::{JobId, RepoId};
use repoyard_base::{Error, Result};
use repoyard_vcs::Source;
use repoyard_vcs::upstream::Upstream;
use serde::{Deserialize, Serialize};

use super::health;
use super::large_files::Carried;
use crate::access::Level;
use crate::accounts::users;
use crate::jobs::{self, Job, Work};
use crate::repos::creation::{Create, Created};
use crate::repos::{self, Repo};
use crate::{Actor, Session, Yard};

/// Pulls from an upstream or a fork's parent.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "pull")]
pub struct Pull {
    /// An address to pull from this once.
    pub sealed_uri: Option<String>,
}

impl Work for Pull {
    const METHOD: &str = "pull";
    type Outcome = Pulled;

    fn merges(&self) -> bool {
        self.sealed_uri.is_none()
    }

    fn is_audited(&self, pulled: &Pulled) -> bool {
        pulled.changed
    }

    async fn when_unfinished(&self, session: &mut Session, repo: RepoId, failure: Option<&str>) -> Result<()> {
        match failure.filter(|_| self.sealed_uri.is_none()) {
            Some(failure) => health::note_failure(session, repo, failure).await,
            None => Ok(()),
        }
    }

    async fn prepare_retry(&mut self, session: &mut Session, actor: &Actor, job: &Job) -> Result<()> {
        if self.sealed_uri.is_some() {
            actor.require_admin()?;
        }
        repos::require_still_there(session, actor, job).await?;
        repos::by_id(session, actor, job.repo_id).await?.require(Level::Admin)
    }
}

/// What a pull did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "pulled")]
pub struct Pulled {
    pub changed: bool,
    /// How many branches, tags and bookmarks were created, moved or deleted.
    pub updated: usize,
    /// Refs whose former tips were kept.
    pub replaced: Vec<String>,
    /// Refs that differ from the upstream's because of work pushed here.
    pub left_alone: Vec<String>,
    /// Refs that the upstream lists but cannot deliver.
    #[serde(default)]
    pub broken: Vec<String>,
    #[serde(default)]
    pub large_files: Carried,
}

/// What a pull that succeeded did. For a new mirror, only if there is something to tell.
pub fn what_was_pulled(job: &Job) -> Result<Option<Pulled>> {
    let as_pull = |Created { broken, fetched_large_files: fetched, missing_large_files: missing }| {
        let is_notable = !broken.is_empty() || fetched > 0 || missing.count > 0;
        is_notable.then(|| Pulled { broken, large_files: Carried { fetched, missing }, ..Pulled::default() })
    };
    match &*job.method {
        Pull::METHOD => job.outcome::<Pull>(),
        Create::METHOD => Ok(job.outcome::<Create>()?.and_then(as_pull)),
        _ => Ok(None),
    }
}

/// Queues a pull, from `once` if given and else from the repository's own source.
pub async fn request_pull(session: &mut Session, actor: &Actor, repo: &Repo, once: Option<Upstream>) -> Result<JobId> {
    session.yard.tools.require(repo.vcs).await?;
    if once.is_none() && !repo.can_pull() {
        return Err(no_source());
    }
    let sealed_uri = once.map(|upstream| session.yard.vault.seal(upstream.secret().expose())).transpose()?;
    jobs::submit(session, actor, Pull { sealed_uri }, Some(repo.label())).await
}

fn no_source() -> Error {
    Error::Conflict("the repository has no `clone_uri` and is not a fork".to_owned())
}

/// Where a repository pulls from, checked now.
pub async fn source(yard: &Yard, repo: &Repo, sealed_uri: Option<&str>) -> Result<Source> {
    let upstream = match sealed_uri {
        Some(sealed) => Some(Upstream::parse(yard.vault.unseal(sealed)?.expose(), repo.vcs)?),
        None => repo.upstream(yard)?,
    };
    if let Some(upstream) = upstream {
        return yard.tools.network().check(upstream).await.map(Box::new).map(Source::Remote);
    }
    let mut session = yard.session();
    let parent = repo.parent_id.ok_or_else(no_source)?;
    let owner = users::by_id(&mut session, repo.owner_id).await?;
    let parent = repos::by_id(&mut session, &owner.actor(yard.precedence), parent)
        .await
        .map(Some)
        .or_else(Error::not_found_as_none)?;
    let parent = parent.filter(|parent| owner.active && parent.state == repos::State::Ready);
    let parent = parent.ok_or_else(|| {
        Error::Forbidden("the fork's parent is gone, or the fork's owner may no longer read it".to_owned())
    })?;
    Ok(Source::Local(yard.storage.path(&parent.name)))
}

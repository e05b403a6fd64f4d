//! Pulling from an upstream without ever losing history.

pub mod kept;
mod plan;
mod record;
pub mod schedule;

use repoyard_base::clock::Time;
use repoyard_base::ids::JobId;
use repoyard_base::{Error, Result};
use repoyard_vcs::upstream::Upstream;
use repoyard_vcs::{Backend, Incoming, Source};
use serde::{Deserialize, Serialize};

use self::plan::{Authority, Plan};
use self::record::{Record, Tracked};
use crate::accounts::users;
use crate::jobs::{self, Work};
use crate::repos::{self, Repo};
use crate::{Actor, Session, Yard};

/// How many ref names a job's record lists.
const NAMES_REPORTED: usize = 100;

/// What a pull did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pulled {
    pub changed: bool,
    /// How many branches, tags and bookmarks were created, moved or deleted.
    pub updated: usize,
    /// Refs whose former tips were kept.
    pub replaced: Vec<String>,
    /// Refs that differ from the upstream's because of work pushed here.
    pub left_alone: Vec<String>,
}

/// Queues a pull, from `once` if given and else from the repository's own source.
pub async fn request_pull(session: &mut Session, actor: &Actor, repo: &Repo, once: Option<Upstream>) -> Result<JobId> {
    session.yard.tools.require(repo.vcs).await?;
    if once.is_none() && !repo.can_pull() {
        return Err(no_source());
    }
    let sealed_uri = once.map(|upstream| session.yard.vault.seal(upstream.secret().expose())).transpose()?;
    jobs::submit(session, actor, Work::Pull { sealed_uri }, Some(repo)).await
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
        return upstream.check(&yard.settings.upstream_allow).await.map(Source::Remote);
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

/// Stores what was fetched and moves the refs that came from the upstream. The caller is the only writer.
///
/// Running it again after a crash at any point finishes the work. `is_own_source` is false for an
/// address given once, which may add and advance refs but not replace or delete them.
pub async fn apply(yard: &Yard, backend: &dyn Backend, incoming: &Incoming, is_own_source: bool) -> Result<Pulled> {
    if incoming.is_empty && backend.tip().await?.is_some() {
        return Err(Error::Upstream {
            message: "the upstream is empty but the repository is not, so nothing was changed".to_owned(),
            passing: false,
        });
    }
    backend.absorb(incoming).await?;
    let local = backend.movable_refs().await?;
    let mut record = Record::load(backend).await?;
    let moved = local
        .iter()
        .filter_map(|(name, old)| Some((old.clone(), incoming.refs.get(name).filter(|new| *new != old)?.clone())));
    let advances = backend.advances(moved.collect()).await?;
    let authority = record.tracked.as_ref().filter(|_| is_own_source).map_or(Authority::AdvanceOnly, Authority::Over);
    let Plan { updates, left_alone, tracked } =
        Plan::make(&local, &incoming.refs, authority, &advances, backend.nests_refs());

    let before = record.clone();
    let expired = record.expire(Time::now() - yard.settings.kept_tip_retention);
    if !updates.is_empty() {
        // Noted first, so that after a crash either value of a ref still counts as the upstream's.
        record.note(&updates, is_own_source);
        record.save(backend).await?;
        backend.update_refs(&updates).await?;
    }
    if is_own_source {
        record.tracked = Some(tracked);
        if let Some(branch) = &incoming.default_branch {
            backend.set_default_branch(branch).await?;
        }
    }
    backend
        .release_kept(expired.into_iter().filter(|id| record.kept.iter().all(|tip| tip.id != *id)).collect())
        .await?;
    if record != before {
        record.save(backend).await?;
    }
    Ok(Pulled {
        changed: !updates.is_empty() || incoming.data.is_some(),
        updated: updates.len(),
        replaced: updates
            .into_iter()
            .filter(|update| update.keep)
            .map(|update| update.name)
            .take(NAMES_REPORTED)
            .collect(),
        left_alone: left_alone.into_iter().take(NAMES_REPORTED).collect(),
    })
}

/// Marks every ref of a fresh fork as coming from its parent.
pub async fn track_all(backend: &dyn Backend) -> Result<()> {
    let tracked: Tracked = backend.movable_refs().await?.into_iter().map(|(name, id)| (name, vec![id])).collect();
    Record { tracked: Some(tracked), kept: Vec::new() }.save(backend).await
}

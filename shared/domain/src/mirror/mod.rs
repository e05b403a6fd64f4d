//! Pulling from an upstream without ever losing history.

pub mod health;
pub mod kept;
mod plan;
mod pull;
mod record;
pub mod schedule;

use repoyard_base::clock::Time;
use repoyard_base::{Error, Result};
use repoyard_vcs::{Backend, Incoming};

use self::plan::{Authority, Plan};
pub use self::pull::{Pull, Pulled, request_pull, source};
use self::record::{Record, Tracked};
use crate::Yard;

/// How many ref names a job's record lists.
const NAMES_REPORTED: usize = 100;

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

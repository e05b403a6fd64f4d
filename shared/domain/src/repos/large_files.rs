//! A repository's large files: uploads, those that it lacks, and those that Kallithea kept elsewhere.

use std::time::Duration;

use repoyard_base::ids::RepoId;
use repoyard_base::{Result, Vcs};
use repoyard_store::storage::Sharing;
use repoyard_vcs::{Backend, Intake, LargeStore, Missing, Pointer};
use serde::{Deserialize, Serialize};

use super::contents;
use crate::access::Level;
use crate::{Actor, Yard};

/// How long an upload waits for a push to be stored.
const PATIENCE: Duration = Duration::from_secs(300);
const MISSING_SHOWN: usize = 100;

/// The large files that a mirror names and could not get.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shortfall {
    pub count: usize,
    pub first: Vec<Missing>,
}

impl Shortfall {
    pub(crate) fn of(missing: &[Missing]) -> Self {
        Self { count: missing.len(), first: missing.iter().take(MISSING_SHOWN).cloned().collect() }
    }
}

pub async fn new_intake(yard: &Yard, vcs: Vcs) -> Result<Intake> {
    Intake::new(&yard.tools, vcs, yard.settings.max_large_file_bytes).await
}

/// Stores an upload, if the actor may still write. It goes wherever the repository lies by now.
pub async fn store_upload(yard: &Yard, actor: &Actor, id: RepoId, intake: &Intake) -> Result<()> {
    let (_locks, repo) = contents::lock_and_load(yard, actor, id, Sharing::Shared, PATIENCE).await?;
    repo.require(Level::Write)?;
    repo.require_unlocked_for(actor.id)?;
    let added: u64 = repo.open(yard)?.large_store().await?.take(intake).await?.iter().sum();
    let mut session = yard.session();
    session.touch(id, "UPDATE repos SET size = size + $2 WHERE id = $1", params![added as i64]).await?;
    session.commit().await
}

/// The files that history names and the repository does not hold.
pub async fn lacking(backend: &dyn Backend) -> Result<Vec<Pointer>> {
    let pointers = backend.pointers().await?;
    if pointers.is_empty() {
        return Ok(pointers);
    }
    Ok(backend.large_store().await?.held_and_lacking(pointers).await?.1)
}

/// Links in what a Mercurial repository names and has only in Kallithea's `cache`. Returns how many are not there either.
///
/// This is for the moment of adoption only. Later, whoever may push could name any file of the cache by its hash.
pub(crate) async fn link_from_cache(backend: &dyn Backend, cache: &LargeStore, dry_run: bool) -> Result<usize> {
    let lacking = lacking(backend).await?;
    let lost = match dry_run || lacking.is_empty() {
        true => cache.held_and_lacking(lacking).await?.1,
        false => backend.large_store().await?.link_from(cache, lacking).await?,
    };
    Ok(lost.len())
}

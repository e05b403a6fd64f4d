//! Copies a repository into its pending fork.
//!
//! Every attempt builds in a staging folder of its own, and only the commit that ends the job moves one into place.

use repoyard_shared::jobs::Outcome;
use repoyard_shared::jobs::lease::Lease;
use repoyard_shared::repos::RepoId;
use repoyard_shared::repos::creation::Draft;
use repoyard_shared::{Error, Result, mirror};

use super::PATIENCE;

pub async fn run(lease: &Lease, source: RepoId, source_name: &str) -> Result<()> {
    lease.progress.set("copying", None);
    // Only the name that the caller knew may appear in the error.
    let copied = Draft::copy_of(&lease.yard, source, PATIENCE).await.map(Some).or_else(Error::not_found_as_none)?;
    let (draft, original) = copied.ok_or_else(|| Error::not_found("repository", source_name))?;
    mirror::track_all(&*draft.backend).await?;
    let mut session = lease.yard.session();
    draft.finish(Some(original)).await?.publish(&mut session, lease.job.repo_id).await?;
    lease.succeed(session, Outcome::Created).await
}

//! Copies a repository into its pending fork.
//!
//! Every attempt builds in a staging folder of its own, and only the commit that ends the job moves one into place.

use repoyard_base::ids::RepoId;
use repoyard_base::{Error, Result};
use repoyard_domain::jobs::Outcome;
use repoyard_domain::jobs::lease::Lease;
use repoyard_domain::repos::creation::{self, Draft};
use repoyard_domain::{Session, mirror};

use super::PATIENCE;

pub async fn run(lease: &Lease, source: RepoId, source_name: &str) -> Result<()> {
    let mut session = lease.yard.session();
    authorize(lease, &mut session, source, source_name).await?;
    lease.progress.set("copying", None);
    // Only the name that the caller knew may appear in the error.
    let copied = Draft::copy_of(&lease.yard, source, PATIENCE).await.map(Some).or_else(Error::not_found_as_none)?;
    let (draft, original) = copied.ok_or_else(|| Error::not_found("repository", source_name))?;
    mirror::track_all(&*draft.backend).await?;
    let built = draft.finish(Some(original)).await?;
    session.begin().await?;
    authorize(lease, &mut session, source, source_name).await?;
    built.publish(&mut session, lease.job.repo_id).await?;
    lease.succeed(session, Outcome::Created).await
}

async fn authorize(lease: &Lease, session: &mut Session, source: RepoId, source_name: &str) -> Result<()> {
    let actor = lease.actor(session).await?;
    creation::require_right_to_fork(session, &actor, source, source_name).await
}

//! Copies a repository into its pending fork.
//!
//! Every attempt builds in a staging folder of its own, and only the commit that ends the job moves one into place.

use repoyard_base::{Error, Result};
use repoyard_domain::jobs::lease::Lease;
use repoyard_domain::repos::chores;
use repoyard_domain::repos::creation::{Created, Fork};
use repoyard_domain::repos::draft::Draft;
use repoyard_domain::{Session, mirror};

use super::PATIENCE;

pub async fn run(lease: &Lease, work: &Fork) -> Result<()> {
    let mut session = lease.yard.session();
    authorize(lease, &mut session, work).await?;
    lease.progress.set("copying", None);
    // Only the name that the caller knew may appear in the error.
    let copied =
        Draft::copy_of(&lease.yard, work.source, PATIENCE).await.map(Some).or_else(Error::not_found_as_none)?;
    let (draft, original) = copied.ok_or_else(|| Error::not_found("repository", &work.source_name))?;
    mirror::track_all(&*draft.backend).await?;
    let built = draft.finish(original).await?;
    session.begin_on(lease.job.repo_id).await?;
    authorize(lease, &mut session, work).await?;
    built.publish(&mut session, lease.job.repo_id).await?;
    chores::inherit_schedule(&mut session, lease.job.repo_id, work.source).await?;
    lease.succeed(session, work, Created::default()).await
}

async fn authorize(lease: &Lease, session: &mut Session, work: &Fork) -> Result<()> {
    let actor = lease.actor(session).await?;
    work.authorize(session, &actor).await
}

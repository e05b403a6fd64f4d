//! Deletes a repository, and detaches or deletes its forks.
//!
//! All of it is one commit with the job's end, so it happens once or not at all.

use repoyard_base::Result;
use repoyard_domain::jobs::lease::Lease;
use repoyard_domain::repos::trash::{self, Delete, Deleted};

pub async fn run(lease: &Lease, work: &Delete) -> Result<()> {
    // The rights are checked again, since there may be new forks by now.
    let mut session = lease.yard.session();
    let actor = lease.actor(&mut session).await?;
    session.on_behalf_of(&actor);
    let forks = trash::delete(&mut session, &actor, lease.job.repo_id, work.forks, Some(lease.job.id)).await?;
    lease.succeed(session, work, Deleted { forks }).await
}

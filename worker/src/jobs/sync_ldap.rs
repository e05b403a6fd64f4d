//! Brings accounts and user groups in line with the directory.
//!
//! It reads the whole directory first, and writes in one commit with the job's end.

use repoyard_base::Result;
use repoyard_base::clock::Time;
use repoyard_base::ids::UserId;
use repoyard_domain::directory_sync::{self, SyncLdap};
use repoyard_domain::jobs::lease::Lease;

pub async fn run(lease: &Lease, work: &SyncLdap) -> Result<()> {
    let mut session = lease.yard.session();
    if lease.job.user_id != UserId::SYSTEM {
        let actor = lease.actor(&mut session).await?;
        actor.require_admin()?;
        session.on_behalf_of(&actor);
    }
    let listed_at = Time::now();
    let listing = directory_sync::directory(&lease.yard.settings)?.list().await?;
    let synced = work.apply(&mut session, &listing, listed_at).await?;
    if work.dry_run {
        session.roll_back().await;
    }
    lease.succeed(session, work, synced).await
}

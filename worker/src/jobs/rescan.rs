//! Brings the database in line with the root.
//!
//! It only reads the disk, and writes in one commit with the job's end.

use repoyard_base::Result;
use repoyard_domain::jobs::lease::Lease;
use repoyard_domain::repos::adoption::{Rescan, Survey};

pub async fn run(lease: &Lease, work: &Rescan) -> Result<()> {
    let mut session = lease.yard.session();
    let actor = lease.actor(&mut session).await?;
    actor.require_admin()?;
    session.on_behalf_of(&actor);
    let survey = Survey::take(&lease.yard, &lease.progress, work.dry_run).await?;
    let report = survey.apply(&mut session, actor.id, work.remove_obsolete, work.dry_run).await?;
    lease.succeed(session, work, report).await
}

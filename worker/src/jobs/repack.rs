//! Gathers a Git repository's packs and loose objects into one pack.
//!
//! The slow part works on a hard-linked copy, so pushes go on. Old files go only after the new pack
//! is on disk, so every object is readable at every moment.

use repoyard_base::Result;
use repoyard_domain::Actor;
use repoyard_domain::jobs::lease::Lease;
use repoyard_domain::repos::chores::{Maintained, Repack};
use repoyard_domain::repos::contents::Writer;
use repoyard_domain::repos::draft::Draft;

use super::PATIENCE;

pub async fn run(lease: &Lease, work: &Repack) -> Result<()> {
    let yard = &lease.yard;
    let id = lease.job.repo_id;
    lease.progress.set("repacking", None);
    // Otherwise the new pack would hold everything that is borrowed once more, each time.
    Writer::open(yard, &Actor::system(), id, PATIENCE).await?.backend.stand_alone().await?;
    let (copy, _) = Draft::copy_of(yard, id, PATIENCE).await?;
    let superseded = copy.backend.repack_copy().await?;
    let writer = Writer::open(yard, &Actor::system(), id, 60 * PATIENCE).await?;
    lease.begin_publishing().await?;
    writer.backend.adopt_repacked(&copy.backend.control_folder(), superseded).await?;
    lease.succeed(yard.session(), work, Maintained {}).await
}

//! The job bodies. Each ends with [`Lease::succeed`] or an error, and says why it is safe to run twice.

mod create;
mod delete;
mod fork;
mod pull;
mod push;
mod rescan;
mod stats;
mod sync_ldap;
mod upkeep;

use std::time::Duration;

use repoyard_base::Result;
use repoyard_domain::jobs::lease::Lease;
use repoyard_domain::kinds::Task;

/// How long a job waits for a push to end before it gives up its slot and queues again.
const PATIENCE: Duration = Duration::from_secs(1);

pub async fn run(lease: &Lease) -> Result<()> {
    match &Task::of(&lease.job)? {
        Task::Pull(work) => pull::run(lease, work).await,
        Task::Create(work) => create::run(lease, work).await,
        Task::Fork(work) => fork::run(lease, work).await,
        Task::Delete(work) => delete::run(lease, work).await,
        Task::Rescan(work) => rescan::run(lease, work).await,
        Task::CountStats(work) => stats::run(lease, work).await,
        Task::Repack(work) => upkeep::repack(lease, work).await,
        Task::Maintain(work) => upkeep::maintain(lease, work).await,
        Task::Push(work) => push::run(lease, work).await,
        Task::SyncLdap(work) => sync_ldap::run(lease, work).await,
        Task::Unknown => Err(lease.job.unknown_kind()),
    }
}
